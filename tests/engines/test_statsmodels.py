"""statsmodels gives the numbers where it can, and is credited only then."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pytest import approx
from statsmodels.genmod.cov_struct import Exchangeable
from statsmodels.genmod.generalized_estimating_equations import GEE
from statsmodels.regression.mixed_linear_model import MixedLM

import stepwedge as sw
from stepwedge.covariance.working import WORKING
from stepwedge.present import wording
from tests import dense
from tests.data import random_trial
from tests.reference.test_cases import HERE

DATA = random_trial(3, clusters=12, people=8, spread=0.8)
OUTCOMES = {"gaussian": "y", "binomial": "event", "poisson": "count", "negative_binomial": "count"}
MIXED = ["hussey_hughes", "nested_exchangeable", "random_intervention", "random_coefficient"]


@pytest.fixture
def returned(monkeypatch):
    """What each call of statsmodels' own fit() gave."""
    results = []
    for model in (MixedLM, GEE):
        monkeypatch.setattr(
            model, "fit", lambda *a, own=model.fit, **k: results.append(own(*a, **k)) or results[-1], raising=True
        )
    return results


@pytest.mark.parametrize("model", MIXED)
def test_mixedlm_is_called_off_the_boundary_and_agrees(model, returned):
    singular = 0
    for seed in range(12):
        data, before = random_trial(seed, spread=(0, 0.3, 0.8)[seed % 3]), len(returned)
        default, native = (
            sw.fit(f"y {dense.FORMULA}", data, model=model, reml=seed % 4 > 0, engine=each)
            for each in ("auto", "native")
        )
        on_edge = native.glance().singular[0]
        assert len(returned) - before == (not on_edge)
        assert default.glance().engine[0] == ("native" if on_edge else "statsmodels")
        assert ("MixedLM was not tried" in wording.engine(default._analysis)) == on_edge
        assert default.llf == approx(native.llf, abs=1e-6)
        assert default.bse.to_numpy() == approx(native.bse.to_numpy(), rel=1e-4)
        singular += on_edge
    assert 0 < singular < 12


@pytest.mark.parametrize("model", WORKING)
@pytest.mark.parametrize("family", OUTCOMES)
def test_gee_is_called_and_its_coefficients_are_reported(model, family, returned):
    options = {"method": "gee", "model": model, "family": family, "individual": "person"}
    fit, native = (sw.fit(f"{OUTCOMES[family]} {dense.FORMULA}", DATA, engine=e, **options) for e in ("auto", "native"))
    assert (len(returned), fit.glance().engine[0]) == (1, "statsmodels")
    assert fit.params.tolist() == approx(fit._analysis.model.basis @ returned[0].params, rel=1e-12)
    assert fit.params.tolist() == approx(native.params.tolist(), abs=1e-5)


@pytest.mark.parametrize(("model", "options"), [(MixedLM, {}), (GEE, {"method": "gee"})])
def test_a_failure_is_not_credited_to_statsmodels(model, options, monkeypatch):
    def fails(*_, **__):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(model, "fit", fails)
    fit, native = (sw.fit(f"y {dense.FORMULA}", DATA, engine=each, **options) for each in ("auto", "native"))
    assert fit.glance().engine[0] == "native"
    assert model.__name__ in fit.summary()
    assert fit.params.equals(native.params)
    with pytest.raises(sw.StepwedgeError, match="no results to give"):
        fit.to_statsmodels()


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("model", "terms"),
    [
        ("hussey_hughes", {}),
        ("random_intervention", {"re_formula": "1 + treatment"}),
        ("nested_exchangeable", {"re_formula": "1", "vc_formula": {"cell": "0 + C(period)"}}),
    ],
)
def test_the_results_object_is_what_a_user_of_mixedlm_gets(model, terms):
    ours = sw.fit(f"y {dense.FORMULA}", DATA, model=model).to_statsmodels()
    theirs = smf.mixedlm(f"y {dense.FORMULA}", DATA, groups="cluster", **terms).fit(method="powell")
    assert ours.llf == approx(theirs.llf, abs=1e-4)
    assert ours.fe_params["treatment"] == approx(theirs.fe_params["treatment"], abs=1e-3)
    assert ours.fittedvalues.sort_index().tolist() == approx(theirs.fittedvalues.tolist(), abs=1e-2)
    assert ours.nobs == len(DATA)
    assert "treatment" in str(ours.summary())


