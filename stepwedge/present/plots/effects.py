"""Estimates with their intervals: over time, over exposure and across analyses."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from stepwedge.analysis import Analysis
from stepwedge.diagnostics.influence import influence_table
from stepwedge.diagnostics.sensitivity import Alternative, sensitivity_table
from stepwedge.errors import StepwedgeError, joined
from stepwedge.estimands import effects
from stepwedge.estimands.measures import is_ratio, measure
from stepwedge.present import text
from stepwedge.present.plots import canvas
from stepwedge.present.plots.canvas import INK, Drawing, finite, plain

_MOST_CLUSTERS = 30  # rows of the influence plot; with more, it shows those that move the estimate most


def _points(ax: Axes, x: Any, table: pd.DataFrame, ratio: bool, **style: Any) -> None:
    low, high = finite(table.conf_low, ratio), finite(table.conf_high, ratio)
    ax.vlines(x, low, high, color=style["color"], linewidth=1.3)
    ax.plot(x, finite(table.estimate, ratio), linewidth=1, **style)


def _measure(analysis: Analysis, level: float, gap: str = " ") -> str:
    return f"{canvas.capital(measure(analysis.model))}{gap}({100 * level:g}% interval)"


def time_effects(analysis: Analysis, level: float) -> Drawing:
    ratio, trial = is_ratio(analysis.model), analysis.trial
    table = effects.time_effects(analysis.estimates, level, ratio)
    if table.empty and (strata := analysis.model.formula.strata) and trial.roles.period in strata.variables:
        raise StepwedgeError(f"With {strata.name}, periods have no ratios to draw. Use C() in place of strata().")
    if table.empty:
        raise StepwedgeError("The formula has no term in time, so there are no time effects. Add C(period) to it.")
    x = trial.elapsed

    def draw(ax: Axes) -> None:
        if trial.calendar.is_daily:
            low, high = finite(table.conf_low, ratio), finite(table.conf_high, ratio)
            ax.fill_between(x[1:], low, high, color=INK, alpha=0.2, linewidth=0)
            ax.plot(x[1:], finite(table.estimate, ratio), color=INK)
        else:
            _points(ax, x[1:], table, ratio, **canvas.series(0) | {"linestyle": ""})
        ax.plot(x[:1], [float(ratio)], "o", color=INK, markerfacecolor="white")
        canvas.effect_axis(ax, "y", ratio)
        canvas.period_axis(ax, trial.calendar, trial.roles.period)
        canvas.title(ax, "Each period against the first (open circle), under control")
        ax.set_ylabel(_measure(analysis, level, "\n"))

    return Drawing(draw)


def effect_curve(analysis: Analysis, level: float) -> Drawing:
    ratio, trial = is_ratio(analysis.model), analysis.trial
    table = effects.effect_curve(analysis.estimates, level, ratio)
    by_period = table.exposure.isna()
    if by_period.any() and not by_period.all():
        raise StepwedgeError("Effects by exposure and by calendar period cannot share an axis. See effect_curve().")
    elapsed = dict(zip(trial.calendar.labels, trial.calendar.elapsed))
    table["x"] = [elapsed[label] for label in table.period] if by_period.any() else table.exposure
    parts = list(table.groupby("term", sort=False))
    constant = [
        name for name, part in parts if len(part) > 1 and np.allclose(part.estimate, part.estimate.mean(), 1e-10, 0)
    ]

    def draw(ax: Axes) -> None:
        for index, (name, part) in enumerate(parts):
            dodge = 0.3 * (index - (len(parts) - 1) / 2) / len(parts)
            _points(ax, part.x + dodge, part, ratio, label=plain(name), **canvas.series(index))
        canvas.effect_axis(ax, "y", ratio)
        if by_period.any():
            canvas.period_axis(ax, trial.calendar, trial.roles.period)
        else:
            times = sorted(set(table.exposure))
            canvas.label_x(ax, times, times)
            ax.set_xlabel("Exposure time (periods on treatment)")
        ax.set_ylabel(_measure(analysis, level, "\n"))
        if constant:
            whose = "" if len(constant) == len(parts) else f" of {plain(joined(constant), 30)}"
            canvas.title(ax, f"The model assumes a constant effect{whose}")
        if len(parts) > 1:
            canvas.legend(ax)

    return Drawing(draw)


def _label(alternative: Alternative) -> str:
    """GEE's ratio is marginal and a mixed model's conditional, which the axis's one label must not hide."""
    if alternative.is_conditional is None:
        return alternative.title
    return f"{alternative.title} ({'conditional' if alternative.is_conditional else 'marginal'})"


