"""Random terms on a trial: each one's groups, its columns and the names of its variances."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from stepwedge._arrays import FloatArray, IntArray
from stepwedge.covariance.blocks import Blocks
from stepwedge.covariance.covariance import Covariance
from stepwedge.covariance.decay import Decay, decaying
from stepwedge.covariance.drift import Drift, drifting
from stepwedge.covariance.grouping import Grouping, find_grouping
from stepwedge.covariance.models import MODELS, Effects, bar_of, bars_of
from stepwedge.covariance.persons import Person, PersonDecay, PersonIntercept
from stepwedge.covariance.slopes import correlated, independent
from stepwedge.covariance.structures import Diagonal, Structure, Unstructured
from stepwedge.errors import StepwedgeError, joined, listing
from stepwedge.formula.factors import Categorical, Factor
from stepwedge.formula.matrix import Built, Matrix
from stepwedge.formula.syntax import Bar
from stepwedge.trial.trial import Rows, Trial

# By its operator or function, what gives a random term's columns and their covariance structure.
RANDOM_TERMS: dict[str, Callable[[Bar, Grouping], tuple[Matrix, Structure]]] = {
    "|": correlated,
    "||": independent,
    "ar1": decaying,
    "ou": drifting,
}
MAX_EFFECTS = 2_000
_OWN_NAMES = ("cluster_period", "decay", "individual", "residual", "slope")


@dataclass(frozen=True)
class RandomTerm:
    text: str
    grouping: Grouping
    matrix: Matrix
    structure: Structure

    @property
    def basis(self) -> FloatArray:
        return self.structure.basis

    @property
    def drifts(self) -> bool:
        """Whether its matrix holds a time, at each of which a group has another effect."""
        return isinstance(self.structure, Drift)

    def values(self, rows: Rows) -> FloatArray:
        """What each row's effects are multiplied by, (rows, size)."""
        return np.ones((len(rows), 1)) if self.drifts else self.matrix.build(rows).piece() @ self.basis

    @property
    def varies_by_period(self) -> bool:
        """Whether it gives a whole cluster an effect of its own in each period."""
        grouping, period = self.grouping, self.grouping.trial.roles.period
        by_period = any(isinstance(f, Categorical) and f.expression.variables == (period,) for f in self.matrix.factors)
        is_own = not (grouping.columns or grouping.conditions or grouping.spans_clusters)
        return is_own and (grouping.by_period or by_period or self.drifts)

    @property
    def signature(self) -> tuple[Any, ...]:
        """The same for two terms that are one model, however they were written."""
        grouping = self.grouping
        effects = frozenset(tuple(_identity(factor) for factor, _ in part.factors) for part in self.matrix.terms)
        structure = type(self.structure) if self.structure.size > 1 or self.drifts else None
        return grouping.spans_clusters, grouping.by_period, grouping.conditions, grouping.columns, effects, structure


def _identity(factor: Factor) -> tuple[bool, str]:
    expression = factor.expression
    return isinstance(factor, Categorical), expression.column or expression.categorical_column or expression.name


@dataclass(frozen=True)
class BuiltEffects:
    """Z on some rows, not yet multiplied out."""

    terms: list[tuple[RandomTerm, Built, IntArray | None]]
    n_effects: int

    def piece(self, which: IntArray, *, standardised: bool = True) -> FloatArray:
        columns, first = np.zeros((self.n_effects, len(which))), 0
        for term, built, slots in self.terms:
            values, size = built.piece(which).T, term.structure.size
            values = np.dot(term.basis.T, values) if standardised else values
            if slots is None:
                columns[first : first + size] = values
            else:
                own = slots[which]
                places = (first + size * np.maximum(own, 0, dtype=np.intp)) * len(which) + np.arange(len(which))
                columns.ravel()[places + len(which) * np.arange(size)[:, None]] = values * (own >= 0)
            first += size * term.grouping.count
        return columns.T


