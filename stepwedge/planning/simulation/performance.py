"""The result of `evaluate`: performance measures, with Monte Carlo errors (Morris, White and Crowther 2019)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stepwedge.errors import counted, joined, warn
from stepwedge.inference.options import Loop
from stepwedge.planning.simulation.analyses import STATISTICS
from stepwedge.present.text import Printable, Text, aligned, bullets, number, paragraph


@dataclass(frozen=True, repr=False, eq=False)
class Evaluation(Printable):
    """How each analysis performed over the simulated trials.

    Examples
    --------
    >>> import stepwedge as sw
    >>> sw.evaluate(sw.Design.stepped([3, 3]), effect=0, n=5, sd=1, icc=0.1, reps=10, seed=1)
    10 simulated trials (seed 1), with Monte Carlo errors in brackets...
    """

    _replicates: pd.DataFrame
    _loop: Loop
    _alpha: float
    _notes: tuple[str, ...]
    _claim: str = ""  # what a rejection shows, unless it is only that there is an effect
    _posteriors: tuple[str, ...] = ()  # the analyses that have no p-value

    @classmethod
    def _of(cls, rows: pd.DataFrame, loop: Loop, alpha: float, claim: str, posteriors: tuple[str, ...]) -> "Evaluation":
        """A row has failed too if it lacks a statistic that its analysis gives in other trials."""
        present = rows[list(STATISTICS)].notna()
        usual = present.groupby([rows.analysis, rows.term.fillna("")]).transform("any")
        lacking = rows.failure.isna() & ((usual & ~present).any(axis=1) | ~present.any(axis=1))
        rows["failure"] = rows.failure.astype(object).mask(lacking, "A statistic was missing.")
        notes = [
            warn(
                f"The analysis {name!r} failed in {failed.trial.nunique():,} of {counted(loop.reps, 'trial')}, which "
                f"its figures leave out. Most often: {failed.failure.mode()[0]}"
            )
            for name, failed in rows[rows.failure.notna()].groupby("analysis", sort=False)
        ]
        return cls(rows, loop, alpha, tuple(notes), claim, posteriors)

    def tidy(self) -> pd.DataFrame:
        """A row for each `analysis` and `term`, over the `n_fits` trials that did not fail.

        The measures are `bias` (against `truth`), `spread` (the estimates' standard deviation), `std_error` (its mean),
        `coverage` and `rejection_rate`. Each has its Monte Carlo error beside it, as in `bias_mcse`.

        Examples
        --------
        >>> import stepwedge as sw
        >>> table = sw.evaluate(sw.Design.stepped([3, 3]), effect=9, n=5, sd=1, icc=0.1, reps=10, seed=1).tidy()
        >>> table[["truth", "rejection_rate", "n_fits", "n_failed"]].values.tolist()
        [[9.0, 1.0, 10.0, 0.0]]
        """
        rows = []
        for name, own in self._replicates.groupby("analysis", sort=False):
            for term in list(own.term.dropna().unique()) or [""]:
                fits = own[(own.term == term) & own.failure.isna()]
                counts = {"n_fits": len(fits), "n_failed": self._loop.reps - len(fits)}
                with np.errstate(invalid="ignore"):
                    rows.append({"analysis": name, "term": term, **_measures(fits, self._alpha), **counts})
        return pd.DataFrame(rows)

    def replicates(self) -> pd.DataFrame:
        """Every trial's results, with the reason for any `failure`, and the `seed` that `simulate` redraws it from.

        Examples
        --------
        >>> import stepwedge as sw
        >>> len(sw.evaluate(sw.Design.stepped([3, 3]), effect=0, n=5, sd=1, icc=0.1, reps=10).replicates())
        10
        """
        return self._replicates.copy()

    def summary(self) -> str:
        """The table, as text.

        Examples
        --------
        >>> import stepwedge as sw
        >>> "coverage" in sw.evaluate(sw.Design.stepped([3, 3]), effect=0, n=5, sd=1, icc=0.1, reps=2).summary()
        True
        """

        def share(value: float, error: float) -> str:
            return "-" if np.isnan(value) else f"{value:.1%} ({100 * error:.1f})"

        table = self.tidy()
        rejects = "rejects" if self._posteriors else f"p ≤ {self._alpha:g}"
        rows = [["", "truth", "bias", "spread", "mean SE", "coverage", rejects, "failed"]]
        for row in table.itertuples():
            rows.append(
                [
                    f"{row.analysis}: {row.term}"
                    if table.term.nunique() > 1 and row.term not in ("", row.analysis)
                    else row.analysis,
                    number(row.truth),
                    "-" if np.isnan(row.bias) else f"{number(row.bias)} ({row.bias_mcse:.2g})",
                    number(row.spread),
                    number(row.std_error),
                    share(row.coverage, row.coverage_mcse),
                    share(row.rejection_rate, row.rejection_rate_mcse),
                    f"{row.n_failed:,}",
                ]
            )
        title = f"{counted(self._loop.reps, 'simulated trial')} (seed {self._loop.seed})"
        aim = [f"The tests are to show that {self._claim}."] if self._claim else []
        if self._posteriors:
            rule = (
                f"A posterior ({joined(self._posteriors)}) rejects where the null's side has a probability of at most "
                f"{self._alpha:g}, or half that for a two-sided test."
            )
            if table.analysis.nunique() > len(self._posteriors):
                rule += f" The others reject where p ≤ {self._alpha:g}."
            aim.append(paragraph(rule))
        lines = [
            f"{title}, with Monte Carlo errors in brackets",
            *aim,
            "",
            *aligned(rows),
            *bullets("Failures", self._notes),
        ]
        return Text("\n".join(lines))


def _measures(fits: pd.DataFrame, alpha: float) -> dict[str, Any]:
    def share(hits: pd.Series, known: pd.Series) -> tuple[float, float]:
        rate = hits.astype(float).where(known).mean()
        return rate, np.sqrt(rate * (1 - rate) / max(known.sum(), 1))

    errors, sd = fits.estimate - fits.truth, fits.estimate.std()
    covered = (fits.conf_low <= fits.truth) & (fits.truth <= fits.conf_high)
    measures = {
        "bias": (errors.mean(), errors.sem()),
        "spread": (sd, sd / np.sqrt(2 * max(len(fits) - 1, 1))),
        "std_error": (fits.std_error.mean(), fits.std_error.sem()),
        "coverage": share(covered, fits[["truth", "conf_low", "conf_high"]].notna().all(axis=1)),
        "rejection_rate": share(fits.p_value <= alpha, fits.p_value.notna()),
    }
    truth = fits.truth.iloc[0] if fits.truth.nunique() == 1 else fits.truth.mean()
    columns = {"truth": truth, "estimate": fits.estimate.mean()}
    for name, (value, error) in measures.items():
        columns |= {name: float(value), f"{name}_mcse": float(error)}
    return columns
