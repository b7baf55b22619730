"""`--prior "treatment=normal(0, 0.5)"`. The text is matched against a table, and is never evaluated."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import click

from stepwedge.errors import StepwedgeError, suggestion

prior_option = click.option(
    "--prior",
    "priors",
    metavar="KEY=DISTRIBUTION",
    multiple=True,
    help='Such as "treatment=normal(0, 0.5)", "sd(cluster)=half-normal(1)" or "cac=beta(5, 2)". May repeat.',
)

_PRIOR = re.compile(r"(?P<key>.+)=(?P<name>[^()=]+)\((?P<arguments>[^()]*)\)\s*")
_ARGUMENT = re.compile(r"(?:(?P<name>[a-z]+)[\s=]+)?(?P<value>[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)")
_POSITIVE = ("sd", "scale", "rate", "df", "shape", "a", "b", "sdlog", "median")


@dataclass(frozen=True)
class Form:
    """One way to write a distribution. An argument that ends in "=" must be named, as conventions differ."""

    name: str
    arguments: tuple[str, ...]
    scipy: str
    convert: Callable[..., tuple[float, ...]] = lambda *values: values  # to scipy's shapes, location and scale

    def __str__(self) -> str:
        return f"{self.name}({', '.join(name.replace('=', '=...') for name in self.arguments)})"

    def matched(self, given: list[tuple[str | None, float]]) -> dict[str, float] | None:
        """The values in its own order, if they are its arguments."""
        names = [name.rstrip("=") for name in self.arguments]
        found = {name or own: value for (name, value), own in zip(given, self.arguments)}
        return {name: found[name] for name in names} if len(given) == len(names) and set(found) == set(names) else None


def _truncated(mean: float, sd: float, low: float, high: float) -> tuple[float, ...]:
    return (low - mean) / sd, (high - mean) / sd, mean, sd


FORMS = [
    Form("normal", ("mean", "sd"), "norm"),
    Form("half-normal", ("scale",), "halfnorm", lambda scale: (0, scale)),
    Form("truncated-normal", ("mean", "sd", "low", "high"), "truncnorm", _truncated),
    Form("t", ("df", "location", "scale"), "t"),
    Form("cauchy", ("location", "scale"), "cauchy"),
    Form("half-cauchy", ("scale",), "halfcauchy", lambda scale: (0, scale)),
    Form("laplace", ("location", "scale"), "laplace"),
    Form("logistic", ("location", "scale"), "logistic"),
    Form("beta", ("a", "b"), "beta"),
    Form("uniform", ("low", "high"), "uniform", lambda low, high: (low, high - low)),
    Form("gamma", ("shape", "rate="), "gamma", lambda shape, rate: (shape, 0, 1 / rate)),
    Form("gamma", ("shape", "scale="), "gamma", lambda shape, scale: (shape, 0, scale)),
    Form("inverse-gamma", ("shape", "scale"), "invgamma", lambda shape, scale: (shape, 0, scale)),
    Form("exponential", ("rate=",), "expon", lambda rate: (0, 1 / rate)),
    Form("exponential", ("scale=",), "expon", lambda scale: (0, scale)),
    Form("log-normal", ("meanlog", "sdlog"), "lognorm", lambda meanlog, sdlog: (sdlog, 0, math.exp(meanlog))),
    Form("log-normal", ("median=", "sdlog"), "lognorm", lambda median, sdlog: (sdlog, 0, median)),
]


def _letters(name: str) -> str:
    return re.sub(r"[\s_-]", "", name.lower())


def _distribution(text: str, name: str, arguments: str) -> Any:
    from scipy import stats

    if not (forms := [form for form in FORMS if _letters(form.name) == _letters(name)]):
        known = dict.fromkeys(form.name for form in FORMS)
        raise StepwedgeError(
            f"--prior {text!r} has no known distribution.{suggestion(name.strip(), known)} Use one of: "
            f"{', '.join(known)}."
        )
    matches = [_ARGUMENT.fullmatch(each.strip()) for each in arguments.lower().split(",")]
    given = [(each["name"], float(each["value"])) for each in matches if each] if all(matches) else []
    for form in forms:
        if (values := form.matched(given)) is None:
            continue
        if wrong := [name for name, value in values.items() if name in _POSITIVE and value <= 0]:
            raise StepwedgeError(f"In --prior {text!r}, {wrong[0]} must be above zero.")
        if values.get("low", 0) >= values.get("high", 1):
            raise StepwedgeError(f"In --prior {text!r}, the low end must come first, and be below the high one.")
        try:
            return getattr(stats, form.scipy)(*form.convert(*values.values()))
        except OverflowError:
            raise StepwedgeError(f"In --prior {text!r}, a number is too large. Check its scale.") from None
    raise StepwedgeError(f"In --prior {text!r}, write {' or '.join(map(str, forms))}, with plain numbers.")


def read_priors(texts: Iterable[str]) -> dict[str, Any]:
    """As `priors=` takes them. A key may itself have "=" and brackets."""
    found = {}
    for text in texts:
        if not (match := _PRIOR.fullmatch(text)):
            raise StepwedgeError(
                f'--prior {text!r} cannot be read. Write it as in "treatment=normal(0, 0.5)", one to each --prior.'
            )
        if (key := match["key"].strip()) in found:
            raise StepwedgeError(f"--prior has {key!r} twice. Give one.")
        found[key] = _distribution(text, match["name"], match["arguments"])
    return found


# The examples that refusals give, in this syntax. scipy's uniform takes a width, and ours takes the upper end.
EXAMPLES = {
    "scipy.stats.norm(0, 0.5)": "normal(0, 0.5)",
    "scipy.stats.halfnorm(scale=1)": "half-normal(1)",
    "scipy.stats.beta(2, 2)": "beta(2, 2)",
    "scipy.stats.uniform(-1, 2)": "uniform(-1, 1)",
}
