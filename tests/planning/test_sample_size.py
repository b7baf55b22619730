import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import stepwedge as sw

DESIGN = sw.Design.stepped([4, 4, 2])
BINARY = {"family": "binomial", "baseline": 0.1, "icc": 0.03, "cac": 0.8}
few = settings(max_examples=12)
cases = given(st.floats(0.1, 1), st.floats(0, 0.3), st.floats(0.5, 0.95), st.sampled_from(["normal", "clusters"]))


def power(design, **inputs):
    return sw.power(design, **inputs).tidy().power.min()


@few
@cases
def test_n_is_the_smallest_for_every_intervention(effect, icc, target, df):
    design, inputs = sw.Design.replacement([2, 2, 2]), {"effect": effect, "sd": 2, "icc": icc, "df": df}
    n = sw.sample_size(design, power=target, **inputs).tidy().n[0]
    assert power(design, n=n - 1, **inputs) < target <= power(design, n=n, **inputs)


@few
@cases
def test_clusters_keep_the_proportions(effect, icc, target, df):
    inputs = {"effect": effect, "n": 5, "sd": 2, "icc": icc, "cac": 0.5, "df": df}
    result = sw.sample_size(DESIGN, solve="clusters", power=target, **inputs)
    k = result.tidy().n_clusters[0] // 5
    assert str(result.design) == str(sw.Design.stepped([2 * k, 2 * k, k]))
    assert result.tidy().power[0] == pytest.approx(power(result.design, **inputs))
    assert power(sw.Design.stepped([2 * k - 2, 2 * k - 2, k - 1]), **inputs) < target <= result.tidy().power[0]


def test_clusters_keep_their_mix_of_sizes():
    found = sw.sample_size(sw.Design.stepped([2, 2]), solve="clusters", effect=0.2, n=[5, 45, 5, 45], sd=1, icc=0.1)
    k = found.design.n_clusters // 4
    assert found.tidy().power[0] == pytest.approx(power(found.design, effect=0.2, n=[5, 45] * 2 * k, sd=1, icc=0.1))


@pytest.mark.parametrize("direction", ["increase", "decrease"])
@pytest.mark.parametrize("inputs", [{"sd": 1e-6, "icc": 0.1, "df": 1}, BINARY, BINARY | {"link": "identity"}])
def test_detectable_effect(inputs, direction):
    effect = sw.sample_size(DESIGN, solve="effect", direction=direction, n=90, **inputs).tidy().effect[0]
    assert (effect > 0) == (direction == "increase")
    assert power(DESIGN, effect=effect, n=90, **inputs) == pytest.approx(0.8, abs=1e-7)


def test_the_ceiling_is_given():
    ratio = 0.3 / np.sqrt(0.1 * 2 / 5)
    ceiling = stats.norm.cdf(np.array([ratio, -ratio]) - stats.norm.isf(0.025)).sum()
    with pytest.raises(sw.StepwedgeError, match=f"ceiling is {ceiling:.1%}"):
        sw.sample_size(sw.Design.parallel([5, 5]), effect=0.3, sd=1, icc=0.1)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"effect": 1, "n": 10}, "n= would be ignored"),
        ({"effect": 1, "n": 10, "solve": "effect"}, "effect= would be ignored"),
        ({"effect": 1, "direction": "decrease"}, "direction="),
        ({"effect": 1, "power": 80}, "between 0 and 1"),
        ({"effect": 1, "power": 0.01}, "above alpha"),
        ({"effect": 1, "decai": 0.5}, "Did you mean 'decay'"),
        ({"effect": 0, "n": 10, "solve": "clusters"}, "Even 10,000 clusters"),
        ({"n": 2, "solve": "effect", "direction": "decrease", "link": "identity"}, "No possible effect"),
        ({"n": 2, "solve": "effect", "direction": "decrease"}, "No possible effect"),
    ],
)
def test_refusals(inputs, message):
    with pytest.raises(sw.StepwedgeError, match=message):
        sw.sample_size(DESIGN, **BINARY, **inputs)
