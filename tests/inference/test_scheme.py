from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import stepwedge as sw

USUAL, NAMES = "y ~ treatment + C(period)", ["e", "b", "d", "a", "c"]
DATA = sw.simulate(sw.Design.stepped([2, 2, 1]), effect=0.4, n=6, sd=1, icc=0.1, seed=2)
DATA = DATA.assign(cluster=np.array(NAMES)[DATA.cluster - 1])
EVERY = pd.DataFrame(sorted(set(permutations([1, 1, 2, 2, 3]))), columns=NAMES)
ACCEPTED = EVERY[EVERY.e < 3]
FIT = sw.fit(USUAL, DATA, engine="native")


def refitted(row, null=0.0):
    data = DATA.assign(y=DATA.y - null * DATA.treatment, treatment=1 * (DATA.period > DATA.cluster.map(row)))
    return sw.fit(USUAL, data, engine="native").effect().statistic[0]


def p_value(allocations, **options):
    return FIT.permutation_test(allocations=allocations, **options).tidy().p_value[0]


def test_equals_separate_fits_whatever_the_order_of_rows_and_columns():
    statistics = np.abs([refitted(row) for _, row in ACCEPTED.iterrows()])
    expected = np.mean(statistics >= statistics[0] - 1e-6)
    typed = ACCEPTED.iloc[::-1, ::-1].rename(columns=str.upper).astype(str)
    for table in (ACCEPTED, typed, ACCEPTED.to_dict("list"), pd.concat([ACCEPTED, ACCEPTED[:3]])):
        assert p_value(table) == approx(expected)
    assert "all 24 accepted allocations" in str(FIT.permutation_test(allocations=ACCEPTED))


def test_the_interval_ends_where_the_test_rejects():
    row = FIT.permutation_test(allocations=ACCEPTED, conf_int=True, level=0.8).tidy().iloc[0]
    for end, outwards in ((row.conf_low, -0.01), (row.conf_high, 0.01)):
        assert p_value(ACCEPTED, null=end + outwards) <= 0.2 < p_value(ACCEPTED, null=end - outwards)


def test_all_allocations_give_the_plain_test_everywhere(tmp_path):
    assert p_value(EVERY) == p_value(None)
    assert (
        sw.cluster_level("y", DATA, allocations=EVERY).tidy().p_value[0]
        == sw.cluster_level("y", DATA).tidy().p_value[0]
    )
    assert FIT.sensitivity(allocations=ACCEPTED).p_value.iloc[-1] == p_value(ACCEPTED)
    page = FIT.report(tmp_path / "a.html", allocations=ACCEPTED).read_text(encoding="utf-8")
    assert "constrained randomisation accepted" in page


def test_more_rows_than_reps_are_drawn_from():
    result = FIT.permutation_test(allocations=ACCEPTED, reps=19, seed=1)
    allowed = np.array([refitted(row) for _, row in ACCEPTED.iterrows()])
    assert not result.tidy().exact[0]
    assert np.abs(result._statistics.to_numpy() - allowed).min(axis=1).max() < 1e-4


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (ACCEPTED[1:], r"own allocation \(a: 2, b: 1, c: 3, d: 2, e: 1\) is not among"),
        (ACCEPTED[:1], "only the trial's own"),
        (ACCEPTED - 1, "has 0, and the trial's sequences are 1 to 3"),
        (ACCEPTED.drop(columns="d"), "one column named for cluster d"),
        (ACCEPTED.assign(score=0.5), "column score"),
        (ACCEPTED.to_numpy(), "takes a DataFrame"),
        (ACCEPTED[:0], "is not among"),
    ],
    ids=range(7),
)
def test_refusals(table, words):
    for call in (FIT.permutation_test, FIT.sensitivity):
        with pytest.raises(sw.StepwedgeError, match=words):
            call(allocations=table)


def test_strata_would_be_ignored():
    with pytest.raises(sw.StepwedgeError, match="leave strata= out"):
        p_value(ACCEPTED, strata="cluster")


def test_clusters_that_left_the_trial():
    absent, emptied = DATA[DATA.cluster != "b"], DATA.assign(y=DATA.y.mask(DATA.cluster == "b"))
    with pytest.warns(sw.StepwedgeWarning, match="Cluster b has no rows"):
        one, other = (sw.fit(USUAL, each).permutation_test(allocations=EVERY).tidy() for each in (absent, emptied))
    assert one.equals(other) and one.n_permutations[0] == len(EVERY)
    without_a_sequence = sw.fit(USUAL, DATA[DATA.cluster != "c"])
    with pytest.raises(sw.StepwedgeError, match="has 3 sequences, and the analysed rows show 2"):
        without_a_sequence.permutation_test(allocations=EVERY)
    assert without_a_sequence.permutation_test(allocations=EVERY[EVERY.c == 3].drop(columns="c")).tidy().exact[0]
