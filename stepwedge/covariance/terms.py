"""Random terms on a trial: each one's groups, its columns and the names of its variances."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from stepwedge._arrays import FloatArray, IntArray
from stepwedge.covariance.covariance import Covariance
from stepwedge.covariance.grouping import Grouping, find_grouping
from stepwedge.covariance.models import MODELS, bars_of
from stepwedge.covariance.persons import Person, PersonDecay, PersonIntercept
from stepwedge.covariance.structures import Decay, Diagonal, Structure, Unstructured
from stepwedge.errors import StepwedgeError
from stepwedge.formula.expressions import Expression
from stepwedge.formula.factors import Categorical, Factor
from stepwedge.formula.matrix import Built, Matrix
from stepwedge.formula.syntax import Bar
from stepwedge.trial.trial import Rows, Trial

MAX_EFFECTS = 2_000
_OWN_NAMES = ("cluster_period", "decay", "individual", "residual", "slope")


@dataclass(frozen=True)
class RandomTerm:
    text: str
    grouping: Grouping
    matrix: Matrix
    basis: FloatArray  # standardises the columns, so that a slope on years near 2020 is well conditioned
    structure: Structure

    @property
    def varies_by_period(self) -> bool:
        """Whether it gives a whole cluster an effect in each period."""
        grouping, period = self.grouping, self.grouping.trial.roles.period
        by_period = any(isinstance(f, Categorical) and f.expression.variables == (period,) for f in self.matrix.factors)
        return not (grouping.columns or grouping.conditions) and (grouping.by_period or by_period)

    @property
    def signature(self) -> tuple[Any, ...]:
        """The same for two terms that are one model, however they were written."""
        grouping = self.grouping
        effects = frozenset(tuple(_identity(factor) for factor, _ in block.factors) for block in self.matrix.blocks)
        structure = type(self.structure) if self.structure.size > 1 else None
        return grouping.by_period, grouping.conditions, grouping.columns, effects, structure


def _identity(factor: Factor) -> tuple[bool, str]:
    expression = factor.expression
    return isinstance(factor, Categorical), expression.column or expression.categorical_column or expression.name


@dataclass(frozen=True)
class BuiltEffects:
    """Z on some rows, not yet multiplied out."""

    terms: list[tuple[RandomTerm, Built, IntArray | None]]
    n_effects: int

    def piece(self, which: IntArray) -> FloatArray:
        columns, first = np.zeros((self.n_effects, len(which))), 0
        for term, built, slots in self.terms:
            values, size = term.basis.T @ built.piece(which).T, term.structure.size
            if slots is None:
                columns[first : first + size] = values
            else:
                own = slots[which]
                columns[first + size * np.maximum(own, 0) + np.arange(size)[:, None], np.arange(len(which))] = (
                    values * (own >= 0)
                )
            first += size * term.grouping.count
        return columns.T


@dataclass(frozen=True)
class RandomEffects:
    """A model's random terms. A person's intercept is kept apart, as a property of the residuals."""

    trial: Trial
    terms: tuple[RandomTerm, ...]
    person: Person | None
    texts: tuple[str, ...]

    @classmethod
    def of(cls, trial: Trial, model: str | None, bars: tuple[Bar, ...] = ()) -> "RandomEffects":
        """From a named model or, with none, from bars."""
        bars = bars_of(model, trial.roles) if model else bars
        person: Person | None = PersonDecay() if model == "proportional_decay" else None
        terms = []
        for bar in bars:
            grouping = find_grouping(bar, trial)
            if grouping.is_person and bar.terms == ((),) and bar.kind != "ar1" and person is None:
                person = PersonIntercept()
            else:
                terms.append(_term(bar, grouping, trial))
        random = cls(trial, tuple(terms), person, tuple(dict.fromkeys(bar.text for bar in bars)))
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
        if random.covariance.n_effects > MAX_EFFECTS:
            raise StepwedgeError(
                f"The model has {random.covariance.n_effects:,} random effects in one cluster, and the limit is "
                f"{MAX_EFFECTS:,}. If the groups are people, pass individual=..."
            )
        return random

    @cached_property
    def covariance(self) -> Covariance:
        return Covariance(tuple((term.structure, term.grouping.count) for term in self.terms), self.person)

    @cached_property
    def name(self) -> str | None:
        """The named model that these terms amount to, if any."""
        if isinstance(self.person, PersonDecay):
            return "proportional_decay"
        roles, own = (
            self.trial.roles,
            {term.signature for term in self.terms} | ({"individual"} if self.person else set()),
        )
        intercept, effects = (), [((False, name),) for name in roles.treatments]

        def signature(blocks: list[Any], structure: type | None = None, *, by_period: bool = False) -> tuple[Any, ...]:
            return by_period, (), (), frozenset(blocks), structure or (Unstructured if len(blocks) > 1 else None)

        signatures = {
            "cluster": signature([intercept]),
            "cluster_period": signature([intercept], by_period=True),
            "decay": signature([((True, roles.period),)], Decay),
            "slope": signature([intercept, ((False, roles.period),)]),
            "interventions": signature([intercept, *effects]),
            "own_interventions": signature(effects),
        }
        return next(
            (name for name, model in MODELS.items() if {signatures.get(t, t) for t in model.terms} == own), None
        )

    @property
    def varies_by_period(self) -> bool:
        return any(term.varies_by_period for term in self.terms)

    @property
    def links_periods(self) -> bool:
        """Whether a cluster under control has an effect that lasts from one period to the next."""
        whole = [term for term in self.terms if not (term.grouping.by_period or term.grouping.columns)]
        return any(
            not term.matrix.using(*self.trial.roles.treatments).all()
            and not (term.varies_by_period and isinstance(term.structure, Diagonal))
            for term in whole
        )

    def build(self, rows: Rows) -> BuiltEffects:
        terms = [(term, term.matrix.build(rows), term.grouping.slots(rows)) for term in self.terms]
        return BuiltEffects(terms, self.covariance.n_effects)

    def row_variances(self, rows: Rows) -> Callable[[FloatArray], FloatArray]:
        """The variance of each row's random part, as a function of the parameters."""
        columns, covariance = [term.matrix.build(rows).piece() @ term.basis for term in self.terms], self.covariance

        def variances(parameters: FloatArray) -> FloatArray:
            total = np.zeros(len(rows))
            for z, part in zip(columns, covariance.parts):
                total += (z @ part.covariance(parameters[part.parameters]) * z).sum(axis=1)
            return total + (parameters[covariance.person_index] ** 2 if isinstance(self.person, PersonIntercept) else 0)

        return variances


