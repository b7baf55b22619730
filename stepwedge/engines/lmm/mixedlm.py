"""statsmodels' MixedLM, started at the native optimum.

Its own search often misses the optimum, and it raises where a variance is zero. Its standard errors come from the joint
Hessian, so only its coefficients, variances and likelihood are taken.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import FloatArray, IntArray, symmetric_power, transposed
from stepwedge.covariance.structures import Diagonal, Unstructured
from stepwedge.covariance.terms import RandomEffects
from stepwedge.engines.engine import agrees, kept_native
from stepwedge.engines.lmm.likelihood import LinearMixed
from stepwedge.engines.lmm.products import Products
from stepwedge.engines.solution import Solution
from stepwedge.errors import StepwedgeError, listing, warn

_NO_ROWS = 1e-10  # of the largest eigenvalue of Z'Z: what rounding leaves of a direction that no row has
_SAME_LIKELIHOOD = 1e-4  # in log-likelihood, beyond which it has stopped somewhere else
_GROUP_WIDTH = 40  # random effects in a group, at which its algebra costs about as much as MixedLM's loop over it
_MOST_CELLS = 20_000_000  # in the indicators of people that it is given, which are dense: 160 MB


@dataclass(frozen=True)
class _Effects:
    """Random effects as MixedLM takes them: some correlated columns, and groups of columns that share a variance.

    Cluster-period effects must be such a group. As correlated columns, their memory grows as the cube of the periods.
    """

    correlated: list[int]  # columns of Z
    components: dict[str, IntArray]  # by name, columns of Z

    @classmethod
    def of(cls, random: RandomEffects, *, for_users: bool) -> "_Effects":
        """For MixedLM's users, a plain intercept goes among the correlated columns where nothing else does."""
        pairs = list(zip(random.terms, random.covariance.parts))
        candidates = [part for term, part in pairs if isinstance(term.structure, Unstructured)]
        if for_users:
            candidates += [part for term, part in pairs if term.grouping.is_cluster and term.structure.size == 1]
        first = candidates[0] if candidates else None
        components = {
            name: np.arange(part.effects.start + at, part.effects.stop, part.structure.size)
            for _, part in pairs
            for at, name in enumerate(part.structure.names)
            if part is not first
        }
        return cls(list(range(first.effects.start, first.effects.stop)) if first else [], components)


def obstacle(random: RandomEffects) -> str | None:
    """What MixedLM lacks for these terms, if anything."""
    if spanning := [term.text for term in random.terms if term.grouping.spans_clusters]:
        return f"efficient form of a term that spans clusters, like {spanning[0]}"
    if others := [term.text for term in random.terms if not isinstance(term.structure, Diagonal | Unstructured)]:
        return f"term like {others[0]}"
    correlated = [term for term in random.terms if isinstance(term.structure, Unstructured)]
    if len(correlated) > 1 or not all(term.grouping.is_cluster for term in correlated):
        return "correlated effects other than one set for the cluster"
    return None


def _fit(
    y: Any,
    x: Any,
    groups: Any,
    correlated: Any,
    components: Mapping[str, Sequence[FloatArray]],
    start: tuple[FloatArray, Sequence[float]],
    *,
    reml: bool,
    n_rows: int,
) -> Any:
    """MixedLMResults, or None if it raises. `start` has the variances, each over the residual's."""
    from statsmodels.regression.mixed_linear_model import MixedLM, MixedLMParams, VCSpec

    columns = [[[str(at) for at in range(matrix.shape[1])] for matrix in each] for each in components.values()]
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        given = VCSpec(list(components), columns, list(components.values()))
        model = MixedLM(y, x, groups, correlated if correlated.shape[1] else None, given)
        # The one use of what statsmodels does not document: its likelihood takes the number of rows from here.
        model.n_totobs = n_rows
        parameters = MixedLMParams.from_components(np.zeros(x.shape[1]), start[0], vcomp=np.array(start[1]))
        try:
            return model.fit(parameters, reml=reml, method="bfgs")
        except (ValueError, np.linalg.LinAlgError):
            return None


def _collapsed(units: Products, q: int) -> tuple[FloatArray, FloatArray, IntArray]:
    """Z, [X y] and each row's block, for a few rows that have the cross-products of all, and so their likelihood.

    A block has one row for each dimension of its Z: in effect, √n × its cell means. A last block, with Z = 0, is a
    square root of what remains of [X y]'[X y].
    """
    values, vectors = np.linalg.eigh(units.plain[:, :q, :q])
    real = values > _NO_ROWS * values[:, -1:]
    lengths = np.sqrt(np.where(real, values, 1.0))[..., None]
    z = (lengths * transposed(vectors))[real]
    between = (transposed(vectors) @ units.plain[:, :q, q:] / lengths)[real]
    within = symmetric_power(units.plain[:, q:, q:].sum(axis=0) - between.T @ between, 0.5, floor=0.0)
    blocks = np.r_[np.nonzero(real)[0], np.full(len(within), len(units))]
    return np.vstack([z, np.zeros((len(within), q))]), np.vstack([between, within]), blocks


def _side_by_side(z: FloatArray, blocks: IntArray) -> FloatArray:
    """Z for adjacent blocks as one group, (rows, blocks, q): each block has columns of its own."""
    wide = np.zeros((len(z), blocks[-1] - blocks[0] + 1, z.shape[1]))
    wide[np.arange(len(z)), blocks - blocks[0]] = z
    return wide


