"""`test` and `contrast`: from a hypothesis as it was asked for to its table."""

from typing import Any

import numpy as np
import pandas as pd

from stepwedge.errors import StepwedgeError
from stepwedge.estimands.effects import finished
from stepwedge.estimands.four_estimands import informative_size
from stepwedge.estimands.hypotheses import read_contrast, read_hypothesis
from stepwedge.estimands.same_effect import differences, same_effect
from stepwedge.inference.estimates import Estimates

_TAKES = {"same_effect": ("by", "exposure", "marginal", "at"), "informative_size": ("marginal",)}


def tested(estimates: Estimates, hypothesis: Any, **options: Any) -> pd.DataFrame:
    name = hypothesis if isinstance(hypothesis, str) else ""
    if unused := [key for key, value in options.items() if value is not None and key not in _TAKES.get(name, ())]:
        raise StepwedgeError(f"This test would ignore {unused[0]}=, which is for test('same_effect'). Leave it out.")
    if options["at"] is not None and options["marginal"] is None:
        raise StepwedgeError("at= is the time at which risks are compared. Add marginal='difference' or 'ratio'.")
    if name == "informative_size":
        table = informative_size(estimates, "difference" if options["marginal"] is None else options["marginal"])
        table.attrs["inference"] = "a jackknife of the whole procedure"
        return table
    if name == "same_effect":
        return finished(estimates, (same_effect if estimates.has_tests else differences)(estimates, **options))
    return finished(estimates, estimates.test(*read_hypothesis(hypothesis, estimates.model, list(_TAKES))))


def contrasts(estimates: Estimates, texts: Any, level: float, exponentiate: bool) -> pd.DataFrame:
    texts = list(texts) if isinstance(texts, list | tuple) and texts else [texts]
    rows = np.array([read_contrast(text, estimates.model) for text in texts])
    table = estimates.answer(lambda fit: fit.of_contrasts(texts, rows, level, strict=True), level)
    return finished(estimates, table, exponentiate)
