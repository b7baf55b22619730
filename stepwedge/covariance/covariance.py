"""All of a model's covariance parameters, and the covariance of one cluster's random effects."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from stepwedge._arrays import BoolArray, FloatArray, IntArray
from stepwedge.covariance.persons import Person, PersonDecay, PersonIntercept
from stepwedge.covariance.structures import Diagonal, Kind, Structure, differentiate
from stepwedge.errors import StepwedgeError, is_number, listing, shown, suggestion


@dataclass(frozen=True)
class Part:
    """A structure, repeated independently over the groups within a cluster."""

    structure: Structure
    repeats: int
    theta: slice
    effects: slice

    def covariance(self, theta: FloatArray) -> FloatArray:
        return self.structure.covariance(self.structure.values(theta))

    def places(self) -> tuple[Any, Any]:
        """The index, shaped (repeats, size, size), of its repeats in a block's matrix."""
        index = np.arange(self.effects.start, self.effects.stop).reshape(self.repeats, self.structure.size)
        return index[:, :, None], index[:, None, :]


@dataclass(frozen=True)
class Split:
    """A term with one independent effect for each of a cluster's cells, such as its periods, and the other terms.

    No row has two of the cells' effects, so their Z'Z is diagonal and they can be eliminated in closed form.
    """

    cells: slice  # of the effects
    others: IntArray
    covariance: "Covariance"  # of the other terms, with a cell in the place of a person
    order: IntArray  # the parameters as that takes them, with the cells' standard deviation last


