import inspect
import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import stepwedge as sw
from stepwedge.cli import main

FORMULA = "y ~ treatment + C(period)"
FIT = f"fit blood_pressure.csv '{FORMULA}'"
BINOMIAL = "fit hand_hygiene.csv 'cbind(events, n - events) ~ treatment + C(period)'"


def table(result):
    return pd.read_csv(io.StringIO(result.stdout))


def test_every_argument_is_an_option():
    options = {each.name for each in main.commands["fit"].params}
    for function in (sw.fit, sw.read, sw.Fit.permutation_test, sw.Fit.effect):
        assert set(inspect.signature(function).parameters) - {"self", "data", "path"} <= options


def test_help_imports_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "stepwedge", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Examples:" in result.stdout
    assert "numpy" not in result.stderr


def test_version(run):
    assert sw.__version__ in run("--version").stdout


@pytest.mark.parametrize(
    ("options", "arguments"),
    [
        ("", {}),
        ("--no-reml --df 7 --inflate", {"reml": False, "df": 7, "inflate": True}),
        ("--method gee --maee --se md --df normal", {"method": "gee", "maee": True, "se": "md", "df": "normal"}),
        ("--variances cluster=9,residual=144", {"variances": {"cluster": 9, "residual": 144}}),
        ("--se bootstrap --reps 30 --seed 2", {"se": "bootstrap", "reps": 30, "seed": 2}),
        ("--control 1 --calendar 1,2,3,4,5", {"control": 1}),
    ],
)
def test_options_give_what_the_arguments_give(run, options, arguments):
    expected = sw.fit(FORMULA, sw.datasets.load("blood_pressure"), **arguments).tidy(level=0.9)
    found = table(run(f"{FIT} {options} --format csv --level 0.9"))
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)


def test_json_is_one_strict_object(run):
    found = json.loads(run(f"{FIT} --df normal --format json").stdout, parse_constant=pytest.fail)
    assert list(found) == ["tidy", "effect", "icc", "time_effects", "variance_components", "glance"]
    assert found["effect"][0]["df"] is None
    assert (found["glance"]["qic"], found["glance"]["nobs"], found["glance"]["converged"]) == (None, 1918, True)


def test_an_example_is_piped_into_a_fit(run):
    piped = run(f"fit - '{FORMULA}' --level 0.9", input=run("example blood_pressure").stdout).stdout
    assert piped == run(f"{FIT} --level 0.9").stdout
    assert "90% interval" in piped
    assert "--model nested_exchangeable" in piped


def test_examples_are_listed(run):
    assert all(name in run("example").stdout for name in sw.datasets.names())


def test_a_permutation_test_in_each_format(run):
    fit = sw.fit(FORMULA, sw.datasets.load("blood_pressure"))
    expected = fit.permutation_test(reps=99, seed=1, null=-4, statistic="score").tidy().p_value[0]
    line = f"{FIT} --permutation-test --reps 99 --seed 1 --null -4 --statistic score"
    assert f"{expected:.3f}" in run(line).stdout.partition("Permutation test")[2]
    assert table(run(f"{line} --format csv")).p_value[0] == expected
    assert json.loads(run(f"{line} --format json").stdout)["permutation_test"][0]["p_value"] == expected


def test_a_bare_table_still_comes_with_the_checks(run):
    result = run(f"{BINOMIAL} --show effect --exponentiate")
    assert result.stdout.split()[9] == "1.175"
    assert "Check: Clusters vary from period to period" in result.stderr


def test_the_summary_adds_the_effect_that_was_asked_for(run):
    assert "exposure time 2 to 3 (marginal ratio)" in run(f"{BINOMIAL} --marginal ratio --exposure 2,3").stdout


def test_each_intervention_has_its_own_control(run):
    line = "fit two_programmes.csv 'y ~ a + b + C(period)' --treatment a --treatment b --format csv --show effect"
    plain, turned = table(run(line)), table(run(f"{line} --control 0 --control 1"))
    assert turned.estimate.tolist() == pytest.approx((plain.estimate * [1, -1]).tolist(), rel=1e-5)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{FIT} --period month", "No column 'month'. Pass --period, one of: cluster, period"),
        (f"{FIT} --method gee --se kr", "--se kr is for Gaussian mixed models"),
        (f"{FIT} --method gee --no-reml", "--no-reml is for"),
        (f"{FIT} --conf-int", "--conf-int goes with --permutation-test."),
        (f"{FIT} --strata sex", "--strata goes with --permutation-test."),
        (f"{FIT} --reps 50", "--reps is for --se bootstrap"),
        (f"{FIT} --level 95", "--level 95.0 must be"),
        (f"{FIT} --sheet one", "--sheet does not apply"),
        (f"{FIT} --control 0 --control 1", "is control in every row"),
        (f"{FIT} --format csv --show icc --permutation-test", "CSV holds one table"),
        (f"fit none.csv '{FORMULA}'", "none.csv: There is no such file."),
        (f"fit - '{FORMULA}'", "Standard input: "),
    ],
)
def test_a_refusal_is_one_message(run, line, message):
    result = run(line, status=1)
    assert message in result.stderr
    assert (result.stdout, result.stderr.count("\n")) == ("", 1)


@pytest.mark.parametrize("option", ["--variances 9", "--skip-rows two", "--null none"])
def test_a_malformed_list_is_a_usage_error(run, option):
    assert "is not a list of" in run(f"{FIT} {option}", status=2).stderr


def test_warnings_go_to_standard_error_once(run):
    result = run("fit blood_pressure.csv 'y ~ treatment' --format json")
    assert json.loads(result.stdout)["time_effects"] == []
    assert result.stderr.startswith("Warning: ")
    assert result.stderr.count(result.stderr.splitlines()[0].removeprefix("Warning: ")) == 1


def test_influence_anova_and_allocations(run):
    fit, start = (
        sw.fit(formula := "y ~ treatment + C(period) + age", data := sw.datasets.load("blood_pressure")),
        "fit blood_pressure.csv",
    )

    def table(options):
        return pd.read_csv(io.StringIO(run(f"{start} '{formula}' {options} --format csv").stdout))

    assert table("--show influence").change.tolist() == approx(fit.influence().change.tolist())
    smaller = "y ~ treatment + C(period)"
    assert table(f"--anova '{smaller}'").statistic[0] == approx(sw.anova(sw.fit(smaller, data), fit).statistic[0])
    own = data[data.treatment == 1].groupby("cluster").period.min() - 1
    accepted = pd.DataFrame([np.roll(own, shift) for shift in range(12)], columns=own.index)
    accepted.to_csv("accepted.csv")
    found = table("--permutation-test --allocations accepted.csv")
    assert (found.p_value[0], found.n_permutations[0]) == (
        approx(fit.permutation_test(allocations=accepted).tidy().p_value[0]),
        12,
    )


def test_the_effect_that_was_asked_for_has_its_own_cr2(run):
    line = "fit blood_pressure.csv 'y ~ time_on_treatment(treatment) + C(period)' --exposure 1,2"
    assert run(line).stdout.split("with cr2")[2].split()[:7] == run(f"{line} --se cr2").stdout.split()[-7:]