def confirmed(solution: Solution, constant: float) -> Solution:
    """With MixedLM's coefficients, variances and likelihood or, where it fails, with the reason.

    `constant` is what the deviance of the scaled outcome in the orthogonal basis lacks of lme4's.
    """
    estimator, units, covariance = solution.estimator, solution.units, solution.model.random.covariance
    assert isinstance(estimator, LinearMixed) and isinstance(units, Products)
    if solution.singular:
        return kept_native(
            solution, "MixedLM was not tried: it is unreliable where a variance is 0 or a correlation 1."
        )
    effects, g = _Effects.of(solution.model.random, for_users=False), covariance.matrix(solution.theta)
    z, rows, blocks = _collapsed(units, covariance.n_effects)
    # MixedLM's time goes by the number of groups. Blocks whose effects are all independent can share one.
    groups = blocks if effects.correlated else blocks // max(_GROUP_WIDTH // covariance.n_effects, 1)
    cuts = np.flatnonzero(np.diff(groups)) + 1
    by_group = list(map(_side_by_side, np.split(z, cuts), np.split(blocks, cuts)))
    components = {
        name: [each[..., own].reshape(len(each), -1) for each in by_group] for name, own in effects.components.items()
    }
    start = g[np.ix_(*[effects.correlated] * 2)], [g[own[0], own[0]] for own in effects.components.values()]
    options: dict[str, Any] = {"reml": estimator.reml, "n_rows": int(units.n_rows.sum())}
    results = _fit(rows[:, -1], rows[:, :-1], groups, z[:, effects.correlated], components, start, **options)
    if results is None:
        return kept_native(solution, "MixedLM failed on this model.")
    g[np.ix_(*[effects.correlated] * 2)] = results.cov_re / results.scale
    for own, variance in zip(effects.components.values(), results.vcomp):
        g[own, own] = variance / results.scale
    df = options["n_rows"] - (len(solution.beta) if estimator.reml else 0)
    log_lik = results.llf + (df * np.log(2 * np.pi) - constant) / 2
    beta = estimator.in_own_units(results.fe_params, solution.theta, results.scale).beta
    if not (abs(log_lik - solution.log_lik) < _SAME_LIKELIHOOD and agrees(solution, beta)):
        return kept_native(solution, "MixedLM stopped at another point, which fits no better.")
    parameters = estimator.in_own_units(results.fe_params, covariance.theta_of(g), results.scale)
    return replace(
        solution, parameters=parameters, log_lik=log_lik, record=replace(solution.record, statsmodels="MixedLM")
    )


def on_rows(solution: Solution) -> Any:
    """MixedLMResults on the analysed rows, with the formula's own columns."""
    model, estimator = solution.model, solution.estimator
    assert isinstance(estimator, LinearMixed)
    random, response, rows = model.random, model.response, model.trial.rows
    if lacking := "known variances" if estimator.known else obstacle(random):
        raise StepwedgeError(f"statsmodels' MixedLM has no {lacking}, so it has no results for this fit.")
    if response.weights is not None:
        raise StepwedgeError("statsmodels' MixedLM has no weights for rows that are means. Fit the people's own rows.")
    outcome = f"{response.name} - offset" if model.formula.offsets else response.name
    if model.formula.offsets:
        warn(f"MixedLM has no offsets, so its outcome, and its fitted values, are {outcome}.")
    values = random.covariance.components(solution.theta)
    # Z and G for the columns as the user gave them.
    z = random.build(rows).piece(np.arange(len(rows)), standardised=False)
    g, effects = random.covariance.matrix(solution.theta, as_reported=True), _Effects.of(random, for_users=True)
    members = [np.flatnonzero(rows.cluster == block) for block in range(len(random.blocks.labels))]
    components = {name: [z[np.ix_(each, own)] for each in members] for name, own in effects.components.items()}
    if model.sample.person is not None:
        components["individual"] = _people(model.sample.person, members)
    correlated = effects.correlated if g[np.ix_(*[effects.correlated] * 2)].any() else []
    if zero := [name for name, value in values.items() if not value and (name in components or not correlated)]:
        warn(f"MixedLM is unreliable at a variance of zero, so {listing(zero)} is left out. The model is the same.")
    components = {name: each for name, each in components.items() if values[name]}
    if not correlated and not components:
        raise StepwedgeError("This fit has no random effects that vary, so it is least squares, and no MixedLM.")
    index = model.trial.source.index[rows.position]
    names = [
        name for part in random.covariance.parts if part.effects.start in correlated for name in part.structure.names
    ]
    results = _fit(
        pd.Series(response.mean - response.offset, index, name=outcome),
        pd.DataFrame(model.built.piece(), index, model.fixed.names),
        np.array(random.blocks.labels, object)[rows.cluster],
        pd.DataFrame(z[:, correlated], index, names[: len(correlated)]),
        _in_sorted_order(components, random.blocks.labels),
        (g[np.ix_(correlated, correlated)], [values[name] for name in components]),
        reml=estimator.reml,
        n_rows=len(rows),
    )
    if results is None or not agrees(solution, np.linalg.solve(model.basis, results.fe_params)):
        raise StepwedgeError("statsmodels' MixedLM does not reach this fit's optimum, so it has no results to give.")
    return results


def _people(person: IntArray, members: list[IntArray]) -> list[FloatArray]:
    """For each block, its rows × its people."""
    people = [np.unique(person[each]) for each in members]
    if sum(len(each) * len(own) for each, own in zip(members, people)) > _MOST_CELLS:
        raise StepwedgeError("MixedLM needs a column for each person in a cluster, and this cohort has too many.")
    return [(person[each, None] == own).astype(float) for each, own in zip(members, people)]


def _in_sorted_order(components: dict[str, Any], labels: Sequence[Any]) -> dict[str, Any]:
    """MixedLM takes its groups in the order of their sorted labels."""
    order = sorted(range(len(labels)), key=labels.__getitem__)
    return {name: [matrices[at] for at in order] for name, matrices in components.items()}
