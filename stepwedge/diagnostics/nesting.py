"""The likelihood-ratio test of one model within another."""

import numpy as np
import pandas as pd
from scipy import special

from stepwedge._arrays import FloatArray, IntArray
from stepwedge.analysis import Analysis
from stepwedge.covariance.drift import Drift
from stepwedge.covariance.persons import PersonDecay
from stepwedge.diagnostics.comparison import (
    by_maximum_likelihood,
    require_same_risk_sets,
    same_outcomes,
    way_to_same_outcomes,
    why_not_ranked,
)
from stepwedge.diagnostics.variants import converged
from stepwedge.engines.engine import Offers
from stepwedge.errors import StepwedgeError, warn

_OUTSIDE = 1e-6  # the share of a column's length, outside a span, that is more than rounding
_NO_WORSE = 1e-3  # in deviance: by so much, two searches for one optimum may differ
_PAIRS = 5_000  # of rows, for each term
_PIECE = 50_000  # rows
_FEW_CLUSTERS = 30


def _is_within(inner: FloatArray, outer: FloatArray) -> bool:
    """Whether the columns of `outer` span those of `inner`."""
    left = inner - outer @ np.linalg.lstsq(outer, inner, rcond=None)[0]
    return bool((np.linalg.norm(left, axis=0) <= _OUTSIDE * np.linalg.norm(inner, axis=0)).all())


def _span(analysis: Analysis, at: IntArray) -> FloatArray:
    """Some rows of X and, for a Cox model, of the strata's indicators, which its baseline hazards absorb."""
    x, times = analysis.model.sample.x(at), analysis.model.response.follow_up
    return x if times is None else np.hstack([x, times.stratum[at, None] == np.arange(times.stratum.max() + 1)])


