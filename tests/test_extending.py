"""docs/architecture.md says that each of these is one class and one entry in a table."""

from dataclasses import dataclass

import numpy as np
import pytest
import statsmodels.api as sm
from pytest import approx
from scipy import special

import stepwedge as sw
from stepwedge.covariance.slopes import independent
from stepwedge.covariance.structures import Structure
from stepwedge.covariance.terms import RANDOM_TERMS
from stepwedge.engines import choice
from stepwedge.engines.lmm.engine import LinearEngine
from stepwedge.families import FAMILIES
from stepwedge.families.family import Family
from stepwedge.families.links import LOG, LOGIT
from tests.data import random_trial

USUAL = "~ treatment + C(period)"
DATA = random_trial(5, clusters=12, people=10, spread=0.8).assign(wait=lambda d: np.exp(d.y / 2))


class Exponential(Family):
    name, title, outcome = "exponential", "exponential", "an exponential"
    effect_names = {LOG: "ratio of mean waits"}  # noqa: RUF012
    mean_range = (0.0, np.inf)

    def checked(self, y, size, size_column):
        y.refuse(y.values <= 0, "A wait is above zero.")
        return y.values

    def variance(self, mean, dispersion=0.0):
        return mean**2

    def in_mean(self, mean, y, dispersion):
        return (
            -y / mean - np.log(mean),
            y / mean**2 - 1 / mean,
            1 / mean**2 - 2 * y / mean**3,
            6 * y / mean**4 - 2 / mean**3,
        )

    def constant(self, y, trials):
        return 0.0


def test_a_family(monkeypatch, tmp_path):
    monkeypatch.setitem(FAMILIES, "exponential", Exponential)
    expected = sm.GLM.from_formula(f"wait {USUAL}", DATA, family=sm.families.Gamma(sm.families.links.Log())).fit()
    for method in ("mixed", "gee"):
        plain = sw.fit(f"wait {USUAL}", DATA, family="exponential", method=method, model="independence")
        assert plain.params["treatment"] == approx(expected.params["treatment"], abs=1e-5)
        fit = sw.fit(f"wait {USUAL}", DATA, family="exponential", method=method, model="nested_exchangeable")
        assert "ratio of mean waits" in fit.summary()
        assert "could not be computed" not in fit.report(tmp_path / "a.html", reps=19).read_text(encoding="utf-8")


def test_a_family_is_never_taken_for_another(monkeypatch):
    monkeypatch.setitem(FAMILIES, "exponential", Exponential)
    with pytest.raises(sw.StepwedgeError, match="cannot be simulated"):
        sw.simulate(sw.Design.stepped([2, 2]), effect=0, n=2, family="exponential", baseline=10, icc=0.05)
    with pytest.raises(sw.StepwedgeError, match="cannot fit family"):
        sw.fit(f"wait {USUAL}", DATA, family="exponential", method="gee", engine="statsmodels")
    with pytest.raises(NotImplementedError):
        type("Unfinished", (Family,), {"effect_names": {LOGIT: ""}})(LOGIT).log_likelihood(
            np.zeros(1), special.expit(0)
        )


def test_an_engine(monkeypatch):
    @dataclass(frozen=True)
    class Unrestricted(LinearEngine):
        method = "ml"

        def solve(self, *arguments):
            return LinearEngine(self.library, reml=False).solve(*arguments)

    monkeypatch.setattr(choice, "ENGINES", [*choice.ENGINES, Unrestricted])
    assert sw.fit(f"y {USUAL}", DATA, method="ml").llf == sw.fit(f"y {USUAL}", DATA, reml=False).llf


@dataclass(frozen=True)
class SameVariance(Structure):
    names = ("shared",)
    count: int

    @property
    def size(self):
        return self.count

    def covariance(self, values):
        return values[..., None] * np.eye(self.count)


def test_a_random_term(monkeypatch):
    def same_variance(bar, grouping):
        matrix = independent(bar, grouping)[0]
        return matrix, SameVariance(len(matrix.names))

    monkeypatch.setitem(RANDOM_TERMS, "same", same_variance)
    new = sw.fit(f"y {USUAL} + (1|cluster) + same(0 + C(period)|cluster)", DATA, se="kr")
    nested = sw.fit(f"y {USUAL}", DATA, model="nested_exchangeable", se="kr")
    assert new.llf == approx(nested.llf)
    assert new.effect().df[0] == approx(nested.effect().df[0], rel=1e-4)
    assert new.icc().estimate[0] == approx(nested.icc().estimate[0], rel=1e-4)
