"""Several outcomes in one table and one report. Counts and means are checked against pandas."""

import html
import re
from pathlib import Path

import docx
import numpy as np
import pytest
from click.testing import CliRunner

import stepwedge as sw
from stepwedge.cli import main
from stepwedge.present.estimand import Estimand
from stepwedge.present.report import effects, elements, outcome_table, sections

TERMS = "~ treatment + C(period)"
DATA = sw.datasets.load("blood_pressure").assign(
    low=lambda rows: 1 * (rows.y < 140),
    grade=lambda rows: np.digitize(rows.y, [130, 140, 150]),
    days=lambda rows: rows.y - 90 + rows.age,
    gaps=lambda rows: rows.y.mask(rows.index % 7 == 0),
)


@pytest.fixture(autouse=True)
def quick(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(elements, "_with_image", lambda element, form: [])
    for part in ("_sensitivity", "_checks"):
        monkeypatch.setattr(sections.Sections, part, lambda *_: [])


@pytest.fixture(scope="module")
def fits():
    return {
        "Pressure <b>": sw.fit("y ~ treatment * sex + C(period)", DATA, model="nested_exchangeable", engine="native"),
        "Low": sw.fit(f"low {TERMS}", DATA, family="binomial"),
        "Count": sw.fit(f"grade {TERMS} + offset(log(age))", DATA, family="poisson", method="gee", engine="native"),
        "Grade": sw.fit(f"grade {TERMS}", DATA, family="ordinal", method="gee"),
        "Time": sw.fit("Surv(days, low) ~ treatment + strata(period)", DATA, method="gee"),
        "Gaps": sw.fit(f"log(gaps) {TERMS}", DATA, engine="native"),
    }


def ends(table):
    return table[["estimate", "conf_low", "conf_high"]].iloc[0].tolist()


def test_the_table_counts_each_condition(fits):
    table = sw.table(fits, at=100).set_index("outcome")
    for arm, (_, rows) in zip(("control", "treated"), DATA.groupby("treatment")):
        found = table[[f"{name}_{arm}" for name in ("n", "events", "time_at_risk", "mean", "sd")]]
        n, low, count, nan, logs = len(rows), rows.low.sum(), rows.grade.sum(), np.nan, np.log(rows.gaps)
        expected = [
            [n, nan, nan, rows.y.mean(), rows.y.std()],
            [n, low, nan, low / n, nan],
            [n, count, rows.age.sum(), count / rows.age.sum(), nan],
            [n, nan, nan, nan, nan],
            [n, low, rows.days.sum(), low / rows.days.sum(), nan],
            [logs.count(), nan, nan, logs.mean(), logs.std()],
        ]
        np.testing.assert_allclose(found.to_numpy(float), expected)
    quartiles = DATA.grade[DATA.treatment == 0].quantile([0.5, 0.25, 0.75], "nearest")
    assert sw.table({"Grade": fits["Grade"]}, formatted=True).Control[0].startswith("{} ({} to {})".format(*quartiles))


@pytest.mark.parametrize(
    ("name", "own", "absolute", "relative"),
    [
        ("Pressure <b>", {}, {}, None),
        ("Low", {"exponentiate": True}, {"marginal": "difference"}, {"marginal": "ratio"}),
        ("Count", {"exponentiate": True}, {"marginal": "difference"}, {"exponentiate": True}),
        ("Grade", {"exponentiate": True}, None, {"exponentiate": True}),
        ("Time", {"exponentiate": True}, {"marginal": "difference", "at": 100}, {"exponentiate": True}),
        ("Gaps", {}, {}, {"exponentiate": True}),
    ],
)
def test_the_table_has_each_fits_own_effects(fits, name, own, absolute, relative):
    fit = fits[name]
    table = sw.table({name: fit}, level=0.9, **({"at": 100} if name == "Time" else {}))
    assert ends(table) == ends(fit.effect(level=0.9, **own))
    for kind, options in {"absolute": absolute, "relative": relative}.items():
        expected = [np.nan] * 3 if options is None else ends(fit.effect(level=0.9, **options))
        np.testing.assert_allclose(table[[kind, f"{kind}_low", f"{kind}_high"]].iloc[0], expected)
    if name in ("Pressure <b>", "Low"):
        assert table.filter(like="within_period").iloc[0].tolist() == pytest.approx(ends(fit.icc(level=0.9)))


def test_several_interventions_have_a_row_each():
    data = sw.datasets.load("two_programmes")
    table = sw.table({"y": sw.fit("y ~ a + b + C(period)", data, treatment=["a", "b"], engine="native")})
    np.testing.assert_allclose(table.mean_treated, [data.y[data[name] == 1].mean() for name in "ab"])
    np.testing.assert_allclose(table.mean_control, data.query("a == 0 and b == 0").y.mean())


def test_options_go_by_outcome(fits):
    two = {name: fits[name] for name in ("Pressure <b>", "Low")}
    table = sw.table(two, marginal={"Low": "difference"}, null={"Low": 0.1}, alternative="greater")
    assert table.p_value[0] == fits["Pressure <b>"].effect(alternative="greater").p_value[0]
    assert table.p_value[1] == fits["Low"].effect(marginal="difference", null=0.1, alternative="greater").p_value[0]


def test_a_report_has_table_1_the_outcomes_and_the_subgroups_and_its_code_makes_it_again(fits):
    chosen = {name: fits[name] for name in ("Pressure <b>", "Gaps")}
    page = sw.report(chosen, "a.html", baseline=["age", "sex"], by="sex").read_text(encoding="utf-8")
    control, text = DATA[DATA.treatment == 0], html.unescape(page)
    men = (control.sex == "male").sum()
    assert f"<td>{control.age.mean():.1f} ({control.age.std():.1f})</td>" in page
    assert f"<td>{men} ({men / len(control):.1%})</td>" in page
    assert f"p = {fits['Pressure <b>'].test('same_effect', by='sex').p_value[0]:.3f}." in text
    assert "This is of the rows analysed for Pressure <b>." in text and "<b>" not in page
    assert "could not be computed" not in page
    exec(html.unescape(re.search("<pre>(.*?)</pre>", page, re.DOTALL)[1]), {"data": DATA})
    assert Path("a.html").read_text(encoding="utf-8") == page


def test_one_command_makes_it_and_gives_each_outcome_its_own_options(fits):
    DATA.to_csv("trial.csv", index=False)
    line = ["report", "trial.csv", "a.docx", "--se", "cr2", "--outcome", "Low", f"low {TERMS}", "--family=binomial"]
    line += ["--outcome", "Gaps", f"gaps {TERMS}", "--impute", "2", "--se", "model", "--baseline", "age,sex"]
    result = CliRunner().invoke(main, [*line, "--format", "csv", "--seed", "1"], catch_exceptions=False)
    heading, low, gaps = (dict(enumerate(row.split(","))) for row in result.stdout.splitlines())
    at = {name: place for place, name in heading.items()}
    assert float(low[at["df"]]) == pytest.approx(fits["Low"].with_inference(se="cr2").effect().df[0])
    assert float(gaps[at["fmi"]]) > 0 and int(gaps[at["n_control"]]) == (DATA.treatment == 0).sum()
    cells = {cell.text for table in docx.Document("a.docx").tables for cell in table.column_cells(0)}
    assert {"age, mean (SD)", "Low", "Gaps"} <= cells


def other(data):
    return sw.fit(f"y {TERMS}", data, engine="native")


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda rows: rows.assign(cluster=13 - rows.cluster), "cluster 1 has 'treatment' in one"),
        (lambda rows: rows.assign(cluster=rows.cluster + 1), "only the first has cluster 1"),
        (lambda rows: rows.assign(period=rows.period + 5), "no period in common"),
        (lambda rows: rows[["cluster", "period", "treatment"]].assign(y=rows.y + 0.01, age=-rows.age), "of 'age'"),
    ],
)
def test_different_trials_are_refused(fits, change, reason, tmp_path):
    with pytest.raises(sw.StepwedgeError, match=f"'one' and 'two' are from different trials: .*{reason}"):
        sw.report({"one": fits["Pressure <b>"], "two": other(change(DATA))}, "a.tex")
    assert not list(tmp_path.iterdir())


