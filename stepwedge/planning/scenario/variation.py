"""How a planned trial's outcomes vary: from variances or ICCs, through the random terms, to covariance matrices."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stepwedge._arrays import FloatArray, outer, transposed
from stepwedge.covariance.covariance import unordered
from stepwedge.covariance.icc import Scale
from stepwedge.covariance.models import implied_bars, resolve_model
from stepwedge.covariance.persons import PersonDecay
from stepwedge.covariance.terms import RandomEffects
from stepwedge.errors import StepwedgeError, listing
from stepwedge.families.family import Family
from stepwedge.planning.scenario.assumptions import CORRELATIONS, Assumptions, between
from stepwedge.planning.scenario.layout import Layout, read_formula
from stepwedge.planning.scenario.rates import MAX_CV
from stepwedge.planning.scenario.subclusters import NONE, Subclusters

_ANY_ICC = 0.5  # for counts with cv=, whose own ICCs take its place cell by cell
_MEANINGS = {
    "icc": "the correlation of two people in one cluster and period",
    "cac": "the share of that correlation kept between periods",
    "iac": "the individual autocorrelation",
    "decay": "the share of correlation kept with each period",
}


@dataclass(frozen=True, eq=False)
class Variation:
    """Both matrices are clusters × periods × periods.

    They are in the outcome's units if it is Gaussian, and on the link's scale if `conditional`. Otherwise they are
    correlations, and the family gives the variance. With `cv` they only show how correlation falls between periods,
    and `split` gives them their size.
    """

    random: RandomEffects
    shared: FloatArray  # the covariance of two people's outcomes
    own: FloatArray  # what a person's outcomes have besides, the residual included
    conditional: bool = False
    cv: float | None = None  # of a count's rate
    subclusters: Subclusters = NONE  # whose variances are in neither matrix

    @property
    def total(self) -> FloatArray:
        """Clusters × periods: the variance of one outcome."""
        return diagonal(self.shared) + diagonal(self.own) + sum(self.subclusters.variances.values())

    @property
    def is_cohort(self) -> bool:
        return self.random.person is not None or any(term.grouping.columns for term in self.random.terms)

    def times(self, variance: float) -> "Variation":
        return replace(self, shared=self.shared * variance, own=self.own * variance)

    def split(self, between: FloatArray, within: FloatArray) -> "Variation":
        """The correlations of outcomes with these variances between and within clusters, each clusters × periods."""
        # An unobserved cell has no variance to divide by.
        shared, own = (
            np.sqrt(part / (between + within) / np.where(diagonal(matrices) > 0, diagonal(matrices), np.inf))
            for part, matrices in ((between, self.shared), (within, self.own))
        )
        return replace(self, shared=self.shared * outer(shared, shared), own=self.own * outer(own, own))

    def as_correlations(self, scale: Scale) -> "Variation":
        total, eye = self.total, np.eye(self.own.shape[-1])
        triples = np.broadcast_arrays(total[:, :, None], total[:, None], [self.shared, self.shared + self.own])
        distinct, which = np.unique(np.reshape(triples, (3, -1)), axis=1, return_inverse=True)
        shared, person = scale(*distinct)[which.ravel()].reshape(triples[0].shape)
        return replace(self, shared=shared, own=np.where(eye, 1.0, person) - shared)


def diagonal(matrices: FloatArray) -> FloatArray:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def read_variation(layout: Layout, given: Assumptions, family: Family, typical: float) -> Variation:
    """`typical` is the outcome's mean under control, which a coefficient of variation needs."""
    subclusters, given = Subclusters.of(given, layout.pattern.names)
    return replace(_of_clusters(layout, given, family, typical), subclusters=subclusters)


