"""A model's sizes, held to the limits before anything large is built."""

from dataclasses import dataclass, replace

import numpy as np

from stepwedge import limits
from stepwedge.covariance.persons import PersonDecay
from stepwedge.covariance.structures import Diagonal
from stepwedge.covariance.terms import RandomEffects
from stepwedge.engines.glmm.condensing import sets_of
from stepwedge.engines.linked.layout import Layout
from stepwedge.engines.model import Model
from stepwedge.engines.panel import OWN_NUMBERS, alike
from stepwedge.errors import StepwedgeError
from stepwedge.formula.matrix import Matrix
from stepwedge.formula.syntax import Formula
from stepwedge.trial.trial import Trial

_COHORT_COPIES = 3  # of the cross-products, besides one for each pattern of visits
_FEWEST_VARIANCES = 2  # a model with one, or GEE with its periods × periods, holds about as much as the nested model
_ORDINAL_SHARE = 2 / 3  # of the limit on rows, as each row has two thresholds
_PILOT_DRAWS = 50  # for each column: about three pilots
_DENSE_DRAW = 5  # times the cost of a draw whose effects are eliminated in closed form
_SLOW_TO_COUNT = 250_000  # rows, among which it takes half a second to find those that are alike
_PER_GROUP = 400  # what statsmodels' loop over clusters costs, whatever their width


@dataclass(frozen=True)
class Size:
    clusters: int
    rows: int
    columns: int
    effects: int  # in one cluster
    variances: int
    is_dense: bool  # whether each step solves a system in all of a cluster's effects
    is_gee: bool = False

    @classmethod
    def _of(cls, trial: Trial, columns: int, random: RandomEffects) -> "Size":
        covariance = random.covariance
        are_intercepts = all(isinstance(each, Diagonal) and each.size == 1 for each, _ in covariance.structures)
        repeats = [count for _, count in covariance.structures]
        is_nested = len(repeats) <= 2 and min(repeats, default=1) == 1
        is_dense = not (are_intercepts and is_nested) or covariance.person is not None
        return cls(len(trial.clusters), len(trial.rows), columns, covariance.n_effects, len(covariance.names), is_dense)

    @classmethod
    def of(cls, model: Model) -> "Size":
        size = cls._of(model.trial, len(model.fixed.names) + len(model.response.categories), model.random)
        return replace(size, effects=0) if model.family.is_survival else size  # frailties have a limit of their own

    @classmethod
    def before(cls, trial: Trial, formula: Formula, random: RandomEffects) -> "Size":
        """With no model built, and so without any thresholds."""
        return cls._of(trial, len(Matrix.of(formula.terms, trial).names), random)

    @classmethod
    def of_gee(cls, model: Model) -> "Size":
        return replace(cls.of(model), effects=len(model.trial.periods), is_gee=True)

    @property
    def width(self) -> int:
        return self.columns + self.effects

    @property
    def products(self) -> int:
        return self.clusters * self.width**2

    def require_steps(self) -> None:
        """The cost of a step of the search, apart from the rows."""
        limits.COLUMNS.require(self.columns)
        if self.is_gee or self.is_dense:
            (limits.GEE_WORK if self.is_gee else limits.DENSE_WORK).require(self.products * self.effects)

    def require(self, padded_rows: int = 0, copies: int = 1, *, of_rows: limits.Limit = limits.UNMERGED) -> None:
        """`padded_rows` are those that the engine keeps, and `copies` those of the cross-products."""
        times = f", {copies} times over for this cohort," if copies > 1 else ""
        held = {
            replace(limits.PRODUCTS, what=limits.PRODUCTS.what + times): self.products * copies,
            limits.COVARIANCES: max(self.variances, _FEWEST_VARIANCES) * self.clusters * self.effects**2,
            of_rows: padded_rows * (self.width + OWN_NUMBERS),
        }
        limits.require_together(held)
        limits.READING.require(self.rows * self.width**2)
        limits.PANEL_WORK.require(padded_rows * self.width**2)
        self.require_steps()

    def require_draws(self, draws: int) -> None:
        limits.DRAWS.require(draws * self.columns)
        each = self.columns**3 + self.products * self.effects * (_DENSE_DRAW if self.is_dense else 1)
        limits.DRAWS_WORK.require((draws + _PILOT_DRAWS * self.columns) * each)

    def require_leaving_out(self) -> None:
        limits.LEAVING_OUT.require(self.clusters * self.rows * self.width)


