import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import stepwedge as sw
from tests.data import load, random_trial

USUAL = "~ treatment + C(period)"
DATA = random_trial(6, people=10, spread=0.7)
TIDY = ["term", "estimate", "std_error", "statistic", "df", "p_value", "conf_low", "conf_high"]
ANALYSES = [
    ("y", {}),
    ("y", {"model": "independence"}),
    ("y", {"model": "cohort_random_intervention", "individual": "person"}),
    ("y", {"variances": {"cluster": 0.1, "residual": 1}}),
    ("y", {"method": "gee", "model": "proportional_decay", "individual": "person"}),
    ("event", {"family": "binomial", "model": "basic_cohort", "individual": "person"}),
    ("count", {"family": "negative_binomial", "method": "gee", "model": "independence"}),
    ("count", {"family": "poisson", "model": "random_coefficient"}),
]


@pytest.mark.parametrize(("outcome", "options"), ANALYSES)
def test_every_method_has_the_same_tables(outcome, options):
    fit = sw.fit(f"{outcome} {USUAL}", DATA, **options)
    assert list(fit.tidy()) == list(fit.effect()) == list(fit.effect(marginal="difference")) == TIDY
    assert list(fit.effect_curve()) == [*TIDY, "exposure"]
    assert list(fit.time_effects()) == [*TIDY, "period"]
    assert list(fit.icc()) == ["term", "estimate", "conf_low", "conf_high"]
    assert list(fit.variance_components()) == ["term", "estimate", "std_dev"]
    assert list(fit.random_effects()) == ["term", "cluster", "group", "estimate"]
    assert list(fit.glance()) == list(sw.fit(f"y {USUAL}", DATA).glance())
    assert np.sqrt(np.diag(fit.cov_params())) == approx(fit.bse.to_numpy())
    assert fit.conf_int(0.1)[0].tolist() == approx(fit.tidy(0.9).conf_low.tolist())
    assert (fit.augment().fitted + fit.augment().residual).tolist() == approx(DATA[outcome].tolist())
    assert fit.predict(DATA[::-1]).sort_index().tolist() == approx(fit.predict().tolist())
    assert max(map(len, str(fit).splitlines())) <= 100
    table = fit.sensitivity(reps=9)
    assert (table.estimate.notna() | (table.note != "")).all()
    assert table.estimate.notna().sum() >= 6


def test_it_is_immutable_and_picklable():
    fit = sw.fit(f"y {USUAL} + bs(age, df=3)", DATA).with_inference(se="bootstrap", reps=30)
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.anything = 1
    assert pickle.loads(pickle.dumps(fit)).tidy().equals(fit.tidy())


def test_a_format_1_pickle_opens():
    """Written opcode by opcode, as format 1 holds it, so that a renamed function or argument fails here."""
    values = (f"y {USUAL}", DATA, {"model": "nested_exchangeable", "se": "kr"})
    stored = b"cstepwedge.results.call\nrestore\n(I1\ncstepwedge.api\nfit\n"
    stored += b"".join(pickle.dumps(value, 0)[:-1] for value in values) + b"tR."
    assert pickle.loads(stored).tidy().equals(sw.fit(*values[:2], **values[2]).tidy())


def test_predictions_for_new_rows():
    fit = sw.fit(f"y {USUAL} + age", DATA.assign(treatment=np.where(DATA.treatment, "B", "A")), control="A")
    new = pd.DataFrame({"cluster": [1, 99], "period": 1, "treatment": ["a", "B"], "age": [0, 2]}, index=["x", "z"])
    expected = [fit.random_effects().estimate[0], fit.params["treatment"] + 2 * fit.params["age"]]
    assert (fit.predict(new) - fit.params["Intercept"]).to_dict() == approx(dict(zip("xz", expected)))
    for wrong in ({"period": 9}, {"treatment": "C"}):
        with pytest.raises(sw.StepwedgeError, match="row 1"):
            fit.predict(new.assign(**wrong))


def test_augment_overwrites_nothing():
    table = sw.fit(f"y {USUAL}", DATA.assign(fitted="mine", y=DATA.y.mask(DATA.index == 0))).augment()
    assert (table.fitted == "mine").all()
    assert table.fitted_.index.tolist() == DATA.index[1:].tolist()


