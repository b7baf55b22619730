"""The model's correlation, its residuals and random effects, and the permutation distribution."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import special

from stepwedge.analysis import Analysis
from stepwedge.errors import StepwedgeError
from stepwedge.estimands.prediction import predictions, random_effects_table
from stepwedge.estimands.risks import expected_events
from stepwedge.families.ordinal import Ordinal
from stepwedge.inference.icc.table import USUAL_SCALE
from stepwedge.present.plots import canvas
from stepwedge.present.plots.canvas import GREY, INK, Drawing, plain
from stepwedge.present.posterior import link_scale
from stepwedge.present.wording import may_be_aggregates

_MOST_VECTORS = 1500  # points; more are drawn as an image, even in a vector file
_OFF_THE_DIAGONAL = (((24, -8), "left"), ((-24, 8), "right"))  # the names of the lowest and the highest point
_POINTER: dict[str, Any] = {
    "textcoords": "offset points",
    "va": "center",
    "arrowprops": {"arrowstyle": "-", "color": GREY, "linewidth": 0.6},
}


def correlation(analysis: Analysis) -> Drawing:
    """Where it depends on the periods and not just their lag, each pair is a dot and the line is their mean."""
    if analysis.family.is_survival and not analysis.model.random.texts:
        raise StepwedgeError(
            "This Cox model has no frailties, and so fits no correlation. Fit a mixed model to see one."
        )
    trial, matrix = analysis.trial, analysis.estimates.correlation(USUAL_SCALE).to_numpy()
    first, second = np.triu_indices(len(matrix))
    elapsed = trial.elapsed
    pairs = pd.Series(matrix[first, second], elapsed[second] - elapsed[first])
    means, what = pairs.groupby(level=0).mean(), "Kendall's tau" if analysis.family.is_survival else "correlation"

    def draw(ax: Axes) -> None:
        ax.plot(pairs.index, pairs, ".", color=GREY, label="a pair of periods", rasterized=len(pairs) > _MOST_VECTORS)
        ax.plot(means.index, means, label="their mean", **canvas.series(0))
        if not np.allclose(pairs, means[pairs.index], equal_nan=True):
            canvas.legend(ax)
        canvas.effect_axis(ax, "y", False)
        canvas.label_x(ax, list(means.index), list(means.index))
        scale = "Working" if analysis.solution.working else "Fitted" if analysis.family.has_mean else "Latent"
        units = "rows" if may_be_aggregates(analysis) else "people"
        ax.set(xlabel="Periods apart", ylabel=f"{scale} {what}\nof two {units} in a cluster")

    return Drawing(draw, height=3.2)


def residuals(analysis: Analysis) -> Drawing:
    """Pearson residuals. One person's event or category says little, so those are pooled in cluster-periods."""
    response, rows, solution = analysis.model.response, analysis.trial.rows, analysis.solution
    is_ordinal, is_survival = analysis.family.is_ordinal, analysis.family.is_survival
    has_mean = not (is_ordinal or is_survival)
    mean = expected_events(solution) if is_survival else predictions(solution, None, random=True, scale="response")
    if is_survival:
        error, variance = response.mean - mean, mean
    elif is_ordinal:
        error, variance = Ordinal.residuals(mean, response.mean)
    else:
        error, variance = response.mean - mean, analysis.family.variance(mean, solution.dispersion) * solution.scale
    # Predicted random effects are shrunk, so residuals rise with them even under the true model.
    mean = predictions(solution, None, random=False, scale="response" if has_mean else "link")
    parts = pd.DataFrame({"n": 1.0, "mean": mean, "error": error, "variance": variance})
    parts = parts.mul(response.people, axis=0)
    pooled = is_ordinal or bool(np.isin(response.mean, (0, 1)).all())
    parts = parts.groupby([rows.cluster, rows.period]).sum() if pooled else parts
    x, y = parts["mean"] / parts.n, parts.error / np.sqrt(parts.variance.where(parts.variance > 0))
    many = len(x) > _MOST_VECTORS

    def draw(ax: Axes) -> None:
        faint = float(np.clip(20 / len(x) ** 0.5, 0.1, 0.8))
        ax.plot(x, y, "o", color=INK, alpha=faint, markersize=3 if many else 5, markeredgewidth=0, rasterized=many)
        canvas.effect_axis(ax, "y", False)
        x_name = "Fitted value" if has_mean else "Linear predictor"
        x_name += ", without the random effects" if analysis.model.random.texts else ""
        kind = "Standardised rank" if is_ordinal else "Pearson"
        ax.set(xlabel=x_name, ylabel=f"{kind} residual\nof a cluster-period" if pooled else f"{kind} residual")

    return Drawing(draw)


