"""`fit`: resolves the options, and runs the steps from table to result."""

from collections.abc import Mapping, Sequence
from typing import Any

from stepwedge.analysis import Spec, run
from stepwedge.formula.language.grammar import check_limits
from stepwedge.formula.loading import load_trial, require_comparison
from stepwedge.results.call import Call
from stepwedge.results.fit import Fit
from stepwedge.trial.table import as_frame


def fit(
    formula: str,
    data: Any,
    *,
    cluster: str | None = None,
    period: str = "period",
    treatment: str | Sequence[str] = "treatment",
    individual: str | None = None,
    model: str | None = None,
    method: str = "mixed",
    family: str | None = None,
    link: str | None = None,
    se: str | None = None,
    df: str | float | None = None,
    inflate: bool = False,
    reml: bool = True,
    engine: str = "auto",
    size: str | None = None,
    control: Any = None,
    transition: Any = None,
    start: str | Sequence[str] | Mapping[str, str] | None = None,
    calendar: Sequence[Any] | None = None,
    variances: Mapping[str, float] | None = None,
    moments: str = "pairs",
    maee: bool = False,
    reps: int | None = None,
    seed: int | None = None,
    n_jobs: int | None = None,
) -> Fit:
    """Fit a stepped-wedge trial.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ treatment + C(period)"``: R's language or formulaic's, with lme4's random terms, and
        `time_on_treatment`, `delayed` and `calendar_time`. A formula runs Python, so it must be trusted.
    data : DataFrame
        A pandas, Polars or Arrow table. It is never changed.
    cluster, period, treatment : str
        The columns that lay out the trial; `treatment` may be a list. The cluster defaults to the column "cluster" or,
        without one, to the random terms' outermost grouping whose units each follow one sequence.
    individual : str, optional
        The person column of a cohort. Ids need be unique only within a cluster.
    model : str, optional
        "hussey_hughes" (the default), "nested_exchangeable", "exponential_decay", "random_intervention",
        "random_coefficient", "basic_cohort", "block_exchangeable", "proportional_decay",
        "cohort_random_intervention" or "independence". Give this or random terms, not both. Under GEE it names the
        working correlation, and "exchangeable" is another name for the default.
    method : {"mixed", "gee"}
        A mixed model, or generalised estimating equations.
    family : {"gaussian", "binomial", "poisson", "negative_binomial"}, optional
        The default is Gaussian, or binomial with ``cbind(events, others)``.
    link : {"identity", "log", "logit"}, optional
        The default is the identity for Gaussian outcomes, the logit for binomial ones and the log for counts.
    se : str, optional
        "model" (the default for mixed models), "kc" (the default for GEE), "robust", "md", "fg", "mbn", "cr2", "kr",
        "jackknife" or "bootstrap". We recommend "cr2", with `model="nested_exchangeable"`.
    df : str or float, optional
        "satterthwaite" (the default for "cr2", and a Gaussian mixed model's "model"), "kr" (for "kr"), "clusters"
        (clusters - 2, the default otherwise), "normal", or a number.
    inflate : bool
        Multiply standard errors by √(clusters / (clusters - fixed effects)).
    reml : bool
        REML or maximum likelihood, for Gaussian mixed models.
    engine : {"auto", "statsmodels", "native"}
        By default, statsmodels' `fit` is started at the native solution where it has the model, and gives the numbers
        if it agrees. "native" skips that, and is faster.
    size : str, optional
        A column of counts, for rows that are means or proportions of that many people.
    control : optional
        The label, or labels, that mean control, where that is not a familiar one of two; a dict for several
        interventions. Every other label is the intervention.
    transition : optional
        The label, or labels, whose rows are left out. The label "transition" need not be named.
    start : str, optional
        A column with each cluster's first treated period; a list or dict for several interventions.
    calendar : list, optional
        Every period, in order.
    variances : dict, optional
        Known variance components, named as in `Fit.variance_components`, with "decay". Nothing is then estimated
        but the coefficients.
    moments : {"pairs", "cells"}
        Whether GEE estimates correlations from pairs of people or from cluster-period means.
    maee : bool
        Correct GEE's correlations for leverage (matrix-adjusted estimating equations).
    reps, seed, n_jobs : int, optional
        For the bootstrap, which draws 1,000 samples by default.

    Returns
    -------
    Fit

    Raises
    ------
    StepwedgeError
        For input that cannot be analysed, or options that do not go together.

    Examples
    --------
    >>> import stepwedge as sw
    >>> data = sw.datasets.load("blood_pressure")
    >>> fit = sw.fit("y ~ treatment + C(period) + age + sex", data, model="nested_exchangeable")
    >>> fit.effect()[["term", "estimate", "std_error"]].round(2)
            term  estimate  std_error
    0  treatment     -6.08       1.17
    """
    given = {name: value for name, value in locals().items() if name not in ("formula", "data")}
    check_limits(formula)
    call = Call.of(fit, formula, as_frame(data), given)
    parsed, trial = load_trial(formula, call.data, call.arguments)
    require_comparison(trial)
    analysis = run(Spec.of(trial, parsed, call.arguments))
    return Fit(call.changed(**analysis.inference.arguments), analysis)
