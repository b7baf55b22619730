"""`fit` and `impute`: they resolve the options, and run the steps from table to result."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from stepwedge import limits
from stepwedge.analysis import Spec, run
from stepwedge.errors import StepwedgeError, joined, shown, suggestion, warn, whole_number
from stepwedge.formula.language.grammar import check_limits
from stepwedge.formula.loading import load_trial, require_comparison
from stepwedge.inference.options import DEFAULTS, Loop
from stepwedge.missing.imputation import completed_tables
from stepwedge.missing.record import Method
from stepwedge.present import wording
from stepwedge.results.call import Call
from stepwedge.results.fit import Fit
from stepwedge.trial.table import as_frame

_EMPTY_TABLE = 10_000  # what a table and its draw cost whatever its size, as so many cells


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
    ties: str | None = None,
    priors: Mapping[str, Any] | None = None,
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
    method : {"mixed", "gee", "bayes"}
        A mixed model, generalised estimating equations, or a mixed model's posterior.
    family : {"gaussian", "binomial", "poisson", "negative_binomial", "gamma", "ordinal", "cox"}, optional
        The default is Gaussian, or binomial with ``cbind(events, others)``, or Cox with ``Surv(time, event)``. An
        ordinal outcome is whole numbers, an ordered categorical or ``ordered(x, levels=c(...))``. Under GEE, the only
        model for ordinal and Cox outcomes is "independence".
    link : {"identity", "log", "logit", "probit", "cloglog"}, optional
        The default is the identity for Gaussian outcomes, the logit for binomial and ordinal ones, and else the log.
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
        For the bootstrap, which draws 1,000 samples by default. For a posterior, `reps` is the effective number of
        draws, 4,000 by default.
    ties : {"efron", "breslow"}, optional
        How a Cox model treats events at the same time; Efron's method by default. Its outcome is
        ``Surv(time, event)`` or ``Surv(entry, exit, event)``, and ``strata()`` gives groups their own baseline hazards.
    priors : dict, optional
        With `method="bayes"`, frozen scipy distributions. A key is a coefficient's name; "time", for each period
        against the first; "sd(cluster)", "sd(residual)" and so on; or "within_period", "cac", "iac" or "decay". The
        summary states the defaults that the other parameters get.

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


def impute(
    formula: str,
    data: Any,
    m: int = 20,
    seed: int | None = None,
    shift: float | Mapping[Any, float] = 0,
    **options: Any,
) -> list[pd.DataFrame]:
    """Impute missing outcomes from the trial's own mixed model.

    Each table draws the variances and coefficients, then the random effects given the observed rows, and then the
    outcomes. Fit every table, and give the fits to `pool`.

    Parameters
    ----------
    formula : str
        The imputation model. It should have every term of the analysis, and any auxiliary variables: those that
        predict the outcome or its being missing, and that the analysis leaves out.
    data : DataFrame
        As for `fit`. It is never changed.
    m : int
        How many tables.
    seed : int, optional
        One seed gives one answer. Without it, one is drawn, and a pool's summary gives it.
    shift : float or dict
        Added to the imputed values on the link's scale, for a tipping-point analysis. A dict gives it by condition:
        "control", and "intervention" or the intervention's column. The data's own labels will do too.
    **options
        `fit`'s arguments, such as `model`, `family` and `individual`. The method must be "mixed". Those about standard
        errors have no bearing on imputation, and bring a warning.

    Returns
    -------
    list of DataFrame
        Copies of the data with the outcome's column completed. A row that cannot be imputed, such as one with a
        missing covariate, stays missing, with a warning.

    Raises
    ------
    StepwedgeError
        If the model cannot be fitted to the observed rows, or its outcome cannot be turned back into one column.

    Examples
    --------
    >>> import stepwedge as sw
    >>> data = sw.datasets.load("blood_pressure")
    >>> data["y"] = data.y.mask(data.age > 75)
    >>> tables = sw.impute("y ~ treatment + C(period) + age", data, m=5, seed=1)
    >>> pooled = sw.pool([sw.fit("y ~ treatment + C(period)", table) for table in tables])
    >>> int(pooled.glance().n_dropped[0])
    0
    """
    m, seed, frame = whole_number("m", m, 1), Loop.of(1, seed, None).seed, as_frame(data)
    limits.IMPUTED.require(m * (frame.size + _EMPTY_TABLE))
    call = Call.of(fit, formula, frame, _for_imputation(options))
    # Only the estimates are needed: neither statsmodels' confirmation nor a reference distribution.
    quick: dict[str, Any] = {"df": "normal"} | ({"engine": "native"} if call.arguments["engine"] == "auto" else {})
    analysis = fit(formula, frame, **call.given | quick)._analysis
    method = Method.of(analysis.model, formula, wording.model(analysis), shift, call.keywords)
    return completed_tables(analysis, frame, method, m, seed)


def _for_imputation(options: Mapping[str, Any]) -> dict[str, Any]:
    """All of `fit`'s arguments, with those about inference at their defaults."""
    defaults = fit.__kwdefaults__ or {}
    if unknown := sorted(options.keys() - defaults.keys()):
        raise StepwedgeError(
            f"impute has no argument {unknown[0]}=.{suggestion(unknown[0], [*defaults, 'shift'])} It takes m, seed, "
            "shift and fit's arguments. Auxiliary variables go in the formula."
        )
    if options.get("method", "mixed") != "mixed":
        raise StepwedgeError(
            f"Outcomes are drawn from a mixed model, not from method={shown(options['method'])}. Leave method= out "
            "here, and pass it to fit for each table."
        )
    if unused := [f"{name}=" for name in DEFAULTS if repr(options.get(name, defaults[name])) != repr(defaults[name])]:
        warn(f"Imputation makes no use of {joined(unused)}. Pass that to fit, for each table.")
    return {**defaults, **options, **DEFAULTS}
