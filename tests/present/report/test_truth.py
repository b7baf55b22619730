"""The paragraphs and the report, against the record of generated analyses."""

import html
import json
import re
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

import stepwedge as sw
from stepwedge.cli import main
from stepwedge.present import wording
from stepwedge.present.report import sections
from stepwedge.present.report.methods import methods_paragraph
from stepwedge.present.text import number
from tests.data import random_trial

pytestmark = pytest.mark.filterwarnings("ignore::stepwedge.StepwedgeWarning")
PLAIN, VARYING = "y ~ treatment + C(period)", "y ~ time_on_treatment(treatment) + C(period)"
TERMS = ("exp(age)", "ward", "treatment:age", "treatment:period", "ward:age")


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr("stepwedge.present.report.part.Part._plot", lambda *_: [])
    for part in ("_sensitivity", "_checks", "_correlations"):
        monkeypatch.setattr(sections.Sections, part, lambda *_: [])


def rows_of(page):
    return [re.findall("<t[dh][^>]*>(.*?)</t", row) for row in re.findall("<tr>(.*?)</tr>", page)]


@pytest.mark.parametrize("seed", range(8))
def test_the_paragraph_follows_the_record(seed):
    rng, data = np.random.default_rng(seed), random_trial(seed, spread=0.5 * (seed % 2))
    terms, is_lost, is_cohort = [term for term in TERMS if rng.random() < 0.4], seed % 3 == 0, seed % 4 < 2
    data = data.assign(y=data.y.mask(is_lost & (data.cluster == 2)))
    options = {"individual": "person", "model": "block_exchangeable"} if is_cohort else {}
    fit = sw.fit(" + ".join([PLAIN, *terms]), data, **options)
    text, variances = fit.paragraph(), fit.variance_components()
    included = "".join(re.findall(r"also included (.*?)\. ", text)).replace("the interaction ", "")
    listed = {frozenset(term.split(":")) for term in re.split(", | and ", included) if term}
    assert listed == {frozenset(term.split(":")) for term in terms}
    is_constant = not any("treatment" in term for term in terms)
    assert ("constant" in text) == ("constant" in fit._analysis.model.effects[0].describe()) == is_constant
    assert ("1 further cluster (2)" in text) == is_lost
    assert (f"of {data.dropna().groupby(['cluster', 'person']).ngroups} people" in text) == is_cohort
    assert re.findall(r"The (\S+) variance was estimated at zero", text) == list(
        variances.term[variances.estimate == 0].str.replace("_", "-")
    )


# The outcome, its family, and the effect's measure by a mixed model and by GEE.
OUTCOMES = [
    ("y", "gaussian", "mean difference", "mean difference"),
    ("answer", "binomial", "conditional odds ratio", "marginal odds ratio"),
    ("count", "poisson", "conditional rate ratio", "marginal rate ratio"),
    ("exp(y)", "gamma", "conditional ratio of means", "marginal ratio of means"),
]
TIMES = {
    "C(period)": "with a fixed effect for each period",
    "period": "as a linear trend",
    "log(period)": "through log(period)",
    "C(month)": "through C(month)",
    "1": None,
}
ERRORS = {"model": "model-based", "md": "Mancl-DeRouen", "kc": "Kauermann-Carroll"}


@pytest.mark.parametrize("seed", range(24))
def test_the_paragraph_follows_the_call_and_the_data(seed):
    rng, data = np.random.default_rng(seed), random_trial(seed, clusters=6 + seed % 5)
    (outcome, family, *measures), is_gee = OUTCOMES[seed % 4], seed % 8 > 3
    time, se, level = list(TIMES)[seed % 5], str(rng.choice(list(ERRORS))), rng.choice([0.9, 0.95])
    data = data.assign(answer=data.event.map({0: "no", 1: "yes"}), month=data.period.map(dict(enumerate("-dcba"))))
    data = data.assign(age=data.age.mask(rng.random(len(data)) < 0.1 * (seed % 3)))
    options = {"family": family, "method": "gee" if is_gee else "mixed", "se": se, "df": "clusters"}
    text = sw.fit(f"{outcome} ~ treatment + {time} + age", data, **options).paragraph(level=level)
    kept = data.dropna()
    assert f"in {len(kept)} observations from {kept.cluster.nunique()} clusters over 4 periods" in text
    assert sum(map(int, re.findall(r"We excluded (\d+) row", text))) == len(data) - len(kept)
    assert ("The event was answer = yes." in text) == (family == "binomial")
    assert ("estimating equations" in text, "mixed model" in text) == (is_gee, not is_gee)
    assert f"Calendar time was {f'adjusted for {TIMES[time]}.' if TIMES[time] else 'not adjusted for'}" in text
    assert "The model also included age." in text
    assert f"We report the {measures[is_gee]} with a {100 * level:g}% confidence interval" in text
    assert f"{ERRORS[se]} standard errors with {kept.cluster.nunique() - 2} degrees of freedom" in text
    assert ("random effects" in text) == (not is_gee and family != "gaussian")
    assert "Marginal effects were" not in text
    assert "ensitivity" not in text