def _of_clusters(layout: Layout, given: Assumptions, family: Family, typical: float) -> Variation:
    gaussian, observed = family.is_normal, given.source and given.source.observed
    if given.sd is not None and not gaussian:
        raise StepwedgeError(
            f"sd= would be ignored: with family={family.name!r} the mean sets the variance. Leave it out."
        )
    if given.variances is None and family.is_ordinal:
        return _latent(layout, given, float(family.link.latent_variance or 0))
    if given.variances is None:
        sd = _sd(given) if gaussian else 1.0
        inputs, cv = _correlations(given), None
        if given.cv is not None and family.is_count:
            inputs["icc"], cv = _ANY_ICC, between("cv", given.cv, 0, MAX_CV)
        elif given.cv is not None:
            variance = sd**2 if gaussian else float(family.variance(np.array(typical), given.dispersion or 0.0))
            inputs["icc"] = _icc_of_cv(given.cv, typical, variance)
        random = _random_terms(layout, given, _implied_components(inputs))
        return replace(_matrices(layout, random, _shares(random, inputs, given), residual=True).times(sd**2), cv=cv)
    if not isinstance(given.variances, Mapping):
        raise StepwedgeError("variances= takes a fit, or a dict such as {'cluster': 0.1, 'residual': 0.9}.")
    if clash := given.given(*CORRELATIONS, *([] if observed else ["sd"])):
        raise StepwedgeError(f"Give variances= or {next(iter(clash))}=, not both: one would be ignored.")
    random = _random_terms(layout, given, list(map(str, given.variances)))
    if given.source:
        _check_borrowed(random, set(given.variances) - {"residual"}, random.covariance.names)
    if observed:
        found = _matrices(layout, random, given.variances, residual="residual" in given.variances)
        return found.as_correlations(observed).times(_sd(given) ** 2 if gaussian else 1.0)
    if not gaussian and isinstance(random.person, PersonDecay):
        raise StepwedgeError(f"With family={family.name!r}, proportional decay takes icc= and decay=, not variances=.")
    return replace(_matrices(layout, random, given.variances, residual=gaussian), conditional=not gaussian)


def _latent(layout: Layout, given: Assumptions, residual: float) -> Variation:
    """The mixed model whose latent variable has these correlations, and this residual variance."""
    if given.cv is not None:
        raise StepwedgeError("An ordinal outcome has no mean, and so no cv=. Pass icc=, on the latent scale.")
    inputs = _correlations(given)
    random = _random_terms(layout, given, _implied_components(inputs))
    if isinstance(random.person, PersonDecay):
        raise StepwedgeError("An ordinal outcome has no proportional decay. Use model='block_exchangeable'.")
    shares = _shares(random, inputs, given)
    factor = residual / shares.pop("residual")
    return replace(_matrices(layout, random, shares, residual=False).times(factor), conditional=True)


def variance_function(family: Family, given: Assumptions, mean: FloatArray) -> FloatArray:
    """The variance of an outcome that is not Gaussian, leaving out any that cv= adds."""
    inflation = given.source.inflation if given.source else 1.0
    if family.has_dispersion:
        return inflation * family.variance(mean, given.dispersion)
    return inflation * (given.dispersion or 1.0) * family.variance(mean)


def _sd(given: Assumptions) -> float:
    if given.sd is None and given.source:
        raise StepwedgeError("The fit in variances= is not Gaussian, and gives only correlations. Pass sd= too.")
    if given.sd is None:
        raise StepwedgeError(
            "Say how the outcome varies: pass sd= (its total standard deviation) with icc=, or variances=. "
            "For a standardised effect use sd=1, and for a binary outcome family='binomial' with baseline=."
        )
    return between("sd", given.sd, 1e-100, 1e100)


def _correlations(given: Assumptions) -> dict[str, float]:
    if given.icc is not None and given.cv is not None:
        raise StepwedgeError("Give icc= or cv=, not both: each says how much clusters vary.")
    return {
        name: between(name, value, 0, 1, "[)" if name in ("icc", "iac") else "[]")
        for name, value in given.given(*_MEANINGS).items()
    }


def _icc_of_cv(cv: Any, mean: float, variance: float) -> float:
    """cv²μ² over the total variance, which a Gaussian or binary outcome has whatever cv is."""
    if not mean:
        raise StepwedgeError("cv= is the clusters' standard deviation over the mean. Pass that mean as baseline=.")
    if (icc := between("cv", cv, 0, 1e100) ** 2 * (mean**2 / variance)) >= 1:
        raise StepwedgeError(
            f"cv={float(cv):g} makes the clusters vary more than the outcome does: an icc of {icc:.3g}. "
            f"It must be below {np.sqrt(variance) / abs(mean):.3g}."
        )
    return icc


def _implied_components(inputs: Collection[str]) -> set[str]:
    implied = {"decay": {"cluster_period", "decay"}, "cac": {"cluster_period"}, "iac": {"individual"}}
    return (set() if "decay" in inputs else {"cluster"}).union(*(implied.get(name, ()) for name in inputs))


