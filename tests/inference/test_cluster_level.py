from itertools import permutations

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import stepwedge as sw
from tests.data import load


def cells():
    table = load("few_clusters").groupby(["cluster", "period"])[["y", "treatment"]].mean().unstack()
    return table.y.to_numpy(), table.treatment.to_numpy()


def test_the_design_based_interval_inverts_the_enumerated_variance():
    (y, x), row = (
        cells(),
        sw.cluster_level("y", load("few_clusters"), estimator="design_based", level=0.8).tidy().iloc[0],
    )
    centred = x - x.mean(axis=0)
    for end in (row.conf_low, row.conf_high):
        null = [((y - end * x) * centred[list(order)]).sum() / (centred**2).sum() for order in permutations(range(6))]
        assert abs(row.estimate - end) / np.std(null) == approx(stats.norm.ppf(0.9))


def test_the_within_period_interval_inverts_its_test():
    data = load("few_clusters")
    row = sw.cluster_level("y", data).tidy().iloc[0]
    nulls = [row.conf_low - 1e-3, row.conf_low + 1e-3, row.conf_high - 1e-3, row.conf_high + 1e-3]
    p = [sw.cluster_level("y", data.assign(y=data.y - null * data.treatment)).tidy().p_value[0] for null in nulls]
    assert [each <= 0.05 for each in p] == [True, False, False, True]


def test_a_known_delay_is_undone():
    data = load("few_clusters")
    exposure = data.period - data.period.where(data.treatment == 1).groupby(data.cluster).transform("min") + 1
    data["y"] = data.cluster + 2.0 * np.select([exposure == 1, exposure == 2, exposure > 2], [0.5, 0.8, 1], 0)
    with pytest.warns(sw.StepwedgeWarning, match="trend"):
        assert sw.cluster_level("y", data, estimator="within_cluster", delay=[0.5, 0.8]).tidy().estimate[0] == approx(2)


@pytest.mark.parametrize("estimator", ["within_cluster", "within_period", "design_based"])
def test_totals_equal_rows(estimator):
    rows = load("few_clusters")
    totals = rows.groupby(["cluster", "period", "treatment"], as_index=False).event.agg(k="sum", n="size")
    one, two = (
        sw.cluster_level(*each, estimator=estimator).tidy() for each in (("event", rows), ("cbind(k, n - k)", totals))
    )
    assert two.iloc[0, 1:].tolist() == approx(one.iloc[0, 1:].tolist(), nan_ok=True, abs=1e-4)


def test_the_design_based_estimator_needs_every_cell():
    with pytest.raises(sw.StepwedgeError, match="within_period"):
        sw.cluster_level("y", load("few_clusters").query("cluster != 1 or period != 1"), estimator="design_based")