class SparseEffects(BuiltEffects):
    """Z on some rows, without its zeros."""

    def piece(self, which: IntArray, *, standardised: bool = True) -> FloatArray:
        """For each term in turn, a column with the number of each row's group, and then the term's own columns."""
        columns = []
        for term, built, groups in self.terms:
            assert groups is not None
            columns += [groups[which], built.piece(which) @ term.basis]
        return np.column_stack(columns)


@dataclass(frozen=True)
class RandomEffects:
    """A model's random terms. A person's intercept is kept apart, as a property of the residuals."""

    trial: Trial
    terms: tuple[RandomTerm, ...]
    person: Person | None
    texts: tuple[str, ...]
    model: str | None = None  # the named model that was asked for

    @classmethod
    def of(cls, trial: Trial, model: str | None, bars: tuple[Bar, ...] = ()) -> "RandomEffects":
        """From a named model or, with none, from bars."""
        bars = bars_of(model, trial.roles) if model else bars
        person: Person | None = PersonDecay() if model and MODELS[model].people_decay else None
        terms = []
        for bar in bars:
            grouping = find_grouping(bar, trial)
            if grouping.is_person and bar.terms == ((),) and bar.kind in ("|", "||") and person is None:
                person = PersonIntercept()
            else:
                terms.append(_term(bar, grouping))
        random = cls(trial, tuple(terms), person, tuple(dict.fromkeys(bar.text for bar in bars)), model)
        names = random.covariance.names
        slopes = {name for term in terms for name in term.matrix.names}
        if clash := [name for name in _OWN_NAMES if name in slopes and [*names, "residual"].count(name) > 1]:
            raise StepwedgeError(
                f"A slope on {clash[0]!r} would share its name with another variance. Rename the column."
            )
        if twice := [name for name in names if names.count(name) > 1]:
            raise StepwedgeError(
                f"The random terms {' + '.join(random.texts)} have the variance {twice[0]!r} twice, so it cannot be "
                "identified. Remove one; (0 + x|cluster) has no intercept."
            )
        if sum(term.drifts for term in terms) > 1:
            raise StepwedgeError("A model can have only one ou() term. Write the other as ar1() or (1|group:period).")
        if random.covariance.n_effects > MAX_EFFECTS:
            raise StepwedgeError(
                f"The model has {random.covariance.n_effects:,} random effects in one cluster, and the limit is "
                f"{MAX_EFFECTS:,}. If the groups are people, pass individual=..."
            )
        return random

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks.of(self.trial, [term.grouping for term in self.terms])

    @cached_property
    def is_linked(self) -> bool:
        """Whether effects are linked across clusters or through continuous time, so that Z must be sparse."""
        return any(term.grouping.spans_clusters or term.drifts for term in self.terms)

    @cached_property
    def every_term(self) -> tuple[RandomTerm, ...]:
        """One for each of `covariance.parts`, so with a person's intercept last."""
        if not isinstance(self.person, PersonIntercept):
            return self.terms
        bar = bar_of(Effects.INDIVIDUAL, self.trial.roles)
        return (*self.terms, _term(bar, find_grouping(bar, self.trial)))

    @cached_property
    def covariance(self) -> Covariance:
        """Linked effects have no place in a cluster's G, so their terms have no repeats."""
        repeats = [0 if self.is_linked else term.grouping.count for term in self.terms]
        return Covariance(tuple(zip((term.structure for term in self.terms), repeats)), self.person)

    @cached_property
    def effects(self) -> set[Effects | None]:
        """What each term is, with None for one that no named model has."""
        roles, intercept = self.trial.roles, ()
        slopes = [((False, name),) for name in roles.treatments]

        def signature(columns: list[Any], structure: type | None = None, *, by_period: bool = False) -> tuple[Any, ...]:
            structure = structure or (Unstructured if len(columns) > 1 else None)
            return False, by_period, (), (), frozenset(columns), structure

        known = {
            signature([intercept]): Effects.CLUSTER,
            signature([intercept], by_period=True): Effects.CLUSTER_PERIOD,
            signature([((True, roles.period),)], Decay): Effects.DECAY,
            signature([intercept, ((False, roles.period),)]): Effects.SLOPE,
            signature([intercept, *slopes]): Effects.INTERVENTIONS,
            signature(slopes): Effects.OWN_INTERVENTIONS,
        }
        return {known.get(term.signature) for term in self.terms} | ({Effects.INDIVIDUAL} if self.person else set())

    @cached_property
    def name(self) -> str | None:
        """The named model that these terms are or amount to, if any."""
        alike = (name for name, each in MODELS.items() if set(each.effects) == self.effects and not each.people_decay)
        return self.model or next(alike, None)

    @property
    def title(self) -> str:
        return f"the {MODELS[self.name].title} model" if self.name else f"random effects {' + '.join(self.texts)}"

    @property
    def in_words(self) -> str:
        if not self.name:
            return f"the random effects {' + '.join(self.texts)}, in lme4's notation"
        named = MODELS[self.name]
        words = joined(effects.value for effects in named.effects) or "no random effects"
        if named.people_decay:
            words += ", and the same decay in each person's residuals"
        return f"{words} (the {named.title} model)"

    @property
    def varies_by_period(self) -> bool:
        return any(term.varies_by_period for term in self.terms)

    @property
    def has_people(self) -> bool:
        """Whether one person's rows are more alike than two people's."""
        return self.person is not None or any(term.grouping.is_person for term in self.terms)

    @property
    def has_time_effects(self) -> bool:
        """Whether periods have effects that several clusters share."""
        return any(term.grouping.spans_clusters and term.grouping.by_period for term in self.terms)

    @property
    def links_periods(self) -> bool:
        """Whether a cluster under control has an effect that lasts from one period to the next."""
        whole = [term for term in self.terms if not (term.grouping.by_period or term.grouping.columns)]
        return any(
            not term.matrix.using(*self.trial.roles.treatments).all()
            and not (term.varies_by_period and isinstance(term.structure, Diagonal))
            for term in whole
        )

    def build_sparse(self, rows: Rows) -> SparseEffects:
        return SparseEffects([(t, t.matrix.build(rows), t.grouping.groups(rows)) for t in self.every_term], 0)

    def build(self, rows: Rows) -> BuiltEffects:
        if self.is_linked:
            return self.build_sparse(rows)
        terms = [(term, term.matrix.build(rows), term.grouping.slots(rows)) for term in self.terms]
        return BuiltEffects(terms, self.covariance.n_effects)

    def row_variances(self, rows: Rows) -> Callable[[FloatArray], FloatArray]:
        """The variance of each row's random part, as a function of the parameters."""
        columns, covariance = [term.values(rows) for term in self.terms], self.covariance

        def variances(theta: FloatArray) -> FloatArray:
            total = np.zeros(len(rows))
            for z, part in zip(columns, covariance.parts):
                total += (z @ part.covariance(theta[part.theta]) * z).sum(axis=1)
            return total + (theta[covariance.person_index] ** 2 if isinstance(self.person, PersonIntercept) else 0)

        return variances


def _term(bar: Bar, grouping: Grouping) -> RandomTerm:
    if bar.kind not in RANDOM_TERMS:
        known = listing(f"{name}()" for name in RANDOM_TERMS if name.isidentifier())
        raise StepwedgeError(
            f"A formula has no random term {bar.kind}() here. Use (1|cluster) and its like, or {known}."
        )
    matrix, structure = RANDOM_TERMS[bar.kind](bar, grouping)
    if len(structure.names) > MAX_EFFECTS:
        raise StepwedgeError(f"{bar.text} has {len(structure.names):,} variances and covariances. Use || or ar1().")
    return RandomTerm(bar.text, grouping, matrix, structure)
