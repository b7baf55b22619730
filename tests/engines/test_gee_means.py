import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize

import stepwedge as sw
from stepwedge.present.report.methods import methods_paragraph
from tests import dense

DESIGN = sw.Design.stepped([3, 3, 3])
FORMULA = "y ~ treatment + C(period)"
OUTCOMES = {"gaussian": {"sd": 1, "icc": 0.3, "baseline": 5}, "poisson": {"cv": 0.5, "baseline": 3}}
MODELS = ("hussey_hughes", "nested_exchangeable", "exponential_decay")


def people(family="gaussian", seed=0, n=lambda rng: rng.integers(2, 30, (9, 4))):
    data = sw.simulate(DESIGN, effect=0.3, n=n, family=family, decay=0.8, seed=seed, **OUTCOMES[family])
    return data.assign(age=np.arange(len(data)) % 2)


def means(data, *by):
    return data.groupby(["cluster", "period", "treatment", *by], as_index=False).agg(y=("y", "mean"), n=("y", "size"))


def gee(data, model, formula=FORMULA, **options):
    return sw.fit(formula, data, method="gee", model=model, size="n" if "n" in data else None, **options)


@pytest.mark.parametrize(("seed", "family"), list(enumerate(OUTCOMES)))
def test_under_independence_every_sandwich_is_the_peoples_own(seed, family):
    data = people(family, seed)
    fits = [gee(each, "independence", f"{FORMULA} + age", family=family) for each in (data, means(data, "age"))]
    for se in ("robust", "kc", "md", "fg", "cr2", "jackknife"):
        expected, found = (fit.with_inference(se=se).tidy() for fit in fits)
        pd.testing.assert_frame_equal(found, expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("family", OUTCOMES)
def test_with_equal_sizes_a_nested_structure_is_the_peoples_own(family):
    """But for the N − p in the people's scale, which is a part in 360 here."""
    data = people(family, n=50)
    fits = [gee(each, "nested_exchangeable", family=family, engine="native") for each in (data, means(data))]
    for se in ("model", "kc", "mbn", "cr2"):
        expected, found = (fit.with_inference(se=se).effect() for fit in fits)
        pd.testing.assert_frame_equal(found, expected, rtol=2e-3)
    for statistic in ("wald", "score"):
        expected, found = (fit.permutation_test(statistic=statistic, reps=19, seed=1).tidy() for fit in fits)
        pd.testing.assert_frame_equal(found, expected, rtol=2e-3)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("family", "maee"), [("gaussian", True), ("poisson", False)])
def test_equals_a_dense_calculation(model, family, maee):
    """At the fit's covariances, the people's own equations hold, and the residuals give those covariances back."""
    data = people(family, 3).query("period != 2 or cluster != 8")
    table = means(data, "age")
    fit = gee(table, model, f"{FORMULA} + age", family=family, maee=maee, se="robust")
    alpha, scale = fit._analysis.solution.theta, fit._analysis.solution.scale

    def standardised(rows):
        linear = dense.design(rows) @ fit.params.to_numpy()
        mean, sd = (linear, 1 + 0 * linear) if family == "gaussian" else (np.exp(linear), np.exp(linear / 2))
        return dense.design(rows) * sd[:, None], (rows.y.to_numpy() - mean) / sd

    d, e = standardised(data)
    inverse = np.linalg.inv(dense.working(data.assign(person=0), model)(alpha))
    bread = np.linalg.inv(d.T @ inverse @ d)
    scores = pd.DataFrame(d * (inverse @ e)[:, None]).groupby(data.cluster.to_numpy()).sum().to_numpy()
    assert scores.sum(axis=0) @ bread == approx(0, abs=1e-6)
    assert fit.cov_params().to_numpy() == approx(bread @ scores.T @ scores @ bread, abs=1e-7)
    assert fit.with_inference(se="model").cov_params().to_numpy() == approx(scale * bread, abs=1e-7)

    (d, e), n, period = standardised(table), table.n.to_numpy(), table.period.to_numpy()
    same, lag = dense.same(table, "cluster"), np.abs(period[:, None] - period)
    shared = {
        "hussey_hughes": lambda at, lag: at[0] + 0 * lag,
        "nested_exchangeable": lambda at, lag: np.where(lag, at[1], at[0]),
        "exponential_decay": lambda at, lag: at[0] * at[1] ** lag,
    }[model]

    def fitted_to(products, lags):
        options = {"bounds": (-1, 1), "gtol": 1e-14, "ftol": 1e-14, "xtol": 1e-14}
        return optimize.least_squares(lambda at: shared(at, lags) - products / scale, alpha * 0.9, **options).x

    inverse = np.linalg.inv(shared(alpha, lag) * same + np.diag((1 - alpha[0]) / n))
    left = np.linalg.solve(np.eye(len(e)) - d @ bread @ d.T @ inverse * same, e) if maee else e
    r, s = np.nonzero(same & ~np.eye(len(e), dtype=bool))
    h, differences = (1 / n[r] + 1 / n[s]) / 2, (left[r] - left[s]) * (e[r] - e[s]) / 2
    own = differences.sum() / h.sum()
    if model != "hussey_hughes":
        decay = fitted_to(left[r] * e[s], lag[r, s])[1] if model == "exponential_decay" else 0.0
        variogram = sum(decay**step * (step < lag) for step in range(3))
        own = min(own, np.linalg.lstsq(np.c_[h, variogram[r, s]], differences)[0][0])
    targets, lags = np.r_[left[r] * e[s], (left * e - own / n)[r]], np.r_[lag[r, s], 0 * r]
    assert (*alpha, scale * (1 - alpha[0])) == approx((*fitted_to(targets, lags), own), abs=1e-5)


def test_cell_moments_pool_the_subgroups():
    data = people()
    pooled, whole = gee(means(data, "age"), MODELS[1], moments="cells"), gee(means(data), MODELS[1])
    assert pooled.params.to_numpy() == approx(whole.params.to_numpy())
    assert gee(means(data, "age"), MODELS[1]).params.to_numpy() != approx(whole.params.to_numpy())


def test_no_icc_or_scale_is_reported():
    fit = gee(means(people()), "nested_exchangeable")
    with pytest.warns(sw.StepwedgeWarning, match="no ICC"):
        assert fit.icc().empty
    assert np.isnan(fit.glance().dispersion[0])
    assert "gives no ICC" in " ".join(fit.summary().split())
    assert "intracluster" not in methods_paragraph(fit._analysis, 0.95)
    for call in (fit.correlation, fit.to_statsmodels, lambda: sw.power(DESIGN, effect=1, n=5, variances=fit)):
        with pytest.raises(sw.StepwedgeError, match="people's own rows"):
            call()


@pytest.mark.parametrize(
    ("rows", "model", "message"),
    [("period in (2, 3)", "exponential_decay", "three periods"), ("period == 2", "hussey_hughes", "two periods")],
)
def test_what_means_cannot_show_is_refused(rows, model, message):
    with pytest.raises(sw.StepwedgeError, match=message):
        gee(means(people()).query(rows), model, "y ~ treatment" + " + C(period)" * ("in" in rows))
