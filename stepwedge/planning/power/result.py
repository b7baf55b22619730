"""The result of `power` and `sample_size`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stepwedge.errors import StepwedgeError, one_of, warn
from stepwedge.families.links import IDENTITY
from stepwedge.planning.design.design import Design
from stepwedge.planning.design.diagram import extent
from stepwedge.planning.power import aims, methods, wording
from stepwedge.planning.power.growth import growth
from stepwedge.planning.power.information import information, information_table, require_least_squares
from stepwedge.planning.power.plan import FEW_CLUSTERS, Plan
from stepwedge.planning.power.recipe import Recipe
from stepwedge.planning.power.time_prior import prior_in_words
from stepwedge.planning.power.trimming import trimmed
from stepwedge.planning.scenario.assumptions import EFFECTS
from stepwedge.planning.scenario.hypothesis import NO_EFFECT
from stepwedge.planning.scenario.scenario import Scenario
from stepwedge.present.text import Printable, Text, aligned, bullets, number, paragraph, printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PERCENTILES = {"power_low": "10th centile", "power_high": "90th centile"}
_TITLES = {None: "Power", "n": "Sample size", "clusters": "Number of clusters", "effect": "Detectable effect"}


@dataclass(frozen=True, repr=False, eq=False)
class Power(Printable):
    """A power calculation. It is immutable and picklable.

    Examples
    --------
    >>> import stepwedge as sw
    >>> sw.power(sw.Design.stepped([6, 6, 6, 6]), effect=0.25, n=100, sd=2, icc=0.05, cac=0.7)
    Power
    Design:   24 clusters in 4 sequences, over 5 periods...
    """

    _table: pd.DataFrame
    _designs: tuple[Design, ...]
    _heading: tuple[str, ...]
    _paragraphs: tuple[str, ...]
    _notes: tuple[str, ...]
    _listed: tuple[str, ...]
    _solved: str | None
    _with_few: tuple[float, ...]  # the power with df="clusters", where that is worth showing
    _recipes: tuple[Recipe, ...] = ()  # stored results may lack them

    @classmethod
    def _of(
        cls,
        plans: list[Plan],
        listed: list[str],
        estimator: str,
        solved: str | None = None,
        target: float | None = None,
    ) -> "Power":
        rows = []
        for plan in plans:
            columns = plan.columns() | plan.scenario.given.given(*(name for name in listed if name != "effect"))
            columns |= {name: value for name, value in aims.restated(plan).items() if name not in listed}
            count = len(plan.terms)
            rows += [
                dict(zip(columns, row)) for row in zip(*(np.broadcast_to(c, count).tolist() for c in columns.values()))
            ]
        biased = [plan for plan in plans if plan.bias.any()]
        hidden = () if estimator == "within_cluster" else ("efficiency",) if biased else ("efficiency", "bias")
        table = pd.DataFrame([{name: value for name, value in row.items() if name not in hidden} for row in rows])
        return cls(
            table,
            tuple(Design(plan.scenario.layout.pattern) for plan in plans),
            _heading(plans, listed, estimator, solved, target),
            tuple(wording.protocol(plan, estimator, solved, target) for plan in plans),
            (
                *map(str, wording.cautions(plans[0].scenario)),
                *filter(None, [methods.cut_off(plans, estimator)]),
                *(warn(wording.bias_note(plan)) for plan in biased[:1]),
                *map(warn, list(filter(None, map(aims.wrong_side, plans)))[:1]),
                *map(warn, filter(None, [aims.margin_scale(plans[0], solved)])),
            ),
            tuple(listed),
            solved,
            _with_few_clusters(plans),
            tuple(Recipe.of(plan, estimator) for plan in plans),
        )

    @property
    def design(self) -> Design:
        """The design, with the clusters that were solved for."""
        if len({each.n_clusters for each in self._designs}) > 1:
            raise StepwedgeError("The rows have different designs. Call sw.sample_size with one value of each input.")
        return self._designs[0]

    def tidy(self) -> pd.DataFrame:
        """`term`, `effect`, `n` (its mean), `n_clusters`, `std_error`, `power`, `design_effect` and any listed input.

        `ratio` and `treated` restate an effect that is on a link's scale, as a ratio and as the mean under treatment.

        With `size_cv`, `power` is the mean over the drawn sizes, `power_low` and `power_high` are its 10th and 90th
        percentiles, and `std_error` is the root of the mean variance.

        The design effect is the variance over that of a two-arm trial with as many measurements, all independent
        (for counts with `cv`, one with no variation between clusters). The within-cluster estimator adds `efficiency`,
        its variance over that of generalised least squares, and `bias`, which any other biased analysis has too.

        Examples
        --------
        >>> import stepwedge as sw
        >>> result = sw.power(sw.Design.parallel([5, 5]), effect=1, n=11, sd=1, icc=[0, 0.1])
        >>> result.tidy().design_effect.round(6).tolist()
        [1.0, 2.0]
        """
        return self._table.copy()

    def summary(self) -> str:
        """The design, the assumptions and the table, as text.

        Examples
        --------
        >>> import stepwedge as sw
        >>> "df='clusters'" in sw.power(sw.Design.stepped([3, 3]), effect=1, n=10, sd=1, icc=0.1).summary()
        True
        """
        table = self._table
        names = ["term", *(name for name in self._listed if name not in EFFECTS)]
        names += [name for name in EFFECTS if name in table]
        names += [name for name in table if name not in (*names, "power", *_PERCENTILES)]
        formats: dict[str, Any] = dict.fromkeys(("std_error", "design_effect", "efficiency", "bias"), number) | {
            "term": str
        }
        formats |= {"power_without_prior": wording.percent, "n_without_prior": "{:,.1f}".format}
        columns = [[name, *map(formats.get(name, wording.figure), table[name])] for name in names]
        columns.append(["power", *map(wording.percent, table.power)])
        columns += [
            [title, *map(wording.percent, table[name])] for name, title in _PERCENTILES.items() if name in table
        ]
        notes = list(self._notes)
        if self._with_few:
            columns.append(["with t", *("-" if np.isnan(each) else wording.percent(each) for each in self._with_few)])
            notes.append(
                f"With under {FEW_CLUSTERS} clusters the analysis is likely to use a t test. 'with t' is the power "
                "with df='clusters', which is the safer figure."
            )
        return Text("\n".join([*self._heading, "", *aligned(list(zip(*columns))), *bullets("Notes", notes)]))

    def paragraph(self) -> str:
        """The calculation in words, for a protocol or CONSORT item 7a; with lists, a paragraph for each combination.

        Examples
        --------
        >>> import stepwedge as sw
        >>> sw.power(sw.Design.stepped([3, 3]), effect=1, n=10, sd=1, icc=0.1).paragraph()
        The trial has 6 clusters in 2 sequences, over 3 periods, and measures different people in each period...
        """
        return Text("\n\n".join(map(printable, self._paragraphs)))

    def information(self) -> pd.DataFrame:
        """`cluster`, `period` and `information`: the effect's variance without that cell over its variance with it.

        Both are numbered from 1 in the design's order; but where that would give a cluster another's number, all keep
        their own. It is infinite where the effect cannot be estimated without the cell. Several interventions add
        `term`.

        Examples
        --------
        >>> import stepwedge as sw
        >>> plan = sw.power(sw.Design.stepped([3, 3, 3, 3]), effect=0.3, n=20, sd=1, icc=0.05)
        >>> plan.information().information.round(3).tolist()[:5]
        [1.017, 1.07, 1.016, 1.0, 1.017]
        """
        return information_table(require_least_squares(self._recipe("information()"), "information"))

    def trimmed(self, power: float = 0.8) -> Design:
        """The incomplete design that is left when the least informative cells are gone, and that keeps this `power`.

        A sequence loses a period in all its clusters at once. The search is greedy, so a cheaper design may exist.

        Examples
        --------
        >>> import stepwedge as sw
        >>> sw.power(sw.Design.stepped([3, 3, 3]), effect=0.5, n=20, sd=1, icc=0.05).trimmed(power=0.8)
        9 clusters in 3 sequences, over 4 periods...
        """
        return Design(trimmed(self._recipe("trimmed()"), power))

    def plot(self, ax: "Axes | None" = None, *, against: str | None = None) -> "Axes":
        """Power, or what was solved for, against the input with the longest list, with a line for each other value.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. The default is a new pyplot figure.
        against : {"n", "clusters"}, optional
            Draw power against the size or the number of clusters, with this plan's own point marked.

        Examples
        --------
        >>> import stepwedge as sw
        >>> sw.power(sw.Design.stepped([3, 3]), effect=[0, 0.5, 1], n=10, sd=1, icc=0.1).plot().get_ylabel()
        'Power'
        """
        from stepwedge.planning.power.plot import plot_curves, plot_growth, titles

        named, listed = titles(self._recipes[0].plan().scenario) if self._recipes else {}, list(self._listed)
        if against is not None:
            across = {"n": "n", "clusters": "n_clusters"}[one_of("against", against, ("n", "clusters"))]
            recipes = self._kept("plot(against=)")
            cases = self._table[listed].iloc[:: len(self._table) // len(recipes)]
            curves = [
                growth(recipe, against).assign(case=case, **dict(cases.iloc[case]))
                for case, recipe in enumerate(recipes)
            ]
            return plot_growth(pd.concat(curves, ignore_index=True), listed, across, named, ax)
        if not listed:
            raise StepwedgeError(
                "A curve needs a list of values. Pass one, as in effect=[0.1, 0.2, 0.3], or plot with against='n'."
            )
        height = {None: "power", "clusters": "n_clusters"}.get(self._solved, self._solved)
        return plot_curves(self._table, listed, str(height), named, ax)

    def plot_information(self, ax: "Axes | None" = None) -> "Axes":
        """A heat map of `information`.

        Examples
        --------
        >>> import stepwedge as sw
        >>> sw.power(sw.Design.stepped([3, 3]), effect=1, n=10, sd=1, icc=0.1).plot_information().get_ylabel()
        'Cluster'
        """
        from stepwedge.planning.power.heat_map import plot_information

        recipe = self._recipe("plot_information()")
        return plot_information(information(require_least_squares(recipe, "plot_information")), recipe.pattern, ax)

    def _kept(self, call: str) -> tuple[Recipe, ...]:
        if not self._recipes:
            raise StepwedgeError(
                f"{call} needs the plan's inputs, and the release that saved this one did not keep them. "
                "Call sw.power or sw.sample_size again."
            )
        return self._recipes

    def _recipe(self, call: str) -> Recipe:
        if len(self._kept(call)) > 1:
            raise StepwedgeError(f"{call} is for one plan. Give {self._listed[0]}= one value, and any other list too.")
        return self._recipes[0]


def _heading(
    plans: list[Plan], listed: list[str], estimator: str, solved: str | None, target: float | None
) -> tuple[str, ...]:
    first, scenario, varies = plans[0], plans[0].scenario, solved if len(plans) > 1 else None
    layout = scenario.layout
    design = f"{scenario.sizes.shape[1]} periods" if varies == "clusters" else extent(layout.pattern)
    sizes = f"; {wording.sizes(first)}" if varies not in ("n", "clusters") else ""
    estimands = dict.fromkeys(wording.estimand(first, index) for index in range(len(first.terms)))
    scale = f", on the {scenario.family.link.name} scale" if scenario.family.link != IDENTITY else ""
    lines = {
        "Design": f"{design}; {wording.sampling(scenario)}{sizes}",
        "Analysis": f"{layout.text}, for {wording.outcome(scenario)}, by {wording.estimator(scenario, estimator)}",
        "Assumes": "; ".join(filter(None, [wording.dependence(scenario), wording.inputs(scenario, listed)])),
        "Sizes": methods.drawn_sizes(first, is_only=len(plans) == 1),
        "Method": methods.variance(scenario, estimator),
        "Prior": wording.time_prior(first) if len(plans) == 1 else _prior(scenario),
        "Effect": "; ".join(estimands) + scale,
        "Test": wording.test(first.test, None if varies == "clusters" else first.n_clusters),
        "To show": "" if first.test.hypothesis == NO_EFFECT else f"that {aims.claim(first)}",
    }
    title = _TITLES[solved] + (f" for {100 * target:g}% power" if target else "")
    return title, *(paragraph(text, f"{name}:".ljust(10)) for name, text in lines.items() if text)


def _prior(scenario: Scenario) -> str:
    return "" if scenario.given.priors is None else prior_in_words(scenario.layout, scenario.given.priors)


def _with_few_clusters(plans: list[Plan]) -> tuple[float, ...]:
    if not any(plan.wants_t for plan in plans):
        return ()
    return tuple(np.concatenate([plan.with_t for plan in plans]).tolist())
