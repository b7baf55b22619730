"""Imputation and pooling in words, for the summary and the report."""

from collections.abc import Iterator

from stepwedge.analysis import Analysis
from stepwedge.errors import counted, joined, listing
from stepwedge.missing.pooling import PooledAnalysis
from stepwedge.missing.record import Method, Record, terms_of

NOT_CHECKED = (
    "The model's checks were not run, as imputed values follow the model that made them. Run checks() on a fit to the "
    "observed rows."
)


def _shift(method: Method) -> str:
    if not method.shift:
        return "No shift was added, so values were taken to be missing at random given that model's variables."
    amounts = [f"{value:+g} under {name}" if name else f"{value:+g}" for name, value in method.shift.items()]
    others = "" if "" in method.shift else ", and no others"
    return f"Imputed values were shifted on {method.scale} by {joined(amounts)}{others}."


def _differences(differences: dict[str, int]) -> str:
    return joined(f"{name} in {counted(count, 'row')}" for name, count in differences.items())


def completion(analysis: PooledAnalysis) -> str:
    """How the tables were completed, as far as that is known."""
    known, m, rows = analysis.completion, len(analysis.members), len(analysis.trial.rows)
    if (method := known.method) is None:
        how = f"differ in {_differences(known.differences)}" if known.differences else "do not differ"
        return (
            f"The {m} completed tables were supplied with no record of their imputation. Among the {rows:,} analysed "
            f"rows, they {how}."
        )
    others = {name: count for name, count in known.differences.items() if name != method.column}
    seeds = list(dict.fromkeys(seed for _, seed in known.calls))
    how = f"{m} times ({'seeds' if seeds[1:] else 'seed'} {listing(seeds, m)}), from {method.formula}: {method.model}."
    if known.imputed is None:
        sentences = [f"Missing values of {method.column} were imputed {how}"]
    else:
        count = f"{known.imputed.sum():,} of the {rows:,} analysed rows ({known.imputed.mean():.1%})"
        sentences = [f"In {count}, {method.column} was missing and was imputed {how}"]
    used = {*analysis.model.formula.covariates, *analysis.model.formula.outcomes, analysis.trial.roles.period}
    if auxiliary := [name for name in method.variables if name not in used]:
        sentences.append(
            f"The analysis leaves out the auxiliary variable{'s' if auxiliary[1:] else ''} {joined(auxiliary)}."
        )
    sentences.append(_shift(method))
    if known.imputed is None:
        sentences.append(f"The tables' rows or their {method.column} were changed afterwards.")
    if rest := known.differences if known.imputed is None else others:
        sentences.append(f"The tables {'' if known.imputed is None else 'also '}differ in {_differences(rest)}.")
    return " ".join(sentences)


def notes(analysis: Analysis) -> Iterator[str]:
    if not isinstance(analysis, PooledAnalysis):
        if is_one_imputation(analysis):
            yield (
                "This table is one imputation, and its imputed values were treated as observed, so the standard errors "
                "are too small. Fit every table, and report sw.pool(fits)."
            )
        return
    formula, method = analysis.model.formula, analysis.completion.method
    lacking = [term for term in terms_of(analysis.model) if method and term not in method.terms]
    if method and lacking and method.column in formula.outcomes:
        yield (
            f"The imputation model was written without {listing(lacking)}. Unless its other terms cover that, the "
            "imputed values pull those estimates towards zero."
        )
    varying = analysis.completion.differences
    for factor in formula.predictors:
        if factor.is_calculation and factor.learns and varying.keys() & set(factor.variables):
            yield (
                f"{factor.name} is worked out afresh in each table, so its coefficients do not mean quite the same in "
                "all of them. The intervention's effect does."
            )


def is_one_imputation(analysis: Analysis) -> bool:
    """Whether it is a single fit whose outcome `impute` completed."""
    record = None if isinstance(analysis, PooledAnalysis) else Record.of(analysis.model)
    if record is None or record.method.column not in analysis.model.formula.outcomes:
        return False
    imputed = record.imputed(analysis.trial.source)
    return imputed is not None and bool(imputed[analysis.trial.rows.position].any())
