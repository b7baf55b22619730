"""A fit in words, for the summary and the report."""

from collections import Counter
from collections.abc import Iterator
from enum import Enum

import numpy as np
from scipy import special

from stepwedge.analysis import Analysis
from stepwedge.covariance.grouping import distinct
from stepwedge.covariance.models import MODELS
from stepwedge.covariance.terms import RandomTerm
from stepwedge.diagnostics.dispersion import pearson_dispersion
from stepwedge.diagnostics.variants import is_cohort
from stepwedge.engines.engine import Offers
from stepwedge.errors import counted, joined, listing
from stepwedge.formula.batches import Batches
from stepwedge.formula.dates import is_date, is_time
from stepwedge.formula.factors import Numeric
from stepwedge.formula.language.grammar import Form
from stepwedge.formula.slips import made_from_period
from stepwedge.present import categories, events, imputation, posterior
from stepwedge.present.tables import glance, variance_components
from stepwedge.present.tally import sequences_in_words, sequences_of
from stepwedge.present.text import number

# Overdispersion is mentioned where it is both large enough to matter and far beyond chance.
_OVERDISPERSED, _BEYOND_CHANCE = 1.1, 0.001
_FEW_CLUSTERS = 30


class Time(Enum):
    """How the formula adjusts for calendar time."""

    NONE = "not adjusted for"
    LINEAR = "a straight line"
    CURVE = "a curve, as in the formula"
    CATEGORICAL = "one effect for each period"
    STRATA = "a baseline hazard for each period"
    SOME_STRATA = "baseline hazards that change with calendar time, as in the formula"


def time(analysis: Analysis) -> Time:
    fixed, period = analysis.model.fixed, analysis.trial.roles.period
    if (strata := analysis.spec.formula.strata) and is_time([strata], analysis.trial):
        is_whole = any(part.form is Form.COLUMN and part.value == period for part in strata.tree.arguments)
        return Time.STRATA if is_whole else Time.SOME_STRATA
    count = int(fixed.where(lambda term: term.variables == {period}).sum())
    timed = fixed.part(fixed.is_time)
    if count >= len(analysis.trial.periods) - 1 and (count or not timed.names):
        return Time.CATEGORICAL
    if not timed.names:
        return Time.CURVE if stand_ins_for_time(analysis) else Time.NONE
    if fixed.time_dates or analysis.trial.calendar.is_daily:
        is_line = len(timed.names) == 1 and all(is_date(each.expression, fixed.trial) for each in timed.factors)
        return Time.LINEAR if is_line and isinstance(timed.factors[0], Numeric) else Time.CURVE
    is_plain = fixed.where(lambda term: [factor.expression.column for factor, _ in term.factors] == [period]).any()
    return Time.LINEAR if is_plain and count == 1 else Time.CURVE


def stand_ins_for_time(analysis: Analysis) -> list[str]:
    """Covariates that vary with the period alone, such as the month's name, where no term is in the period itself."""
    fixed, strata, times = analysis.model.fixed, analysis.spec.formula.strata, analysis.model.response.follow_up
    if fixed.where(fixed.is_time).any() or (strata and is_time([strata], analysis.trial)):
        return []
    names = made_from_period(fixed.part(lambda term: len(term.factors) == 1 and fixed.where(lambda t: t is term).any()))
    if strata and times and np.ptp(times.stratum):
        is_by_period = distinct(analysis.trial.rows.period, times.stratum) == len(analysis.trial.periods)
        names += [strata.name] if is_by_period else []
    return names


def time_by_batch(analysis: Analysis) -> str:
    """Empty unless groups of clusters have their own time effects."""
    if (strata := analysis.spec.formula.strata) and time(analysis) is Time.STRATA:
        others = [name for name in strata.variables if name != analysis.trial.roles.period]
        return f"{Time.STRATA.value} in each level of {joined(others)}" if others else ""
    batches = Batches.of(analysis.model.fixed)
    return f"a fixed effect for each period in each level of {batches.name}" if batches else ""


def time_in_words(analysis: Analysis) -> str:
    kind, dates = time(analysis), joined(analysis.model.fixed.time_dates)
    if not dates and (by_batch := time_by_batch(analysis)):
        return by_batch
    if stand_ins := stand_ins_for_time(analysis):
        return f"only through what varies with the period alone: {joined(stand_ins)}"
    if kind is Time.NONE and analysis.model.random.has_time_effects:
        return "random effects only, which do not fully adjust for a trend"
    if not dates or kind is Time.NONE:
        return kind.value
    words = {Time.LINEAR: f"a straight line in {dates}", Time.CATEGORICAL: f"{kind.value}, and a term in {dates}"}
    return f"{words.get(kind, f'by {dates}, as in the formula')}. Time effects are at each period's median date"


