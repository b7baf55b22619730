"""The probit and complementary log-log links."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stepwedge as sw
from stepwedge.families.links import CLOGLOG, PROBIT

FROM_R = pd.read_csv(Path(__file__).with_name("links.csv")).set_index(["link", "method"])
TOTALS = "cbind(events, n - events) ~ treatment + C(period)"


@pytest.mark.parametrize(("link", "law", "high"), [(PROBIT, stats.norm, 30), (CLOGLOG, stats.gumbel_l, 6)])
def test_tails_and_their_derivatives(link, law, high):
    linear, step = np.linspace(-30, high, 61), 1e-5
    for side, expected in enumerate((law.logcdf, law.logsf)):
        found, above, below = (np.array(link.log_tails(linear + shift)[side]) for shift in (0, step, -step))
        assert found[0] == pytest.approx(expected(linear), rel=1e-9)
        assert found[1:] == pytest.approx((above - below)[:-1] / (2 * step), rel=1e-5, abs=1e-7)
    assert np.isfinite(link.log_tails(np.array([-1e3, 1e3]))).all()
    mean = law.cdf(middle := np.linspace(-3, 2, 11))
    assert link.slope(mean) == pytest.approx(law.pdf(middle))
    differences = np.diff([law.pdf(middle + shift) for shift in (-1e-4, 0, 1e-4)], axis=0) / 1e-4
    assert link.bends(mean)[0] == pytest.approx(differences.mean(axis=0), abs=1e-6)
    assert link.bends(mean)[1] == pytest.approx(np.diff(differences, axis=0)[0] / 1e-4, abs=1e-6)


@pytest.mark.parametrize(
    ("link", "residual", "name"),
    [("probit", 1, "difference in normal scores"), ("cloglog", np.pi**2 / 6, "log conditional hazard ratio")],
)
def test_against_glmmtmb_and_geepack(link, residual, name):
    mixed = sw.fit(TOTALS, sw.datasets.load("hand_hygiene"), link=link, model="nested_exchangeable")
    options = {"family": "binomial", "link": link, "method": "gee", "model": "independence", "se": "robust"}
    gee = sw.fit("I(y > 140) ~ treatment + C(period)", sw.datasets.load("blood_pressure"), **options)
    for method, fit in (("mixed", mixed), ("gee", gee)):
        columns = ["estimate", "std_error"]
        assert list(fit.effect().loc[0, columns]) == pytest.approx(list(FROM_R.loc[(link, method), columns]), abs=2e-5)
    expected = FROM_R.loc[link, "mixed"]
    assert mixed.glance().log_lik[0] == pytest.approx(expected.log_lik, abs=1e-4)
    latent = expected.variance / (expected.variance + residual)
    assert mixed.icc(scale="latent").estimate[0] == pytest.approx(latent, rel=1e-3)
    assert mixed.effect().attrs["measure"].endswith(name)


@pytest.mark.parametrize("link", ["probit", "cloglog"])
def test_risks_that_round_to_one_change_nothing(link):
    """People whose event is certain, by their offset, carry no information."""
    data = sw.datasets.load("hand_hygiene").assign(shift=0.0)
    more = pd.concat([data, data.head(5).assign(events=1, n=1, shift=12.0)])
    for method in ({"method": "mixed"}, {"method": "gee", "model": "independence"}):
        without = sw.fit(TOTALS, data, link=link, **method).effect().estimate[0]
        found = sw.fit(f"{TOTALS} + offset(shift)", more, link=link, **method).effect().estimate[0]
        assert found == pytest.approx(without, abs=1e-6)


def test_a_probit_effect_is_no_ratio():
    fit = sw.fit(TOTALS, sw.datasets.load("hand_hygiene"), link="probit")
    with pytest.raises(sw.StepwedgeError, match="marginal='ratio'"):
        fit.effect(exponentiate=True)
    plan = sw.power(
        sw.Design.stepped([3, 3]), n=20, effect=0.3, family="binomial", link="probit", baseline=0.3, icc=0.05
    )
    assert "a difference in normal scores of 0.3 " in " ".join(plan.paragraph().split())