def _outermost(analysis: Analysis, part: pd.DataFrame) -> list[str]:
    """The names of a term's first and last rows."""
    ends, cluster = part.iloc[[0, -1]], analysis.trial.roles.cluster
    return canvas.distinct(
        [
            f"{row.term} {row.group}" if pd.isna(row.cluster) else f"{cluster} {row.cluster}"
            for row in ends.itertuples()
        ],
        30,
    )


def random_effects(analysis: Analysis) -> Drawing:
    """A normal quantile plot of each term, with the first term's outermost clusters named.

    Terms can have different units, so where there are several each is divided by its own spread.
    """
    table = random_effects_table(analysis.solution)
    if table.empty:
        raise StepwedgeError("This model has no random effects. Fit a mixed model to see them.")
    parts = [(name, part.sort_values("estimate")) for name, part in table.groupby("term", sort=False)]

    def draw(ax: Axes) -> None:
        for index, (name, part) in enumerate(parts):
            x, y = special.ndtri((np.arange(len(part)) + 0.5) / len(part)), part.estimate.to_numpy(float)
            style, key = canvas.series(index), plain(name)
            if not y.any():
                key += "\nall zero"
            elif len(parts) > 1:
                y, key = y / (y.std() or 1.0), f"{key}\nSD of predictions {y.std():.3g}"
            style.update(linestyle="", markersize=5 if len(x) < 100 else 3, markerfacecolor="none" if index else None)
            ax.plot(x, y, label=key, zorder=2 if index else 3, rasterized=len(x) > _MOST_VECTORS, **style)
            ax.plot(x[[0, -1]], y.mean() + y.std() * x[[0, -1]], color=style["color"], linewidth=0.6)
            if index == 0 and y.any():
                for end, label, (offset, side) in zip((0, -1), _outermost(analysis, part), _OFF_THE_DIAGONAL):
                    ax.annotate(label, (x[end], y[end]), offset, ha=side, **_POINTER)
        ax.margins(y=0.12)
        scale = " / its SD" if len(parts) > 1 else f",\non {plain(link_scale(analysis))}"
        ax.set(
            xlabel="Normal quantile (normal effects would follow the line)", ylabel=f"Predicted random effect{scale}"
        )
        canvas.legend(ax)

    return Drawing(draw)


def permutation(statistics: pd.DataFrame, name: str, p_values: "pd.Series[float]", scale: str) -> Drawing:
    """`statistics` is allocations × interventions, the observed allocation first. `scale` names the estimate."""
    axis = plain(scale or "Estimate", 80) if name == "estimate" else f"{name.capitalize()} statistic"

    def draw(ax: Axes) -> None:
        for index, (term, p) in enumerate(zip(statistics, p_values)):
            values, style = statistics[term].to_numpy(), canvas.series(index)
            del style["marker"]
            bins = int(np.clip(len(values) ** 0.5, 8, 50))
            shape: dict[str, Any] = {"histtype": "step", **style}
            shape = shape if statistics.shape[1] > 1 else {"color": "#b9c6d2", "edgecolor": "white"}
            ax.hist(values[np.isfinite(values)], bins, **shape)
            ax.axvline(values[0], linewidth=2, label=f"{plain(term)}: observed\np = {p:.3g}", **style)
            ax.axvline(-values[0], linewidth=0.7, label="its mirror image", **style)
        ax.set(xlabel=axis, ylabel="Allocations")
        canvas.legend(ax)

    return Drawing(draw)
