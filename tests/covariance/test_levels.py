"""Which grouping is the cluster, what lies above or across it, and what is said of that."""

import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import stepwedge as sw
from tests.data import load

USUAL = "y ~ treatment + C(period) + "
WARDS = load("hospitals").rename(columns={"cluster": "ward"})


def said(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = sw.fit(*arguments, **options)
    return fit, " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize(
    "terms", ["(1|hospital/ward)", "(1|hospital) + (1|ward)", "(1|clinician) + (1|ward)", "(1|hospital:ward)"]
)
def test_the_cluster_is_the_outermost_grouping_with_one_sequence(terms):
    fit, warning = said(USUAL + terms, WARDS)
    assert fit.glance().n_clusters[0] == 18
    assert "cluster='ward'" in warning
    assert ("cluster='clinician'" if "clinician" in terms else "cluster='hospital'") in warning
    assert not said(USUAL + terms, WARDS, cluster="ward")[1]


def test_randomised_hospitals_stay_the_clusters_despite_a_miscoded_row():
    data = WARDS.assign(treatment=1 * (WARDS.period > 1 + WARDS.hospital % 3))
    assert "cluster='hospital'" in said(USUAL + "(1|hospital/ward)", data, cluster="ward")[1]
    data.loc[0, "treatment"] = 1
    assert sw.fit(USUAL + "(1|hospital/ward)", data).glance().n_clusters[0] == 6


def test_a_switch_inside_a_period_does_not_make_people_the_clusters():
    data = load("cohort").rename(columns={"cluster": "site"})
    start = data.period.where(data.treatment == 1).groupby(data.site).transform("min")
    data.loc[(data.period == start) & (data.person % 2 == 0), "treatment"] = 0
    assert sw.fit(USUAL + "(1|site/person)", data).glance().n_clusters[0] == data.site.nunique()


@pytest.mark.parametrize("options", [{}, {"cluster": "ward"}])
def test_wards_numbered_afresh_in_each_hospital(options):
    formula = "y ~ time_on_treatment(treatment) + C(period) + (1|hospital/ward)"
    afresh = WARDS.assign(ward=WARDS.groupby("hospital").ward.rank(method="dense"))
    fit, expected = sw.fit(formula, afresh, **options), sw.fit(formula, WARDS)
    pd.testing.assert_frame_equal(fit.effect(), expected.effect(), rtol=1e-5)
    assert fit.predict(afresh[::50]).tolist() == approx(expected.predict()[::50].tolist())


def test_iccs_include_the_levels_above_and_leave_out_clinicians():
    data = WARDS.assign(region=WARDS.hospital % 3)
    data["y"] += data.region
    fit = sw.fit(USUAL + "(1|region/hospital/ward) + (1|ward:period) + (1|clinician)", data, cluster="ward")
    v, iccs = fit.variance_components().set_index("term").estimate, fit.icc().set_index("term")
    shared = np.cumsum(v[["region", "region:hospital", "cluster", "cluster_period"]]) / v.sum()
    names = ["between_clusters[region]", "between_clusters[region:hospital]", "between_period", "within_period"]
    assert iccs.estimate[names].tolist() == approx(shared.tolist())
    assert ((iccs.conf_low <= iccs.estimate) & (iccs.estimate < iccs.conf_high)).all()


def test_labels_that_may_be_slips_are_warned_of():
    cohort = load("cohort")
    assert "(1|cluster:person)" in said(USUAL + "(1|cluster) + (1|person)", cohort.sample(frac=0.8, random_state=0))[1]
    moved = cohort.assign(id=100 * (cohort.cluster + ((cohort.person == 1) & (cohort.period > 2))) + cohort.person)
    assert not said(USUAL + "(1|cluster) + (1|id)", moved)[1]
    assert "(1|id)" in said(USUAL[:-3], moved, individual="id", model="basic_cohort")[1]
    typo = WARDS.assign(hospital=WARDS.hospital.mask(WARDS.index == 0, 2))
    assert "Cluster 1 has more than one hospital" in said(USUAL + "(1|hospital) + (1|ward)", typo, cluster="ward")[1]


def test_a_new_clinician_or_ward_has_no_effect_but_its_hospital_does():
    fit = sw.fit(USUAL + "(1|hospital/ward) + (1|clinician)", WARDS, cluster="ward")
    effects = fit.random_effects().set_index(["term", "group"]).estimate
    new = pd.DataFrame({"period": 1, "treatment": 0, "hospital": [2, 99], "ward": 99, "clinician": [99, 3]})
    expected = [effects["hospital"]["2"], effects["clinician"]["3"]]
    assert (fit.predict(new) - fit.params["Intercept"]).tolist() == approx(expected)


def test_decay_of_a_date_is_per_period():
    days = (pd.to_datetime(WARDS.date) - pd.Timestamp("2022-01-01")).dt.days
    by_date, by_day = (
        sw.fit(USUAL + f"ou({time}|ward)", WARDS.assign(day=days))._analysis.solution for time in ("date", "day")
    )
    kept = [each.model.random.covariance.components(each.theta)["decay"] for each in (by_date, by_day)]
    assert kept[0] == approx(kept[1] ** (365.25 / 12))


