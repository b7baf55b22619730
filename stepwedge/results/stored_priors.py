"""A prior as a name and numbers, which can be printed as code and which outlast scipy's own classes in a pickle."""

import math
from dataclasses import dataclass
from typing import Any


def distribution(name: str, arguments: tuple[float, ...]) -> Any:
    """Pickles name this function, so it must keep its name and its module."""
    from scipy import stats

    return getattr(stats, name)(*arguments)


@dataclass(frozen=True)
class Named:
    """It unpickles as the scipy distribution itself."""

    name: str
    arguments: tuple[float, ...]  # shapes, location and scale
    code: str

    def __reduce__(self) -> tuple[Any, ...]:
        return distribution, (self.name, self.arguments)

    def __repr__(self) -> str:
        return self.code


def _code(value: float) -> str:
    return repr(value).removesuffix(".0") if math.isfinite(value) else f"float('{value}')"


def named(key: str, frozen: Any) -> Named | None:
    """None for a distribution of the user's own, which has no name in scipy."""
    from scipy import stats

    from stepwedge.engines.bayes.prior import Prior

    prior = Prior.read(key, frozen)
    if not prior.is_a(getattr(stats, name := prior.family.name, None)):
        return None
    *shapes, loc, scale = map(_code, prior.arguments)
    if prior.loc or prior.support[0] < 0:
        shapes += [loc, scale]
    elif prior.scale != 1 or not shapes:
        shapes.append(f"scale={scale}")
    return Named(name, prior.arguments, f"stats.{name}({', '.join(shapes)})")
