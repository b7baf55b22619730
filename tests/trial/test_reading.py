import numpy as np
import pandas as pd
import pytest
from pytest import approx

import stepwedge as sw
from tests.data import load, random_trial

USUAL, BY_EXPOSURE = "y ~ treatment + C(period)", "y ~ time_on_treatment(treatment) + C(period)"


def numbers(formula, data, **options):
    return sw.fit(formula, data, **{"engine": "native", **options}).effect().iloc[0, 1:].tolist()


@pytest.fixture
def data():
    return random_trial(0, periods=5).assign(sex=lambda d: np.where(d.person % 2, "F", "M"))


RETYPED = {
    "text": lambda d: d.astype(str),
    "objects": lambda d: d.astype(object),
    "arrow dtypes": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "polars": lambda d: pytest.importorskip("polars").from_pandas(d),
    "arrow": lambda d: pytest.importorskip("pyarrow").Table.from_pandas(d),
    "dict": lambda d: d.to_dict("list"),
    "careless headers": lambda d: d.rename(columns=lambda name: f" {name.upper()} "),
    "careless labels": lambda d: d.assign(sex=d.sex.where(d.age > -1, d.sex.str.lower() + " ")),
    "careless clusters": lambda d: d.assign(
        cluster=np.where(d.age > 0, "Site ", " site ") + d.cluster.astype(str).to_numpy(object)
    ),
    "full stops and wide letters": lambda d: d.assign(
        cluster=np.select([d.age > 1, d.age < -1], ["ｓｉｔｅ ", "Site  "], "Site ")
        + d.cluster.astype(str).to_numpy(object),
        treatment=np.array(["no", "yes"], object)[d.treatment] + np.where(d.age > 0, ".", "").astype(object),
    ),
    "numbers and text": lambda d: d.assign(cluster=d.cluster.astype(object).where(d.age > 0, d.cluster.astype(str))),
    "floats": lambda d: d.astype({"cluster": float, "period": float, "treatment": float}),
    "small integers": lambda d: d.astype({"cluster": "int8", "period": "uint8", "treatment": "int8"}),
    "huge ids": lambda d: d.assign(cluster=d.cluster * 10**17),
    "categories": lambda d: d.astype(dict.fromkeys(("cluster", "period", "treatment", "sex"), "category")),
    "ordered labels": lambda d: d.assign(period=pd.Categorical.from_codes(d.period, list("zedcbay"), ordered=True)),
    "quarters": lambda d: d.assign(period=pd.period_range("2015Q2", periods=6, freq="Q")[d.period]),
    "multi-index": lambda d: d.set_index(["cluster", "period"], drop=False),
    "odd unused columns": lambda d: d.assign(notes=[[1]] * len(d), treatment_site=1).rename(
        columns={"ward": 3, "event": "count"}
    ),
}


@pytest.mark.parametrize("retype", RETYPED)
def test_the_same_trial_gives_the_same_answer(data, retype):
    fit, clean = (sw.fit(f"{BY_EXPOSURE} + age + sex", each, engine="native") for each in (RETYPED[retype](data), data))
    assert fit.effect().term[0] == "treatment"
    assert fit.effect().iloc[0, 1:].tolist() == approx(clean.effect().iloc[0, 1:].tolist(), rel=1e-6)
    assert fit.params["sex[T.M]"] == approx(clean.params["sex[T.M]"])


def test_later_changes_to_the_data_do_not_reach_a_fit(data):
    fit = sw.fit(USUAL, data)
    before = fit.augment()
    data.loc[:, "y"] = 0.0
    assert fit.augment().equals(before)


def test_ids_are_never_numbers_and_people_keep_their_case(data):
    options = {"individual": "person", "model": "basic_cohort"}
    names = ["1.1", "1.10", "01", "1", "1.0", "2", "02", "x"]
    typed = data.assign(cluster=np.array(names)[data.cluster - 1], person=np.array(list("aAbBc"))[data.person - 1])
    assert numbers(USUAL, typed, **options) == approx(numbers(USUAL, data, **options), rel=1e-6)


@pytest.mark.parametrize("value", ["<5", "n/a", "1,5"])
def test_numbers_with_other_values_are_refused(data, value):
    with pytest.raises(sw.StepwedgeError, match=value):
        sw.fit(f"{USUAL} + age", data.assign(age=data.age.astype(object).where(data.index != 3, value)))


def test_decimal_commas_do_not_become_categories(data):
    with pytest.raises(sw.StepwedgeError, match="numbers"):
        sw.fit(f"{USUAL} + age", data.assign(age=data.age.round(1).astype(str).str.replace(".", ",")))


