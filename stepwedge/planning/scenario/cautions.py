"""What a fit in `variances=` cannot tell a plan, or tells it in other terms than the plan's."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from stepwedge.analysis import Analysis
from stepwedge.engines.engine import Offers
from stepwedge.errors import listing
from stepwedge.families.family import Family
from stepwedge.planning.design.frames import dated_step
from stepwedge.planning.scenario.assumptions import Caution
from stepwedge.planning.scenario.layout import Layout
from stepwedge.trial.columns import Labels
from stepwedge.trial.table import in_formula

NO_CLUSTERING = 1e-6  # an ICC this small is a variance on its boundary
OTHER_MEAN = 1.5  # a count's ICC is nearly proportional to its mean, so beyond this ratio it does not carry over
MOST_LEVELS = 12  # of a covariate that a table of means may have been broken down by
_STRAY_ROWS = 0.05  # the share of a table of means that may be repeats, as where a row was entered twice


def cautions(fit: Analysis, layout: Layout, iccs: Mapping[str, float]) -> Iterator[Caution]:
    """Those that hold whatever else the plan assumes."""
    if not fit.solution.record.converged:
        yield Caution("The earlier fit did not converge.", "Do not rely on its variances.")
    yield from _clustering(fit, iccs)
    yield from _rows(fit)
    yield from _periods(fit, layout)
    outcome = fit.model.formula.response[0].name
    if is_transformed(fit) and "".join(outcome.split()) != "".join(layout.text.partition("~")[0].split()):
        yield Caution(
            f"The earlier fit's outcome is {outcome}, so the variances, the effect and the mean are on that scale.",
            f"Give effect= and any baseline= on it. To say so, begin the plan's formula with '{outcome} ~'.",
        )


def is_transformed(fit: Analysis) -> bool:
    """Whether a continuous outcome is a calculation, other than a total over its size."""
    outcome, size = fit.model.formula.response[0], fit.trial.roles.size
    return fit.family.is_normal and outcome.column is None and size not in outcome.variables


def _clustering(fit: Analysis, iccs: Mapping[str, float]) -> Iterator[Caution]:
    model = fit.model
    cluster, within = model.trial.roles.cluster, iccs.get("within_period", 0.0)
    modelled = (
        "within_period" in iccs
        if Offers.WORKING_CORRELATION in fit.engine.offers
        else any(not t.grouping.columns for t in model.random.terms)
    )
    fixed = bool(model.fixed.using(cluster).any())
    if not modelled:
        without = f", and without {cluster!r} among the fixed effects" if fixed else ""
        yield Caution(
            "The earlier fit assumes independence between people and has no ICC, so the plan allows for no clustering "
            "and probably overstates the power.",
            f"Fit it again with a model for the clusters, such as model='hussey_hughes'{without}.",
        )
    elif fixed:
        yield Caution(
            f"The earlier fit has {cluster!r} among its fixed effects, which takes differences between clusters out "
            "of its variances.",
            "Fit it again without that term.",
        )
    elif 0 <= within < NO_CLUSTERING:
        yield Caution(
            "The earlier fit has an ICC of zero under control, so the plan allows for no clustering there.",
            "That is common by chance: also try icc= at the upper limit in fit.icc(), in place of variances=.",
        )


def _rows(fit: Analysis) -> Iterator[Caution]:
    if fit.model.formula.offsets:
        yield Caution(
            "The earlier fit has an offset, so a person in the plan stands for one of its rows, with its follow-up.",
            "n= counts rows like the fit's, and baseline= is the mean of such a row. For person-time, pass cv= in "
            "place of variances=, or fit the rate by a Poisson mixed model with size= as the whole units of time.",
        )
    elif _has_summaries(fit):
        if fit.family.is_normal:
            mend = "fit their means or proportions by a mixed model"
        else:
            mend = "fit the count per person, as in events / n, by a Poisson mixed model"
        yield Caution(
            "The earlier fit has one row for each cluster-period, or for each subgroup of one, and the plan takes each "
            "row for one person. If they are means or totals, this power does not hold.",
            f"In that case {mend}, with size= as the column of people in each row.",
        )


def _has_summaries(fit: Analysis) -> bool:
    """Whether rows with no sizes are laid out as a table of means is.

    Such a table has one row for each cell, condition and level of any grouping covariates, and is mostly full. People
    who filled half of it would share some of its places.
    """
    trial, rows = fit.trial, fit.trial.rows
    if fit.family.is_binary or trial.roles.size:
        return False
    keys = [trial.cells, *rows.exposure.values()]
    if not _has_repeats(keys):
        return True
    columns = (rows.columns[name] for name in set(fit.model.formula.covariates) & set(rows.columns))
    groups = [each.codes if isinstance(each, Labels) else each for each in columns]
    # A covariate that is the same throughout a cell, or nearly continuous, does not break the cells down.
    groups = [each for each in groups if len(pd.unique(each)) <= MOST_LEVELS and _varies(each, trial.cells)]
    places = len(pd.unique(trial.cells)) * np.prod([float(len(pd.unique(each))) for each in groups])
    return 2 * len(rows) > places and not _has_repeats(keys + groups)


def _has_repeats(columns: list[np.ndarray]) -> bool:
    return bool(pd.DataFrame(dict(enumerate(columns))).duplicated().mean() > _STRAY_ROWS)


def _varies(values: np.ndarray, cells: np.ndarray) -> bool:
    return bool(pd.Series(values).groupby(cells).nunique().max() > 1)


def _periods(fit: Analysis, layout: Layout) -> Iterator[Caution]:
    calendar, planned = fit.trial.calendar, layout.pattern.periods.step
    if calendar.doubt:
        yield Caution(
            f"The earlier fit's periods ({listing(calendar.texts, 5)}) may not be of one length, as the plan's are.",
            "If they are, fit it again with calendar= as every period in order.",
        )
    elif planned and dated_step(calendar) not in ("", planned):
        yield Caution(
            f"The earlier fit's periods are {calendar.step} long and the plan's {planned}, and its correlations were "
            "carried over unchanged.",
            f"Fit it again with its rows grouped into periods of {planned}, or give the correlations by hand.",
        )


def other_mean(mean: float, planned: float, icc: float, variance: float) -> Iterator[Caution]:
    """For a count with this mean, ICC and total variance in the fit, whose clusters have cv² = icc × variance / μ²."""
    if icc > NO_CLUSTERING and planned > 0 and not 1 / OTHER_MEAN <= planned / mean <= OTHER_MEAN:
        yield Caution(
            f"The earlier fit's ICC is that of counts with a mean of {mean:.3g}, and was carried over to a mean of "
            f"{planned:.3g}, though a count's ICC changes with its mean and its follow-up.",
            f"To keep the variation between clusters' rates, pass cv={np.sqrt(icc * variance) / mean:.3g} and family= "
            "in place of variances=, with any cac=, decay= or dispersion=.",
        )


def other_family(fitted: Family) -> Caution:
    return Caution(
        f"Only correlations were taken from the earlier {fitted.title} fit, so the counts have no overdispersion.",
        "Pass dispersion= to say how much they have.",
    )


def paired(names: Mapping[str, str]) -> Caution:
    pairs = listing(f"{in_formula(old)} for {in_formula(new)}" for old, new in names.items())
    return Caution(
        f"The earlier fit's random interventions were paired with the plan's by their order: {pairs}.",
        "Give the design's interventions the fit's names to be sure.",
    )
