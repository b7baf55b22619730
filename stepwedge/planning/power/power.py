"""`power`: the chance that a planned trial detects an effect."""

from collections.abc import Mapping
from typing import Any

from stepwedge.errors import StepwedgeError, one_of
from stepwedge.planning.design.design import Design
from stepwedge.planning.power.estimators import ESTIMATORS, estimator_for
from stepwedge.planning.power.plan import Plan
from stepwedge.planning.power.precision import Estimator, Test
from stepwedge.planning.power.result import Power
from stepwedge.planning.scenario.assumptions import NAMES, Assumptions
from stepwedge.planning.scenario.conduct import read_recruitment
from stepwedge.planning.scenario.hypothesis import Hypothesis
from stepwedge.planning.scenario.layout import default_formula
from stepwedge.planning.scenario.scenario import Scenario, pattern_of, scenarios
from stepwedge.planning.scenario.survival import is_survival
from stepwedge.results.fit import Fit


def power(
    design: Design,
    formula: str | None = None,
    *,
    effect: Any = None,
    n: Any = None,
    model: str | None = None,
    variances: Mapping[str, float] | Fit | None = None,
    sd: float | None = None,
    icc: Any = None,
    cv: Any = None,
    cac: Any = None,
    iac: Any = None,
    decay: Any = None,
    churn: float | None = None,
    baseline: Any = None,
    family: str | None = None,
    link: str | None = None,
    dispersion: float | None = None,
    exposure: int | tuple[int, int] | None = None,
    alpha: float = 0.05,
    df: str | float = "normal",
    estimator: str = "gls",
    priors: Mapping[str, Any] | None = None,
    treated: Any = None,
    ratio: Any = None,
    null: float | None = None,
    alternative: str | None = None,
    size_cv: Any = None,
    kendall: tuple[float, float] | None = None,
    subclusters: int | None = None,
    recruitment: str | None = None,
    **refused: Any,
) -> Power:
    """The power of a design, under the formula and model that will analyse it.

    An input that the model would ignore is refused. A list for the effect, `icc`, `cv`, `cac`, `iac` or `decay` gives a
    row for each combination.

    Parameters
    ----------
    design : Design
        Who is treated when.
    formula : str, optional
        As for `fit`, in `cluster`, `period`, `individual` and the interventions. The default is the interventions
        plus ``C(period)``.
    effect : float, function or dict
        On the link's scale. A number is the true value of what `Fit.effect` estimates. A function gives the effect
        at each exposure time, from 1. A dict has one or the other for each intervention.
    n : float, array, Series, DataFrame or dict
        People per cluster-period: a number, one for each cluster, or clusters × periods. Labels are matched to
        `Design.clusters` and `Design.periods`, and values without labels are in their order.
    model : str, optional
        As for `fit`. Without it, and without random terms in the formula, the inputs or the fit imply it.
    variances : dict or Fit, optional
        Variance components, named as in `Fit.variance_components`, with "decay"; or a fit to take them from.
    sd : float, optional
        A Gaussian outcome's total standard deviation.
    icc, cv : float, optional
        The within-period ICC on the observed scale; or the standard deviation of clusters' true means over `baseline`.
        For counts, `cv` holds in every cell and adds ``(cv * mean)**2`` to the variance, so `n` may be person-time in
        any unit.
    cac, iac, decay : float, optional
        The cluster autocorrelation, the individual autocorrelation, and the share of correlation kept each period.
    churn : float, optional
        The share of a cohort that any two periods do not have in common. The default is a closed cohort.
    baseline : float, list, Series or dict, optional
        The mean under control, or one for each period, matched as `n` is.
    family, link : str, optional
        As for `fit`. With correlations or a fit, binary and count outcomes get GEE's variance, so the effect is
        marginal. With a dict of `variances` they get the mixed model's, and it is conditional.
    dispersion : float, optional
        A count's variance is ``dispersion * mean`` (Poisson) or ``mean + dispersion * mean**2`` (negative binomial).
        A gamma outcome's is ``dispersion * mean**2``.
        That is the total with `icc`, and the variance within a cluster with `cv`.
    exposure : int or (int, int), optional
        The exposure time, or window, that the effect is averaged over.
    alpha : float
        The significance level, which is one-sided if `alternative` is.
    df : {"normal", "clusters"} or float
        The test's reference distribution; "clusters" is t on clusters - 2 degrees of freedom.
    estimator : {"gls", "within_cluster", "maximum_likelihood"}
        Generalised least squares, or each cluster's treated mean less its control mean. With the second, the default
        formula has no time effect, and is what `efficiency` compares with. The third is the exact likelihood of a
        binary Hussey-Hughes model with ``link="identity"``.
    priors : dict, optional
        ``{"time": scipy.stats.norm(0, sd)}``: a prior on each period's effect against the first, on the link's scale.
        The table then adds `power_without_prior`, and `n_without_prior`, the size that would give the same power.
    treated, ratio : float or dict, optional
        In place of `effect`: the mean under treatment, against the mean of `baseline`; or the ratio that the link
        measures, such as an odds ratio.
    null : float, optional
        The margin to test against: a ratio beside `ratio`, and otherwise on the link's scale. The default is no effect.
    alternative : {"two-sided", "greater", "less"}, optional
        Where the trial is to show that the effect lies, against `null`. The default is "two-sided".
    size_cv : float, optional
        Clusters' sizes are gamma about `n` with this coefficient of variation, and are allocated at random. `power` is
        the mean over 2,000 draws, and `power_low` and `power_high` are the 10th and 90th percentiles. It may be a list.
    kendall : (float, float), optional
        With ``family="cox"``, Kendall's tau for two people of a cluster in one period, and in two. `baseline` is then
        the hazard per longest follow-up, and `effect` a marginal log hazard ratio.
    subclusters : int, optional
        How many each cluster has. `n` is then per subcluster-period, and `variances` has "subcluster",
        "subcluster_period" or both.
    recruitment : {"continuous"}, optional
        With `decay`: people arrive evenly through each period, and correlation fades with the time between them.
    **refused
        Any other argument is refused by name. For hospitals, clinicians and missing outcomes, use `evaluate`.

    Returns
    -------
    Power

    Examples
    --------
    >>> import stepwedge as sw
    >>> result = sw.power(sw.Design.stepped([6, 6, 6, 6]), effect=0.25, n=100, sd=2, icc=0.05, cac=0.7)
    >>> result.tidy()[["term", "std_error", "power"]].round(3)
            term  std_error  power
    0  treatment        0.1  0.703
    """
    given = Assumptions.of("power", {name: value for name, value in locals().items() if name in NAMES} | refused)
    given, test = (
        given.for_interventions(pattern_of(design).names),
        Test.of(alpha, df, Hypothesis.of(null, alternative, given)),
    )
    cases, estimate = prepare(design, formula, given, estimator)
    test.hypothesis.require_possible(cases[0])
    return Power._of([Plan(case, estimate, test) for case in cases], given.listed, estimator)


def prepare(design: Design, formula: Any, given: Assumptions, estimator: str) -> tuple[list[Scenario], Estimator]:
    pattern = pattern_of(design)
    given.refuse_simulated(pattern.names)
    given = read_recruitment(pattern, given)[1]
    if given.subclusters is not None and (is_survival(formula, given) or estimator == "maximum_likelihood"):
        raise StepwedgeError(
            "There is no power formula for subclusters= in a Cox model or by estimator='maximum_likelihood'. Leave "
            "it out, or find the power by simulation, with sw.evaluate."
        )
    if given.recruitment is not None and estimator != "gls":
        raise StepwedgeError("recruitment='continuous' is for generalised least squares. Leave estimator= out.")
    if (
        one_of("estimator", estimator, ESTIMATORS) == "within_cluster"
        and formula is None
        and not is_survival(formula, given)
    ):
        formula = default_formula(pattern, time=False)
    cases = list(scenarios(pattern, formula, given))
    cases[0].require_window()
    return cases, estimator_for(estimator, cases[0])
