"""All of a model's covariance parameters, and the covariance of one cluster's random effects."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from stepwedge._arrays import BoolArray, FloatArray
from stepwedge.covariance.persons import Person, PersonDecay, PersonIntercept
from stepwedge.covariance.structures import Diagonal, Kind, Structure, differentiate
from stepwedge.errors import StepwedgeError, is_number, listing, shown, suggestion


@dataclass(frozen=True)
class Part:
    """A structure, repeated independently over the groups within a cluster."""

    structure: Structure
    repeats: int
    parameters: slice
    effects: slice

    def covariance(self, parameters: FloatArray) -> FloatArray:
        return self.structure.covariance(self.structure.values(parameters))

    def blocks(self) -> tuple[Any, Any]:
        """The index, shaped (repeats, size, size), of its blocks in a cluster's matrix."""
        index = np.arange(self.effects.start, self.effects.stop).reshape(self.repeats, self.structure.size)
        return index[:, :, None], index[:, None, :]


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
            parameters = slice(parameter, parameter := parameter + len(structure.names))
            parts.append(
                Part(structure, repeats, parameters, slice(effect, effect := effect + repeats * structure.size))
            )
        return parts

    @cached_property
    def _blocks(self) -> list[tuple[Part, Any, Any]]:
        return [(part, *part.blocks()) for part in self.parts if part.repeats]

    @cached_property
    def names(self) -> list[str]:
        return [name for part in self.parts for name in part.structure.names]

    @cached_property
    def kinds(self) -> list[Kind]:
        return [kind for part in self.parts for kind in part.structure.kinds]

    @property
    def n_effects(self) -> int:
        return self.parts[-1].effects.stop if self.parts else 0

    @cached_property
    def is_rate(self) -> BoolArray:
        return np.concatenate([np.zeros(0, bool), *(part.structure.is_rate for part in self.parts)])

    @property
    def person_index(self) -> int:
        """Which value is the person's parameter."""
        return self.kinds.index(Kind.AUTOCORRELATION) if isinstance(self.person, PersonDecay) else len(self.names) - 1

    def _each(self, method: str, vector: FloatArray) -> FloatArray:
        pieces = [getattr(part.structure, method)(vector[..., part.parameters]) for part in self.parts]
        return np.concatenate([vector[..., :0], *pieces], axis=-1)

    def values(self, parameters: FloatArray) -> FloatArray:
        """Variances, covariances and rates."""
        return self._each("values", parameters)

    def boundary(self, parameters: FloatArray) -> FloatArray:
        return self._each("boundary", parameters)

    def start(self, spread: float, rate: float = 0.5) -> FloatArray:
        return np.concatenate([np.zeros(0), *(part.structure.start(spread, rate) for part in self.parts)])

    def off_boundary(self, parameters: FloatArray, margin: float = 0.05) -> FloatArray:
        """A start near these parameters. On an edge the gradient is zero, and a search would never leave."""
        edge = self.boundary(parameters)
        near = np.abs(parameters - edge) < margin / 5
        return np.where(near, edge + margin * np.where(self.is_rate, 4, 1), parameters)

    def other_rates(self, parameters: FloatArray) -> FloatArray:
        """Starts with other rates of decay, if there is a rate: it can have an optimum at either end too."""
        highest = 0.99 if isinstance(self.person, PersonDecay) else 1.0  # where a person's residuals would be singular
        ends = np.array([self.start(1.0, rate) for rate in (0.0, 0.5, highest)])[: 3 * self.is_rate.any()]
        return np.where(self.is_rate, ends, self.off_boundary(parameters, 0.1))

    def matrix(self, parameters: FloatArray) -> FloatArray:
        """G, the covariance of one cluster's random effects."""
        matrix = np.zeros((*parameters.shape[:-1], self.n_effects, self.n_effects))
        for part, rows, columns in self._blocks:
            matrix[..., rows, columns] = part.covariance(parameters[..., part.parameters])[..., None, :, :]
        return matrix

    def linearised(self, parameters: FloatArray) -> tuple[FloatArray, Callable[[FloatArray], FloatArray]]:
        """G for a batch of parameters, and the map from a gradient in G to one in the parameters."""
        matrix, slopes = np.zeros((len(parameters), self.n_effects, self.n_effects)), []
        for part, rows, columns in self._blocks:
            block, slope = differentiate(part.covariance, parameters[:, part.parameters])
            matrix[:, rows, columns] = block[:, None]
            slopes.append(slope)

        def chain(in_matrix: FloatArray) -> FloatArray:
            gradient = np.zeros(parameters.shape)
            for (part, rows, columns), slope in zip(self._blocks, slopes):
                gradient[:, part.parameters] = np.einsum("bij,bkij->bk", in_matrix[:, rows, columns].sum(1), slope)
            return gradient

        return matrix, chain

    def directions(self, parameters: FloatArray) -> Iterator[FloatArray]:
        """The derivative of G in each value. Unlike those in the parameters, they do not vanish on an edge."""
        values = self.values(parameters)
        for part in self.parts:
            for slope in differentiate(part.structure.covariance, values[None, part.parameters])[1][0]:
                direction = np.zeros((self.n_effects, self.n_effects))
                direction[part.blocks()] = slope
                yield direction

    def components(self, parameters: FloatArray, scale: float = 1.0) -> dict[str, float]:
        """The values by name, in the outcome's units if `scale` is the residual variance."""
        reported = self._each("reported", self.values(parameters)) * np.where(self.is_rate, 1.0, scale)
        return dict(zip(self.names, reported.tolist()))

    def known(self, variances: Mapping[str, Any], *, residual: bool = True) -> tuple[FloatArray, float]:
        """The parameters and the residual variance that `variances=` gives. A covariance left out is zero."""
        needed = [*self.names, *["residual"] * residual]
        spellings = {_unordered(name): name for name in needed}
        given = {spellings.get(_unordered(str(key)), key): value for key, value in variances.items()}
        for key, value in given.items():
            if key not in needed:
                raise StepwedgeError(
                    f"variances= has {key!r}, which this model would ignore.{suggestion(key, needed)} "
                    f"It takes: {listing(needed, 20)}. Remove it, or choose a model that has it."
                )
            if not is_number(value) or not np.isfinite(value):
                raise StepwedgeError(f"variances= has {shown(value)} for {key!r}, which must be a number.")
        optional = [name for name, kind in zip(self.names, self.kinds) if kind is Kind.COVARIANCE]
        if absent := [name for name in needed if name not in given and name not in optional]:
            raise StepwedgeError(f"variances= lacks {listing(map(repr, absent))}, which this model needs.")
        if (scale := float(given.get("residual", 1.0))) <= 0:
            raise StepwedgeError(f"variances= has {scale:g} for 'residual', which must be above zero.")
        reported = np.array([given.get(name, 0.0) for name in self.names], float)
        return self._each("parameters", reported) / np.where(self.is_rate, 1.0, np.sqrt(scale)), scale


def _unordered(name: str) -> frozenset[str] | str:
    """So that cov(a, b) and cov(b,a) are one key."""
    return frozenset(part.strip() for part in name[4:-1].split(",")) if name.startswith("cov(") else name