@pytest.mark.parametrize("model", ["hussey_hughes", "nested_exchangeable", "block_exchangeable"])
def test_the_results_object_of_gee(model):
    options = {"method": "gee", "family": "binomial", "se": "robust", "individual": "person"}
    fit = sw.fit(f"event {dense.FORMULA}", DATA, model=model, **options)
    results = fit.to_statsmodels()
    assert results.bse.tolist() == approx(fit.bse.tolist(), rel=1e-4)
    assert "treatment" in str(results.summary())


@pytest.mark.parametrize("options", [{"model": "exponential_decay"}, {"family": "poisson"}])
def test_a_model_that_statsmodels_lacks(options):
    fit = sw.fit(f"count {dense.FORMULA}", DATA, **options)
    assert fit.glance().engine[0] == "native"
    with pytest.raises(sw.StepwedgeError, match="statsmodels"):
        fit.to_statsmodels()


def test_thirty_six_periods():
    data = pd.read_csv(HERE / "files" / "monthly_36.csv")
    assert sw.fit("y ~ treatment + C(period)", data, model="nested_exchangeable").glance().engine[0] == "statsmodels"


def test_what_mixedlm_would_misstate():
    means = DATA.groupby(["cluster", "period", "treatment"], as_index=False).agg(y=("y", "mean"), n=("y", "size"))
    with pytest.raises(sw.StepwedgeError, match="no weights"):
        sw.fit("y ~ treatment + C(period)", means, size="n").to_statsmodels()
    with pytest.warns(sw.StepwedgeWarning, match="no offsets"):
        assert (
            sw.fit("y ~ treatment + C(period) + offset(age)", DATA).to_statsmodels().model.endog_names == "y - offset"
        )


def test_gee_keeps_the_clusters_labels_and_follows_a_new_correlation():
    data = DATA.assign(cluster="c" + DATA.cluster.astype(str))
    ours = sw.fit("y ~ treatment + C(period)", data, method="gee").to_statsmodels()
    theirs = smf.gee("y ~ treatment + C(period)", "cluster", data, cov_struct=Exchangeable()).fit()
    assert list(ours.model.group_labels) == list(theirs.model.group_labels)
    found, expected = (
        [fit.params["treatment"] for fit in each.params_sensitivity(0, 0.3, 3)] for each in (ours, theirs)
    )
    assert found == approx(expected, abs=1e-3)


def test_the_report_names_the_engine(tmp_path):
    page = sw.fit("y ~ treatment + C(period)", DATA).report(tmp_path / "a.html", reps=9).read_text(encoding="utf-8")
    assert "MixedLM, started at the native solution" in page


def test_mixedlm_takes_its_number_of_rows_from_n_totobs():
    """The collapsed rows rely on it, and statsmodels does not document it. Rows of zeros add only to that number."""
    y, x, groups = DATA.y.to_numpy(), dense.design(DATA), pd.factorize(DATA.cluster)[0]
    told, z = MixedLM(y, x, groups, np.ones(len(y))), np.r_[np.ones(len(y)), np.zeros(100)]
    told.n_totobs += 100
    padded = MixedLM(np.pad(y, (0, 100)), np.pad(x, [(0, 100), (0, 0)]), np.pad(groups, (0, 100)), z)
    found, expected = told.fit(), padded.fit()
    assert (found.llf, found.scale) == approx((expected.llf, expected.scale), rel=1e-5)