def admit_linear(model: Model) -> None:
    """A cohort has cross-products for each number of visits or, if residuals decay, for each gap between two."""
    size = Size.of(model)
    try:
        size.require(copies=_COHORT_COPIES + len(model.trial.calendar.labels) if model.cohort else 1)
    except StepwedgeError:
        if (person := model.sample.person if model.cohort else None) is None:
            raise
        person, period = person[model.sample.order], model.trial.rows.period[model.sample.order]
        gaps, visits = np.diff(period)[np.diff(person) == 0], np.unique(person, return_counts=True)[1]
        patterns = np.unique(gaps if isinstance(model.random.person, PersonDecay) else visits)
        size.require(copies=_COHORT_COPIES + len(patterns))


def _padded_rows(model: Model, *, merge: bool, nodes: int = 0, only: int | None = None) -> int:
    """The panel's clusters × people × visits. With `nodes`, a set that differs in one covariate has at most so many.

    With `only`, no other cluster's rows are merged or counted, which gives a lower bound.
    """
    sample = model.sample if merge or model.cohort else None
    cluster, kept, visits = model.trial.rows.cluster, None, 1
    if sample and sample.person is not None:
        _, first, counts = np.unique(sample.person, return_index=True, return_counts=True)
        cluster, visits = cluster[first], int(counts.max())
    elif sample:
        if only is not None:
            sample = replace(sample, order=np.flatnonzero(cluster == only))
        first = alike(sample)[0]
        cluster = cluster[sample.order[first]]
        if nodes:
            sets = sets_of(sample)[0][first]
            kept = np.minimum(nodes / np.bincount(sets), 1)[sets]
    return len(model.trial.clusters) * round(np.bincount(cluster, kept).max()) * visits


def admit_panel(model: Model, size: Size, *, merge: bool = True, nodes: int = 0) -> None:
    """The rows that are alike are counted only if all the rows would be too many."""
    size.require()
    merged, unmerged = (
        replace(each, most=each.most * _ORDINAL_SHARE) if model.family.is_ordinal else each
        for each in (limits.PANEL, limits.UNMERGED)
    )
    counts = np.bincount(model.trial.rows.cluster)
    most = size.clusters * int(counts.max())
    try:
        size.require(most * len(model.trial.periods) if model.cohort else most, of_rows=unmerged)
    except StepwedgeError:
        of_rows = merged if merge and not model.cohort else unmerged
        if of_rows is merged and size.rows > _SLOW_TO_COUNT:  # the largest cluster's rows may be enough to refuse
            fewest = _padded_rows(model, merge=True, nodes=nodes, only=int(counts.argmax()))
            size.require(fewest, of_rows=replace(merged, what=f"a lower bound on {merged.what}"))
        size.require(_padded_rows(model, merge=merge, nodes=nodes), of_rows=of_rows)


def admit_laplace(model: Model, nodes: int) -> None:
    size, family = Size.of(model), model.family
    limits.DENSE_LAPLACE.require(size.products * size.effects * size.columns if size.is_dense else 0)
    admit_panel(model, size, merge=family.dispersion_is_scale or not family.has_dispersion, nodes=nodes)


def admit_cox(model: Model) -> None:
    """Its rows are neither merged nor padded."""
    Size.of(model).require(len(model.trial.rows), of_rows=limits.EPISODES)


def admit_profiles(model: Model) -> None:
    """They take as many steps as a fit. Laying out linked effects holds them to their limit."""
    Size.of(model).require_steps()
    if model.random.is_linked:
        Layout.of(model.random.covariance, model.sample.random.piece(model.sample.order))


def too_large_for_statsmodels(model: Model, *, is_gee: bool = False) -> str | None:
    """Why it is not asked to confirm a native fit, if so. Its GEE takes every row."""
    size = Size.of_gee(model) if is_gee else Size.of(model)
    try:
        with limits.as_extra():
            limits.STATSMODELS.require(size.products + size.clusters * _PER_GROUP)
            if is_gee:
                admit_panel(model, size, merge=False)
    except StepwedgeError as reason:
        return f"statsmodels was not tried. {reason}"
    return None
