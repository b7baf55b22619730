"""Information criteria, and when those of several fits can be compared."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from stepwedge._arrays import FloatArray
from stepwedge.analysis import Analysis
from stepwedge.diagnostics.variants import varied
from stepwedge.engines.engine import Offers
from stepwedge.errors import StepwedgeError, warn
from stepwedge.formula.follow_up import FollowUp

_SAME_CODING = 1e-6  # relative, in (X'X)⁻¹: two codings that differ by less have the same REML criterion


def criteria(analysis: Analysis) -> dict[str, float]:
    """BIC counts the rows or, as R does for a Cox model, the events."""
    solution = analysis.solution
    count = solution.model.response.mean.sum() if analysis.family.is_survival else len(analysis.trial.rows)
    return {
        "log_lik": solution.log_lik,
        "aic": 2 * (solution.n_parameters - solution.log_lik),
        "bic": np.log(count) * solution.n_parameters - 2 * solution.log_lik,
        "qic": solution.criteria.get("qic", np.nan),
        "cic": solution.criteria.get("cic", np.nan),
    }


def judged_alike(analyses: Mapping[str, Analysis]) -> list[Analysis]:
    """Each analysis, or its refit by ML where restricted likelihoods cannot be compared."""
    (first_name, first), *_ = analyses.items()
    for name, analysis in analyses.items():
        if not same_outcomes(first, analysis):
            raise StepwedgeError(
                f"{first_name!r} and {name!r} were fitted to different rows or outcomes, so their criteria cannot be "
                f"compared. {way_to_same_outcomes(first, analysis)}"
            )
        require_same_risk_sets(first, analysis)
    by_likelihood = [each for each in analyses.values() if Offers.LIKELIHOOD in each.engine.offers]
    if reason := why_not_ranked(analyses.values()):
        raise StepwedgeError(reason)
    families = {each.family.name for each in analyses.values() if Offers.LIKELIHOOD not in each.engine.offers}
    if len(families) > 1:
        raise StepwedgeError(
            f"QIC is on a different scale in each family, so it cannot rank {' against '.join(sorted(families))}. "
            "Compare GEE fits of one family, or choose between count families by the AIC of their mixed models."
        )
    restricted = [each for each in by_likelihood if each.engine.is_restricted]
    if len(restricted) in (0, len(by_likelihood)) and all(_same_columns(each, restricted[0]) for each in restricted):
        return list(analyses.values())
    warn("REML likelihoods cannot be compared across these fits, so the criteria come from refits by ML.")
    return [by_maximum_likelihood(each) for each in analyses.values()]


def why_not_ranked(analyses: Collection[Analysis]) -> str:
    """Empty if their families' likelihoods are of one kind."""
    if len({each.family.is_ordinal for each in analyses}) > 1:
        return "An ordinal model cannot be ranked against one of another family. Use one family."
    families = [each.family for each in analyses if Offers.LIKELIHOOD in each.engine.offers]
    if len({each.is_count or each.is_binary for each in families}) > 1:
        return "A gamma or Gaussian likelihood cannot be compared with that of counts or events. Use one family."
    return ""


def way_to_same_outcomes(one: Analysis, other: Analysis) -> str:
    first, second = one.model.response.name, other.model.response.name
    if first != second:
        return f"Fit both to one outcome, on one scale: here they have {first} and {second}."
    return why_not_ranked([one, other]) or "Drop the rows with missing covariates first, and fit both to what is left."


def by_maximum_likelihood(analysis: Analysis) -> Analysis:
    return (
        varied(analysis, engine=analysis.engine.by_maximum_likelihood()) if analysis.engine.is_restricted else analysis
    )


def same_outcomes(one: Analysis, other: Analysis) -> bool:
    """Yes/no outcomes can match by chance, so the rows' cells must too and, within one table, their places."""

    def rows(analysis: Analysis) -> FloatArray:
        response = analysis.model.response
        times = [response.follow_up.exit, response.follow_up.duration] if response.follow_up else []
        columns = np.array([response.mean, response.people, analysis.trial.cells, *times])
        return columns[:, np.lexsort(columns)]

    a, b = one.trial, other.trial
    one_table = (a.n_dropped or b.n_dropped) and a.source.equals(b.source)
    return np.array_equal(rows(one), rows(other)) and (
        not one_table or np.array_equal(a.rows.position, b.rows.position)
    )


def require_same_risk_sets(one: Analysis, other: Analysis) -> None:
    """Of two fits to the same rows and outcomes, if they are Cox models."""
    first, second = (each.model.response.follow_up for each in (one, other))
    if first is None or second is None:
        return
    if one.family != other.family:
        raise StepwedgeError("Partial likelihoods under different ties= cannot be compared. Give both fits the same.")
    if not np.array_equal(_risk_set_sizes(first), _risk_set_sizes(second)):
        raise StepwedgeError(
            "Partial likelihoods with different strata cannot be compared, as their risk sets differ. Give both fits "
            "the same strata()."
        )


def _risk_set_sizes(times: FollowUp) -> FloatArray:
    """How many share each row's stratum and are followed for as long, whatever the order of the rows or labels."""
    sizes = pd.Series(times.exit).groupby(times.stratum).rank(method="max", ascending=False).to_numpy()
    return sizes[np.lexsort([sizes, times.exit])]


def _same_columns(one: Analysis, other: Analysis) -> bool:
    """The REML criterion depends on X's very coding, and two columns can share a name."""
    if sorted(one.model.fixed.names) != sorted(other.model.fixed.names):
        return False
    a, b = (
        basis @ basis.T for basis in (each.model.basis[np.argsort(each.model.fixed.names)] for each in (one, other))
    )
    return bool(np.allclose(a, b, rtol=_SAME_CODING, atol=_SAME_CODING * np.abs(a).max() / 1000))
