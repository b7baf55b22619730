import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import special, stats

import stepwedge as sw
from tests.data import random_trial

DATA = random_trial(3, clusters=10)


def test_risks_agree_with_the_delta_method_by_hand():
    fit = sw.fit("event ~ treatment + period + age", DATA, family="binomial", method="gee")
    for treated, row in enumerate(fit.margins().itertuples()):
        x = DATA.assign(Intercept=1, treatment=treated)[fit.params.index].to_numpy()
        risks = special.expit(x @ fit.params.to_numpy())
        gradient, risk = risks * (1 - risks) @ x / len(x), risks.mean()
        error = np.sqrt(gradient @ fit.cov_params().to_numpy() @ gradient)
        low = special.expit(special.logit(risk) - stats.t.ppf(0.975, 8) * error / risk / (1 - risk))
        assert (row.estimate, row.std_error, row.conf_low) == approx((risk, error, low), rel=1e-6)


@pytest.mark.parametrize(("outcome", "family"), [("y", "gaussian"), ("event", "binomial"), ("count", "poisson")])
@pytest.mark.parametrize("term", ["treatment * age", "time_on_treatment(treatment)", "calendar_time(treatment)"])
def test_they_are_the_means_that_a_marginal_effect_compares(outcome, family, term):
    fit = sw.fit(f"{outcome} ~ {term} + C(period)", DATA, family=family, engine="native")
    control, treated = fit.margins().estimate
    assert treated - control == approx(fit.effect(marginal="difference").estimate[0])


def test_a_pool_averages_them():
    tables = [DATA.assign(y=DATA.y + shift * (DATA.person == 1)) for shift in (0.0, 1.0)]
    fits = [sw.fit("y ~ treatment + C(period)", table) for table in tables]
    each = pd.concat([fit.margins().estimate for fit in fits], axis=1)
    assert sw.pool(fits).margins().estimate.to_numpy() == approx(each.mean(axis=1).to_numpy())


def test_a_time_is_refused_where_there_is_no_follow_up():
    fit = sw.fit("y ~ treatment + C(period)", DATA)
    with pytest.raises(sw.StepwedgeError, match="Cox"):
        fit.margins(at=3)
    with pytest.raises(sw.StepwedgeError, match="marginal="):
        fit.effect(at=3)
