"""An effect as a protocol states it, by `ratio=` or `treated=`, and the same effect on the link's scale."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from stepwedge._arrays import FloatArray
from stepwedge.errors import StepwedgeError, is_number, shown, warn
from stepwedge.families.family import Family
from stepwedge.planning.scenario.assumptions import Assumptions, between

Conversion = Callable[[Any], float]
_ROUNDING = 1e-14  # relative, in the mean of a baseline


def _to_link(given: Assumptions, family: Family, baseline: FloatArray) -> Conversion | None:
    """From a stated value to the link's scale; none for `effect=`, which is on it."""
    if given.ratio is not None:
        if not family.link.gives_ratios:
            raise StepwedgeError(
                f"ratio= does not go with link={family.link.name!r}, which measures a {family.effect_name}. Pass "
                "effect=, or a link that measures a ratio, such as link='log'."
            )
        return lambda ratio: float(np.log(between("ratio", ratio, 0, np.inf, "()")))
    if given.treated is None:
        return None
    if family.is_ordinal:
        raise StepwedgeError("An ordinal outcome has no mean, and so no treated=. Pass ratio= or effect=.")
    if given.baseline is None:
        raise StepwedgeError("treated= is the mean under treatment. Pass baseline= too, the mean under control.")
    control = float(baseline.mean())
    if np.ptp(baseline):
        warn(
            f"baseline= varies by period, so treated= is compared with its mean, {control:.4g}, and that "
            f"{family.effect_name} holds in every period. For another, pass it as effect= or ratio=."
        )

    def difference(treated: Any) -> float:
        with np.errstate(all="ignore"):
            means = np.array([treated if is_number(treated) else np.nan, control], float)
            linear = family.link.linear(means)
        if not (family.allows(means).all() and np.abs(linear[0]) < 1e100):
            hint = "a risk above 0 and below 1, such as 0.12 for 12%" if family.is_binary else "the outcome's own mean"
            raise StepwedgeError(
                f"treated= has {shown(treated)}, which cannot be the mean with family={family.name!r} and "
                f"link={family.link.name!r}. Give {hint}."
            )
        return 0.0 if np.isclose(treated, control, rtol=_ROUNDING, atol=0) else float(linear[0] - linear[1])

    return difference


def effect_on_link(given: Assumptions, family: Family, baseline: FloatArray) -> Any:
    """As `effect=` takes it. `baseline` is that of the observed periods, whose mean `treated=` is compared with."""
    stated, convert = getattr(given, given.stated_by), _to_link(given, family, baseline)
    if convert is None:
        return stated
    if any(map(callable, stated.values() if isinstance(stated, Mapping) else [stated])):
        raise StepwedgeError(f"{given.stated_by}= takes numbers. Pass a function of exposure time as effect=.")
    return {name: convert(each) for name, each in stated.items()} if isinstance(stated, Mapping) else convert(stated)
