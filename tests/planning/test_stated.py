"""Effects as ratios and treated means, margins and one-sided tests."""

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import special, stats

import stepwedge as sw
from stepwedge.cli import main

DESIGN = sw.Design.stepped([3, 3, 3, 3])
BINARY = {"n": 30, "family": "binomial", "icc": 0.02, "baseline": 0.2}
NORMAL = {"n": 10, "sd": 1, "icc": 0.05}


def test_three_ways_to_state_one_effect():
    ratios = np.array([0.6, 1.5])
    treated = special.expit(special.logit(0.2) + np.log(ratios))
    for stated in ({"effect": np.log(ratios)}, {"ratio": ratios}, {"treated": treated}):
        table = sw.power(DESIGN, **stated, **BINARY).tidy()
        assert np.allclose(table[["effect", "ratio", "treated"]].T, [np.log(ratios), ratios, treated])
        assert table.power[0] == pytest.approx(0.65374791)  # dense GLS


def test_equal_means_are_no_effect():
    assert sw.power(sw.Design.stepped([1] * 6), treated=0.2, link="identity", **BINARY).tidy().effect[0] == 0


def test_by_intervention_and_with_a_trend():
    inputs = BINARY | {"baseline": [0.1, 0.2, 0.3], "link": "identity"}
    with pytest.warns(sw.StepwedgeWarning, match="compared with its mean, 0.2"):
        plan = sw.power(sw.Design.concurrent([2, 2]), treated={"b": 0.3, "a": 0.15}, **inputs)
    assert plan.tidy().effect.tolist() == pytest.approx([-0.05, 0.1])
    assert "a risk of 15% against 20% under control (the average over the periods)" in plan.paragraph()


@pytest.mark.parametrize(("alternative", "null"), [("less", 0.4), ("greater", -0.2), ("two-sided", 0.4)])
def test_power_against_a_margin(alternative, null):
    row = sw.power(DESIGN, effect=0.1, null=null, alternative=alternative, df=7, **NORMAL).tidy().iloc[0]
    t, tails = stats.nct(7, abs(0.1 - null) / row.std_error), 1 + (alternative == "two-sided")
    critical = stats.t.isf(0.05 / tails, 7)
    assert row.power == pytest.approx(t.sf(critical) + (tails - 1) * t.cdf(-critical))


def test_every_solver_takes_a_margin():
    test = BINARY | {"ratio": 1, "null": 1.5, "alternative": "less", "alpha": 0.025}
    n = sw.sample_size(DESIGN, **test | {"n": None}).tidy().n[0]
    assert [sw.power(DESIGN, **test | {"n": each}).tidy().power[0] >= 0.8 for each in (n - 1, n)] == [False, True]
    count = sw.sample_size(DESIGN, solve="clusters", **test).tidy().n_clusters[0] // 4
    powers = [sw.power(sw.Design.stepped([each] * 4), **test).tidy().power[0] for each in (count - 1, count)]
    assert powers[0] < 0.8 <= powers[1]
    ratio = sw.sample_size(DESIGN, solve="effect", **test | {"ratio": None, "null": np.log(1.5)}).tidy().ratio[0]
    assert ratio < 1.5 and sw.power(DESIGN, **test | {"ratio": ratio}).tidy().power[0] == pytest.approx(0.8)


def test_the_wrong_side_is_said():
    test = NORMAL | {"effect": 0.3, "null": 0.2, "alternative": "less"}
    with pytest.warns(sw.StepwedgeWarning, match="wrong side"):
        plan = sw.power(DESIGN, **test)
    assert plan.tidy().power[0] < 0.05 and "wrong side" in plan.paragraph()
    with pytest.raises(sw.StepwedgeError, match="wrong side"):
        sw.sample_size(DESIGN, solve="clusters", **test)


def test_evaluate_tests_the_margin():
    inputs = {"effect": 0, "reps": 2, "seed": 1, "analyses": {"z": {"se": "model", "df": "normal"}}, **NORMAL}
    rows = sw.evaluate(DESIGN, null=0.2, alternative="less", **inputs).replicates()
    assert np.allclose(rows.p_value, stats.norm.cdf((rows.estimate - 0.2) / rows.std_error))
    with pytest.raises(sw.StepwedgeError, match="do not reach 'own'"):
        sw.evaluate(DESIGN, null=0.2, **inputs | {"analyses": {"own": len}})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ratio": 0.5, "treated": 0.1}, "not both"),
        ({"treated": 12}, "0.12 for 12%"),
        ({"ratio": 0}, "above 0"),
        ({"ratio": 0.5, "link": "probit"}, "does not go with link='probit'"),
        ({"ratio": 0.5, "null": 0}, "a ratio too"),
        ({"ratio": 6, "link": "log"}, "mean of 1.2"),
        ({"ratio": 0.5, "alternative": "lower"}, "greater, less"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(sw.StepwedgeError, match=message):
        sw.power(DESIGN, **BINARY | changes)


def test_the_command():
    words = "power --sequences 3,3,3,3 --n 30 --family binomial --link identity --icc 0.02 --baseline 0.2 --treated 0.2"
    result = CliRunner().invoke(main, f"{words} --null 0.08 --alternative less --alpha 0.025".split())
    assert "71.7%" in result.output and "below the margin of 0.08" in result.output