def _means_are_nested(smaller: Analysis, larger: Analysis) -> bool:
    """The smaller's columns, and any difference in offsets, must be in the span of the larger's."""
    offset = smaller.model.response.offset - larger.model.response.offset
    parts = np.array_split(np.arange(len(offset)), len(offset) // _PIECE + 1)
    pieces = (np.column_stack([_span(larger, at), smaller.model.sample.x(at), offset[at]]) for at in parts)
    # A triangular root has the columns' lengths and angles, in few rows.
    root = np.vstack([np.linalg.qr(piece, mode="r") for piece in pieces])
    outer, inner = np.hsplit(root, [-len(smaller.solution.beta) - 1])
    return _is_within(inner, outer)


def _pairs(analyses: tuple[Analysis, ...], generator: np.random.Generator) -> tuple[IntArray, IntArray]:
    """Pairs of rows that show the pattern of each covariance matrix: some with themselves, and some from each term."""
    rows = analyses[0].trial.rows
    pairs = [np.tile(generator.permutation(len(rows))[:_PAIRS], (2, 1))]
    for term in (term for each in analyses for term in each.model.random.every_term):
        groups = term.grouping.groups(term.grouping.trial.rows)
        order = np.lexsort([generator.random(len(groups)), groups])
        adjacent = np.array([order[:-1], order[1:]])[:, np.diff(groups[order]) == 0]
        pairs.append(generator.permutation(adjacent, axis=1)[:, :_PAIRS])
    first, second = np.hstack(pairs)
    return first, second


def _typical(
    analysis: Analysis, pairs: tuple[IntArray, IntArray], autocorrelation: float, generator: np.random.Generator
) -> FloatArray:
    """ZGZ' for those pairs, at enough random variances to span all that the model allows: (pairs, draws)."""
    covariance, rows = analysis.model.random.covariance, analysis.trial.rows
    shape = (len(covariance.names) + 1, len(covariance.names))
    theta = np.where(
        covariance.is_autocorrelation, covariance.start(1.0, autocorrelation), generator.uniform(1, 2, shape)
    )
    total, (left, right) = np.zeros((len(theta), len(pairs[0]))), (rows[each] for each in pairs)
    for term, part in zip(analysis.model.random.every_term, covariance.parts):
        own = (term.values(left) @ part.covariance(theta[:, part.theta]) * term.values(right)).sum(axis=-1)
        if isinstance(term.structure, Drift):
            gaps = np.abs(term.matrix.build(left).piece() - term.matrix.build(right).piece())[:, 0]
            own *= term.structure.kept(theta[:, part.theta], gaps)
        total += own * (term.grouping.groups(left) == term.grouping.groups(right))
    return total.T


def _covariances_are_nested(smaller: Analysis, larger: Analysis) -> bool:
    """Whether a typical covariance of the smaller is one of the larger's, at some autocorrelation."""
    inner, outer = smaller.model.random.covariance, larger.model.random.covariance
    if any(isinstance(each.person, PersonDecay) for each in (inner, outer)):
        people = [
            pd.factorize(each.model.sample.person)[0] for each in (smaller, larger) if inner.person == outer.person
        ]
        if not people or not np.array_equal(*people):
            return False
    if not inner.names or not outer.names:
        return not inner.names
    generator = np.random.default_rng(0)
    pairs = _pairs((smaller, larger), generator)
    wanted = _typical(smaller, pairs, 0.7, generator)
    return any(_is_within(wanted, _typical(larger, pairs, each, generator)) for each in (0.7, 0.0, 1.0))


def _why_not_nested(smaller: Analysis, larger: Analysis) -> str:
    one, other = smaller.family, larger.family
    if one.link != other.link or not isinstance(other, type(one)):
        return f"they differ in family or link ({one.description}; {other.description})"
    if not _means_are_nested(smaller, larger):
        return "the first has fixed effects or an offset that the second lacks"
    if not _covariances_are_nested(smaller, larger):
        return "the first has random effects that the second lacks"
    return ""


def _require_comparable(smaller: Analysis, larger: Analysis) -> None:
    for each in (smaller, larger):
        if Offers.LIKELIHOOD not in each.engine.offers:
            raise StepwedgeError("GEE has no likelihood. Use the larger fit's test(), or fit mixed models.")
        if each.engine.known_variances is not None:
            raise StepwedgeError("anova estimates the variances by maximum likelihood. Fit without variances=.")
    one, other = smaller.trial.roles.cluster, larger.trial.roles.cluster
    if one != other and len(smaller.trial.clusters) != len(larger.trial.clusters):
        raise StepwedgeError(f"One fit's cluster is {one!r}, and the other's {other!r}. Give both the same cluster=.")
    if not same_outcomes(smaller, larger):
        raise StepwedgeError(
            f"The two fits are not on the same rows, clusters and outcome. {way_to_same_outcomes(smaller, larger)}"
        )
    a, b = smaller.model, larger.model
    if not (np.array_equal(a.response.mean, b.response.mean) and np.array_equal(a.trial.cells, b.trial.cells)):
        raise StepwedgeError("The two fits have the same rows in different orders. Fit both to one table.")
    require_same_risk_sets(smaller, larger)
    if reason := _why_not_nested(smaller, larger):
        if not _why_not_nested(larger, smaller):
            raise StepwedgeError("The second model is nested in the first. Pass the smaller one first.")
        way_out = why_not_ranked([smaller, larger]) or "Use sw.compare for their AICs."
        raise StepwedgeError(f"The models are not nested: {reason}. {way_out}")
    if larger.solution.n_parameters <= smaller.solution.n_parameters:
        raise StepwedgeError("The two fits are one model, so there is nothing to test.")


def likelihood_ratio(smaller: Analysis, larger: Analysis) -> pd.DataFrame:
    _require_comparable(smaller, larger)
    small, large = (converged(by_maximum_likelihood(each)).solution for each in (smaller, larger))
    statistic, df = 2 * (large.log_lik - small.log_lik), large.n_parameters - small.n_parameters
    if statistic < -_NO_WORSE:
        raise StepwedgeError("The larger model's fit is worse, so it has missed its maximum. Use a simpler model.")
    more_fixed = len(larger.model.fixed.names) - len(smaller.model.fixed.names)
    if df > more_fixed:
        warn("The models differ in a variance, which cannot be below zero, so this test of it is conservative.")
    treatments = larger.trial.roles.treatments
    about_treatment = larger.model.fixed.using(*treatments).sum() > smaller.model.fixed.using(*treatments).sum()
    if about_treatment and (clusters := len(larger.trial.clusters)) < _FEW_CLUSTERS:
        instead = "test() under se='cr2'" if larger.model.random.blocks.allow_sandwich else "permutation_test()"
        warn(
            f"With {clusters} clusters, a likelihood-ratio test about the intervention can reject too often. "
            f"Compare it with the larger fit's {instead}."
        )
    statistic = max(statistic, 0.0)
    return pd.DataFrame({"statistic": [statistic], "df_num": df, "p_value": special.chdtrc(df, statistic)})