def design(analysis: Analysis) -> str:
    trial, people = analysis.trial, analysis.model.response.people
    is_daily = trial.calendar.is_daily
    cells = np.bincount(trial.rows.cluster if is_daily else trial.cells, people)
    low, high = cells[cells > 0].min(), cells.max()
    hidden = np.any([rollout.hidden for rollout in trial.rollouts.values()], axis=0)
    rows = counted(len(trial.rows), "row")
    if people.max() > 1:
        rows += f", standing for {people.sum():,.0f} observations"
    sizes = f"{low:,.0f} to {high:,.0f}" if low < high else f"{high:,.0f}"
    clusters = counted(len(trial.clusters), "cluster")
    if not (is_daily and hidden.any()):
        clusters += f" in {sequences_in_words(trial, sequences_of(analysis.model))}"
    return f"{clusters}; {trial.periods_in_words}; {rows}, {sizes} per {'cluster' if is_daily else 'cluster-period'}"


def levels(analysis: Analysis) -> str:
    """Which unit was randomised and which is independent, where random terms span clusters."""
    trial, random = analysis.trial, analysis.model.random
    if random.blocks.are_clusters:
        return ""
    sentences = [f"The cluster, taken as the unit that was randomised, is {trial.roles.cluster!r}."]
    for term in random.terms:
        if (grouping := term.grouping).spans_clusters and not (grouping.by_period or grouping.conditions):
            count = len(np.unique(grouping.groups(trial.rows)))
            how = "lies above it" if grouping.is_above else "is crossed with it"
            sentences.append(f"{':'.join(grouping.columns)!r}, with {counted(count, 'group')}, {how}.")
    if not random.blocks.allow_sandwich or analysis.draws is not None:
        return " ".join(dict.fromkeys([*sentences, f"That leaves {random.blocks.in_words}."]))
    return " ".join(dict.fromkeys([*sentences, f"A sandwich or resampling rests on {random.blocks.in_words}."]))


def model(analysis: Analysis) -> str:
    """What follows "We used"."""
    engine, random = analysis.engine, analysis.model.random
    kind, how = engine.kind_of_model(analysis.family), engine.fitted_by()
    if Offers.WORKING_CORRELATION in engine.offers:
        words = f"{kind} with the {MODELS[str(analysis.model_name)].working_title} working correlation"
        return f"{words}, {how}" if how else words
    if not random.texts:
        words = "regression model with no random effects"
        words = "Cox proportional hazards model with no frailties" if analysis.family.is_survival else words
        words += f" ({analysis.family.description})"
        return f"a {words}" if analysis.draws is None else f"a Bayesian {words}, fitted by {how}"
    return f"a {kind} with {random.in_words}, fitted by {how}"


def dispersion(analysis: Analysis) -> str:
    """A gamma's or a negative binomial's own parameter, as `glance` has it."""
    if not analysis.family.has_dispersion or np.isnan(value := float(glance(analysis).dispersion[0])):
        return ""
    given = ", given the random effects" if analysis.model.random.texts and not analysis.solution.working else ""
    if analysis.family.dispersion_is_scale:
        return f"shape {number(1 / value)}, which is a coefficient of variation of {number(value**0.5)}{given}"
    return f"the variance is mean + {number(value)} × mean²{given}"


def failure(analysis: Analysis) -> str:
    """What it means that it has not converged."""
    return "The fit did not converge" if analysis.draws is None else posterior.POOR


def engine(analysis: Analysis) -> str:
    counts = Counter(map(_engine, analysis.members))
    if len(counts) == 1:
        return next(iter(counts))
    return "; ".join(f"in {counted(count, 'fit')}, {words.rstrip('.')}" for words, count in counts.items())


def _engine(analysis: Analysis) -> str:
    record = analysis.solution.record
    if record.statsmodels:
        return f"statsmodels' {record.statsmodels}, started at the native solution"
    return f"native. {record.why_native}" if record.why_native else "native"


def assumptions(analysis: Analysis) -> list[str]:
    return [*([events.ASSUMPTIONS] if analysis.family.is_survival else []), *_on_the_correlation(analysis)]


def _residual_is_a_cells(analysis: Analysis) -> bool:
    """Whether a cluster-period's effect would be the residual over again."""
    has_residual, cells = analysis.family.is_normal or analysis.family.dispersion_is_scale, analysis.trial.cells
    return has_residual and len(np.unique(cells)) == len(cells) and not np.ptp(analysis.model.response.people)