def test_anova_knows_what_is_nested():
    small, large, other = (
        sw.fit(USUAL + terms, WARDS, cluster="ward", reml=False)
        for terms in ("(1|hospital)", "(1|hospital) + ou(when|ward)", "(1|ward) + (1|clinician)")
    )
    assert sw.anova(small, large).statistic[0] == approx(2 * (large.llf - small.llf))
    with pytest.raises(sw.StepwedgeError, match="not nested"):
        sw.anova(small, other)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("(1|ward) + (1|clinician)", {"se": "jackknife"}, "1 block of clusters linked by clinician"),
        ("(1|hospital/ward)", {"method": "gee"}, "GEE has no working correlation"),
        ("(1|ward) + (1|treatment)", {}, "holds the conditions"),
        ("C(hospital) + (1|hospital/ward)", {}, "'hospital' cannot be estimated"),
        ("(1|ward) + (1|hospital) + (1|same)", {}, "Cannot identify 'hospital', 'same'"),
        ("ou(sex|ward)", {}, "one number or date"),
        ("ou(hospital|ward)", {}, "has one time"),
        ("ou(when|ward) + ou(when|hospital)", {}, "only one ou"),
        ("ou(when|ward)", {"se": "kr"}, "not offered with ou"),
    ],
)
def test_refusals(terms, options, message):
    with pytest.raises(sw.StepwedgeError, match=message):
        sw.fit(USUAL + terms, WARDS.assign(same=WARDS.hospital), cluster="ward", **options)


def test_too_many_linked_effects_are_refused():
    data = pd.concat([WARDS] * 8, ignore_index=True)
    with pytest.raises(sw.StepwedgeError, match="limits are 2,000"):
        sw.fit(USUAL + "(1|a) + (1|b)", data.assign(a=data.index % 2501, b=data.index % 2503), cluster="ward")


@pytest.mark.parametrize("terms", ["age + sex", "bs(age, df=4) + offset(baseline) + (1|hospital/ward) + sex"])
def test_a_row_with_a_missing_covariate_has_a_missing_prediction(terms):
    fit, new = sw.fit(USUAL + terms, WARDS, cluster="ward"), WARDS[:6].copy()
    for row, name in enumerate(["age", "sex", "period", "treatment"]):
        new[name] = new[name].mask(new.index == row)
    assert fit.predict(new).tolist() == approx([*[np.nan] * 4, *fit.predict()[4:6]], nan_ok=True)
    assert fit.predict(new[:1]).isna().all()
    assert fit.predict(new[2:3]).isna().all()


AFRESH = WARDS.assign(ward=WARDS.groupby("hospital").ward.rank(method="dense"))


@pytest.mark.parametrize("cluster", [None, "ward"])
@pytest.mark.parametrize("terms", ["(1|hospital:ward)", "(1|hospital) + (1|ward:hospital)"])
def test_any_spelling_of_wards_within_hospitals(terms, cluster):
    assert sw.fit(USUAL + terms, AFRESH, cluster=cluster).glance().n_clusters[0] == 18


def test_wards_are_found_where_only_their_periods_have_effects():
    assert sw.fit(USUAL + "(1|hospital) + (1|ward:period)", WARDS).glance().n_clusters[0] == 18


def test_a_term_that_would_join_wards_numbered_afresh():
    for term in ("(1|ward:period)", "ou(when|ward)"):
        with pytest.raises(sw.StepwedgeError, match="Write hospital:ward there"):
            sw.fit(f"{USUAL}(1|hospital/ward) + {term}", AFRESH)
    assert "write (1|hospital/ward)" in said(USUAL + "(1|hospital) + (1|ward)", AFRESH, cluster="ward")[1]
    varying = AFRESH.assign(y=AFRESH.y + np.sin(AFRESH.period * WARDS.ward))
    assert "(1|hospital:ward:period)" in sw.fit(USUAL + "(1|hospital/ward)", varying).checks().remedy[0]


def test_a_mistyped_or_missing_hospital_is_named():
    typo = WARDS.assign(hospital=WARDS.hospital.mask(WARDS.index == 0, 2))
    assert "only of ward 1, so check hospital" in said(USUAL + "(1|hospital/ward)", typo, cluster="ward")[1]
    blank = AFRESH.assign(hospital=AFRESH.hospital.mask(AFRESH.index == 0))
    assert "no value of 'hospital' in 1 row," in said(USUAL + "(1|hospital/ward)", blank, cluster="ward")[1]


def test_people_are_not_taken_for_the_cluster():
    data = WARDS.assign(person=WARDS.index % 3)
    assert sw.fit(USUAL + "(1|hospital/ward) + (1|person)", data, individual="person").glance().n_clusters[0] == 18


def test_a_known_ward_has_its_hospitals_effect():
    fit, rows = sw.fit(USUAL + "(1|hospital/ward)", WARDS, cluster="ward"), WARDS[::200]
    for new in (rows.drop(columns="hospital"), rows.assign(hospital=None)):
        assert fit.predict(new).tolist() == approx(fit.predict()[::200].tolist())


def test_the_interval_for_decay_does_not_depend_on_the_unit():
    ends = []
    for unit in (1, 86_400_000):
        table = sw.fit(USUAL + "ou(t|ward)", WARDS.assign(t=WARDS.period * unit)).icc().set_index("term")
        ends.append(table.loc["decay"].to_numpy() ** unit)
    assert ends[1] == approx(ends[0], abs=1e-3)
    assert ends[0][2] < 1
