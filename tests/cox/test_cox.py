"""Cox models against R's coxph, and against a dense calculation with a row for each event and person."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import linalg

import stepwedge as sw
from stepwedge.inference.icc.observed import kendall
from tests.data import load

DATA = load("hospitals").assign(weeks=lambda d: np.ceil(d.days / 7), entry=lambda d: np.floor(d.weeks * d.age / 300))
FEW = DATA[DATA.cluster % 3 == 0]
FORMULA = "Surv(entry, weeks, died) ~ treatment + age + strata(period)"
FROM_R = json.loads(Path(__file__).with_name("coxph.json").read_text())


@pytest.mark.parametrize("case", FROM_R, ids=range(len(FROM_R)))
def test_against_coxph(case):
    marginal = sw.fit(case["formula"], DATA, method="gee", se="robust", ties=case["ties"]).effect()
    plain = sw.fit(case["formula"], DATA, model="independence", ties=case["ties"])
    found = marginal.estimate[0], marginal.std_error[0], plain.effect().std_error[0], plain.llf
    assert found == pytest.approx([case[key] for key in ("estimate", "robust", "model", "log_lik")], abs=1e-6)


def dense(linear):
    """dN and dR, events × rows, under Efron's method, and the log partial likelihood."""
    entry, leaving, died, period = FEW[["entry", "weeks", "died", "period"]].to_numpy().T
    at = np.flatnonzero(died)[:, None]
    at_risk = (period == period[at]) & (entry < leaving[at]) & (leaving >= leaving[at])
    tied = at_risk & (leaving == leaving[at]) & (died == 1)
    d_n = tied / tied.sum(axis=1, keepdims=True)
    risks = (at_risk - d_n * (tied & (np.arange(len(died)) < at)).sum(axis=1, keepdims=True)) * np.exp(linear)
    return d_n, risks / risks.sum(axis=1, keepdims=True), died @ linear - np.log(risks.sum(axis=1)).sum()


def dense_frailty(variances):
    """The log-likelihood, and the effect with its model-based and CR2 errors."""
    groups = [FEW.cluster.to_numpy(), (FEW.cluster * 10 + FEW.period).to_numpy()]
    z = np.hstack([np.sqrt(each) * (group[:, None] == np.unique(group)) for each, group in zip(variances, groups)])
    x = np.column_stack([FEW.treatment, FEW.age - 60])
    both, penalty = np.hstack([x, z]), np.r_[0, 0, np.ones(z.shape[1])]
    w = np.zeros(len(penalty))
    for _ in range(8):
        d_n, d_r, log_lik = dense(both @ w)
        hessian = both.T * d_r.sum(axis=0) @ both - (d_r @ both).T @ (d_r @ both) + np.diag(penalty)
        w += np.linalg.solve(hessian, (d_n - d_r).sum(axis=0) @ both - penalty * w)
    scores, information, means = [], [], d_r @ x
    for own in (groups[0] == each for each in np.unique(groups[0])):
        event, row = np.nonzero(d_r * own)
        columns = np.hstack([x[row] - means[event], np.eye(5)[FEW.period.to_numpy()[row] - 1]])
        weighted, effects = columns * d_r[event, row][:, None], z[row][:, z[own].any(axis=0)]
        precision = np.eye(effects.shape[1]) + effects.T * d_r[event, row] @ effects
        scores.append((d_n - d_r)[event, row] @ columns)
        information.append(weighted.T @ (columns - effects @ np.linalg.solve(precision, effects.T @ weighted)))
    root = np.linalg.cholesky(np.linalg.inv(np.sum(information, axis=0)))
    shrunk = (linalg.sqrtm(np.eye(7) - root.T @ each @ root).real for each in information)
    cr2 = np.linalg.norm([np.linalg.solve(each, root[0]) @ root.T @ u for each, u in zip(shrunk, scores)])
    log_lik -= (penalty @ w**2 + np.linalg.slogdet(hessian[2:, 2:])[1]) / 2
    return log_lik, w[0], np.sqrt(np.linalg.inv(hessian)[0, 0]), cr2


