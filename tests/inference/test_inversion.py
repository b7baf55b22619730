"""The interval's search skips most refits, and must end where a test with all of them changes its verdict."""

import numpy as np
import pytest

from stepwedge.inference.randomisation.inversion import interval

COUNT, STEP = 1000, 2.0


@pytest.mark.parametrize("has_failures", [False, True])
@pytest.mark.parametrize("null", [0.0, -2.0, 0.7, 30.0])
@pytest.mark.parametrize("seed", range(4))
def test_the_ends_are_those_of_the_whole_test(seed, null, has_failures):
    rng, refitted = np.random.default_rng(seed), []
    origin, slope, bend, kink = rng.normal(size=(4, COUNT)) * [[1], [0.2], [0.1], [2]]
    origin[0], slope[0], bend[0] = 0, 1, 0
    # Some always fail, and others only beyond some null value.
    fails_from = np.where(has_failures & (np.arange(COUNT) % 50 == 1), rng.choice([-np.inf, 1.5], COUNT), np.inf)

    def whole(at):
        values = (origin - slope * at) / np.sqrt(1 + (bend * np.maximum(at - kink, 0)) ** 2)
        return np.where(at > fails_from, np.nan, values)

    def statistics(at, which):
        refitted.append(len(which))
        return whole(at)[which]

    def rejects(at):
        return (np.abs(whole(at)) < abs(at)).sum() >= 950

    for end, outward in zip(interval(statistics, null, whole(null), 0.0, STEP, 0.95), (-1e-4 * STEP, 1e-4 * STEP)):
        assert rejects(end + outward) and not rejects(end - outward)
    assert has_failures or null == 30 or sum(refitted) < 2 * COUNT