@dataclass(frozen=True)
class Covariance:
    """In a Gaussian model, variances are relative to the residual's. It holds no rows, so workers can be sent it."""

    structures: tuple[tuple[Structure, int], ...]
    person: Person | None = None

    @cached_property
    def parts(self) -> list[Part]:
        """One for each term, and last, with no effects of its own, one for a person's intercept."""
        own = [(Diagonal(("individual",), np.ones(1)), 0)] if isinstance(self.person, PersonIntercept) else []
        parts, parameter, effect = [], 0, 0
        for structure, repeats in (*self.structures, *own):
            theta = slice(parameter, parameter := parameter + len(structure.names))
            parts.append(Part(structure, repeats, theta, slice(effect, effect := effect + repeats * structure.size)))
        return parts

    @cached_property
    def _places(self) -> list[tuple[Part, Any, Any]]:
        return [(part, *part.places()) for part in self.parts if part.repeats]

    @cached_property
    def names(self) -> list[str]:
        return [name for part in self.parts for name in part.structure.names]

    @cached_property
    def kinds(self) -> list[Kind]:
        return [kind for part in self.parts for kind in part.structure.kinds]

    @property
    def covariances(self) -> list[str]:
        """The names of the values that are covariances."""
        return [name for name, kind in zip(self.names, self.kinds) if kind is Kind.COVARIANCE]

    @property
    def n_effects(self) -> int:
        return self.parts[-1].effects.stop if self.parts else 0

    @cached_property
    def is_autocorrelation(self) -> BoolArray:
        return np.concatenate([np.zeros(0, bool), *(part.structure.is_autocorrelation for part in self.parts)])

    @property
    def person_index(self) -> int:
        """Which value is the person's parameter."""
        return self.kinds.index(Kind.AUTOCORRELATION) if isinstance(self.person, PersonDecay) else len(self.names) - 1

    @cached_property
    def split(self) -> Split | None:
        """At the term that has the most cells. There is none in a cohort, whose people link the cells."""
        repeats = [count * (isinstance(each, Diagonal) and each.size == 1) for each, count in self.structures]
        if self.person or max(repeats, default=0) < 2:
            return None
        part = self.parts[at := int(np.argmax(repeats))]
        rest = Covariance(self.structures[:at] + self.structures[at + 1 :], PersonIntercept())
        order = np.r_[np.delete(np.arange(len(self.names)), part.theta), part.theta.start]
        return Split(part.effects, np.delete(np.arange(self.n_effects), part.effects), rest, order)

    def _each(self, method: str, vector: FloatArray) -> FloatArray:
        pieces = [getattr(part.structure, method)(vector[..., part.theta]) for part in self.parts]
        return np.concatenate([vector[..., :0], *pieces], axis=-1)

    def values(self, theta: FloatArray) -> FloatArray:
        """Variances, covariances and autocorrelations."""
        return self._each("values", theta)

    def theta_of_sds(self, given: FloatArray) -> FloatArray:
        return self._each("theta_of_sds", given)

    def boundary(self, theta: FloatArray) -> FloatArray:
        return self._each("boundary", theta)

    def start(self, sd: float, autocorrelation: float = 0.5) -> FloatArray:
        return np.concatenate([np.zeros(0), *(part.structure.start(sd, autocorrelation) for part in self.parts)])

    def off_boundary(self, theta: FloatArray, margin: float = 0.05) -> FloatArray:
        """A start near these parameters. On an edge the gradient is zero, and a search would never leave."""
        edge = self.boundary(theta)
        near = np.abs(theta - edge) < margin / 5
        return np.where(near, edge + margin * np.where(self.is_autocorrelation, 4, 1), theta)

    def other_autocorrelations(self, theta: FloatArray) -> FloatArray:
        """Starts with other autocorrelations, if there is one: it can have an optimum at either end too."""
        highest = 0.99 if isinstance(self.person, PersonDecay) else 1.0  # where a person's residuals would be singular
        ends = np.array([self.start(1.0, autocorrelation) for autocorrelation in (0.0, 0.5, highest)])[
            : 3 * self.is_autocorrelation.any()
        ]
        return np.where(self.is_autocorrelation, ends, self.off_boundary(theta, 0.1))

    def matrix(self, theta: FloatArray, *, as_reported: bool = False) -> FloatArray:
        """G, the covariance of one block's random effects: of the standardised columns, or of the user's own."""
        matrix = np.zeros((*theta.shape[:-1], self.n_effects, self.n_effects))
        for part, rows, columns in self._places:
            values = part.structure.values(theta[..., part.theta])
            values = part.structure.reported(values) if as_reported else values
            matrix[..., rows, columns] = part.structure.covariance(values)[..., None, :, :]
        return matrix

    def theta_of(self, g: FloatArray) -> FloatArray:
        return np.concatenate([part.structure.theta_of(g[rows[0], columns[0]]) for part, rows, columns in self._places])

    def linearised(self, theta: FloatArray) -> tuple[FloatArray, Callable[[FloatArray], FloatArray]]:
        """G for a batch of parameters, and the map from a gradient in G to one in the parameters."""
        matrix, slopes = np.zeros((len(theta), self.n_effects, self.n_effects)), []
        for part, rows, columns in self._places:
            own, slope = differentiate(part.covariance, theta[:, part.theta])
            matrix[:, rows, columns] = own[:, None]
            slopes.append(slope)

        def chain(in_matrix: FloatArray) -> FloatArray:
            gradient = np.zeros(theta.shape)
            for (part, rows, columns), slope in zip(self._places, slopes):
                gradient[:, part.theta] = np.einsum("bij,bkij->bk", in_matrix[:, rows, columns].sum(1), slope)
            return gradient

        return matrix, chain

    def directions(self, theta: FloatArray) -> Iterator[FloatArray]:
        """The derivative of G in each value. Unlike those in the parameters, they do not vanish on an edge."""
        values = self.values(theta)
        for part in self.parts:
            for slope in differentiate(part.structure.covariance, values[None, part.theta])[1][0]:
                direction = np.zeros((self.n_effects, self.n_effects))
                direction[part.places()] = slope
                yield direction

    def components(self, theta: FloatArray, scale: float = 1.0) -> dict[str, float]:
        """The values by name, in the outcome's units if `scale` is the residual variance."""
        return dict(zip(self.names, self.reported(theta, np.asarray(scale)).tolist()))

    def reported(self, theta: FloatArray, scale: FloatArray) -> FloatArray:
        """The same as an array, for one fit or a batch."""
        return self._each("reported", self.values(theta)) * np.where(self.is_autocorrelation, 1.0, scale[..., None])

    def known(self, variances: Mapping[str, Any], *, residual: bool = True) -> tuple[FloatArray, float]:
        """The parameters and the residual variance that `variances=` gives. A covariance left out is zero."""
        needed = [*self.names, "residual"] if residual else self.names
        spellings = {unordered(name): name for name in needed}
        given = {spellings.get(unordered(str(key)), key): value for key, value in variances.items()}
        for key, value in given.items():
            if key not in needed:
                raise StepwedgeError(
                    f"variances= has {key!r}, which this model would ignore.{suggestion(key, needed)} "
                    f"It takes: {listing(needed, 20)}. Remove it, or choose a model that has it."
                )
            if not is_number(value) or not np.isfinite(value):
                raise StepwedgeError(f"variances= has {shown(value)} for {key!r}, which must be a number.")
        if absent := [name for name in needed if name not in given and name not in self.covariances]:
            raise StepwedgeError(f"variances= lacks {listing(map(repr, absent))}, which this model needs.")
        if (scale := float(given.get("residual", 1.0))) <= 0:
            raise StepwedgeError(f"variances= has {scale:g} for 'residual', which must be above zero.")
        reported = np.array([given.get(name, 0.0) for name in self.names], float)
        return self._each("theta_of_reported", reported) / np.where(self.is_autocorrelation, 1.0, np.sqrt(scale)), scale


def unordered(name: str) -> frozenset[str] | str:
    """So that cov(a, b) and cov(b,a) are one key."""
    return frozenset(part.strip() for part in name[4:-1].split(",")) if name.startswith("cov(") else name