def test_one_trial_may_come_in_several_tables(fits):
    means = DATA.groupby(["cluster", "period", "treatment"], as_index=False)[["y", "age"]].mean()
    tables = {
        "some": DATA.query("cluster > 2 and sex == 'male'"),
        "means": means,
        "centred": DATA.eval("age = age - 60"),
    }
    assert len(sw.table({"all": fits["Pressure <b>"]} | {name: other(each) for name, each in tables.items()})) == 4


@pytest.mark.parametrize("seed", range(3))
def test_outcomes_of_one_trial_may_each_lack_rows_and_clusters(seed):
    rng = np.random.default_rng(seed)
    rows = DATA[["cluster", "period", "treatment", "y"]].assign(age=DATA.age + rng.random(len(DATA)))
    kept = [(rng.random(len(rows)) > 0.3) & (rows.cluster != lost) for lost in (1, 5)]
    fits = {"one": other(rows[kept[0]]), "two": other(rows[kept[1]].astype({"age": "float32"}).eval("y = y + 0.01"))}
    assert sw.table(fits).n_control.tolist() == [(each & (rows.treatment == 0)).sum() for each in kept]


def test_a_doubt_that_fits_are_of_one_trial_is_a_warning():
    rows = DATA[["cluster", "period", "treatment", "y", "age"]].assign(row=DATA.index)
    with pytest.warns(sw.StepwedgeWarning, match="other values of 'y', 'age'. Are they one trial"):
        sw.table({"one": other(rows), "two": other(rows.assign(y=-rows.y, age=-rows.age))})


