import numpy as np
import pytest
from pytest import approx

import stepwedge as sw
from tests.data import load, random_trial

DATA = random_trial(1, clusters=10, periods=6, people=8)


def fitted(terms, **options):
    return sw.fit(f"y ~ {terms} + C(period)", DATA, **options)


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("time_on_treatment(treatment, plateau=3)", ["[exposure=1]", "[exposure=2]", "[exposure>=3]"]),
        ("time_on_treatment(treatment, 'linear')", ["", "[slope]"]),
        ("time_on_treatment(treatment, 'proportional')", ["[slope]"]),
        ("time_on_treatment(treatment, 'spline', knots=3)", ["[spline=1]", "[spline=2]", "[spline=3]"]),
        ("delayed(treatment, [0.5])", [""]),
        ("calendar_time(treatment)", ["[period=2]", "[period=3]", "[period=4]", "[period=5]"]),
    ],
)
@pytest.mark.parametrize("options", [{"engine": "statsmodels"}, {"engine": "native"}, {"method": "gee"}])
def test_names_and_curves(terms, names, options):
    fit = fitted(terms, **options)
    assert [name.removeprefix("treatment") for name in fit.params.index if "treatment" in name] == names
    curve, full = fit.effect_curve(), "plateau" in terms or "delayed" in terms
    assert fit.effect().estimate[0] == approx(curve.estimate.iloc[-1] if full else curve.estimate.mean())


def test_interactions_are_averaged_over_the_rows():
    fit, centred = fitted("time_on_treatment(treatment) * age"), fitted("time_on_treatment(treatment) * center(age)")
    own = [f"treatment[exposure={time}]" for time in range(1, 6)]
    assert fit.effect_curve().estimate.tolist() == approx(centred.params[own].tolist(), abs=1e-7)
    assert fit.effect(exposure=2).std_error[0] == approx(centred.bse[own[1]], rel=1e-5)
    assert "averaged over the rows' age" in " ".join(str(fit).split())


def test_other_interventions_are_held_at_control():
    fit = sw.fit("y ~ a * b + C(period)", load("two_interventions"), treatment=["a", "b"])
    assert fit.effect().estimate.tolist() == approx(fit.params[["a", "b"]].tolist())
    assert fit.test("a:b = 0").p_value[0] == approx(fit.pvalues["a:b"])
    assert fit.test("no_effect").df_num[0] == 3


def test_time_effects_do_not_depend_on_the_coding():
    tables = [
        sw.fit(f"y ~ treatment + {time}", DATA).time_effects()
        for time in ("C(period)", "0 + C(period)", "poly(period, 5)")
    ]
    assert np.ptp([table[["estimate", "std_error"]] for table in tables], axis=0).max() < 1e-6
    line = sw.fit("y ~ treatment + period", DATA)
    assert line.time_effects().estimate.tolist() == approx(line.params["period"] * np.arange(1, 6))
    assert sw.fit("y ~ treatment", DATA).time_effects().empty


def test_named_hypotheses_suit_each_encoding():
    linear = fitted("time_on_treatment(treatment, 'linear')")
    assert linear.test("constant_effect").p_value[0] == approx(linear.pvalues["treatment[slope]"])
    spline = fitted("time_on_treatment(treatment, 'spline', knots=4)")
    assert [spline.test(name).df_num[0] for name in ("no_effect", "constant_effect", "linear_effect")] == [4, 3, 2]
    assert fitted("calendar_time(treatment)").test("constant_effect").df_num[0] == 3


def test_constraints_with_values():
    fit = fitted("time_on_treatment(treatment)")
    row = fit.effect(exposure=2).iloc[0]
    assert fit.test("2 * treatment[exposure=2] = 1").statistic[0] == approx(((row.estimate - 0.5) / row.std_error) ** 2)
    assert fit.test(["C(period)[T.2] = 0", "C(period)[T.3] = 0", "C(period)[T.2] = C(period)[T.3]"]).df_num[0] == 2


@pytest.mark.parametrize(
    ("terms", "call", "message"),
    [
        ("treatment", lambda fit: fit.test("constant_effect"), "time_on_treatment"),
        ("treatment", lambda fit: fit.test("no_efect"), "no_effect"),
        ("treatment", lambda fit: fit.test("treatment = 0, treatment = 1"), "contradict"),
        ("treatment", lambda fit: fit.effect(exposure=0), "exposure"),
        ("treatment", lambda fit: fit.effect(level=95), "between 0 and 1"),
        ("time_on_treatment(treatment)", lambda fit: fit.effect(exposure=(2, 9)), "exposure time 6"),
        ("calendar_time(treatment)", lambda fit: fit.effect(exposure=2), "by period"),
        ("age", lambda fit: fit.effect(), "no term in 'treatment'"),
    ],
)
def test_refusals(terms, call, message):
    with pytest.raises(sw.StepwedgeError, match=message):
        call(fitted(terms))


def test_extrapolation_warns():
    with pytest.warns(sw.StepwedgeWarning, match="extrapolation"):
        fitted("time_on_treatment(treatment, 'linear')").effect(exposure=9)


@pytest.mark.parametrize(
    ("terms", "call"),
    [
        ("treatment + I(period.rank())", lambda fit: fit.time_effects()),
        ("treatment + period + I(age.cumsum())", lambda fit: fit.predict(DATA[:3])),
        ("treatment + period + offset(age.rank())", lambda fit: fit.predict(DATA[:3])),
    ],
)
def test_code_that_remembers_nothing_is_not_applied_to_other_rows(terms, call):
    with pytest.raises(sw.StepwedgeError, match="whole column"):
        call(sw.fit(f"y ~ {terms}", DATA))


def test_such_code_is_sound_on_the_trials_own_covariates():
    fit = fitted("treatment * I(age - age.mean())")
    assert fit.effect().estimate[0] == approx(fit.params["treatment"])
