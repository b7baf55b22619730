import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stepwedge as sw
from tests.data import random_trial


@settings(derandomize=True, max_examples=10, deadline=None)
@given(st.integers(0, 1000))
def test_tables_are_plain_group_means_in_any_row_order(seed):
    data = random_trial(seed).sample(frac=1, random_state=seed)
    description = sw.describe(data)
    cells = description.tidy().sort_values(["cluster", "period"])
    np.testing.assert_allclose(cells[["n", "mean"]], data.groupby(["cluster", "period"]).y.agg(["size", "mean"]))
    periods = description.periods()[["n", "mean"]]
    np.testing.assert_allclose(periods, data.groupby(["period", "treatment"]).y.agg(["size", "mean"]))
    starts = data[data.treatment == 1].groupby("cluster").period.min()
    assert description.sequences().n_clusters.tolist() == starts.value_counts().sort_index().tolist()


def test_totals_and_means_describe_the_same_people():
    people = random_trial(1)
    totals = people.groupby(["cluster", "period", "treatment"], as_index=False).event.agg(["sum", "size", "mean"])
    totals = totals.rename(columns={"sum": "events", "size": "n", "mean": "share"})
    expected = sw.describe(people, "event").tidy()
    pd.testing.assert_frame_equal(sw.describe(totals, "cbind(events, n - events)").tidy(), expected)
    pd.testing.assert_frame_equal(sw.describe(totals, "share", size="n").tidy(), expected)
    assert sw.describe(totals, size="n").tidy().n.equals(expected.n)


def test_several_interventions_are_named():
    description = sw.describe(sw.datasets.load("two_programmes"), treatment=["a", "b"])
    assert set(description.tidy().condition) == {"control", "a", "b", "a + b"}
    assert description.sequences().starts[0] == "a: 2; b: 4"


@pytest.mark.parametrize(
    ("change", "note"),
    [
        (lambda d: d.assign(treatment=d.treatment * (d.cluster != 2)), "never in place in cluster 2"),
        (
            lambda d: d.assign(treatment=d.treatment * ((d.cluster != 1) | (d.period < 4))),
            "back to control in cluster 1",
        ),
        (lambda d: d.assign(treatment=d.treatment * ((d.period > 2) | (d.person > 1))), "switches within a period"),
        (lambda d: d.assign(treatment=1 * (d.period > 2)), "confounded with period"),
        (lambda d: d.assign(treatment=0), "never in place"),
        (lambda d: d[d.period != 3], "Nobody was measured in 1 period, after 2."),
        (lambda d: d[(d.cluster != 1) | (d.period != 2)], "Gaps hide when 'treatment' began in cluster 1"),
        (lambda d: d.assign(y=d.y.where(d.index > 0)), "Dropped 1 row"),
    ],
)
def test_what_is_odd_is_noted_and_not_refused(change, note):
    description = sw.describe(change(random_trial(1)))
    assert any(note in each for each in description.notes())
    assert "Notes" in description.summary()


def test_the_summary_shows_small_trials_cell_by_cell():
    data = random_trial(1, missing=0)
    assert "160 observations of 40 people" in sw.describe(data, individual="person").summary()
    assert "\n  1  5   5*  5*  5*\n" in sw.describe(data).summary()
    assert "too large to print" in sw.describe(random_trial(1, clusters=200)).summary()


def test_it_can_be_pickled():
    description = sw.describe(random_trial(1))
    assert pickle.loads(pickle.dumps(description)).summary() == description.summary()


@pytest.mark.parametrize(("outcome", "message"), [("y ~ treatment", "outcome alone"), ("yy", "Did you mean 'y'")])
def test_a_wrong_outcome_is_refused(outcome, message):
    with pytest.raises(sw.StepwedgeError, match=message):
        sw.describe(random_trial(1), outcome)