def forest(analysis: Analysis, level: float, alternatives: list[Alternative]) -> Drawing:
    """An arrow is an interval with no end."""
    ratio, terms = is_ratio(analysis.model), [each.name for each in analysis.model.effects]
    table = sensitivity_table(analysis, alternatives, ratio).assign(
        label=np.repeat([_label(each) for each in alternatives], len(terms)),
        is_own=np.repeat([each.is_own for each in alternatives], len(terms)),
    )
    table = table.iloc[np.argsort(table.term.map(terms.index).to_numpy(), kind="stable")]
    y = np.arange(len(table)) + 0.6 * table.term.map(terms.index).to_numpy()
    estimates, fitted = finite(table.estimate, ratio), table.is_own.to_numpy()
    whose = {term: f"{short}: " if len(terms) > 1 else "" for term, short in zip(terms, canvas.distinct(terms, 20))}
    labels = [whose[row.term] + plain(row.label, 66) for row in table.itertuples()]
    numbers = [
        "not available"
        if np.isnan(row.estimate)
        else f"{text.number(row.estimate)} ({text.interval(row.conf_low, row.conf_high)})"
        for row in table.itertuples()
    ]

    def draw(ax: Axes) -> None:
        ends = [finite(table[name], ratio) for name in ("conf_low", "conf_high")]
        ax.plot(np.concatenate(ends), np.tile(y, 2), "|", color=INK)
        ax.plot(estimates[~fitted], y[~fitted], "o", color=INK, markerfacecolor="white", zorder=3)
        ax.plot(estimates[fitted], y[fitted], "s", color=INK, zorder=3)
        canvas.effect_axis(ax, "x", ratio)
        edges = ax.set_xlim(ax.get_xlim())
        note = ""
        for end, name, edge, arrow in zip(ends, ("conf_low", "conf_high"), edges, "<>"):
            endless = np.isnan(end) & table[name].notna().to_numpy()
            ax.plot(np.full(endless.sum(), edge), y[endless], arrow, color=INK, clip_on=False, in_layout=False)
            ax.hlines(y, estimates, np.where(endless, edge, end), color=INK, linewidth=1.3)
            note = "\nAn arrow is an interval with no end" if endless.any() else note
        ax.set_xlabel(_measure(analysis, level) + note)
        canvas.forest_rows(ax, y, labels, numbers)

    return Drawing(draw, height=1.2 + 0.33 * y[-1], width=8.5)


def without_each_cluster(analysis: Analysis, level: float, exposure: Any = None) -> Drawing:
    """Each refit's interval, against a line and a band for the full fit's."""
    ratio = is_ratio(analysis.model)
    full, table = (
        effects.effect(analysis.estimates, level, ratio, exposure),
        influence_table(analysis, level, ratio, exposure),
    )
    moves = table.change.abs().fillna(np.inf).to_numpy().reshape(-1, len(full)).max(axis=1)
    shown = np.argsort(-moves, kind="stable")[:_MOST_CLUSTERS]
    y, cluster = np.arange(len(shown)), analysis.trial.roles.cluster

    def draw(ax: Axes) -> None:
        for index, term in enumerate(full.term):
            part, style = table[table.term == term].iloc[shown], canvas.series(index)
            style.update(linestyle="")
            at = y + 0.6 * (index - (len(full) - 1) / 2) / len(full)
            ax.axvspan(
                *finite(full.loc[index, ["conf_low", "conf_high"]], ratio), color=style["color"], alpha=0.1, lw=0
            )
            ax.axvline(full.estimate[index], color=style["color"], linewidth=0.8, linestyle="--")
            ax.hlines(at, finite(part.conf_low, ratio), finite(part.conf_high, ratio), color=style["color"], lw=1.3)
            ax.plot(finite(part.estimate, ratio), at, label=plain(term), **style)
        canvas.effect_axis(ax, "x", ratio)
        names = canvas.distinct(analysis.trial.clusters, 30)
        labels = [names[at] + (" (no estimate)" if np.isinf(moves[at]) else "") for at in shown]
        ax.set_yticks(y, labels)
        which = "" if len(shown) == len(moves) else f": the {len(shown)} of {len(moves)} that matter most"
        ax.set(ylim=(y[-1] + 0.7, -0.7), ylabel=plain(f"Without this {cluster}{which}", 90))
        ax.set_xlabel(f"{_measure(analysis, level)}\nDashed line and band: with every cluster")
        if len(full) > 1:
            canvas.legend(ax)

    return Drawing(draw, height=1.8 + 0.22 * len(shown), width=8.5)
