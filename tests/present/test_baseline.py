"""Table 1, against plain pandas."""

import numpy as np
import pandas as pd
import pytest

import stepwedge as sw
from stepwedge.present.baseline import baseline_rows, baseline_table
from stepwedge.present.tally import Tally

NUMBERS = ["n", "mean", "sd", "q1", "median", "q3"]


def trial(seed=0):
    """A closed cohort, shuffled, with an index that says nothing."""
    rng = np.random.default_rng(seed)
    data = pd.MultiIndex.from_product([range(6), range(1, 5), range(5)], names=["cluster", "period", "id"]).to_frame()
    data = data.sample(frac=1, random_state=seed).set_axis([7] * len(data))
    return data.assign(
        treatment=(data.period > data.cluster // 2 + 1).astype(int),
        y=rng.normal(size=len(data)),
        age=rng.normal(60, 10, len(data)),
        sex=rng.choice(["f", "m"], len(data)),
        k=rng.integers(1, 6, len(data)),
    )


def check(table, counted, groups):
    expected = counted.age.groupby(groups.to_numpy()).describe()[["count", "mean", "std", "25%", "50%", "75%"]]
    np.testing.assert_allclose(table.query("variable == 'age'")[NUMBERS], expected)
    counts, sex = pd.crosstab(counted.sex.to_numpy(), groups.to_numpy()), table.query("variable == 'sex'")
    np.testing.assert_allclose(sex["count"], counts.to_numpy().ravel())
    np.testing.assert_allclose(sex.percent, (100 * counts / counts.sum()).to_numpy().ravel())
    assert (table.n + table.missing).tolist() == groups.value_counts().sort_index().tolist() * 3


@pytest.mark.parametrize("by", ["condition", "sequence"])
@pytest.mark.parametrize(("seed", "roles"), [(0, {}), (1, {"size": "k"}), (2, {"individual": "id"})])
def test_each_observation_or_person_counts_once(seed, roles, by):
    data, rng = trial(seed), np.random.default_rng(seed)
    for name in ("y", "age", "sex"):
        data[name] = data[name].where(rng.random(len(data)) > 0.1)
    counted = data.dropna(subset="y").reset_index(drop=True)
    counted["group"] = counted.treatment if by == "condition" else counted.cluster // 2
    if "size" in roles:
        counted = counted.loc[counted.index.repeat(counted.k)]
    if "individual" in roles:
        counted = counted.sort_values("period").drop_duplicates(["cluster", "id", "group"])
    check(sw.describe(data, **roles).baseline(["age", "sex"], by), counted, counted.group)


def test_split_follow_up_counts_each_record_once():
    stays = sw.datasets.load("admissions").iloc[::8].assign(days=45, fell=0)
    stays = stays.assign(age=stays.mobility, sex=np.where(stays.clinician % 2, "f", "m"))
    pieces = sw.periods(stays, "admitted", start="go_live", cluster="ward", until="days", event="fell")
    counted = pieces.drop_duplicates(["source_row", "treatment"])
    description = sw.describe(pieces, cluster="ward")
    assert len(stays) < len(counted) < len(pieces)
    check(description.baseline(["age", "sex"]), counted, counted.treatment)
    assert f"{len(stays)} records" in baseline_rows(description._tally, "age")[1]


def test_a_pool_has_the_mean_over_its_tables():
    data = trial()
    tables = [data.assign(age=data.age + shift * (data.id == 0)) for shift in (0, 10)]
    tally = Tally.of_analysis(sw.pool([sw.fit("y ~ treatment + C(period) + age", each) for each in tables])._analysis)
    np.testing.assert_allclose(baseline_table(tally, "age")["mean"], data.groupby("treatment").age.mean() + 1)
    assert "Figures for age are means over the 2 completed tables" in baseline_rows(tally, ["age", "sex"])[1]


@pytest.mark.filterwarnings("ignore:Labels in")
def test_columns_are_read_as_a_formula_reads_them():
    data = trial()
    data = data.assign(
        text=data.age.astype(str),
        careless=data.sex.mask((data.id == 0) & (data.sex == "f"), " F"),
        flag=(data.sex == "m").astype("boolean"),
        code=(data.sex == "m") + 1.0,
        ordered=pd.Categorical(data.sex, ["m", "x", "f"]),
        empty=None,
    )
    table = sw.describe(data).baseline(["Text", "careless", "flag", "code", "ordered", "C(k)", "empty"])
    table = table.query("condition == 'control'").set_index("variable")
    control = data.query("treatment == 0")
    f, m = control.sex.value_counts().sort_index()
    assert table.loc["text", "mean"] == pytest.approx(control.age.mean())
    assert table.loc[["careless", "flag", "code", "ordered"], "count"].tolist() == [f, m] * 3 + [m, f]
    assert table.level.dropna().tolist() == ["f", "m", "False", "True", "1", "2", "m", "f", *"12345"]
    assert table.loc["empty", ["n", "missing"]].tolist() == [0, len(control)]


def test_rows_are_laid_out_as_in_a_paper():
    data = pd.DataFrame({"cluster": [1, 1, 1, 2, 2, 2], "period": [1, 2, 2, 1, 1, 2], "treatment": [0, 1, 1, 0, 0, 1]})
    data = data.assign(dose=[0.01, 0.02, 0.04, 0.02, 0.03, None], kind=["<b>", "50%", "50%", "50%", "<b>", "50%"])
    assert baseline_rows(sw.describe(data)._tally, ["dose", "kind"])[0] == [
        ["Characteristic", "Control", "Intervention"],
        ["Clusters", "2", "2"],
        ["Observations", "3", "3"],
        ["dose, mean (SD)", "0.020 (0.010)", "0.030 (0.014)"],
        ["dose, median (IQR)", "0.020 (0.015 to 0.025)", "0.030 (0.025 to 0.035)"],
        ["  missing, n", "0", "1"],
        ["kind, n (%)", "", ""],
        ["  50%", "1 (33.3%)", "3 (100.0%)"],
        ["  <b>", "2 (66.7%)", "0 (0.0%)"],
    ]


def test_the_note_says_who_was_counted():
    rows, note = baseline_rows(sw.describe(trial(), individual="id")._tally, "age")
    assert rows[2] == ["People", "30", "30"]
    assert "the 30 people" in note
    assert "30 of them are in more than one column" in note
    assert "variation within a row" in baseline_rows(sw.describe(trial(), size="k")._tally, "age")[1]


def test_a_code_for_missing_is_pointed_out():
    data = trial()
    with pytest.warns(sw.StepwedgeWarning, match="'age' has 999"):
        sw.describe(data.assign(age=data.age.mask(data.id == 0, 999))).baseline("age")


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ("agee", "Did you mean 'age'"),
        ([], "list of the names"),
        ([["age"]], "list of the names"),
        ("id", "identifies people"),
        ("name", "120 different labels"),
        ("born", "holds dates"),
        ("infinite", "infinite values"),
        ("typo", "numbers but for values such as 'n/a'"),
    ],
)
def test_refusals(columns, message):
    data = trial()
    data = data.assign(name=[f"p{i}" for i in range(len(data))], born=pd.Timestamp("1960-01-01"), infinite=np.inf)
    data["typo"] = data.age.astype(str).mask(data.id == 0, "n/a")
    with pytest.raises(sw.StepwedgeError, match=message):
        sw.describe(data, individual="id").baseline(columns)
