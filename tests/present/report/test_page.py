import base64
import html
import os
import re
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import pytest
from matplotlib import pyplot

import stepwedge as sw
from stepwedge.present.report import sections
from stepwedge.present.text import number
from tests.data import random_trial

MARKUP = "<script>document.title='run'</script>"
DATA = random_trial(1, clusters=6)


@pytest.fixture(scope="module")
def fit():
    data = DATA.assign(cluster=MARKUP + DATA.cluster.astype(str)).rename(columns={"event": "<b>well"})
    return sw.fit("`<b>well` ~ time_on_treatment(treatment) + C(period)", data, family="binomial")


@pytest.fixture(scope="module")
def report(fit, tmp_path_factory):
    before = pyplot.get_fignums(), dict(dict.items(matplotlib.rcParams))
    path = fit.report(tmp_path_factory.mktemp("report") / "trial.html", level=0.9, reps=19)
    assert (pyplot.get_fignums(), dict(dict.items(matplotlib.rcParams))) == before
    return path


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr("stepwedge.present.report.elements._with_image", lambda element, form: [])


def rows_of(path):
    rows = re.findall("<tr>(.*?)</tr>", path.read_text(encoding="utf-8"))
    return [[html.unescape(cell) for cell in re.findall("<t[dh][^>]*>(.*?)</t", row)] for row in rows]


def test_it_has_absolute_and_relative_effects(fit, report):
    rows = rows_of(report)
    for title, options in {
        "Conditional odds ratio": {"exponentiate": True},
        "Marginal risk difference": {"marginal": "difference"},
        "Marginal risk ratio": {"marginal": "ratio"},
    }.items():
        at, effect = [row[0] for row in rows].index(title), fit.effect(level=0.9, **options).iloc[0]
        assert rows[at][2] == "90% interval"
        assert rows[at + 1][1:3] == [
            number(effect.estimate),
            f"{number(effect.conf_low)} to {number(effect.conf_high)}",
        ]


def test_it_counts_events_by_condition(report):
    treated = DATA[DATA.treatment == 1].event
    expected = ["All periods", "intervention", "6", str(len(treated)), str(treated.sum()), number(treated.mean())]
    assert expected in rows_of(report)


def test_it_gives_means_with_their_spread_and_rates_with_their_time(tmp_path, no_plots):
    path = sw.fit("y ~ treatment + C(period)", DATA.assign(y=DATA.y + 1e8)).report(tmp_path / "a.html", reps=9)
    control = next(row for row in rows_of(path) if row[:2] == ["All periods", "control"])
    assert control[-1] == number(DATA.y[DATA.treatment == 0].std())
    wards = sw.datasets.load("falls")
    fit = sw.fit("falls ~ treatment + period + offset(log(bed_days))", wards, family="poisson")
    falls, days = wards[wards.treatment == 0][["falls", "bed_days"]].sum()
    expected = [f"{falls:,}", f"{days:,}", number(falls / days)]
    assert expected in [row[-3:] for row in rows_of(fit.report(path, reps=9))]


def test_it_is_self_contained_and_escaped(report):
    page = report.read_text(encoding="utf-8")
    assert "could not be computed" not in page
    assert "<script" not in page and "<b>" not in page
    assert all(link.startswith(("#", "data:")) for link in re.findall('(?:src|href)="([^"]*)', page))
    images = [ElementTree.fromstring(base64.b64decode(each)) for each in re.findall('base64,([^"]*)', page)]
    assert len(images) == 9
    assert "<script>" in "".join(images[1].itertext())


def test_its_call_reproduces_it(fit, report, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    call = html.unescape(re.search("<pre>(.*?)</pre>", report.read_text(encoding="utf-8"), re.DOTALL)[1])
    exec(call, {"data": fit._call.data})
    assert Path("trial.html").read_bytes() == report.read_bytes()


def test_a_browser_shows_every_figure_and_runs_no_label(report, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or pytest.skip("chromium is not installed")
    probe = """<iframe src="trial.html" width="900" onload="
        const page = this.contentDocument, drawn = [...page.images].filter(image => image.naturalWidth > 300);
        const wide = page.documentElement.scrollWidth > page.documentElement.clientWidth;
        document.title = [page.title, drawn.length, page.scripts.length, wide].join('|')"></iframe>"""
    (frame := report.with_name("frame.html")).write_text(probe)
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", "--allow-file-access-from-files"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *flags, f"--user-data-dir={tmp_path}", "--dump-dom", frame.as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert "<title>Stepped-wedge trial: <b>well|9|0|false</title>" in html.unescape(shown)


def test_a_part_that_fails_says_why_and_the_rest_stands(tmp_path, monkeypatch, no_plots):
    monkeypatch.setattr("stepwedge.inference.estimates.icc_table", lambda *_: 1 / 0)
    page = sw.fit("y ~ C(period)", DATA).report(tmp_path / "trial.html").read_text(encoding="utf-8")
    assert "The effect could not be computed. The formula has no term in" in page
    assert "The ICCs could not be computed." in page and "ZeroDivisionError" not in page
    assert "Variance component" in page and "We analysed y" in page


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("trial.pdf", {}, "must end in .html"),
        ("none/trial.html", {}, "no folder"),
        ("trial.html", {"level": 95}, "level="),
        ("trial.html", {"strata": "region"}, "region"),
    ],
)
def test_bad_arguments_are_refused(fit, tmp_path, name, options, message):
    with pytest.raises(sw.StepwedgeError, match=message):
        fit.report(tmp_path / name, **options)


def test_a_period_with_no_controls_is_not_said_to_be_under_control():
    fit = sw.fit("y ~ calendar_time(treatment) + C(period)", DATA, engine="native")
    assert "includes the intervention's effect" in sections.Sections(fit._analysis, 0.95, None, None)._time_caption


def test_a_stand_in_for_the_period_is_not_said_to_leave_time_out(tmp_path, no_plots):
    fit = sw.fit("y ~ treatment + C(month)", DATA.assign(month="m" + DATA.period.astype(str)), engine="native")
    page = fit.report(tmp_path / "a.html", reps=9).read_text(encoding="utf-8")
    assert "Time is adjusted for through C(month)" in page and "could not be computed" not in page
