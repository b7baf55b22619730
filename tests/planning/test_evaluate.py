import numpy as np
import pandas as pd
import pytest

import stepwedge as sw
from stepwedge.analysis import NOT_CONVERGED
from stepwedge.errors import warn
from stepwedge.planning.simulation import analyses
from tests.planning.models import VARIANCES

DESIGN = sw.Design.stepped([3, 3, 3])
PLAIN = {"effect": 0.4, "n": 5, "sd": 1, "icc": 0.1}
FORMULA = "y ~ treatment + C(period)"
OUTCOMES = {
    **{model: {"model": model, "variances": variances} for model, variances in VARIANCES.items()},
    "binomial": {"family": "binomial", "baseline": 0.3, "icc": 0.1, "cac": 0.7, "effect": 0.5},
    "poisson": {"family": "poisson", "baseline": 3, "icc": 0.1, "decay": 0.7, "effect": 0.15},
}


@pytest.mark.parametrize("name", OUTCOMES)
def test_simulated_power_agrees_with_calculated_power(name):
    """A coarse check; tests/calibration/replicate_power.py runs many more trials."""
    design, inputs = sw.Design.stepped([10, 10, 10]), {"effect": 0.3, "n": 10, **OUTCOMES[name]}
    planned = sw.power(design, **inputs).tidy().iloc[0]
    analysis = {"method": "gee", "se": "model"} if "family" in inputs else {}
    result = sw.evaluate(design, analyses={name: analysis | {"df": "normal"}}, reps=60, seed=1, **inputs)
    found = result.tidy().iloc[0]
    assert found.n_failed == 0
    assert found.rejection_rate == pytest.approx(planned.power, abs=0.18)
    assert found.std_error == pytest.approx(planned.std_error, rel=0.06)
    assert abs(found.bias) < 3 * found.bias_mcse


def test_measures_are_those_of_fitting_each_trial():
    result = sw.evaluate(DESIGN, analyses={"kc": {"se": "kc"}}, reps=12, seed=3, alpha=0.4, **PLAIN)
    trials = (sw.simulate(DESIGN, **PLAIN, seed=seed) for seed in result.replicates().seed)
    fits = pd.concat(sw.fit(FORMULA, data, se="kc", engine="native").effect(level=0.6) for data in trials)
    coverage, found = ((fits.conf_low < 0.4) & (fits.conf_high > 0.4)).mean(), result.tidy().iloc[0]
    expected = {
        "bias": fits.estimate.mean() - 0.4,
        "bias_mcse": fits.estimate.std() / np.sqrt(12),
        "spread": fits.estimate.std(),
        "std_error": fits.std_error.mean(),
        "coverage": coverage,
        "coverage_mcse": np.sqrt(coverage * (1 - coverage) / 12),
        "rejection_rate": (fits.p_value < 0.4).mean(),
    }
    assert found[list(expected)].to_dict() == pytest.approx(expected)


def test_one_seed_gives_one_answer_however_it_is_split():
    chosen = {
        "bootstrap": {"se": "bootstrap", "reps": 20},
        "seed": lambda data: pd.DataFrame({"estimate": [data.attrs["seed"]]}),
    }
    inputs = PLAIN | {"n": lambda rng: rng.integers(3, 9, 9), "analyses": chosen, "reps": 11, "seed": 5}
    alone, split = (sw.evaluate(DESIGN, **inputs, n_jobs=jobs).replicates() for jobs in (None, 2))
    pd.testing.assert_frame_equal(alone, split)
    assert alone.estimate.nunique() == 22


def test_analyses_that_differ_in_inference_share_a_fit(monkeypatch):
    calls = []
    monkeypatch.setattr(analyses, "fit", lambda *given, **named: calls.append(named) or sw.fit(*given, **named))
    chosen = {"a": {"inflate": True}, "b": {"se": "md"}, "c": {"df": 3}, "d": {"method": "gee"}}
    table = sw.evaluate(DESIGN, analyses=chosen, reps=2, seed=1, **PLAIN).tidy()
    assert (len(calls), table.estimate.nunique(), table.std_error.nunique()) == (4, 2, 4)


