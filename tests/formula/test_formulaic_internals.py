"""Each of these fails if a release of formulaic moves the private part that it rests on."""

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from stepwedge.formula.language.formulaic_internals import is_stateful, reduced_factors, remembering, unwrapped

X = np.array([1.0, 2.0, 4.0, 5.0, 8.0])


def test_a_transform_keeps_what_it_learned():
    assert is_stateful(TRANSFORMS["center"]) and not is_stateful(np.log)
    center = remembering(TRANSFORMS["center"], {})
    assert center(X).tolist() == [-3, -2, 0, 1, 4]
    assert center(np.array([10.0])).tolist() == [6]


def test_a_result_is_unwrapped_with_its_description():
    full, short = (unwrapped(TRANSFORMS["bs"](X, df=4, include_intercept=each)) for each in (True, False))
    assert type(full.value) is dict and np.allclose(sum(full.value.values()), 1)
    assert (full.spans_intercept, short.spans_intercept, full.is_categorical) == (True, False, False)
    assert unwrapped(TRANSFORMS["poly"](X, 2)).column_names == ("1", "2")
    assert unwrapped(TRANSFORMS["hashed"](pd.Series(["a", "b"]), levels=3)).is_categorical
    assert unwrapped(X).value is X


def test_factors_are_reduced_as_in_r_and_terms_keep_their_order():
    # With a factor f and a number x, R codes f in full in f:x, unless x is there too.
    assert reduced_factors(((), (0, 1), (0,)), (True, False)) == [[], [(0, False), (1, False)], [(0, True)]]
    assert reduced_factors(((), (1,), (0, 1)), (True, False)) == [[], [(1, False)], [(0, True), (1, False)]]
    assert reduced_factors(((0,), (1,)), (True, True)) == [[(0, False)], [(1, True)]]