def test_the_summary_says_what_matters():
    data = load("no_clustering")
    text = " ".join(str(sw.fit(f"y {USUAL}", data.assign(y=data.y.mask(data.index == 0)))).split())
    for words in (
        "Hussey-Hughes",
        "do not vary from period to period",
        "estimated at zero",
        "Dropped 1 row",
        "Satterthwaite",
    ):
        assert words in text
    text = str(sw.fit(f"y {USUAL}", data.assign(y=np.where(data.y > 1, "Yes", "No"))))
    assert "fitted as linear" in text
    assert "The event is y = Yes" in text
    cohort = {"family": "binomial", "model": "block_exchangeable", "individual": "person"}
    assert "method='gee'" in str(sw.fit(f"event {USUAL}", DATA, **cohort))
    assert "conditional odds ratio" in str(sw.fit(f"event {USUAL}", DATA, family="binomial"))
    assert "marginal odds ratio" in str(sw.fit(f"event {USUAL}", DATA, family="binomial", method="gee"))


def test_labels_stay_text_in_a_notebook_and_a_terminal():
    fit = sw.fit(f"y {USUAL}", DATA.assign(period="<b>\x1b" + DATA.period.astype(str)))
    assert "<b>" not in fit._repr_html_()
    assert "\x1b" not in str(fit)


def test_compare_refits_by_ml_only_when_it_must():
    fits = {name: sw.fit(f"y {USUAL}", DATA, model=name) for name in ("hussey_hughes", "nested_exchangeable")}
    assert sw.compare(fits).log_lik.tolist() == [fit.llf for fit in fits.values()]
    with pytest.warns(sw.StepwedgeWarning, match="refits by ML"):
        table = sw.compare({**fits, "no effect": sw.fit("y ~ C(period)", DATA)})
    assert table.aic[2] == approx(sw.fit("y ~ C(period)", DATA, reml=False).glance().aic[0])
    assert table.estimate[0] == fits["hussey_hughes"].effect().estimate[0]
    rescaled = {units: sw.fit(f"y {USUAL} + age", DATA.assign(age=DATA.age * units)) for units in (1, 12)}
    assert np.ptp(sw.compare(rescaled).aic) < 1e-6
    with pytest.raises(sw.StepwedgeError, match="different rows"):
        sw.compare({**fits, "fewer": sw.fit(f"y {USUAL}", DATA[1:])})


def test_compare_tells_rows_apart_when_outcomes_are_alike():
    twins = DATA.query("event == 0 and cluster == 1 and period == 1").index[:2]
    data = DATA.assign(u=DATA.age.mask(DATA.index == twins[0]), v=DATA.age.mask(DATA.index == twins[1]))
    with pytest.raises(sw.StepwedgeError, match="different rows"):
        sw.compare({name: sw.fit(f"event {USUAL} + {name}", data) for name in "uv"})
    with pytest.raises(sw.StepwedgeError, match="different rows"):
        sw.compare({row: sw.fit(f"event {USUAL}", DATA.drop(row)) for row in DATA.query("event == 0").index[[0, -1]]})


def test_predictions_follow_the_switch_in_the_new_rows():
    fit = sw.fit("y ~ time_on_treatment(treatment) + C(period)", DATA)
    curve = fit.effect_curve().estimate

    def effects(cluster, periods, treatment):
        new = pd.DataFrame({"cluster": cluster, "period": periods, "treatment": treatment})
        return (fit.predict(new) - fit.predict(new.assign(treatment=0))).tolist()

    assert effects(1, [4], [1]) == approx([curve[2]])
    for cluster in (1, "new"):
        assert effects(cluster, [1, 2, 3, 4], [0, 0, 1, 1]) == approx([0, 0, curve[0], curve[1]])
    with pytest.raises(sw.StepwedgeError, match="when it switched"):
        effects("new", [4], [1])
    with pytest.raises(sw.StepwedgeError, match="exposure time"):
        effects("new", [1, 2, 3, 4], [1, 1, 1, 1])


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        (f"count {USUAL}", {"size": "person"}, "mean count"),
        (f"count {USUAL} + offset(log(person))", {}, "not people's ICCs"),
    ],
)
def test_the_summary_says_what_a_row_of_counts_is(formula, options, words):
    assert words in " ".join(str(sw.fit(formula, DATA, family="poisson", **options)).split())