def test_frailties_against_a_dense_calculation():
    fit = sw.fit(FORMULA, FEW, model="nested_exchangeable")
    variances = fit.variance_components().estimate.to_numpy()
    errors = [fit.with_inference(se=se).effect().std_error[0] for se in ("model", "cr2")]
    assert (fit.llf, fit.effect().estimate[0], *errors) == pytest.approx(dense_frailty(variances), abs=1e-6)
    assert all(dense_frailty(variances * [factor, 1])[0] < fit.llf for factor in (0.99, 1.01))


def test_marginal_cr2_against_a_dense_calculation():
    found = sw.fit(FORMULA, FEW, method="gee", se="cr2").effect().std_error[0]
    assert found == pytest.approx(dense_frailty([0, 0])[3], abs=1e-7)


@pytest.mark.parametrize("method", ["gee", "mixed"])
def test_the_jackknife_is_of_fits_without_each_cluster(method):
    each = [sw.fit(FORMULA, FEW[FEW.cluster != c], method=method).params["treatment"] for c in set(FEW.cluster)]
    fit = pickle.loads(pickle.dumps(sw.fit(FORMULA, FEW, method=method, se="jackknife")))
    assert fit.bse["treatment"] == pytest.approx(np.sqrt((len(each) - 1) * np.var(each)), rel=1e-3)


@pytest.mark.parametrize("method", ["gee", "mixed"])
def test_permutation_statistics_agree_on_a_strong_null(method):
    fit = sw.fit(FORMULA, DATA[DATA.cluster % 2 == 0], method=method)
    for statistic in ("wald", "estimate", "score") if method == "gee" else ("score",):
        assert fit.permutation_test(statistic=statistic, null=-3.0, reps=19, seed=1).tidy().p_value[0] == 0.05


def test_a_period_with_no_events_is_as_if_it_had_no_rows():
    data, formula = DATA.assign(died=DATA.died * (DATA.period > 1)), "Surv(days, died) ~ treatment + C(period)"
    with pytest.warns(sw.StepwedgeWarning, match="Period 1 has no events"):
        fit = sw.fit(formula, data, method="gee")
    other = sw.fit(formula, data[data.period > 1], method="gee")
    assert fit.effect().std_error[0] == pytest.approx(other.effect().std_error[0])
    assert fit.params.isna().sum() == 4


def test_kendalls_tau_against_simulated_times():
    rng = np.random.default_rng(0)
    frailties = rng.multivariate_normal([0, 0], [[1.0, 0.6], [0.6, 0.8]], (2, 100_000))
    one, other = rng.exponential(size=frailties.shape) / np.exp(frailties)
    assert kendall(*np.array([1.0, 0.8, 0.6])) == pytest.approx(np.sign(one - other).prod(axis=1).mean(), abs=0.01)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("Surv(days - 3, died) ~ treatment + strata(period)", {}, r"days - 3 is -\d in row \d+.*negative"),
        ("Surv(days, days, died) ~ treatment + strata(period)", {}, r"row \d+. That is not after the entry"),
        ("Surv(days, died + smoker) ~ treatment + strata(period)", {}, "is 2 in row"),
        ("Surv(days, died * (1 - treatment)) ~ treatment + strata(period)", {}, "no events under the intervention"),
        ("Surv(days, died) ~ strata(treatment, period)", {}, "leaves no hazard ratio"),
        ("Surv(days, died, type='left') ~ treatment", {}, "right-censored"),
        ("days ~ treatment + strata(period)", {}, r"factor\(\) in place of strata"),
        ("days ~ treatment + C(period)", {"ties": "efron"}, "ties= is for Cox models"),
        ("days ~ treatment + C(period)", {"family": "cox"}, "Surv"),
        (FORMULA, {"method": "gee", "model": "exchangeable"}, "only the independence"),
        (FORMULA, {"size": "weeks"}, "Leave size= out"),
    ],
)
def test_refusals(formula, options, words):
    with pytest.raises(sw.StepwedgeError, match=words):
        sw.fit(formula, DATA, **options)
