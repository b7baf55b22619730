import io
import math

import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import stepwedge as sw
from stepwedge.cli.priors import read_priors

FIT = "fit blood_pressure.csv 'y ~ treatment + C(period)' --method bayes --reps 200 --seed 3"


@pytest.mark.parametrize(
    ("text", "mean", "variance"),
    [
        ("Normal(sd=2, mean=-1)", -1, 4),
        ("half-normal(2)", 2 * math.sqrt(2 / math.pi), 4 * (1 - 2 / math.pi)),
        ("t(4, 1, 3)", 1, 18),
        ("uniform(1, 4)", 2.5, 0.75),
        ("gamma(3, rate=2)", 1.5, 0.75),
        ("gamma(3, scale=2)", 6, 12),
        ("exponential(rate=4)", 0.25, 1 / 16),
        ("lognormal(1, 1)", math.exp(1.5), (math.e - 1) * math.exp(3)),
    ],
)
def test_arguments_mean_what_the_manual_says(text, mean, variance):
    assert read_priors([f"treatment[exposure=2]={text}"])["treatment[exposure=2]"].stats() == approx((mean, variance))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x=gamma(2, 1)", "rate="),
        ("x=normal(0, 1 + 1)", "plain numbers"),
        ("x=nomal(0, 1)", "Did you mean 'normal'"),
        ("x=normal(0, 0)", "sd must be above zero"),
        ("normal(0, 1)", "cannot be read"),
        ("x=uniform(2, 1)", "low end"),
    ],
)
def test_what_is_unclear_is_refused(text, words):
    with pytest.raises(sw.StepwedgeError, match=words):
        read_priors([text])


def test_the_command_gives_pythons_draws(run):
    result = run(f"{FIT} --prior 'sd(cluster)=half-normal(4)' --format csv --show draws")
    options = {"method": "bayes", "reps": 200, "seed": 3, "priors": {"sd(cluster)": stats.halfnorm(scale=4)}}
    fit = sw.fit("y ~ treatment + C(period)", sw.datasets.load("blood_pressure"), **options)
    assert pd.read_csv(io.StringIO(result.stdout)).treatment.to_numpy() == approx(fit.draws().treatment.to_numpy())
    assert "Prior: sd(cluster): half-normal(scale 4)" in result.stderr


def test_ways_out_are_in_the_commands_syntax(run):
    assert "such as half-normal(1)." in run(f"{FIT} --prior 'sd(cluster)=normal(0, 1)'", 1).stderr
    unasked = run("fit blood_pressure.csv 'y ~ treatment' --prior 'treatment=normal(0, 1)'", 1)
    assert "--prior needs --method bayes" in unasked.stderr
