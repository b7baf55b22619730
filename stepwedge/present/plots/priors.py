"""A prior against its posterior."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from stepwedge._arrays import FloatArray
from stepwedge.analysis import Analysis
from stepwedge.diagnostics.other_priors import effect_weights
from stepwedge.engines.bayes.draws import Draws
from stepwedge.engines.bayes.variance_priors import ICC_KEYS
from stepwedge.errors import StepwedgeError, one_of
from stepwedge.estimands.measures import is_ratio, measure
from stepwedge.present import posterior
from stepwedge.present.plots import canvas
from stepwedge.present.plots.canvas import Drawing, plain

_MOST_BARS, _POINTS, _PRIOR_DRAWS = 36, 400, 2000
_POSTERIOR_TAIL, _PRIOR_TAIL = 0.001, 0.01  # left off at each end
_MOST_BEYOND = 1.0  # how far the axis follows a prior past the posterior, in the posterior's own widths
_MOST_ABOVE = 3.0  # a prior's density may be infinite, so it is cut at so many times the posterior's highest


def _prior_of_sum(draws: Draws, weights: Mapping[str, float], low: float, high: float) -> tuple[FloatArray, FloatArray]:
    """Points about the posterior's range, and the density there: the widest part's, averaged over the others' sum."""
    shares = (np.arange(_PRIOR_DRAWS) + 0.5) / _PRIOR_DRAWS
    generator = np.random.default_rng(0)
    parts = {name: w * draws.priors[name].quantiles(*generator.permutation(shares)) for name, w in weights.items()}
    first, last = np.quantile(np.sum(list(parts.values()), axis=0), [_PRIOR_TAIL, 1 - _PRIOR_TAIL])
    reach = _MOST_BEYOND * (high - low)
    x = np.linspace(np.clip(first, low - reach, low), np.clip(last, high, high + reach), _POINTS)
    x = np.union1d(x, np.linspace(first, last, _POINTS).clip(x[0], x[-1]))  # for a prior that is a spike
    widest = max(parts, key=lambda name: np.ptp(np.quantile(parts[name], [0.25, 0.75])))
    rest = sum((values for name, values in parts.items() if name != widest), np.zeros(1))
    with np.errstate(all="ignore"):
        density = np.exp(draws.priors[widest].log_density((x[:, None] - rest) / weights[widest]))
    return x, density.mean(axis=1) / abs(weights[widest])


def _axis(analysis: Analysis, parameter: str | None) -> str:
    model = analysis.model
    if parameter is None:
        return canvas.capital(f"log {measure(model)}" if is_ratio(model) else measure(model))
    if parameter in model.coefficients.shown.names:
        return plain(f"{parameter}, on {posterior.link_scale(analysis)}", 90)
    is_latent = parameter in ICC_KEYS and not analysis.family.is_normal
    return plain(f"{parameter}, on the latent scale" if is_latent else parameter, 90)


def against_posterior(analysis: Analysis, parameter: Any = None) -> Drawing:
    """Of each intervention's effect, or of one parameter. The posterior is a histogram of the weighted draws."""
    if (draws := analysis.draws) is None:
        raise StepwedgeError("The priors plot is for a posterior. Fit with method='bayes'.")
    if parameter is None:
        sums = effect_weights(analysis.model)
    else:
        sums = {one_of("parameter", parameter, draws.priors): {parameter: 1.0}}
    if any(weights.keys() - draws.priors.keys() for weights in sums.values()):
        raise StepwedgeError("This effect's prior is tied to those on the time effects. Draw one with parameter=.")

    def draw(ax: Axes) -> None:
        tops, bars = [], min(int(2 * draws.effective ** (1 / 3)) + 1, _MOST_BARS)
        for index, (name, weights) in enumerate(sums.items()):
            values = np.array(list(weights.values())) @ [draws.values[each] for each in weights]
            low, high = draws.quantiles(values[None], np.array([_POSTERIOR_TAIL, 1 - _POSTERIOR_TAIL]))[0]
            shares, edges = np.histogram(values, bars, (low, high), weights=draws.weights)
            heights, (x, density) = shares / np.diff(edges), _prior_of_sum(draws, weights, low, high)
            colour, whose = canvas.series(index)["color"], f"{plain(name, 30)}: " if len(sums) > 1 else ""
            (only, weight), *others = weights.items()
            stated = f",\n{plain(draws.priors[only])}" if not others and np.isclose(weight, 1) else ""
            ax.stairs(heights, edges, fill=True, color=colour, alpha=0.3, linewidth=0, label=f"{whose}posterior")
            ax.plot(x, canvas.finite(density, False), "--", color=colour, label=f"{whose}prior{stated}")
            tops.append(np.clip(np.nanmax(density), heights.max(), _MOST_ABOVE * heights.max()))
        if parameter is None:
            canvas.effect_axis(ax, "x", False)
        ax.set(xlabel=_axis(analysis, parameter), ylabel="Density", ylim=(0, 1.05 * max(tops)))
        canvas.legend(ax)

    return Drawing(draw, height=3.0)