def test_each_analysis_has_its_own_truth():
    general = "y ~ time_on_treatment(treatment) + C(period)"
    chosen = {"same": {}, "mean": {"formula": general}, "first": {"formula": general, "exposure": 1}}
    chosen["constant"] = {"formula": FORMULA}
    result = sw.evaluate(DESIGN, "y ~ delayed(treatment, [0.25]) + C(period)", analyses=chosen, reps=1, **PLAIN)
    assert result.tidy().truth.tolist() == pytest.approx([0.4, 0.3, 0.1, 0.4])


def test_bars_and_several_interventions_carry_over():
    formula, variances = "y ~ a + b + period + (1 + a||cluster)", {"cluster": 0.2, "a": 0.5, "residual": 1}
    design, inputs = sw.Design.concurrent([3, 3]), {"effect": {"a": 1, "b": 2}, "n": 5, "variances": variances}
    rows = sw.evaluate(design, formula, reps=1, seed=1, **inputs).replicates()
    fit = sw.fit(formula, sw.simulate(design, formula, **inputs, seed=rows.seed[0]), treatment=["a", "b"])
    assert rows.std_error.tolist() == pytest.approx(fit.effect().std_error.tolist())
    assert rows.truth.tolist() == [1, 2]


def test_an_effect_on_another_scale_is_not_taken_for_the_truth():
    inputs = {"effect": 0.5, "n": 20, "family": "binomial", "baseline": 0.3, "icc": 0.1, "reps": 1, "seed": 1}
    with pytest.warns(sw.StepwedgeWarning, match="cluster-specific odds ratio"):
        table = sw.evaluate(DESIGN, analyses={"mixed": {}, "linear": {"family": "gaussian"}}, **inputs).tidy()
    assert table.truth.isna().tolist() == [False, True]
    default, gee = (sw.evaluate(DESIGN, analyses=each, **inputs).tidy() for each in (None, {"gee": {"method": "gee"}}))
    assert default.estimate[0] == gee.estimate[0]


def test_functions_give_joint_tests_permutations_and_iccs():
    def fit(data):
        return sw.fit(FORMULA, data, engine="native")

    chosen = {
        "joint": lambda data: fit(data).test("no_time_effect"),
        "permutation": lambda data: fit(data).permutation_test(reps=19, seed=data.attrs["seed"]).tidy(),
        "icc": lambda data: fit(data).icc().head(1).assign(truth=0.1),
    }
    table = sw.evaluate(DESIGN, analyses=chosen, reps=3, seed=1, **PLAIN | {"effect": 9}).tidy().set_index("term")
    assert table.truth.dropna().to_dict() == {"treatment": 9, "within_period": 0.1}
    assert table.rejection_rate.notna().tolist() == [True, True, False]
    assert table.coverage.notna().tolist() == [False, False, True]
    assert table.n_failed.tolist() == [0, 0, 0]


def test_failures_are_counted():
    outcomes = iter(["fine", "error", "unconverged", "missing", "fine"])

    def flaky(data):
        if (outcome := next(outcomes)) == "error":
            raise ZeroDivisionError
        if outcome == "unconverged":
            warn(NOT_CONVERGED)
        return pd.DataFrame({"term": ["treatment"], "estimate": 1.0, "p_value": np.nan if outcome == "missing" else 0})

    chosen = {"flaky": flaky, "never": {"model": "random_coefficient", "method": "gee"}}
    with pytest.warns(sw.StepwedgeWarning, match="failed in"):
        result = sw.evaluate(DESIGN, analyses=chosen, reps=5, seed=1, **PLAIN)
    assert result.tidy()[["n_fits", "n_failed"]].to_numpy().tolist() == [[2, 3], [0, 5]]
    assert "no working correlation" in " ".join(result.summary().split())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"analyses": {"a": {"modle": "x"}}}, "In the analysis 'a'.*Did you mean 'model'"),
        ({"analyses": {"a": {"se": "kr", "method": "gee"}}}, "Gaussian mixed models"),
        ({"analyses": {"se": "kr"}}, "dict from names"),
        ({"analyses": {"a": len}}, "must return a DataFrame"),
        ({"exposure": 2}, "would be ignored"),
        ({"reps": 0}, "reps=0"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(sw.StepwedgeError, match=message):
        sw.evaluate(DESIGN, **PLAIN | changes)
