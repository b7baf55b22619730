"""Refusals are in plain words."""

import re

import numpy as np
import pandas as pd
import pytest

import stepwedge as sw

DESIGN = sw.Design.stepped([2, 2])
PLAIN = {"effect": 0.3, "n": 5, "sd": 1, "icc": 0.1}
PYTHON = re.compile(r"Error|np\.|<\w|dtype|\b_[a-z]|array\(|object|division|\n")
ODD = [
    np.float64(np.inf),
    np.array([np.inf]),
    [None],
    [1, [2]],
    {"a": len},
    {1: [1], 2: 3},
    object(),
    lambda value: 1 / 0,
    lambda value: value.absent,
    lambda: 1,
    pd.Series(["a"] * 4),
    pd.DataFrame({"a": ["b"]}),
]


@pytest.mark.parametrize("argument", ["effect", "n", "sd", "icc", "cac", "baseline", "variances"])
@pytest.mark.parametrize("function", [sw.power, sw.simulate])
def test_odd_values(function, argument):
    for value in ODD:
        with pytest.raises(sw.StepwedgeError) as refusal:
            function(DESIGN, **PLAIN | {argument: value})
        assert not PYTHON.search(str(refusal.value))


def test_a_failed_analysis_keeps_only_its_authors_words():
    def own(data):
        raise RuntimeError("Too few events.")

    result = sw.evaluate(DESIGN, analyses={"own": own, "slip": lambda data: data.absent}, reps=1, **PLAIN)
    first, second = result.replicates().failure
    assert first == "The analysis failed: Too few events."
    assert re.fullmatch(r"The analysis failed, at line \d+ of the code that defines it\.", second)
