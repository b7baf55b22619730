import subprocess
import sys
from functools import cache

import numpy as np
import pytest

import stepwedge as sw
from tests.data import random_trial

maketables = pytest.importorskip("maketables")

DATA = random_trial(1, clusters=6).assign(
    cost=lambda d: np.exp(d.y / d.y.std()), grade=lambda d: d.y.rank(pct=True).mul(3).map(np.ceil).astype(int), n=5
)
TIME = " ~ treatment + C(period)"
CASES = {
    "gaussian": ("y", {}, "y", "mean difference", "model-based"),
    "totals": ("cbind(grade, n - grade)", {"family": "binomial"}, "grade", "log conditional odds ratio", "model-based"),
    "gee": ("grade", {"family": "poisson", "method": "gee"}, "grade", "log marginal rate ratio", "Kauermann-Carroll"),
    "gamma": ("cost", {"family": "gamma", "se": "md"}, "cost", "log conditional ratio of means", "Mancl-DeRouen"),
    "ordinal": ("grade", {"family": "ordinal"}, "grade", "log conditional common odds ratio", "model-based"),
    "cox": ("Surv(cost, event)", {"family": "cox"}, "event = 1", "log conditional hazard ratio", "model-based"),
    "bayes": ("y", {"method": "bayes", "reps": 400, "seed": 1}, "y", "mean difference", "posterior SD"),
    "pool": ("y", {}, "y", "mean difference", "model-based, by Rubin's rules"),
}


@cache
def fitted(case):
    outcome, options, *_ = CASES[case]
    if case == "pool":
        tables = sw.impute("y" + TIME, DATA.assign(y=DATA.y.where(DATA.index % 7 > 0)), m=2, seed=1)
        return sw.pool([sw.fit("y" + TIME, table) for table in tables])
    return sw.fit(outcome + TIME, DATA, **options)


def column(fit, **options):
    return maketables.ETable([fit], **options).df.droplevel(0).iloc[:, 0]


@pytest.mark.parametrize("case", CASES)
def test_a_column_says_what_was_fitted(case):
    found = column(fitted(case))
    assert (found.name[0], found["Scale"], found["S.E. type"]) == CASES[case][2:]
    assert (found["Observations"], found["Clusters"]) == (f"{len(DATA) * (5 if case == 'totals' else 1):,}", "6")
    assert ("Rows" in found, "Events" in found, "Imputations" in found) == tuple(
        case == each for each in ("totals", "cox", "pool")
    )


@pytest.mark.parametrize("case", CASES)
def test_the_numbers_are_the_fits(case):
    fit, tokens = fitted(case), ["b", "se", "p", "ci95l", "ci95u", "ci90l", "exp_b", "exp_ci95u"]
    cell = column(fit, coef_fmt=" ".join(f"{token}:.8f" for token in tokens))["treatment"]
    row = fit.effect().iloc[0]
    ratios = np.exp([row.estimate, row.conf_high]) if CASES[case][3].startswith("log") else [np.nan] * 2
    expected = [*row[["estimate", "std_error", "p_value", "conf_low", "conf_high"]], fit.effect(level=0.9).conf_low[0]]
    shown = [np.nan if word == "-" else float(word) for word in cell.split()]
    np.testing.assert_allclose(shown, [*expected, *ratios], atol=1e-7)


def test_a_posterior_has_no_stars():
    shifted = DATA.assign(y=DATA.y + 100)
    fits = [sw.fit("y" + TIME, shifted, **CASES[case][1]) for case in ("gaussian", "bayes")]
    assert ["*" in cell for cell in maketables.ETable(fits).df.loc["coef", "Intercept"]] == [True, False]


def test_statsmodels_extractor_has_the_outcomes_name():
    assert maketables.get_extractor(fitted("gamma")).depvar(fitted("gamma")) == "cost"


def test_what_is_escaped_is_as_the_manual_says():
    table = maketables.ETable([fitted("gaussian")], labels={"y": "<b>50%"})
    assert "&lt;b&gt;50%" in table.make(type="gt").as_raw_html()
    assert "{<b>50%}" in table.make(type="tex")


@pytest.mark.slow
def test_maketables_is_never_imported():
    code = "import sys, stepwedge as sw; sw.fit('y ~ treatment', sw.datasets.load('blood_pressure')).to_list()"
    subprocess.run([sys.executable, "-c", f"{code}; assert 'maketables' not in sys.modules"], check=True)