def _can_tell_periods_apart(analysis: Analysis) -> bool:
    """Whether a cluster-period's effect can be had: not from one period, or from one binary or ordinal outcome each."""
    trial, family = analysis.trial, analysis.family
    is_single = len(np.unique(trial.cells)) == analysis.model.response.people.sum()
    is_hidden = is_single and (family.is_binary or family.is_ordinal) and not trial.calendar.is_daily
    return len(trial.periods) > 1 and not is_hidden


def _on_the_correlation(analysis: Analysis) -> list[str]:
    if Offers.WORKING_CORRELATION in analysis.engine.offers:
        if analysis.inference.is_model_based:
            return ["The model-based standard error needs the working correlation to be right."]
        return []
    if not analysis.model_name:
        return []
    named = MODELS[analysis.model_name]
    if not named.instead:
        return [named.assumption]
    if analysis.model_name == "hussey_hughes" and _residual_is_a_cells(analysis):
        return [
            "Each cluster-period is one row, so the residual includes how clusters vary from period to period. "
            + MODELS["nested_exchangeable"].assumption
        ]
    doubt, other = named.instead
    if not _can_tell_periods_apart(analysis):
        return [named.assumption]
    if analysis.draws is not None:
        can_be_drawn = analysis.family.is_normal or not MODELS[other].people_decay
        is_offered = can_be_drawn and not analysis.trial.calendar.is_daily
        return [f"{named.assumption} {doubt}, try model={other!r}." if is_offered else named.assumption]
    if analysis.trial.calendar.is_daily:  # the other model would have an effect for each day
        return [f"{named.assumption} {doubt}, try se='cr2'." if analysis.inference.is_model_based else named.assumption]
    needs_gee = MODELS[other].people_decay and Offers.LINEAR_THEORY not in analysis.engine.offers
    arguments = f"method='gee' with model={other!r}" if needs_gee else f"model={other!r}"
    if analysis.inference.is_model_based:
        is_richer = len(MODELS[other].effects) > len(named.effects)
        arguments = f"{arguments} with se='cr2'" if is_richer else f"se='cr2', or {arguments}"
    return [f"{named.assumption} {doubt}, try {arguments}."]


def notes(analysis: Analysis) -> list[str]:
    """What was done to the data, and what is unusual about the trial or the fit."""
    counts, m = Counter(note for each in analysis.members for note in _notes(each)), len(analysis.members)
    found = [note if count == m else f"In {count} of the {m} fits: {note}" for note, count in counts.items()]
    return [*analysis.notes, *imputation.notes(analysis), *found, *_overdispersion(analysis)]


def _notes(analysis: Analysis) -> list[str]:
    recorded = (analysis.trial, analysis.model, analysis.solution, analysis.estimates.variance)
    found = [note for each in recorded for note in each.notes]
    found += [
        *_on_the_outcome(analysis),
        *_on_the_variances(analysis),
        *on_slopes(analysis),
        *_on_the_rollout(analysis),
    ]
    return list(dict.fromkeys(found))


def _on_the_outcome(analysis: Analysis) -> Iterator[str]:
    response, size = analysis.model.response, analysis.trial.roles.size
    if response.categories:
        yield from categories.notes(analysis.model)
    if response.event:
        yield f"The event is {response.name} = {response.event}."
    if analysis.family.is_normal and np.isin(response.mean, (0, 1)).all():
        yield (
            "A binary outcome was fitted as linear, so effects are risk differences. For odds ratios, pass "
            "family='binomial'."
        )
    if analysis.family.is_count and size:
        yield f"Each row was read as the mean count of {size!r} people. For totals, use offset(log({size}))."
    elif analysis.family.is_count and analysis.spec.formula.offsets:
        yield "The ICCs are between rows, at their own offsets. If rows are totals, they are not people's ICCs."
    elif may_be_aggregates(analysis) and _has_iccs(analysis):
        yield "Each cluster-period has one row. If rows are means or totals, the ICCs are theirs, and not people's."


def _has_iccs(analysis: Analysis) -> bool:
    return bool(len(analysis.solution.theta)) and not analysis.solution.why_no_icc


def may_be_aggregates(analysis: Analysis) -> bool:
    """Whether a row may be the mean or the total of an unknown number of people, so that ICCs are only of rows."""
    trial, family = analysis.trial, analysis.family
    if trial.roles.size or trial.roles.individual or family.is_binary or family.is_ordinal or family.is_survival:
        return False
    has_one_row = not trial.calendar.is_daily and np.bincount(trial.cells).max() == 1
    return bool(has_one_row or (family.is_count and analysis.spec.formula.offsets))


