"""A result as a column of maketables' `ETable`, through its plug-in names. maketables is never imported."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from stepwedge.analysis import Analysis
from stepwedge.estimands.effects import coefficients
from stepwedge.estimands.measures import is_ratio, on_the_link
from stepwedge.inference.options import STANDARD_ERRORS
from stepwedge.present.tables import glance

_COLUMNS = {"estimate": "b", "std_error": "se", "statistic": "t", "p_value": "p"}
_GLANCED = {"n_clusters": "n_clusters", "events": "n_events", "ll": "log_lik", "aic": "aic", "bic": "bic"}
_LABELS = {"rows": "Rows", "scale": "Scale", "imputations": "Imputations", "converged": "Converged"}


def _outcome(analysis: Analysis) -> str:
    response = analysis.model.response
    return f"{response.name} = {response.event}" if response.event else response.name


def _error_name(analysis: Analysis) -> str:
    if analysis.draws is not None:
        return "posterior SD"
    name = STANDARD_ERRORS[analysis.inference.se] + (", inflated" if analysis.inference.inflate else "")
    return f"{name}, by Rubin's rules" if analysis.members[1:] else name


def _statistics(analysis: Analysis) -> dict[str, Any]:
    row = glance(analysis).iloc[0]
    return {key: row.get(column) for key, column in _GLANCED.items()} | {
        "N": round(analysis.model.response.people.sum()),
        "rows": row.nobs,
        "scale": on_the_link(analysis.model),
        "se_type": _error_name(analysis),
        "imputations": row.get("n_imputations"),
        "converged": "yes" if analysis.converged else "no",
    }


@dataclass(frozen=True, repr=False, eq=False)
class Column:
    """All that `ETable` reads. It must have no `params`, `bse` and `pvalues`: see `InRegressionTables`."""

    analysis: Analysis
    statistics: dict[str, Any]

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        """A posterior's `t` and `p` are empty, so it gets no stars. `exp_b` is empty unless the link gives ratios."""
        usual, narrow = (coefficients(self.analysis.estimates, level, False).set_index("term") for level in (0.95, 0.9))
        table = usual[list(_COLUMNS)].rename(columns=_COLUMNS)
        table = table.assign(ci95l=usual.conf_low, ci95u=usual.conf_high, ci90l=narrow.conf_low, ci90u=narrow.conf_high)
        ratios = usual.iloc[:0]
        if is_ratio(self.analysis.model):
            ratios = coefficients(self.analysis.estimates, 0.95, True).set_index("term")
        ratios = ratios.reindex(table.index)
        return table.assign(exp_b=ratios.estimate, exp_ci95l=ratios.conf_low, exp_ci95u=ratios.conf_high)

    @property
    def __maketables_depvar__(self) -> str:
        return _outcome(self.analysis)

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return dict(_LABELS)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        found = self.statistics
        keys = ["N", "n_clusters", "scale", "se_type"]
        keys += [key for key in ("events", "imputations") if found[key] is not None]
        keys += ["rows"] if found["rows"] != found["N"] else []
        return keys if self.analysis.converged else [*keys, "converged"]

    def __maketables_stat__(self, key: str) -> Any:
        return self.statistics.get(key)


class InRegressionTables:
    """maketables takes anything with `params`, `bse` and `pvalues` for a statsmodels result, before it looks for
    plug-in names, and would then show neither the sizes nor the scale. But first it expands whatever has `to_list`.
    """

    _analysis: Analysis

    @property
    def endog_names(self) -> str:
        """The outcome, under statsmodels' name for it."""
        return _outcome(self._analysis)

    def to_list(self) -> list[Column]:
        """The one column that this result adds to `maketables.ETable`, which calls this itself.

        Examples
        --------
        >>> len(fit.to_list())
        1
        """
        return [Column(self._analysis, _statistics(self._analysis))]
