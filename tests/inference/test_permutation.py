from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import stepwedge as sw
from stepwedge.inference.options import Loop
from stepwedge.inference.randomisation.allocations import Allocations
from tests.data import load, random_trial

USUAL = "~ treatment + C(period)"


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 1)), min_size=2, max_size=6))
def test_allocations_are_listed_once_each(clusters):
    received, strata = np.array(clusters).T
    orders = [list(order) for order in permutations(range(len(received))) if (strata[list(order)] == strata).all()]
    if len(expected := {tuple(received[order]) for order in orders}) > 1:
        table = Allocations.of(received, strata, Loop(9999, 0, None)).table
        assert sorted(map(tuple, table)) == sorted(expected)
        assert (table[0] == received).all()


def by_hand(formula, data, starts, transition=False, **options):
    """The Wald statistic from a fresh fit under each distinct allocation."""
    found = []
    for allocation in set(permutations(starts)):
        start = np.array(allocation)[data.cluster - 1]
        moved = data.assign(treatment=1 * (data.period >= start), start=start)
        kept = moved[(moved.period != start - 1) | (not transition)]
        found.append(sw.fit(formula, kept, engine="native", start="start", **options).effect().statistic[0])
    return np.sort(found)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ time_on_treatment(treatment) + C(period)", {"model": "block_exchangeable", "individual": "person"}),
        ("y ~ treatment * age + C(period)", {"model": "random_intervention"}),
        ("y ~ calendar_time(treatment) + C(period)", {"model": "proportional_decay", "individual": "person"}),
        ("event ~ delayed(treatment, [0.5]) + C(period)", {"family": "binomial", "model": "nested_exchangeable"}),
        (f"count {USUAL} + age", {"family": "poisson", "method": "gee", "se": "robust"}),
    ],
)
def test_every_term_is_rebuilt(formula, options):
    data = random_trial(4, clusters=4, people=15, spread=0.7)
    result = sw.fit(formula, data, **options).permutation_test()
    assert np.sort(result._statistics.treatment) == approx(by_hand(formula, data, [2, 3, 4, 2], **options), abs=2e-4)


def test_measured_transition_periods_move_with_their_sequences():
    data, starts = random_trial(2, clusters=4, periods=6, people=8), [3, 4, 5, 6]
    start = np.array(starts)[data.cluster - 1]
    data["treatment"] = np.select([data.period >= start, data.period == start - 1], ["yes", "training"], "no")
    result = sw.fit(f"y {USUAL}", data, transition="training").permutation_test()
    assert np.sort(result._statistics.treatment) == approx(by_hand(f"y {USUAL}", data, starts, True), abs=1e-4)
    assert "moved with" in str(result)


def test_hidden_sequences_need_start():
    data = load("few_clusters")
    data["start"] = data.period.where(data.treatment == 1).groupby(data.cluster).transform("min")
    data = data[(data.cluster != 3) | (data.period != data.start)]
    with pytest.raises(sw.StepwedgeError, match=r"cluster 3.*start="):
        sw.fit(f"y {USUAL}", data).permutation_test()
    result = sw.fit(f"y {USUAL}", data, start="start").permutation_test()
    assert result.tidy().n_permutations[0] == 720
    assert "stayed with their clusters" in str(result)


@pytest.mark.parametrize(
    ("formula", "statistic", "options"),
    [
        (f"y {USUAL}", "wald", {"model": "nested_exchangeable"}),
        (f"y {USUAL}", "estimate", {}),
        ("y ~ delayed(treatment, [0.5]) + C(period)", "score", {"model": "random_intervention"}),
        (f"event {USUAL}", "score", {"family": "binomial"}),
        (f"event {USUAL}", "wald", {"family": "binomial", "method": "gee", "model": "independence"}),
    ],
)
def test_the_interval_ends_where_the_verdict_changes(formula, statistic, options):
    fit, loop = sw.fit(formula, load("few_clusters"), **options), {"statistic": statistic, "reps": 199, "seed": 3}
    row = fit.permutation_test(conf_int=True, **loop).tidy().iloc[0]
    nudge = 1e-3 * (row.conf_high - row.conf_low)
    nulls = [row.conf_low - nudge, row.conf_low + nudge, row.conf_high - nudge, row.conf_high + nudge]
    assert [fit.permutation_test(null=null, **loop).tidy().p_value[0] <= 0.05 for null in nulls] == [
        True,
        False,
        False,
        True,
    ]
    assert fit.permutation_test(null=row.estimate, **loop).tidy().p_value[0] > 0.5


