import numpy as np
import pytest
from pytest import approx

import stepwedge as sw
from tests import dense
from tests.data import random_trial

TREATMENT = np.eye(6)[1]


@pytest.mark.parametrize("model", ["hussey_hughes", "exponential_decay", "block_exchangeable", "proportional_decay"])
def test_equals_a_dense_calculation_in_any_units(model):
    data = random_trial(9, spread=0.9)
    fit = sw.fit(f"y {dense.FORMULA}", data, model=model, individual="person")
    assert not fit.glance().singular[0]
    expected = dense.satterthwaite(data, dense.components(fit), model, TREATMENT)
    assert fit.effect().df[0] == approx(expected, rel=1e-4)
    tiny = sw.fit(f"y {dense.FORMULA}", data.assign(y=data.y * 1e-6), model=model, individual="person")
    assert tiny.effect().df[0] == approx(expected, rel=1e-4)
