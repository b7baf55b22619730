"""Yes or no, for one person or as a total."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import special

from stepwedge._arrays import FloatArray
from stepwedge.families.family import Events, Observed
from stepwedge.families.links import CLOGLOG, IDENTITY, LOG, LOGIT, PROBIT, Derivatives, Link, ThinTailed

_ROUNDING = 1e-3  # in events: what is left of a proportion that was stored to six digits, out of a thousand


class Binomial(Events):
    name, title, outcome = "binomial", "binomial", "a binary"
    effect_names: ClassVar[Mapping[Link, str]] = {
        LOGIT: "odds ratio",
        LOG: "risk ratio",
        IDENTITY: "risk difference",
        PROBIT: "difference in normal scores",
        CLOGLOG: "hazard ratio",
    }
    mean_range = (0.0, 1.0)
    written_with = "cbind"
    has_scale = False
    is_binary = True

    def checked(self, y: Observed, size: FloatArray, size_column: str | None) -> FloatArray:
        way_out = "A binomial outcome is 0/1 or yes/no; for counts write cbind(events, n - events)."
        y.refuse((y.values < 0) | (y.values > 1), way_out)
        way_out = "A proportion needs its denominator: write cbind(events, n - events), or pass size=."
        if size_column:
            way_out = f"That is not a whole number of events out of {size_column!r}. Use cbind(events, others)."
        events = np.round(y.values * size)
        y.refuse(np.abs(y.values * size - events) > _ROUNDING, way_out)
        return events / size

    def variance(self, mean: FloatArray, dispersion: FloatArray | float = 0.0) -> FloatArray:
        return mean * (1 - mean)

    def rest(self, mean: FloatArray, y: FloatArray, dispersion: FloatArray | None) -> Derivatives:
        """(1 − y) log(1 − μ)."""
        ratio = 1 / (1 - mean)
        return (1 - y) * np.log1p(-mean), (y - 1) * ratio, (y - 1) * ratio**2, 2 * (y - 1) * ratio**3

    def log_likelihood(self, linear: FloatArray, y: FloatArray, dispersion: FloatArray | None = None) -> Derivatives:
        """Under the logit it is yη − log(1 + exp η), written so that nothing overflows."""
        if isinstance(self.link, ThinTailed):
            value, first, second, third = (y * yes + (1 - y) * no for yes, no in zip(*self.link.log_tails(linear)))
            return value, first, second, third
        if self.link != LOGIT:
            return super().log_likelihood(linear, y, dispersion)
        small = np.exp(-np.abs(linear))
        larger = 1 / (1 + small)  # of the two probabilities
        mean, slope = np.maximum(small, linear > 0) * larger, small * larger**2
        return y * linear - np.maximum(linear, 0) + np.log(larger), y - mean, -slope, slope * (2 * mean - 1)

    def constant(self, y: FloatArray, trials: FloatArray) -> float:
        """The binomial coefficients."""
        events = np.round(y * trials)
        return float((-np.log1p(trials) - special.betaln(events + 1, trials - events + 1)).sum())

    def draw(self, mean: FloatArray, dispersion: float, generator: np.random.Generator) -> FloatArray:
        return (generator.random(len(mean)) < mean).astype(np.int64)

    def to_statsmodels(self, dispersion: float) -> Any:
        from statsmodels.genmod import families

        return families.Binomial(self.link.to_statsmodels())