def on_slopes(analysis: Analysis) -> Iterator[str]:
    """Where the ICCs hold, if random slopes make them depend on a covariate or on time."""
    trial, means = analysis.trial, dict[str, float]()
    laid_out, covariates, by_time = {trial.roles.period, *trial.roles.treatments}, set[str](), False
    for matrix in (term.matrix for term in analysis.model.random.terms if not term.drifts and _has_iccs(analysis)):
        covariates |= {name for coded in matrix.terms for name in coded.variables} - laid_out
        by_time |= any(isinstance(f, Numeric) and trial.roles.period in f.expression.variables for f in matrix.factors)
        if (own := matrix.part(lambda coded: coded.variables and coded.variables.isdisjoint(laid_out))).names:
            means |= dict(zip(own.names, own.build(trial.rows).total(np.full(len(trial.rows), 1 / len(trial.rows)))))
    if covariates:
        values = f" ({', '.join(f'{name} = {number(mean)}' for name, mean in means.items())})" if means else ""
        yield f"The ICCs depend on {joined(sorted(covariates))}, and are given at the mean over the rows{values}."
    if by_time:
        yield f"The ICCs depend on {trial.roles.period}, and are averaged over the periods."


def unit_of_drift(term: RandomTerm) -> str:
    """The length of time that an ou() term's decay is for."""
    time = term.matrix.factors[0].expression
    return "period" if is_date(time, term.matrix.trial) else f"unit of {time.name}"


def _on_the_variances(analysis: Analysis) -> Iterator[str]:
    if analysis.solution.singular and Offers.RANDOM_EFFECTS in analysis.engine.offers:
        table = variance_components(analysis)
        if len(zero := table.term[table.std_dev == 0]):
            groupings = [term.grouping for term in analysis.model.random.terms if not term.grouping.conditions]
            has_icc = zero.isin([each.name for each in groupings if each.is_shared or each.is_person]).all()
            lead = "That is common with few clusters; see" if len(analysis.trial.clusters) < _FEW_CLUSTERS else "See"
            more = f" {lead} icc() for how large it could be." if has_icc and _has_iccs(analysis) else ""
            yield f"The variance of {listing(zero)} is estimated at zero.{more}"
        else:
            yield "A correlation or a rate of decay is estimated at the edge of its range; see variance_components()."
    for term in analysis.model.random.terms:
        if term.drifts:
            unit = unit_of_drift(term)
            yield (
                f"{term.structure.names[1]} is the share of {term.text} that is kept per {unit}. The within-period "
                "ICC is that of two people seen at the same time, and the between-period one of two a period apart."
            )
    if crossed := [term.grouping.name for term in analysis.model.random.terms if term.grouping.is_crossed]:
        yield f"The ICCs are of two people who differ in {joined(dict.fromkeys(crossed))}."
    has_people = analysis.model.cohort or analysis.model.random.has_people
    if analysis.trial.roles.individual and analysis.family.is_survival:
        yield "individual= only counts the people: a Cox model gives them no effects of their own."
    elif analysis.trial.roles.individual and not has_people:
        method = "method='mixed' with " if analysis.engine.is_independent else ""
        advice = f" For a cohort, try {method}model='block_exchangeable'." if is_cohort(analysis) else ""
        yield f"This model ignores individual=.{advice}"


def _on_the_rollout(analysis: Analysis) -> Iterator[str]:
    for name, rollout in analysis.trial.rollouts.items():
        yield from rollout.oddities()
        first = (rollout.start == 0) & np.isnan(rollout.declared)
        if first.any() and analysis.model.fixed.encodings(name):
            yield f"Exposure starts at 1 in {rollout.named(first)}, treated from the first period; see start=."


def _overdispersion(analysis: Analysis) -> Iterator[str]:
    if analysis.model.response.mean.max() <= 1 and not analysis.trial.roles.size:
        return  # as in split follow-up, where short pieces with an event swell Pearson's statistic
    ratio, df = np.mean([pearson_dispersion(each) or (1.0, 1.0) for each in analysis.members], axis=0)
    if ratio >= _OVERDISPERSED and special.chdtrc(df, ratio * df) <= _BEYOND_CHANCE:
        size = analysis.trial.roles.size
        on_totals = f", on the totals with offset(log({size})) in place of size=" if size else ""
        yield (
            f"The counts are overdispersed: their variance is {number(ratio)} times the Poisson's. "
            f"Try family='negative_binomial'{on_totals}."
        )
