"""A test against a margin, such as that of non-inferiority, in place of one against no effect."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import FloatArray
from stepwedge.errors import StepwedgeError, is_number, listing, one_of, shown
from stepwedge.inference.wald import t_tail

SIDES = {"two-sided": 0, "greater": 1, "less": -1}


def read_nulls(null: Any, terms: Sequence[str], default: float = 0.0) -> FloatArray:
    values = [null.get(term, default) for term in terms] if isinstance(null, Mapping) else [null] * len(terms)
    if not all(is_number(v) and np.isfinite(v) for v in values) or (
        isinstance(null, Mapping) and set(null) - set(terms)
    ):
        raise StepwedgeError(f"null={shown(null)} must be a number, or a dict by intervention: {listing(terms)}.")
    return np.array(values, float)


@dataclass(frozen=True)
class Null:
    """On the scale of the estimates before they are exponentiated."""

    values: Mapping[str, float] = field(default_factory=dict)  # by term; any other's is zero
    side: int | None = None  # on which the alternative lies, or 0 for both; None if it was not said

    @classmethod
    def of(cls, null: Any, alternative: Any, terms: Sequence[str], log_unit: float | None) -> "Null":
        """`log_unit` is as for `exponentiated` where ratios are shown, and otherwise None."""
        values = read_nulls({} if null is None else null, terms, 0.0 if log_unit is None else 1.0)
        side = None if alternative is None else SIDES[one_of("alternative", alternative, SIDES)]
        if log_unit is not None:
            if (values <= 0).any():
                raise StepwedgeError(
                    f"null={shown(null)} must be above zero: the estimate is a ratio, so null= is too, and 1 is no "
                    "effect."
                )
            values, side = np.log(values) / log_unit, side and side * int(np.sign(log_unit))
        return cls(dict(zip(terms, values)), side)

    def of_terms(self, terms: Any) -> FloatArray:
        return np.array([self.values.get(term, 0.0) for term in terms])

    def tested(self, table: pd.DataFrame) -> pd.DataFrame:
        """A t table with its statistics and p-values replaced."""
        if not self.side and not any(self.values.values()):
            return table  # which tests zero on both sides already
        statistics = (table.estimate - self.of_terms(table.term)) / table.std_error
        beyond = self.side * statistics if self.side else statistics.abs()
        return table.assign(statistic=statistics, p_value=(1 if self.side else 2) * t_tail(table.df, beyond))