@pytest.mark.parametrize(
    ("labels", "options", "sign"),
    [
        (["no", "YES"], {}, 1),
        (["Control", "intervention"], {}, 1),
        (["FALSE", "TRUE"], {}, 1),
        ([1, 2], {"control": 1}, 1),
        ([1, 2], {"control": "2"}, -1),
        ([False, True], {"control": True}, -1),
    ],
)
def test_treatment_labels(data, labels, options, sign):
    found = numbers(USUAL, data.assign(treatment=np.array(labels)[data.treatment]), **options)
    assert found[0] == approx(sign * numbers(USUAL, data)[0])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(treatment=d.treatment + 1), {}, "control="),
        (lambda d: d.assign(treatment=d.treatment / (1 + d.ward)), {}, "delayed"),
        (lambda d: d, {"control": "usual"}, "not a value"),
        (lambda d: d, {"transition": "washout"}, "not a value"),
        (lambda d: d, {"period": "cluster"}, "two roles"),
        (lambda d: d, {"cluster": ["a"]}, "name of a column"),
        (lambda d: d, {"calendar": [1, 2, 3]}, "not in calendar"),
        (lambda d: d.rename(columns={"y": "Y", "age": "y "}), {}, "More than one"),
        (lambda d: d.assign(y=np.nan), {}, "No rows"),
        (lambda d: d.assign(cluster=None), {}, "No rows"),
        (lambda d: d.assign(y=pd.Timestamp("2020")), {}, "dates"),
        (lambda d: d.assign(n=0.5), {"size": "n"}, "whole numbers"),
        (lambda d: d.assign(s=3), {"start": "s"}, "treated before"),
        (lambda d: d.assign(s=2), {"start": "s"}, "not yet treated"),
        (lambda d: d.assign(s=d.period), {"start": "s"}, "more than one value"),
        (lambda d: "trial.csv", {}, "sw.read"),
        (lambda d: {"y": [1, 2], "period": [1]}, {}, "all of one length"),
        (lambda d: d, {"control": np.int64(4)}, "control=4 is"),
        (lambda d: d.assign(treatment=pd.Timestamp("2020")), {}, "one of: 2020-01-01"),
        (lambda d: d.rename(columns={"y": "y (1)", "age": "y (2)"}), {}, r"Use one of: `y \(1\)`, `y \(2\)`"),
        (lambda d: d.assign(y="$" + d.person.astype(str)), {}, "Remove the unit"),
    ],
)
def test_refusals(data, change, options, message):
    with pytest.raises(sw.StepwedgeError, match=message):
        sw.fit(USUAL, change(data), **options)


def test_order_is_asked_for_only_where_it_matters(data):
    names = ["spring", "summer", "autumn", "winter", "thaw"]
    typed = data.assign(period=np.array(names)[data.period - 1])
    assert numbers(USUAL, typed) == approx(numbers(USUAL, data), rel=1e-6)
    for formula, options in (
        (BY_EXPOSURE, {}),
        (USUAL, {"model": "exponential_decay"}),
        (USUAL, {"model": "random_coefficient"}),
    ):
        with pytest.raises(sw.StepwedgeError, match="calendar="):
            sw.fit(formula, typed, **options)
        assert numbers(formula, typed, calendar=names, **options) == approx(numbers(formula, data, **options), rel=1e-5)


def test_transition_periods_are_not_exposure(data):
    start = data.period.where(data.treatment == 1).groupby(data.cluster).transform("min")
    labelled = data.assign(treatment=data.treatment.where(data.period != start, 9))
    by_start = data[data.period != start].assign(start=start + 1)
    assert numbers(BY_EXPOSURE, labelled, transition=9) == approx(numbers(BY_EXPOSURE, by_start, start="start"))
    assert sw.fit(BY_EXPOSURE, labelled, transition=9).effect_curve().exposure.tolist() == [1, 2, 3]


def test_treated_from_the_first_period(data):
    later = data[data.period > 2].assign(start=2 + (data.cluster - 1) % 4)
    assert "Exposure starts at 1" in str(sw.fit(BY_EXPOSURE, later))
    assert sw.fit(BY_EXPOSURE, later, start="start").effect_curve().exposure.max() == 4


def test_trailing_rows_with_no_outcome_are_no_reversal(data):
    gone = (data.cluster == 1) & (data.period == 5)
    padded = data.assign(y=data.y.mask(gone), treatment=data.treatment.mask(gone, 0))
    assert numbers(BY_EXPOSURE, padded) == approx(numbers(BY_EXPOSURE, data[~gone]))