def test_a_null_value_is_an_offset():
    data = load("few_clusters")
    shifted = sw.fit(f"y {USUAL}", data.eval("y = y - 0.7 * treatment")).permutation_test().tidy()
    assert sw.fit(f"y {USUAL}", data).permutation_test(null=0.7).tidy().p_value[0] == shifted.p_value[0]


def test_the_score_statistic_is_gls_at_the_null_variances():
    data = random_trial(1, clusters=4, people=10)
    null = dict(sw.fit("y ~ C(period)", data).variance_components()[["term", "estimate"]].to_numpy())
    result = sw.fit(f"y {USUAL}", data).permutation_test(statistic="score")
    assert np.sort(result._statistics.treatment) == approx(
        by_hand(f"y {USUAL}", data, [2, 3, 4, 2], variances=null), abs=1e-4
    )


def test_a_seed_gives_one_answer_however_the_work_is_split():
    fit = sw.fit(f"y {USUAL}", load("cross_sectional"), model="nested_exchangeable")
    one, two = (fit.permutation_test(reps=599, seed=5, n_jobs=jobs) for jobs in (1, 2))
    assert one.tidy().equals(two.tidy())
    assert one.tidy().p_value[0] * 600 == approx(round(one.tidy().p_value[0] * 600))
    assert not one.tidy().exact[0]


def test_too_few_allocations():
    with pytest.warns(sw.StepwedgeWarning, match="too few to ever reach"):
        row = sw.fit(f"y {USUAL}", random_trial(1, clusters=3)).permutation_test(conf_int=True).tidy().iloc[0]
    assert [row.n_permutations, row.conf_low, row.conf_high] == [6, -np.inf, np.inf]


def test_several_interventions_state_their_null():
    result = sw.fit("y ~ a + b + C(period)", load("two_interventions"), treatment=["a", "b"]).permutation_test(
        reps=99, null={"a": 0.1}
    )
    assert result.tidy().term.tolist() == ["a", "b"]
    assert "a is 0.1 and b is 0" in str(result)


def test_strata_must_belong_to_clusters():
    with pytest.raises(sw.StepwedgeError, match="one value for each cluster"):
        sw.fit(f"y {USUAL}", load("cross_sectional")).permutation_test(strata="sex")


def test_an_empty_start_is_a_cluster_that_never_starts():
    data = load("few_clusters").query("cluster != 1 or period != 7")
    data = data.assign(
        treatment=1 * data.eval("cluster > 3 and period > 1"), start=np.where(data.cluster > 3, 2, np.nan)
    )
    assert sw.fit(f"y {USUAL}", data, start="start").permutation_test().tidy().n_permutations[0] == 20


def test_a_covariate_made_from_the_treatment_warns():
    with pytest.warns(sw.StepwedgeWarning, match="may not be valid. dose is treatment times"):
        sw.fit(f"y {USUAL} + dose", load("few_clusters").eval("dose = treatment * period")).permutation_test(reps=19)


@pytest.mark.parametrize("statistic", ["wald", "score"])
def test_transition_in_part_of_a_period_is_as_if_those_rows_were_deleted(statistic):
    data = load("few_clusters")
    start = data.period.where(data.treatment == 1).groupby(data.cluster).transform("min")
    early = (data.period == start) & (data.index % 4 == 0)
    marked = data.assign(treatment=data.treatment.mask(early, 2), y=data.y.mask(early, -8))
    fits = sw.fit(f"y {USUAL}", marked, transition=2), sw.fit(f"y {USUAL}", data[~early])
    tests = [fit.permutation_test(statistic=statistic, reps=99, seed=1).tidy() for fit in fits]
    assert tests[0].equals(tests[1])
    for estimator in ("within_period", "within_cluster"):
        options = {"estimator": estimator, "reps": 99, "seed": 1}
        found = sw.cluster_level("y", marked, transition=2, **options).tidy()
        assert found.equals(sw.cluster_level("y", data[~early], **options).tidy())
