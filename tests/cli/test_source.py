import json

import pytest

import stepwedge as sw

FIT = "fit {} 'y ~ treatment + C(period)' --engine native --format json "


def rows_fitted(run, options, file="blood_pressure.csv"):
    return json.loads(run(FIT.format(file) + options).stdout)["glance"]["nobs"]


def test_where_keeps_any_value_of_a_column_and_every_column(run):
    data = sw.datasets.load("blood_pressure")
    expected = ((data.sex == "male") & data.period.isin([2, 3])).sum()
    assert rows_fitted(run, "--where Sex=Male --where period=2 --where period=3.0") == expected


def test_where_tells_ids_apart_and_matches_dates(run):
    data = sw.datasets.load("blood_pressure")
    men = data.sex == "male"
    data["site"], data["day"] = men.map({True: "007", False: "7"}), men.map({True: "2021-01-13", False: "2021-01-14"})
    data.to_csv("sites.csv", index=False)
    assert rows_fitted(run, "--where site=007", "sites.csv") == men.sum()
    assert rows_fitted(run, "--where day=2021-01-14", "sites.csv") == (~men).sum()


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("sex", "takes COLUMN=VALUE"),
        ("'age>=50'", "takes COLUMN=VALUE"),
        ("sexx=male", "Did you mean 'sex'?"),
        ("period=1+1", "No row has '1+1' in 'period'"),
        ("period=1 --where treatment=1", "No row meets every --where"),
    ],
)
def test_where_refuses(run, where, message):
    assert message in run(FIT.format("blood_pressure.csv") + f"--where {where}", status=1).stderr


def test_the_reading_options_reach_the_file(run):
    data = sw.datasets.load("blood_pressure")
    data.loc[:9, "y"] = -99
    data.to_csv("local.csv", sep=";", decimal=",", encoding="utf-16", index=False)
    options = "--separator ';' --decimal , --encoding utf-16 --header 1 --skip-rows 20,21 --missing -99"
    assert rows_fitted(run, options, "local.csv") == len(data) - 12


def test_ambiguous_dates_name_both_options(run):
    data = sw.datasets.load("blood_pressure")
    data.assign(period="01/0" + data.period.astype(str) + "/2021").to_csv("dates.csv", index=False)
    assert "Pass --day-first or --month-first" in run(FIT.format("dates.csv"), status=1).stderr
    found = json.loads(run(FIT.format("dates.csv") + "--day-first").stdout)
    assert found["time_effects"][0]["period"].startswith("2021-02-01")


def test_a_non_breaking_space_does_not_split_a_cluster(run):
    data = sw.datasets.load("blood_pressure")
    data["cluster"] = "ward " + data.cluster.astype(str)
    data.loc[0, "cluster"] = "ward\N{NO-BREAK SPACE}1"
    data.to_csv("wards.csv", index=False)
    assert json.loads(run(FIT.format("wards.csv")).stdout)["glance"]["n_clusters"] == 12
