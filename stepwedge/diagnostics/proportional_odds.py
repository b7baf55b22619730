"""Whether an intervention's effect is the same at every threshold: Brant's (1990) test, with a sandwich by cluster.

At a threshold c, 1(Y > c) follows a binary model with the ordinal model's β. One scoring step from the marginal fit
gives that model coefficients of its own, all of them. Two thresholds' effects are compared with the CR2 error of
their difference, and the least p-value is multiplied by the number of pairs.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from stepwedge._arrays import FloatArray, IntArray, times, transposed
from stepwedge.analysis import Analysis
from stepwedge.covariance.blocks import Blocks
from stepwedge.diagnostics.check import LEVEL, Check, p_text
from stepwedge.diagnostics.variants import with_model
from stepwedge.engines.ordinal.thresholds import thresholds_of
from stepwedge.engines.panel import Panel
from stepwedge.engines.solution import Solution
from stepwedge.errors import StepwedgeError
from stepwedge.families.ordinal import Ordinal
from stepwedge.formula.effects import effect_contrasts
from stepwedge.inference.variance.cr2 import CR2
from stepwedge.trial.columns import label_text

_LEAST_PEOPLE = 30  # on each side of a threshold; with fewer, its own effect is far from normal
_MOST_THRESHOLDS = 6  # each further one costs the other comparisons power


@dataclass(frozen=True)
class Departure:
    """The two thresholds at which an intervention's effect differs most clearly, from 0 for the lowest."""

    name: str
    p_value: float
    larger_at: int
    smaller_at: int


def _thresholds(solution: Solution) -> IntArray:
    """Those that are compared. Of many, the nearest to evenly spaced quantiles."""
    response = solution.model.response
    below, total = np.bincount(response.mean.astype(int), response.people).cumsum()[:-1], response.people.sum()
    usable = np.flatnonzero(np.minimum(below, total - below) >= _LEAST_PEOPLE)
    if len(usable) > _MOST_THRESHOLDS:
        wanted = total * (np.arange(_MOST_THRESHOLDS) + 0.5) / _MOST_THRESHOLDS
        usable = np.unique(usable[np.abs(below[usable] - wanted[:, None]).argmin(axis=1)])
    if len(usable) < 2:
        raise StepwedgeError(f"It needs two thresholds that each have {_LEAST_PEOPLE} people on either side.")
    return usable


def _at_threshold(solution: Solution, blocks: Blocks, place: int) -> tuple[FloatArray, CR2]:
    """The binary model's step from β, and the sandwich of the scores that it leaves."""
    model, units, family = solution.model, solution.units, solution.model.family
    assert isinstance(units, Panel)
    assert isinstance(family, Ordinal)
    cut = thresholds_of(solution.beta, len(model.response.categories))[place]
    below, above, density = family.distribution(cut - units.x @ solution.beta - units.offset)[:3]
    x, weight = units.x[..., model.basis.any(axis=0)], units.trials * density / np.maximum(below * above, 1e-300)
    scores = blocks.total(times(transposed(x[:, :, 0]), (weight * ((units.y > place + 0.5) - above))[..., 0]))
    information = blocks.total(transposed(x[:, :, 0]) @ (weight * density * x[:, :, 0]))
    step = np.linalg.solve(information.sum(axis=0), scores.sum(axis=0))
    return step, CR2.of(replace(solution, scores=scores - information @ step, information=information))


def departures(analysis: Analysis) -> list[Departure]:
    """One for each intervention."""
    blocks = analysis.model.random.blocks
    if not blocks.allow_sandwich:
        raise StepwedgeError(f"It needs three or more independent blocks, and the model has {blocks.in_words}.")
    solution = with_model(analysis, "independence", "gee").solution
    model, places = solution.model, _thresholds(solution)
    steps, sandwiches = zip(*(_at_threshold(solution, blocks, place) for place in places))
    first, second = np.triu_indices(len(places), 1)
    found = []
    for effect, row in zip(model.effects, effect_contrasts(model.effects) @ model.basis[:, model.basis.any(axis=0)]):
        estimates, df = np.array(steps) @ row, np.array([each.df(row[None]) for each in sandwiches])
        influences = np.array([each.scores @ each.root @ row for each in sandwiches])
        errors = np.linalg.norm(influences[first] - influences[second], axis=1)
        if not (df.all() and errors.all()):
            raise StepwedgeError(f"Too few clusters bear on the effect of {effect.name}.")
        t = (estimates[first] - estimates[second]) / errors
        p = 2 * special.stdtr(np.minimum(df[first], df[second]), -np.abs(t))
        pair = places[[first[p.argmin()], second[p.argmin()]]].tolist()
        found.append(Departure(effect.name, min(len(p) * p.min(), 1.0), *(pair if t[p.argmin()] > 0 else pair[::-1])))
    return found


def proportional_odds(analysis: Analysis) -> Iterator[Check]:
    check, labels = "proportional_odds", list(map(label_text, analysis.model.response.categories))
    if len(labels) == 2:
        yield Check.needless(check, "With two categories there is only one threshold.")
    try:
        found = departures(analysis) if len(labels) > 2 else []
    except StepwedgeError as reason:
        yield Check(check, "not_run", str(reason))
        return
    for each in found:
        what, p = f"the effect of {each.name} differs between thresholds ({p_text(each.p_value)})", each.p_value
        if p >= LEVEL:
            yield Check(check, "passed", f"There is no clear sign that {what}.", p)
            continue
        larger, smaller = (f"{labels[at]}|{labels[at + 1]}" for at in (each.larger_at, each.smaller_at))
        message = (
            f"It seems that {what}: it points more towards higher categories at {larger} than at {smaller}. The common "
            "effect is then an average, and the fitted risks of the categories may be wrong."
        )
        yield Check(check, "flagged", message, p, "family='binomial' with the outcome split at each threshold")
