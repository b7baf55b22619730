"""Fit a Cox model with log-normal frailties, or with none and model-based errors."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from stepwedge import limits
from stepwedge._arrays import FloatArray
from stepwedge.covariance.covariance import Covariance
from stepwedge.covariance.identification import check_variances
from stepwedge.covariance.structures import Kind
from stepwedge.covariance.terms import RandomEffects
from stepwedge.engines.cox.cells import Cells
from stepwedge.engines.cox.engine import CoxEngine, independent
from stepwedge.engines.cox.episodes import Episodes
from stepwedge.engines.cox.frailty import Frailty
from stepwedge.engines.cox.laplace import Laplace
from stepwedge.engines.cox.marginal import Marginal
from stepwedge.engines.cox.preparation import prepared, with_baselines
from stepwedge.engines.cox.risk_sets import totals
from stepwedge.engines.engine import Offers
from stepwedge.engines.linked.identification import changes_of
from stepwedge.engines.linked.layout import Layout
from stepwedge.engines.model import Model
from stepwedge.engines.optimiser import ROUGHLY, inverse_curvature, minimise, refine
from stepwedge.engines.solution import Parameters, Profile, Record, Solution, Start
from stepwedge.errors import StepwedgeError
from stepwedge.families.cox import Cox
from stepwedge.families.family import Family
from stepwedge.formula.syntax import Formula
from stepwedge.trial.trial import Trial

MAX_FRAILTIES = 3_000  # cells, and effects. Their information is dense, and a step then takes a few seconds
_FIRST_SD, _MOST_RESCALING = 0.25, 5  # in log hazards: so a start is from 0.05 to 1.25
_TOLERANCE = 1e-7  # in deviance, which leaves θ within 0.0003 of its standard error


@dataclass(frozen=True)
class FrailtyEngine(CoxEngine):
    reml: bool = True  # taken and unused, as for the other models that have no restricted likelihood

    method = "mixed"
    offers = Offers.LIKELIHOOD | Offers.RANDOM_EFFECTS

    @property
    def criterion(self) -> str:
        return "ML"

    def kind_of_model(self, family: Family) -> str:
        return f"Cox proportional hazards model (log-normal frailties, {family.description})"

    def fitted_by(self) -> str:
        return "maximising the integrated partial likelihood with the Laplace approximation"

    def build(self, trial: Trial, formula: Formula, family: Family, random: RandomEffects) -> Model:
        _check_terms(random)
        return super().build(trial, formula, family, random)

    def solve(self, trial: Trial, formula: Formula, family: Family, random: RandomEffects) -> Solution:
        assert isinstance(family, Cox)
        model, strata, units, maximum = prepared(self.build(trial, formula, family, random), family.ties)
        if random.terms:
            return _solve(model, Frailty(strata, family.ties, False, random.covariance), units, maximum.beta)
        solution = independent(model, strata, units, maximum, is_robust=False)
        return replace(solution, log_lik=maximum.partial.log_lik, n_parameters=len(model.fixed.names))


def identified(model: Model) -> tuple[Model, Marginal, Episodes]:
    """The model, its estimator and its units, with any coefficients that have no maximum left in."""
    assert isinstance(model.family, Cox)
    ties, covariance = model.family.ties, model.random.covariance
    model, strata, units, _ = with_baselines(model, ties)
    if not model.random.terms:
        return model, Marginal(strata, ties, False), units
    _check_cells(model, Cells.of(covariance, units), units, len(strata))
    return model, Frailty(strata, ties, False, covariance), units


def _check_terms(random: RandomEffects) -> None:
    if random.has_people:
        raise StepwedgeError(
            f"A Cox model here has no frailty for each person, which {random.title} would need. Use "
            "model='nested_exchangeable' with se='cr2', or method='gee': both allow for a person's repeated events."
        )
    if drifting := [term.text for term in random.terms if term.drifts]:
        raise StepwedgeError(f"A Cox model cannot have {drifting[0]}. Use model='exponential_decay'.")


def _check_cells(model: Model, cells: Cells, units: Episodes, n_strata: int) -> None:
    """Refuse too many frailties, and variances that cannot be told apart or from the baseline hazards."""
    if max(len(cells), cells.n_effects) > MAX_FRAILTIES:
        raise StepwedgeError(
            f"{' + '.join(model.random.texts)} makes {cells.n_effects:,} random effects and {len(cells):,} different "
            f"frailties, and a Cox model can have {MAX_FRAILTIES:,} of each. Use fewer random terms, with no slope on "
            "a person's own covariate, or method='gee'."
        )
    limits.FRAILTIES.require(max(len(cells), cells.n_effects))
    x = sparse.hstack([sparse.csr_matrix(units.centred(units.x)), totals(units.stratum, n_strata).T], "csr")
    sums, sizes = (totals(cells.of_row, len(cells)) @ x).toarray(), np.bincount(cells.of_row).astype(float)
    changes = changes_of(Layout.of(cells.covariance, cells.table), sizes, sums, (x.T @ x).toarray())
    check_variances(cells.covariance, changes, None, model.trial)


def _starts(covariance: Covariance, laplace: Laplace) -> FloatArray:
    """One rescaling of a guess and, where there is an autocorrelation, the best from its ends and its middle."""
    guess, objective = covariance.start(_FIRST_SD), laplace.objective
    factors = np.clip(np.nan_to_num(laplace.rescaling(guess), nan=1.0), 1 / _MOST_RESCALING, _MOST_RESCALING)
    starts = np.where([kind is Kind.VARIANCE for kind in covariance.kinds], guess * factors, guess)[None]
    if covariance.is_autocorrelation.any():
        starts = covariance.other_autocorrelations(minimise(objective, starts, tolerance=ROUGHLY).points[0])
        starts = minimise(objective, starts, tolerance=ROUGHLY / 10).best().points
    return starts


def _solve(model: Model, estimator: Frailty, units: Episodes, beta: FloatArray) -> Solution:
    covariance, x, cells = estimator.covariance, units.centred(units.x), Cells.of(estimator.covariance, units)
    _check_cells(model, cells, units, len(estimator.strata))
    laplace = Laplace(units.risk_sets(estimator.ties), cells, x, units.centred(units.offset), beta)
    minima = minimise(laplace.objective, _starts(covariance, laplace), tolerance=_TOLERANCE)
    best, curvature = refine(laplace.objective, minima, covariance.boundary)
    theta = best.points[0]
    mode = laplace.mode(theta)
    parameters = Parameters.of(estimator.padded(mode.beta), theta)
    scores, information = map(model.random.blocks.total, estimator.by_unit(units, cells, mode, x))
    baselines = np.linalg.inv(information.sum(axis=0))[len(beta) :, len(beta) :]
    of_beta, root = linalg.block_diag(mode.system.covariance, baselines), inverse_curvature(curvature, theta)
    return Solution(
        model,
        estimator,
        units,
        parameters,
        Start(parameters, curvature),
        of_beta,
        scores,
        information,
        record=Record(bool(best.converged[0]), best.steps),
        log_lik=-mode.deviance / 2,
        n_parameters=len(model.fixed.names) + len(theta),
        singular=bool((theta == covariance.boundary(theta)).any()),
        profile=Profile(laplace.objective, theta, curvature, slice(0, len(theta))),
        joint_covariance=linalg.block_diag(of_beta, root @ root.T),
    )
