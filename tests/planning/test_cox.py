"""Power for a marginal Cox model, against the paper's integrals as they are printed."""

from itertools import product

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import stepwedge as sw
from stepwedge.cli import main

DESIGN = sw.Design.stepped([2, 2, 2])
PLAN = {"family": "cox", "effect": 0.4, "n": 30, "baseline": 2, "kendall": (0.1, 0.05)}


def by_the_paper(treated, sizes, baseline, effect, kendall):
    u, w = np.polynomial.legendre.leggauss(70)
    t, dt = ((u + 1) / 2) ** 4, 2 * ((u + 1) / 2) ** 3 * w
    h = np.asarray(baseline) * np.exp(effect * treated)
    risk = (sizes * h)[..., None] * np.exp(-h[..., None] * t)
    centred = treated[..., None] - (treated[..., None] * risk).sum(axis=0) / risk.sum(axis=0)
    a = meat = (risk * centred**2 * (1 - t) * dt).sum()
    for i, j, k in product(*map(range, (*h.shape, h.shape[1]))):
        theta = 1 - kendall[j != k]
        p, q = (h[i, j] * t[:, None]) ** (1 / theta), (h[i, k] * t) ** (1 / theta)
        r, by_s, by_t = (p + q) ** theta, p / (p + q) / t[:, None], q / (p + q) / t
        bracket = by_s * by_t * r * (r + 1 / theta - 1) - r * (h[i, k] * by_s + h[i, j] * by_t) + h[i, j] * h[i, k]
        first, second = centred[i, [j, k]] * (1 - t) * dt
        meat = meat + sizes[i, j] * (sizes[i, k] - (j == k)) * first @ (bracket * np.exp(-r)) @ second
    return np.sqrt(meat) / a


@pytest.mark.parametrize(
    ("hazard", "effect", "kendall"), [(2, 0.4, (0.1, 0.05)), (0.1, -1, (0.4, 0)), (60, 1, (0.3, 0.3))]
)
def test_an_incomplete_design_with_unequal_sizes(hazard, effect, kendall):
    design = sw.Design.stepped([1, 2, 1, 1], transition_periods=1)
    treated = np.asarray(design.matrix(), float)
    sizes = np.random.default_rng(1).integers(5, 60, treated.shape) * ~np.isnan(treated)
    baseline = hazard * np.linspace(1, 1.5, treated.shape[1])
    found = sw.power(design, family="cox", effect=effect, n=sizes, baseline=baseline, kendall=kendall).tidy()
    expected = by_the_paper(np.nan_to_num(treated), sizes, baseline, effect, kendall)
    assert found.std_error[0] == pytest.approx(expected, rel=1e-3)


def test_independent_times_with_no_effect_have_the_variance_of_schoenfeld():
    row = sw.power(sw.Design.parallel([5, 5]), **PLAN | {"effect": 0, "kendall": (0, 0)}).tidy().iloc[0]
    events = 300 * (1 - (1 - np.exp(-2)) / 2)
    assert [row.std_error, row.design_effect] == pytest.approx([2 / np.sqrt(events), 1])


def test_batches_that_overlap_keep_their_own_strata():
    batched = sw.Design.batched([DESIGN, DESIGN], starts=[1, 2])
    one, two = (sw.power(each, **PLAN).tidy().std_error[0] for each in (DESIGN, batched))
    assert two == pytest.approx(one / np.sqrt(2))


def test_a_ratio_against_a_margin():
    inputs = PLAN | {"effect": None, "ratio": 1, "null": 1.5, "alternative": "less", "alpha": 0.025}
    row = sw.power(DESIGN, **inputs).tidy().iloc[0]
    assert row.power == pytest.approx(stats.norm.cdf(np.log(1.5) / row.std_error - 1.959964))


def test_the_solvers():
    design = sw.Design.stepped([4] * 5)
    row = sw.sample_size(design, **PLAN | {"n": None}).tidy().iloc[0]
    assert sw.power(design, **PLAN | {"n": row.n - 1}).tidy().power[0] < 0.8 <= row.power
    row = sw.sample_size(DESIGN, solve="clusters", **PLAN).tidy().iloc[0]
    assert sw.power(sw.Design.stepped([row.n_clusters // 3 - 1] * 3), **PLAN).tidy().power[0] < 0.8 <= row.power
    found = sw.sample_size(design, solve="effect", direction="decrease", **PLAN | {"effect": None}).tidy()
    assert sw.power(design, **PLAN | {"effect": found.effect[0]}).tidy().power[0] == pytest.approx(0.8)
    with pytest.raises(sw.StepwedgeError, match="the ceiling is"):
        sw.sample_size(DESIGN, **PLAN | {"n": None})


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"kendall": None, "variances": {"cluster": 0.1}}, "frailty model"),
        ({"formula": "Surv(time, event) ~ treatment + C(period)"}, r"strata\(period\)"),
        ({"effect": lambda time: 0.1 * time}, "constant hazard ratio"),
        ({"estimator": "within_cluster"}, "within_cluster"),
        ({"priors": {"time": stats.norm(0, 1)}}, "priors="),
        ({"subclusters": 3}, "subclusters= in a Cox model"),
        ({"family": None}, "kendall="),
    ],
)
def test_what_it_cannot_do_is_refused(changes, said):
    with pytest.raises(sw.StepwedgeError, match=said):
        sw.power(DESIGN, **PLAN | changes)


def test_from_the_command_line():
    line = "power --sequences 2,2,2 --n 30 --family cox --baseline 2 --effect 0.4 --kendall 0.1,0.05 --paragraph"
    said = " ".join(CliRunner().invoke(main, line.split()).stdout.split())
    assert "marginal Cox model" in said
    assert "Kendall's tau 0.1 within a period and 0.05 between periods" in said
