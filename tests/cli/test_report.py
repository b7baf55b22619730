"""Real trials go from file to report with one command each."""

import html
import shlex
from pathlib import Path

import pytest

from tests.data import path_of

COMMANDS = {
    "anc_mozambique": "'cbind(worms, worms_eligible - worms) ~ kits + C(step)' --cluster clinic --period step "
    "--treatment kits --method gee --model nested_exchangeable",
    "dots99_uganda": "'treated_successfully ~ period + C(month)' --cluster facility --period month --treatment period "
    "--transition 'Buffer period' --family binomial",
    "haines_wards": "'los_greater_elos ~ no_we_exposure + C(block)' --cluster ward --period block "
    "--treatment no_we_exposure --where study1=1 --strata site",
    "heart_health_now": "'cbind(screened, patients - screened) ~ treated + C(quarter)' --cluster site_id "
    "--period quarter --treatment treated --start start --method gee --model nested_exchangeable --strata early",
    "hiv_testing": "'tested ~ intervention + C(time)' --cluster city --period time --treatment intervention "
    "--individual person --model basic_cohort --strata province",
}


@pytest.mark.parametrize("name", COMMANDS)
def test_from_file_to_report(run, name):
    line = f"fit {shlex.quote(str(path_of(name)))} {COMMANDS[name]} --reps 49 --report trial.html"
    summary = run(line).stdout
    page = html.unescape(Path("trial.html").read_text(encoding="utf-8"))
    assert "could not be computed" not in page
    assert f"<pre>stepwedge {line}</pre>" in page
    estimate = summary.partition("\nEffect (")[2].splitlines()[1].split()[1]
    assert f"<td>{estimate}</td>" in page.partition("<h2>Checks")[0]


def test_the_data_cannot_be_overwritten(run):
    before = Path("falls.csv").read_bytes()
    result = run("fit falls.csv 'falls ~ treatment + C(period)' --report falls.csv", status=1)
    assert "must end in .html" in result.stderr
    assert (result.stdout, Path("falls.csv").read_bytes()) == ("", before)