def test_groups_are_counted_and_no_effect_is_claimed_where_there_is_none():
    data = random_trial(1).eval("b = period > 2 and cluster > 4")
    text = sw.fit(f"{PLAIN} + (1|cluster) + (1|cluster:person)", data).paragraph()
    assert f"{data.groupby(['cluster', 'person']).ngroups} levels of cluster:person" in text
    assert "We report" not in sw.fit(f"{PLAIN} + treatment:b", data, treatment=["treatment", "b"]).paragraph()


def test_strata_that_stand_in_for_the_period_adjust_for_time():
    data = random_trial(1).eval("month = 13 - period")
    for column in ("month", "ward"):
        fit = sw.fit(f"Surv(exp(y), event) ~ treatment + strata({column})", data, family="cox", method="gee")
        assert ("not adjusted for" in fit.paragraph()) == (column == "ward")


def test_a_second_solution_is_stated():
    analysis = sw.fit(PLAIN, random_trial(1), method="gee")._analysis
    solution = replace(analysis.solution, record=replace(analysis.solution.record, second_root=-0.1))
    other = replace(analysis, estimates=replace(analysis.estimates, solution=solution))
    assert ["second solution" in methods_paragraph(each, 0.95) for each in (analysis, other)] == [False, True]


def test_batches_are_not_a_covariate():
    data = random_trial(1, clusters=12).eval("batch = cluster > 6")
    text = sw.fit("y ~ treatment + C(batch) * C(period) + age", data).paragraph()
    assert "each period in each level of batch. The model also included age." in text


def test_it_says_where_and_of_what_the_iccs_are():
    data = random_trial(1).eval("age = age + 40")
    sloped = " ".join(wording.notes(sw.fit(f"{PLAIN} + (age|cluster)", data)._analysis))
    assert f"at the mean over the rows (age = {data.age.mean():.1f})" in sloped
    means = data.groupby(["cluster", "period", "treatment"], as_index=False).agg(y=("y", "mean"), n=("y", "size"))
    for size, units in ((None, "rows"), ("n", "people")):
        table = next(sections.Sections(sw.fit(PLAIN, means, size=size)._analysis, 0.95, None, None)._correlations())
        assert table.rows[1][0].startswith(f"Two {units} in the same")


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ({"exposure": 2}, "the effect at exposure time 2"),
        ({"exposure": (1, 2), "marginal": "difference"}, "report the marginal difference"),
        ({"null": 0.5, "exponentiate": True, "alternative": "greater"}, "one-sided p-value for the alternative that"),
        ({"null": -0.5}, "report the log conditional odds ratio"),
    ],
)
def test_the_report_leads_with_the_effect_that_was_asked_for(tmp_path, quick, asked, words):
    fit = sw.fit(VARYING.replace("y ~", "event ~"), random_trial(1), family="binomial")
    page = fit.report(tmp_path / "a.html", **asked).read_text()
    expected = fit.effect(**{"exponentiate": not asked.keys() & {"marginal", "null"}} | asked).iloc[0]
    assert float(rows_of(page)[1][1]) == pytest.approx(expected.estimate, rel=0.01)
    assert float(rows_of(page)[1][-1]) == pytest.approx(expected.p_value, abs=0.006)
    risks = fit.effect(asked.get("exposure"), "ratio").estimate[0]
    assert float(rows_of(page.split("Marginal risk ratio")[1])[0][1]) == pytest.approx(risks, rel=0.01)
    assert words in page
    assert words in fit.paragraph(**asked)


def test_an_effect_that_cannot_be_had_is_refused(tmp_path):
    fit = sw.fit(VARYING, random_trial(1))
    for asked, words in (({"exposure": 9}, "exposure time 9"), ({"at": 3}, "at="), ({"exposed": 1}, "exposed=")):
        with pytest.raises(sw.StepwedgeError, match=words):
            fit.report(tmp_path / "a.html", **asked)
    assert not list(tmp_path.iterdir())


def test_the_command_line_passes_on_its_rows_and_its_effect(tmp_path, quick):
    (data := random_trial(1)).to_csv(file := tmp_path / "a.csv", index=False)
    line = ["fit", str(file), VARYING, "--where", "ward=0", "--exposure", "2", "--paragraph", "--format", "json"]
    printed = json.loads(CliRunner().invoke(main, [*line, "--report", str(tmp_path / "a.html")]).stdout)
    page, fit = html.unescape((tmp_path / "a.html").read_text()), sw.fit(VARYING, data[data.ward == 0])
    assert printed["paragraph"] == f"We used only the rows in which ward is 0. {fit.paragraph(exposure=2)}"
    assert printed["paragraph"] in page
    assert float(rows_of(page)[1][1]) == pytest.approx(float(number(fit.effect(2).estimate[0])), rel=0.01)


@pytest.mark.parametrize("seed", range(6))
def test_the_protocol_follows_the_plan(seed):
    before, after = np.random.default_rng(seed).integers(1, 4, 2).tolist()
    design, inputs = (
        sw.Design.staircase([2 + 2 * seed] * 3, before, after),
        {"effect": 0.3, "n": 5, "sd": 1, "icc": 0.1},
    )
    text, with_t = sw.power(design, **inputs).paragraph(), sw.power(design, **inputs, df="clusters")
    assert re.search(f"for {before} periods? before its switch and {after} after", text)
    assert (f"the power is then {with_t.tidy().power[0]:.1%}" in text) == (design.n_clusters < 30)
    assert "so few" not in with_t.paragraph()