def _random_terms(layout: Layout, given: Assumptions, components: Collection[str]) -> RandomEffects:
    """The named model, or the formula's terms, or the fit's, or else those that have these components."""
    model, bars = resolve_model(given.model, layout.formula), layout.formula.bars
    if model and layout.written:
        raise StepwedgeError(f"Give model={model!r} or random terms such as {layout.written[0].text}, not both.")
    if model is None and not layout.written:
        if given.source and given.source.bars:
            bars = read_formula(f"y ~ 1 + {given.source.bars}", layout.pattern.names).bars
        else:
            bars = implied_bars(components, layout.trial.roles)
    return RandomEffects.of(layout.trial, model, bars)


def _called(random: RandomEffects) -> str:
    return f"model={random.name!r}" if random.name else f"the model {' + '.join(random.texts)}"


def _check_borrowed(random: RandomEffects, fitted: Collection[str], needed: Collection[str]) -> None:
    """Nothing can be added to a fit or taken from it, so its model must be the plan's."""
    known = {unordered(name) for name in needed}
    if ignored := sorted(name for name in fitted if unordered(name) not in known):
        fault = f"has {listing(ignored)}, which {_called(random)} would ignore"
    elif lacking := sorted(name for name in needed if name not in fitted and name not in random.covariance.covariances):
        fault = f"lacks {listing(lacking)}, which {_called(random)} needs"
    else:
        return
    raise StepwedgeError(
        f"The fit in variances= {fault}. Fit it again with the model that the plan is for, with its periods numbered "
        "and its interventions named as the plan's are; or give the figures by hand, in place of the fit."
    )


def _shares(random: RandomEffects, inputs: dict[str, float], given: Assumptions) -> dict[str, float]:
    """The variance components of an outcome whose total variance is 1."""
    names = set(random.covariance.names)
    model = _called(random)
    if names - {"cluster", "cluster_period", "decay", "individual"} or {"cluster", "decay"} <= names:
        if given.source:
            _check_borrowed(random, (), names)
        raise StepwedgeError(
            f"ICCs do not determine {model}. Pass variances= with {listing(random.covariance.names)}, in place of "
            "sd= and the correlations. A Gaussian outcome needs residual too."
        )
    used = {
        "icc": bool(names & {"cluster", "cluster_period"}),
        "cac": {"cluster", "cluster_period"} <= names,
        "iac": "individual" in names,
        "decay": "decay" in names,
    }
    if given.source:
        _check_borrowed(random, inputs, [name for name in used if used[name]])
    if ignored := [name for name in inputs if not used[name]]:
        name = "cv" if ignored[0] == "icc" and given.cv is not None else ignored[0]
        raise StepwedgeError(f"{name}= would be ignored by {model}. Leave it out, or choose a model that has it.")
    if lacking := [name for name in used if used[name] and name not in inputs]:
        raise StepwedgeError(f"Pass {lacking[0]}=..., {_MEANINGS[lacking[0]]}, which {model} needs.")
    icc, iac = inputs.get("icc", 0.0), inputs.get("iac", 0.0)
    lasting = icc * inputs.get("cac", "cluster" in names)
    shares = {"cluster": lasting, "cluster_period": icc - lasting, "individual": iac * (1 - icc)} | inputs
    return {name: shares[name] for name in names} | {"residual": (1 - iac) * (1 - icc)}


def _matrices(layout: Layout, random: RandomEffects, variances: Mapping[str, Any], *, residual: bool) -> Variation:
    covariance, rows = random.covariance, layout.trial.rows
    parameters, scale = covariance.known(variances, residual=residual)
    z = layout.grid(random.build(rows).piece(np.arange(len(rows))))
    personal = np.zeros(covariance.n_effects, bool)
    for term, part in zip(random.terms, covariance.parts):
        personal[part.effects] = bool(term.grouping.columns)
    weighted, periods = z @ covariance.matrix(parameters), np.arange(z.shape[1])
    shared, own = ((weighted * which) @ transposed(z) for which in (~personal, personal))
    own = own + np.eye(len(periods)) * residual
    if covariance.person:
        value = covariance.values(parameters)[covariance.person_index]
        own = own + covariance.person.covariance(value, np.abs(periods[:, None] - periods))
    return Variation(random, shared, own).times(scale)