def test_what_is_odd_is_fitted_and_reported(data):
    treatment = data.treatment.mask(data.eval("cluster == 4 or (cluster == 1 and period == 5)"), 0)
    odd = data.assign(treatment=treatment.mask(data.eval("cluster == 2 and period == 3 and person > 1"), 0))
    text = " ".join(str(sw.fit(USUAL, odd.query("cluster != 3 or period != 1"))).split())
    for words in (
        "never in place in cluster 4",
        "back to control in cluster 1",
        "within a period in cluster 2",
        "1 cluster-period",
    ):
        assert words in text


def test_losing_a_period_warns(data):
    with pytest.warns(sw.StepwedgeWarning, match="period 3"):
        assert sw.fit(USUAL, data.assign(y=data.y.mask(data.period == 3))).glance().n_periods[0] == 4


def test_rows_of_no_people_are_dropped_and_counted(data):
    fit = sw.fit(
        "cbind(k, n - k) ~ treatment + C(period)", data.assign(n=data.person - 1, k=data.event * (data.person > 1))
    )
    assert fit.glance().n_dropped[0] == (data.person == 1).sum()


def test_a_replaced_intervention_counts_exposure_while_it_lasts():
    data = random_trial(0, clusters=9, periods=7)
    start = 2 + data.cluster % 3
    data = data.assign(a=1 * data.period.between(start, start + 1), b=1 * (data.period > start + 1))
    fit = sw.fit("y ~ time_on_treatment(a) + time_on_treatment(b, 'linear') + C(period)", data, treatment=["a", "b"])
    columns = {"a1": data.period == start, "a2": data.period == start + 1, "later": data.b * (data.period - start - 2)}
    by_hand = sw.fit("y ~ a1 + a2 + b + later + C(period)", data.assign(**columns), treatment="b")
    assert fit.params.tolist() == approx(by_hand.params.tolist(), abs=1e-6)
    with pytest.raises(sw.StepwedgeError, match="back"):
        sw.fit("y ~ time_on_treatment(a) + C(period)", data, treatment="a")


def test_the_cluster_is_the_outermost_bar():
    data = load("few_clusters")
    found = numbers(f"{USUAL} + (1|clinic:period) + (1|clinic)", data.rename(columns={"cluster": "clinic"}))
    assert found == approx(numbers(USUAL, data, model="nested_exchangeable"), rel=1e-5)


@pytest.mark.parametrize(
    ("formula", "period", "limit"), [(USUAL, "age", "1,000"), (f"{USUAL} + C(age)", "period", "2,000")]
)
@pytest.mark.parametrize("people", [80, 1000])
def test_limits_on_periods_and_levels(formula, period, limit, people):
    with pytest.raises(sw.StepwedgeError, match=limit):
        sw.fit(formula, random_trial(0, people=people), period=period)


@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (";", ",")])
def test_a_columns_role_says_whether_its_spelling_matters(data, tmp_path, separator, mark):
    data = data.assign(y=(data.y + 20).round(1), age=(data.age + 30).round(1))
    ids = np.array(["1.01", "1.1", "1.10", "2.1", "2.10", "2.100", "3.1", "3.2"])
    zero = np.where(data.person == 1, "0", "").astype(object)
    typed = data.assign(cluster=ids[data.cluster - 1], y=data.y.astype(str) + zero, age=data.age.astype(str) + zero)
    (tmp_path / "a.csv").write_text(typed.to_csv(sep=separator, index=False).replace(".", mark))
    assert numbers(f"{USUAL} + age", sw.read(tmp_path / "a.csv")) == approx(numbers(f"{USUAL} + age", data), rel=1e-6)


def test_amounts_with_a_unit_are_not_silently_categories(data):
    with pytest.warns(sw.StepwedgeWarning, match="'age' has .* amounts such as '0 kg'"):
        sw.fit(f"{USUAL} + age", data.assign(age=(data.age.abs() * 10).astype(int).astype(str) + " kg"))


def test_both_ways_out_of_a_labelled_outcome(data, tmp_path):
    data = data.assign(pain=(data.y > 0) * 1 + (data.y > 1))[["cluster", "period", "treatment", "pain"]]
    data.to_stata(tmp_path / "a.dta", value_labels={"pain": {0: "none", 1: "mild", 2: "severe"}})
    labelled, right = sw.read(tmp_path / "a.dta").rename(columns={"pain": "pain score"}), USUAL[1:]
    with pytest.raises(sw.StepwedgeError, match=r"I\(`pain score` == 'severe'\).*value_labels=False"):
        sw.fit(f"`pain score`{right}", labelled)
    codes = sw.read(tmp_path / "a.dta", value_labels=False)
    assert numbers(f"pain{right}", codes) == approx(numbers(f"pain{right}", data))
    assert numbers(f"I(`pain score` == 'severe'){right}", labelled) == approx(numbers(f"I(pain == 2){right}", data))
