"""`sw.pool`, and its result."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NoReturn

from stepwedge.diagnostics.check import Check
from stepwedge.diagnostics.checks import few_clusters
from stepwedge.engines.engine import Offers
from stepwedge.errors import StepwedgeError, collected_warnings, counted, shown
from stepwedge.missing.pooling import PooledAnalysis, pooled
from stepwedge.results.call import Call
from stepwedge.results.fit import Fit
from stepwedge.results.reporting import Request
from stepwedge.results.result import Result

_ON_OBSERVED = "Call it on a fit to the observed rows."
_ON_EACH = "Call it on each of the pool's fits, as in pooled.fits[0]."


def _refused(name: str, reason: str, way_out: str) -> Callable[..., NoReturn]:
    def method(self: "Pool", *arguments: Any, **keywords: Any) -> NoReturn:
        raise StepwedgeError(f"A pool has no {name}(): {reason}. {way_out}")

    method.__doc__ = f"Refused: {reason}."
    return method


@dataclass(frozen=True, repr=False, eq=False)
class Pool(Result):
    """Fits to several completed tables, pooled by Rubin's rules. It is immutable and picklable.

    It has a fit's tables, and those of estimates and tests add `fmi`, the fraction of missing information.

    Attributes
    ----------
    fits : tuple of Fit
        The fits that were pooled.

    Examples
    --------
    >>> import stepwedge as sw
    >>> data = sw.datasets.load("blood_pressure")
    >>> tables = [data.assign(age=data.age.mask(data.index < 50, guess)) for guess in (50, 60, 70)]
    >>> len(sw.pool([sw.fit("y ~ treatment + C(period) + age", table) for table in tables]).fits)
    3
    """

    fits: tuple[Fit, ...]
    _call: Call  # the first fit's
    _analysis: PooledAnalysis

    @cached_property
    def _checks(self) -> list[Check]:
        return few_clusters(self._analysis)

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (self.fits,)

    @property
    def llf(self) -> float:
        """NaN: a pool has no likelihood."""
        return float("nan")

    def with_inference(self, **changes: Any) -> "Pool":
        """The pool of every fit under another standard error, with no refit. It takes `Fit.with_inference`'s arguments.

        Examples
        --------
        >>> import stepwedge as sw
        >>> sw.pool([fit, fit]).with_inference(se="cr2").glance().se.tolist()
        ['cr2']
        """
        return restore([fit.with_inference(**changes) for fit in self.fits])

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        level: float = 0.95,
        baseline: str | list[str] | None = None,
        by: str | list[str] | None = None,
        title: str | None = None,
        **estimand: Any,
    ) -> Path:
        """As `Fit.report`, with an account of the imputation in place of the checks and sensitivity analyses.

        Examples
        --------
        >>> import stepwedge as sw
        >>> sw.pool([fit, fit]).report("pooled.html").name
        'pooled.html'
        """
        if refused := estimand.keys() & {"strata", "reps", "seed", "n_jobs", "allocations"}:
            raise StepwedgeError(
                f"A pool's report has no permutation test, and takes no {min(refused)}=. Leave it out."
            )
        return Request(path, level, baseline=baseline, by=by, title=title, estimand=estimand).write(self)

    def _code(self, name: str, suffix: str) -> tuple[str, str]:
        call, known, m = self._call, self._analysis.completion, len(self.fits)
        code = f"{name} = sw.pool([sw.fit({call.formula!r}, table{call.keywords}) for table in tables{suffix}])"
        is_one_call = known.imputed is not None and len(known.calls) == 1 and known.calls[0][0] == m
        if known.method and is_one_call and known.differences.keys() <= {known.method.column}:
            arguments = (
                f"{known.method.formula!r}, data{suffix}, m={m}, seed={known.calls[0][1]}{known.method.arguments}"
            )
            return f"tables{suffix} = sw.impute({arguments})\n{code}", f"data{suffix} is the table of {call.size}"
        return code, f"tables{suffix} is the list of {m} completed tables, the first of {call.size}"

    checks = _refused("checks", "imputed values follow the model that made them", _ON_OBSERVED)
    sensitivity = _refused("sensitivity", "imputed values follow the model that made them", _ON_OBSERVED)
    influence = _refused("influence", "every cluster has shaped the others' imputed values", _ON_OBSERVED)
    permutation_test = _refused("permutation_test", "the imputed values depend on the allocation", _ON_OBSERVED)
    augment = _refused("augment", "each table has its own outcomes and residuals", _ON_EACH)
    predict = _refused("predict", "each fit has its own predictions", _ON_EACH)
    random_effects = _refused("random_effects", "each fit has its own", _ON_EACH)
    to_statsmodels = _refused("to_statsmodels", "it is several fits", _ON_EACH)


def pool(fits: Iterable[Fit]) -> Pool:
    """Pool fits to imputed tables by Rubin's rules.

    Degrees of freedom are Barnard and Rubin's, from the fits' own. Ratios are pooled on the log scale, ICCs on Fisher's
    z, and joint tests by D1.

    Parameters
    ----------
    fits : list of Fit
        Two or more fits of one model, each to another completed copy of one table. The copies may come from `impute`
        or from other software.

    Returns
    -------
    Pool

    Raises
    ------
    StepwedgeError
        If the fits differ in their model, their inference or their rows.

    Examples
    --------
    >>> import stepwedge as sw
    >>> data = sw.datasets.load("blood_pressure")
    >>> tables = [data.assign(age=data.age.mask(data.index < 50, guess)) for guess in (50, 60, 70)]
    >>> list(sw.pool([sw.fit("y ~ treatment + C(period) + age", table) for table in tables]).effect())[-1]
    'fmi'
    """
    way_out = "Fit each completed table first: sw.pool([sw.fit(formula, table) for table in tables])."
    if not isinstance(fits, Iterable) or isinstance(fits, str | Mapping) or hasattr(fits, "columns"):
        raise StepwedgeError(f"pool takes a list of fits. {way_out}")
    fits = tuple(fits)
    for number, each in enumerate(fits, 1):
        if not isinstance(each, Fit):
            what = "a pool" if isinstance(each, Pool) else shown(each)
            raise StepwedgeError(f"pool takes a list of fits, and item {number} is {what}. {way_out}")
        if Offers.POSTERIOR in each._analysis.engine.offers:
            raise StepwedgeError(
                f"Item {number} is a posterior, and Rubin's rules are not for those. Fit each table with "
                "method='mixed', or join the posteriors' draws: pandas.concat([fit.draws() for fit in fits])."
            )
    if len(fits) < 2:
        raise StepwedgeError(f"pool needs two or more fits, and was given {counted(len(fits), 'fit')}. {way_out}")
    return Pool(fits, fits[0]._call, pooled([fit._analysis for fit in fits]))


def restore(fits: Iterable[Fit]) -> Pool:
    """Pool again, without the warnings. Pickles name this function, so it must keep its name and its module."""
    with collected_warnings():
        return pool(fits)
