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
    for part in ("_plot", "_sensitivity", "_checks", "_correlations", "_numbers", "_sequences"):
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
    assert re.findall(r"The (\w+) variance was estimated at zero", text) == list(
        variances.term[variances.estimate == 0]
    )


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
