import pytest

import stepwedge as sw
from tests.data import random_trial

DATA = random_trial(0).assign(n=5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "gee", "se": "kr"}, "Gaussian mixed"),
        ({"family": "binomial", "df": "satterthwaite"}, "Gaussian mixed"),
        ({"se": "kc", "df": "satterthwaite"}, "se='model'"),
        ({"df": "kr"}, "se='kr'"),
        ({"se": "kr", "reml": False}, "REML"),
        ({"df": -1}, "above zero"),
        ({"maee": True}, "method='gee'"),
        ({"reps": 100}, "bootstrap"),
        ({"link": "logit"}, "does not go with"),
        ({"link": "log"}, "identity link"),
        ({"reml": "no"}, "True or False"),
        ({"family": "logistic"}, "binomial"),
        ({"method": "gee", "model": "random_intervention"}, "no working correlation"),
        ({"method": "gee", "size": "n", "model": "basic_cohort", "individual": "person"}, "own rows"),
        ({"method": "gee", "maee": True, "engine": "statsmodels"}, "native"),
        ({"family": "binomial", "engine": "statsmodels"}, "native"),
        ({"family": "binomial", "model": "proportional_decay", "individual": "person"}, "method='gee'"),
        ({"family": "binomial", "variances": {"cluster": 1}}, "Gaussian"),
    ],
)
def test_a_pairing_that_makes_no_sense_is_refused(options, message):
    with pytest.raises(sw.StepwedgeError, match=message):
        sw.fit("event ~ treatment + C(period)", DATA, **options)


def test_warnings_point_at_the_callers_line():
    with pytest.warns(sw.StepwedgeWarning) as caught:
        sw.fit("y ~ treatment", DATA)
    assert caught[0].filename == __file__