def _term(bar: Bar, grouping: Grouping, trial: Trial) -> RandomTerm:
    period = trial.roles.period
    if bar.kind == "ar1":
        factors = [factor for term in bar.terms for factor in term]
        if [factor.column or factor.categorical_column for factor in factors] != [period] or grouping.by_period:
            raise StepwedgeError(f"{bar.text} must have the period before its bar, as in ar1({period}|cluster).")
        trial.calendar.require_order("correlation that decays")
        matrix = Matrix.of(((Expression.of_categories(period),),), trial, random=True)
        elapsed = trial.elapsed
        names = (
            replace(grouping, by_period=True).name,
            "decay" if grouping.name == "cluster" else f"decay[{grouping.name}]",
        )
        decay = Decay(names, np.abs(elapsed[:, None] - elapsed))
        return RandomTerm(bar.text, grouping, matrix, np.eye(decay.size), decay)
    matrix = Matrix.of(bar.terms, trial, random=True)
    if not matrix.names:
        raise StepwedgeError(f"The random term {bar.text} has no effects. Write (1|cluster) for an intercept.")
    effects = tuple(_effect_names(matrix, grouping))
    correlated = bar.kind == "|" and len(effects) > 1
    basis = _standardising(matrix, centred=correlated and () in bar.terms)
    structure = Unstructured(effects, basis) if correlated else Diagonal(effects, np.diag(basis))
    if len(structure.names) > MAX_EFFECTS:
        raise StepwedgeError(f"{bar.text} has {len(structure.names):,} variances and covariances. Use || or ar1().")
    return RandomTerm(bar.text, grouping, matrix, basis, structure)


def _effect_names(matrix: Matrix, grouping: Grouping) -> list[str]:
    period, names = matrix.trial.roles.period, []
    for block in matrix.blocks:
        factor, reduced = block.factors[0] if len(block.factors) == 1 else (None, False)
        if not block.factors:
            names.append(grouping.name)
        elif isinstance(factor, Categorical) and factor.expression.categorical_column == period and not reduced:
            texts = [matrix.trial.calendar.texts[index] for index in matrix.trial.periods]
            names += [f"{replace(grouping, by_period=True).name}[{text}]" for text in texts]
        else:
            own = ["slope"] if factor and factor.expression.column == period else block.names
            names += own if grouping.name == "cluster" else [f"{name}|{grouping.name}" for name in own]
    return names


def _standardising(matrix: Matrix, *, centred: bool) -> FloatArray:
    """Scales the columns that are not indicators, and centres them too if an intercept can make up for it."""
    basis = np.eye(len(matrix.names))
    if all(not block.factors for block in matrix.blocks):
        return basis
    rows = matrix.trial.rows
    sample = matrix.build(rows).piece(slice(None, None, max(len(rows) // 4096, 1)))
    measured = np.flatnonzero(~np.isin(sample, (0, 1)).all(axis=0))
    centre = sample[:, measured].mean(axis=0) * centred
    spread = np.sqrt(((sample[:, measured] - centre) ** 2).mean(axis=0))
    spread[spread == 0] = 1.0
    basis[0, measured] = -centre / spread
    basis[measured, measured] = 1 / spread
    return basis
