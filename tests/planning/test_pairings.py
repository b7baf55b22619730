"""What a plan says, and refuses, when two of its arguments meet."""

import pytest
from scipy import stats

import stepwedge as sw

DESIGN = sw.Design.stepped([2, 2, 2])
PRIOR = {"time": stats.norm(0, 0.1)}
RISK = {"family": "binomial", "link": "identity", "baseline": 0.2, "icc": 0.02}
COX = {"family": "cox", "baseline": 1, "kendall": (0.1, 0.05)}
MIXED = {"family": "binomial", "baseline": 0.2, "variances": {"cluster": 0.1}}


def test_a_priors_saving_counts_every_subcluster():
    plan = sw.power(DESIGN, n=10, effect=0.3, subclusters=4, variances={"subcluster": 0.1, "residual": 1}, priors=PRIOR)
    more = (plan.tidy().n_without_prior[0] - 10) * 6 * 4 * 4
    assert f"{more:,.0f} more measurements in all" in plan.paragraph()
    assert "The analysis has a prior, normal(" in plan.paragraph()
    assert "only random effects are for subclusters" in plan.paragraph()


def test_a_priors_saving_is_given_for_each_intervention():
    plan = sw.power(sw.Design.replacement([2, 2]), n=10, effect=0.3, sd=1, icc=0.05, priors=PRIOR)
    for term, power in zip("ab", plan.tidy().power_without_prior):
        assert f"the power for {term} would be {power:.1%}" in plan.paragraph()


@pytest.mark.parametrize(("call", "size"), [(sw.power, {"n": 9}), (sw.sample_size, {}), (sw.evaluate, {"n": 9})])
@pytest.mark.parametrize(("null", "alternative"), [(6, "less"), (-0.3, "greater")])
def test_a_margin_that_no_risk_can_reach_is_refused(call, size, null, alternative):
    with pytest.raises(sw.StepwedgeError, match=r"such as 0\.06 for 6 points"):
        call(DESIGN, treated=0.2, null=null, alternative=alternative, **RISK, **size)


@pytest.mark.parametrize("model", [COX, MIXED])
def test_the_identity_link_is_not_offered_where_it_is_refused(model):
    with pytest.warns(sw.StepwedgeWarning, match=r"pass ratio= in place of treated=\.$"):
        sw.power(DESIGN, n=9, treated=0.1, null=0.1, **model)


def test_an_icc_in_continuous_time_is_not_called_within_period():
    plan = sw.power(DESIGN, n=9, effect=0.3, sd=1, icc=0.05, decay=0.7, recruitment="continuous")
    assert "ICC of people who arrive together 0.05" in plan.paragraph()


@pytest.mark.parametrize(
    ("inputs", "mend"),
    [
        (MIXED | {"recruitment": "continuous"}, "Put 'cluster_time' and 'decay' in variances="),
        ({"variances": {"cluster_time": 1, "residual": 1}, "decay": 0.7}, "in place of any decay="),
        (COX | {"icc": 0.1}, "Leave it out"),
    ],
)
def test_a_refusal_does_not_ask_for_what_would_be_refused_too(inputs, mend):
    with pytest.raises(sw.StepwedgeError, match=mend):
        sw.power(DESIGN, n=9, effect=0.3, **inputs)


def test_a_margin_beside_a_detectable_effect_is_said_to_be_a_log():
    with pytest.warns(sw.StepwedgeWarning, match="margin of 3.669.*pass its logarithm"):
        sw.sample_size(DESIGN, solve="effect", n=50, null=1.3, alternative="less", **RISK | {"link": "logit"})