def test_tables_with_nothing_in_common_need_the_same_clusters_or_periods(fits):
    def table(rows):
        return sw.table({"one": fits["Gaps"], "two": sw.fit(f"z {TERMS}", rows, engine="native")})

    rows = DATA[["cluster", "period", "treatment"]].assign(z=DATA.y.where(DATA.cluster > 1))
    with pytest.warns(sw.StepwedgeWarning, match="12 and 11 clusters, and no variable in common"):
        table(rows.dropna())
    with pytest.raises(sw.StepwedgeError, match="different trials: they have 12 and 11 clusters, other periods"):
        table(rows.dropna().query("period < 5"))
    with pytest.warns(sw.StepwedgeWarning, match="Every row of cluster 1"):
        assert len(table(rows.query("period < 5"))) == 2


def test_a_count_of_0_or_1_is_a_risk_only_without_a_time_at_risk():
    plan = {"family": "poisson", "method": "gee", "model": "independence", "engine": "native"}
    risk, rate = (sw.fit(f"low {TERMS}{offset}", DATA, **plan) for offset in ("", " + offset(log(age))"))
    table, low = sw.table({"risk": risk, "rate": rate}, formatted=True), DATA.low[DATA.treatment == 0]
    assert table.Control[0] == f"{low.sum()}/{len(low)} ({low.mean():.1%})"
    assert ["risk difference" in each for each in table.iloc[:, 3]] == [True, False]
    assert "risk difference" not in rate.report("a.html").read_text(encoding="utf-8")


def test_a_p_value_that_is_not_the_usual_one_has_its_hypothesis(fits):
    def cell(**options):
        return sw.table({"y": fits["Pressure <b>"]}, formatted=True, **options).p[0]

    assert cell() == cell(marginal="difference") == "<0.001"
    assert cell(null=2) == "<0.001 (against mean difference = 2)"
    assert cell(null=2, alternative="less") == "<0.001 (one-sided, for mean difference < 2)"


@pytest.mark.parametrize(("share", "text"), [(0, "0.0%"), (0.35, "35.0%"), (0.00004, "0.0040%"), (0.9996, "99.960%")])
def test_a_share_is_not_rounded_to_none_or_all(share, text):
    assert outcome_table._percent(share) == text


def test_one_exponentiate_is_for_the_outcomes_that_have_a_ratio(fits):
    table = sw.table({name: fits[name] for name in ("Pressure <b>", "Gaps")}, exponentiate=True)
    assert table.measure.tolist() == ["mean difference", "ratio of geometric means"]


def test_a_formatted_table_has_no_notes_and_so_warns_of_them(fits, monkeypatch):
    monkeypatch.setattr(type(fits["Gaps"]._analysis), "converged", False)
    with pytest.warns(sw.StepwedgeWarning, match="For 'Gaps': .*"):
        assert "unreliable" in sw.table({"Gaps": fits["Gaps"]}, formatted=True).Outcome[0]


def test_columns_may_be_given_by_a_generator(fits):
    page = sw.report({"y": fits["Pressure <b>"]}, "a.html", iter(["age"]), by=iter(["sex"])).read_text(encoding="utf-8")
    assert "baseline=['age'], by=['sex']" in html.unescape(page)


def test_a_posteriors_subgroups_differ_at_the_reports_level():
    fit = sw.fit("y ~ treatment * sex + C(period)", DATA[::8], method="bayes", seed=1)
    low, high = fit.contrast("treatment:sex[T.male]", level=0.5)[["conf_low", "conf_high"]].iloc[0]
    heading, row = effects.Effects(fit._analysis, 0.5, Estimand(fit._analysis))._differences("sex").rows
    assert heading[2] == "50% interval"
    assert list(map(float, row[2].split(" to "))) == pytest.approx([low, high], rel=0.01)
    assert "(probability that mean difference > 0)" in sw.table({"y": fit}, formatted=True).Probability[0]


def test_subgroups_are_compared_on_the_models_scale_where_each_category_has_an_effect():
    fit = sw.fit("grade ~ treatment * sex + C(period)", DATA, family="ordinal", method="gee")
    page = fit.report("a.html", by="sex", marginal="difference").read_text(encoding="utf-8")
    p = fit.test("same_effect", by="sex").p_value[0]
    assert re.search(f"Test that the marginal common odds ratio is the same .* p = {p:.3f}", page)
    assert "by sex could not be computed" not in page


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "age"}, "For 'Pressure <b>': by='age' is not a covariate"),
        ({"by": {"Low": "sex"}}, "For 'Low': by='sex' is not a covariate"),
        ({"baseline": ["agee"]}, "agee"),
        ({"at": 30}, "For 'Pressure <b>': at="),
        ({"null": {"Lw": 1}}, "Did you mean 'Low'"),
        ({"colour": "red"}, "takes no colour="),
    ],
)
def test_bad_arguments_leave_no_file(fits, options, message, tmp_path):
    with pytest.raises(sw.StepwedgeError, match=message):
        sw.report({name: fits[name] for name in ("Pressure <b>", "Low")}, "a.docx", **options)
    assert not list(tmp_path.iterdir())
