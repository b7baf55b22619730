import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stepwedge as sw

NAN = np.nan


def coded(design):
    return (design.matrix("a") + 2 * design.matrix("b")).astype(int).tolist()


def test_wedge_with_every_option():
    expected = [[0, 0, NAN, 1, 1, 1, 1], [0, 0, 0, 0, NAN, 1, 1], [0, 0, 0, 0, NAN, 1, 1]]
    design = sw.Design.stepped([1, 0, 2], before=2, after=1, transition_periods=1)
    np.testing.assert_array_equal(design.matrix(), expected)
    assert str(pickle.loads(pickle.dumps(design))) == str(design)


def test_l_li_tables():
    assert coded(sw.Design.concurrent([1, 1])) == [[0, 1, 1], [0, 0, 1], [0, 2, 2], [0, 0, 2]]
    assert coded(sw.Design.replacement([1, 1, 1])) == [[0, 1, 1, 2, 2, 2], [0, 0, 1, 1, 2, 2], [0, 0, 0, 1, 1, 2]]
    assert coded(sw.Design.supplementation([1, 1, 1])) == [[0, 1, 1, 3, 3, 3], [0, 0, 1, 1, 3, 3], [0, 0, 0, 1, 1, 3]]
    assert coded(sw.Design.factorial([1, 1])) == [[0, 1, 1, 3, 3], [0, 0, 1, 1, 3], [0, 0, 2, 2, 3], [0, 2, 2, 3, 3]]


def test_three_interventions_in_turn():
    design = sw.Design.replacement([1, 1], lag=1, interventions=("x", "w", "z"))
    assert [design.matrix(name)[0].tolist() for name in "xwz"] == [[0, 1, 0, 0, 0], [0, 0, 1, 0, 0], [0, 0, 0, 1, 1]]


@pytest.mark.parametrize(
    "design",
    [sw.Design.stepped([2, 1], transition_periods=2), sw.Design.factorial([1, 2]), sw.Design.crossover([2, 1])],
)
def test_read_back_from_simulated_data(design):
    data = sw.simulate(design, effect=1, n=2, sd=1, icc=0.1, seed=1).dropna()
    assert str(sw.Design.from_data(data, treatment=design.interventions)) == str(design)


def test_from_data_counts_elapsed_periods_and_takes_start():
    cells = [(1, 1, 0), (1, 2, 1), (1, 4, 1), (2, 1, 0), (2, 2, 0), (2, 4, 1), (3, 1, 0), (3, 2, 0), (3, 4, 0)]
    data = pd.DataFrame(cells, columns=["cluster", "period", "treatment"])
    design = sw.Design.from_data(data.assign(first=data.cluster + 1.0).query("cluster < 3"), start="first")
    np.testing.assert_array_equal(design.matrix(), [[0, 1, NAN, 1], [0, 0, NAN, 1]])
    drawn = sw.simulate(design, effect=lambda s: s, n=1, sd=1e-9, icc=0, seed=1).dropna()
    assert drawn.y.round().tolist() == [0, 1, 3, 0, 0, 2]
    with pytest.warns(sw.StepwedgeWarning, match="both conditions, in cluster 3"):
        assert np.isnan(sw.Design.from_data(pd.concat([data, data.tail(1).assign(treatment=1)])).matrix()[2, 3])


@settings(max_examples=25)
@given(st.lists(st.integers(1, 3), min_size=2, max_size=4), st.lists(st.integers(1, 2), min_size=1, max_size=3))
def test_strata_are_spread_in_proportion(unit, copies):
    strata = np.repeat(np.arange(len(copies)), np.array(copies) * sum(unit))
    drawn = sw.Design.stepped([count * sum(copies) for count in unit]).allocate(strata=strata, seed=sum(unit))
    assert pd.crosstab(drawn.stratum, drawn.sequence).to_numpy().tolist() == np.outer(copies, unit).tolist()
    assert (drawn.start == drawn.sequence + 1).all()


def test_allocation_is_seeded_and_fair():
    design, strata = sw.Design.stepped([1, 3]), dict(zip("ABCD", "xxxy"))
    draws = np.array([design.allocate(list("ABCD"), strata=strata, seed=seed).sequence for seed in range(300)])
    assert (draws == 1).mean(axis=0) == pytest.approx([0.25] * 4, abs=0.08)
    assert design.allocate(list("ABCD"), strata=strata, seed=7).sequence.tolist() == draws[7].tolist()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sw.Design([6, 6, 6]), "Design.stepped"),
        (lambda: sw.Design([[0, 1], [0]]), "rows of one length"),
        (lambda: sw.Design([[0, 0.5], [0, 0]]), "delayed"),
        (lambda: sw.Design([[0, 1], [NAN, NAN]]), "Cluster 2 is never observed"),
        (lambda: sw.Design({"a": [[0, 1], [0, NAN]], "b": [[0, 1], [0, 0]]}), "same cells"),
        (lambda: sw.Design({"period": [[0, 1], [0, 0]]}), "distinct names"),
        (lambda: sw.Design.stepped(6), "each sequence"),
        (lambda: sw.Design.stepped([2, -1]), "whole number"),
        (lambda: sw.Design.stepped([10**12, 1]), "10,000 clusters"),
        (lambda: sw.Design.stepped([1, 1], after=10**12), "1,000 periods"),
        (lambda: sw.Design.parallel([1, 1, 1]), "each sequence"),
        (lambda: sw.Design.factorial([1, 1], interventions=["a", "b", "c"]), "two interventions"),
        (lambda: sw.Design.concurrent([1, 1]).matrix(), "one of: a, b"),
        (lambda: sw.Design.stepped([1, 1]).allocate(["A", "A"], seed=1), "twice"),
        (lambda: sw.Design.stepped([1, 1]).allocate(strata=["x"], seed=1), "2 clusters"),
        (lambda: sw.Design.stepped([1, 1]).allocate(strata={1: "x"}, seed=1), "no value"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(sw.StepwedgeError, match=message):
        make()
