"""CONSORT's flow, against plain pandas, and its diagram."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import stepwedge as sw
from stepwedge.present.flow import flow_rows, flow_table

pytestmark = pytest.mark.filterwarnings("ignore::stepwedge.StepwedgeWarning")


def trial(sequences=3, periods=5, each=3, people=4):
    levels = [range(sequences * each), range(1, periods + 1), range(people)]
    data = pd.MultiIndex.from_product(levels, names=["cluster", "period", "id"]).to_frame(index=False)
    data["sequence"] = data.cluster // each + 1
    return data.assign(treatment=(data.period > data.sequence).astype(int), y=np.sin(np.arange(len(data))))


def texts(description):
    return [each.get_text() for each in description.plot("flow", ax=Figure().subplots()).texts]


@pytest.mark.parametrize("seed", range(4))
def test_every_row_is_accounted_for(seed):
    data, rng = trial(people=8), np.random.default_rng(seed)
    data["treatment"] = data.treatment.astype(str).mask(data.period == data.sequence + 1, "transition")
    data["k"] = rng.integers(0, 9, len(data))
    data.loc[data.cluster == seed, "y"] = np.nan
    for name in ("y", "treatment", "period", "cluster"):
        data[name] = data[name].where(rng.random(len(data)) > 0.05)
    data["outside_calendar"] = data.period.isna() & (data.id < 4)
    data = data.sample(frac=1, random_state=seed).set_axis([0] * len(data))
    description = sw.describe(data, size="k")
    table = description.flow()

    data = data.assign(sequence=data.sequence.where(data.cluster.notna(), 99), outside=data.outside_calendar)
    data["transition"] = (data.treatment == "transition") & ~data.outside
    data["analysed"] = data.notna().all(axis=1) & (data.k > 0) & ~data.transition
    data["excluded"] = ~(data.outside | data.transition | data.analysed)
    keys, fates = ["sequence", "period"], ["outside", "transition", "excluded", "analysed"]
    expected = data.fillna({"period": 99}).groupby(keys)[fates].sum()
    sizes = data[data.analysed].groupby([*keys, "cluster"]).k.sum().groupby(keys).agg(["size", "sum", "mean", "var"])
    np.testing.assert_array_equal(table[keys + fates].fillna(99).astype(int), expected.reset_index())
    np.testing.assert_allclose(table.query("analysed > 0")[["n_clusters", "n", "size_mean", "size_variance"]], sizes)
    assert table.rows.sum() == len(data)
    assert set((table.n_clusters + table.n_clusters_absent).dropna()) == {3}
    rows, note = flow_rows(description._tally)
    assert len(rows[0]) == 8
    assert sum(int(cell.split()[0]) for row in rows[1:] for cell in row[4:7]) == len(data)
    assert f"No row was analysed of 1 cluster: {seed}." in note


def test_a_cell_is_named_after_its_rows():
    data = trial(each=2).query("sequence != 1 or period != 5").astype({"treatment": object})
    first = data.sequence == 1
    data.loc[first & (data.period == 2) & (data.id == 0), "treatment"] = 0
    data.loc[first & (data.period == 3), "y"] = np.nan
    data.loc[first & (data.period == 4), "treatment"] = None
    table = sw.describe(data, individual="id").flow().query("sequence == 1")
    assert table.condition.tolist() == ["control", "control / intervention", "intervention", "unknown", "no data"]
    assert table.n_people.tolist() == [8, 8, 0, 0, 0]


def test_a_cluster_lost_before_its_switch_is_not_among_the_never_treated():
    data = trial(sequences=3, periods=3).query("cluster != 3 or period == 1")
    table = sw.describe(data.assign(y=data.y.where(data.cluster != 3))).flow()
    assert table[table.sequence.isna()].excluded.tolist() == [4]


def test_the_diagram_has_the_counts_and_keeps_labels_as_text():
    data = trial().rename(columns={"period": "$x$"})
    data.loc[:2, "y"] = np.nan
    data.loc[[30, 31], "cluster"] = np.nan
    found = texts(sw.describe(data, period="$x$"))
    assert found[0].splitlines() == [
        "9 clusters and 180 rows in the data",
        "Rows: 175 analysed, 5 excluded",
        "Not shown below: 2 rows with no sequence or no period",
    ]
    assert "3 clusters\n9 analysed\n3 excluded" in found
    assert r"\$x\$" in found


def test_many_periods_are_taken_together_and_many_sequences_refused():
    long = sw.describe(trial(periods=60, people=1))
    assert flow_rows(long._tally)[0][2][:6] == ["1", "2 to 60", "intervention", "3", "0", "177"]
    assert any("2 to 60: 3 clusters, 177 analysed" in " ".join(each.split()) for each in texts(long))
    with pytest.raises(sw.StepwedgeError, match="40 sequences and 41 periods"):
        texts(sw.describe(trial(40, 41, 1, 1)))


def test_a_description_from_an_earlier_release_is_refused():
    tally = sw.describe(trial())._tally
    with pytest.raises(sw.StepwedgeError, match="earlier release"):
        flow_table(replace(tally, trial=replace(tally.trial, as_read=None)))
