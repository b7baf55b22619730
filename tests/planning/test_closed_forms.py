"""The papers' closed forms, over random designs. Hussey and Hughes (2007), Liao et al. (2015), L. Li and F. Li."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stepwedge as sw

few = settings(max_examples=25)
sizes, shares = st.integers(1, 500), st.floats(0, 0.95)
variances = st.floats(1e-3, 10)


@st.composite
def wedges(draw):
    """Every cluster has both conditions, and not all switch together."""
    periods = draw(st.integers(3, 8))
    starts = draw(st.lists(st.integers(1, periods - 1), min_size=2, max_size=12).filter(lambda s: len(set(s)) > 1))
    return 1 * (np.arange(periods) >= np.array(starts)[:, None])


def constants(x):
    return *x.shape, x.sum(), (x.sum(axis=1) ** 2).sum(), (x.sum(axis=0) ** 2).sum()


def table(x, formula=None, **inputs):
    return sw.power(x if isinstance(x, sw.Design) else sw.Design(x), formula, effect=1, **inputs).tidy()


def variance(x, formula=None, **inputs):
    return table(x, formula, **inputs).std_error.to_numpy() ** 2


@few
@given(wedges(), sizes, variances, variances)
def test_hussey_and_hughes(x, n, tau, residual):
    (i, t, u, v, w), s = constants(x), residual / n
    expected = i * s * (s + t * tau) / ((i * u - w) * s + (u**2 + i * t * u - t * w - i * v) * tau)
    assert variance(x, n=n, variances={"cluster": tau, "residual": residual}) == pytest.approx(expected)


@few
@given(wedges(), sizes, variances, variances)
def test_liao_without_time_effects(x, n, tau, residual):
    (i, t, u, v, _), s, controls = constants(x), residual / n, (1 - x).sum(axis=1)
    inputs = {"n": n, "variances": {"cluster": tau, "residual": residual}}
    bracket, spread = (i * t * u - u**2) * s + i * t * (t * u - v) * tau, (1 / controls + 1 / (t - controls)).sum()
    assert variance(x, "y ~ treatment", **inputs) == pytest.approx(i * t * (s + t * tau) * s / bracket)
    row = table(x, estimator="within_cluster", **inputs).iloc[0]
    assert row.std_error**2 == pytest.approx(s * spread / i**2)
    assert row.efficiency == pytest.approx(spread * bracket / (i**3 * t * (s + t * tau)))
    assert row.efficiency >= 1 - 1e-9
    assert row.bias == 0


@few
@given(wedges(), st.integers(0, 99))
def test_bias_of_the_within_cluster_estimator(x, seed):
    trend = np.random.default_rng(seed).normal(size=x.shape[1])
    expected = np.mean([trend[row == 1].mean() - trend[row == 0].mean() for row in x])
    with pytest.warns(sw.StepwedgeWarning, match="biased"):
        found = table(x, n=10, sd=1, icc=0.1, baseline=trend, estimator="within_cluster")
    assert found.bias[0] == pytest.approx(expected)


@few
@given(wedges(), sizes, shares, shares, shares, st.sampled_from([(), ("cac",), ("iac",), ("cac", "iac")]))
def test_li_eigenvalues_for_the_exchangeable_models(x, n, icc, cac, iac, used):
    inputs = {name: value for name, value in {"cac": cac, "iac": iac}.items() if name in used}
    (i, t, u, v, w), between = constants(x), icc * inputs.get("cac", 1)
    own = between + inputs.get("iac", 0) * (1 - icc)
    first = 1 + (n - 1) * (icc - between) - own
    second = 1 + (n - 1) * icc + (t - 1) * (n - 1) * between + (t - 1) * own
    expected = 4 / n * i * t * first * second / ((u**2 + i * t * u - t * w - i * v) * second - (u**2 - i * v) * first)
    assert variance(x, n=n, sd=2, icc=icc, **inputs) == pytest.approx(expected)


@few
@given(wedges(), sizes, shares, shares)
def test_li_proportional_decay(x, n, icc, r):
    (i, _, u, _, w), treated = constants(x), x.sum(axis=0)
    p, q = (x[:, 1:] * x[:, :-1]).sum(), (treated[1:] * treated[:-1]).sum()
    expected = i / n * (1 - r**2) * (1 + (n - 1) * icc) / ((i * u - w) * (1 + r**2) - 2 * (i * p - q) * r)
    assert variance(x, n=n, sd=1, icc=icc, decay=r, model="proportional_decay") == pytest.approx(expected)


@few
@given(variances, variances)
def test_l_li_two_clusters(tau, s):
    """Equations 1.24 and 1.27, and the variances of the estimators in 2.3, 2.5, 2.7 and 2.9."""
    inputs, v = {"n": 1, "variances": {"cluster": tau, "residual": s}}, s + 2 * tau
    assert variance(sw.Design.stepped([1, 1]), **inputs) == pytest.approx(2 * s * (s + 3 * tau) / v)
    assert variance(sw.Design.stepped([1, 1], after=1), **inputs) == pytest.approx(2 * s * (v + 2 * tau) / (v + tau))

    def of(weights):
        return 2 * np.array(weights) @ (s * np.eye(4) + tau) @ weights / v**2

    first, replaced = of([-tau, v, 0, -tau]), of([-2 * tau, v, v, -2 * tau])
    assert variance(sw.Design.replacement([1, 1], lag=1), **inputs) == pytest.approx([first, replaced])
    assert variance(sw.Design.supplementation([1, 1], lag=1), **inputs) == pytest.approx([first, first])


@few
@given(sizes, shares)
def test_design_effect_of_a_parallel_trial(n, icc):
    assert table(sw.Design.parallel([4, 4]), n=n, sd=3, icc=icc).design_effect[0] == pytest.approx(1 + (n - 1) * icc)
