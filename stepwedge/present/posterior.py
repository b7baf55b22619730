"""A posterior in words: its priors, and how far its draws can be trusted."""

from itertools import compress

from stepwedge.analysis import Analysis
from stepwedge.covariance.structures import Kind
from stepwedge.engines.bayes.draws import Draws, Posterior
from stepwedge.engines.bayes.pareto import UNRELIABLE
from stepwedge.errors import joined
from stepwedge.estimands.drawn import drawn_effects, sampling
from stepwedge.families.links import IDENTITY, LOG
from stepwedge.formula.effects import Trend

POOR = "The draws approximate the posterior poorly"


def link_scale(analysis: Analysis) -> str:
    """Such as 'the log odds scale'."""
    family = analysis.family
    mean = "risk" if family.is_binary else "rate" if family.is_count else "hazard" if family.is_survival else "mean"
    if family.link == IDENTITY:
        return f"the scale of {analysis.model.response.name if family.is_normal else f'the {mean}'}"
    if family.link == LOG or family.is_survival:
        return f"the log {mean} scale"
    return f"the {family.link.scale_name} scale"


def priors(analysis: Analysis, draws: Draws) -> list[tuple[str, str]]:
    """Every prior: the parameters that have it, and the distribution. Those that were given come first."""
    names_of: dict[tuple[bool, str], list[str]] = {}
    fixed = analysis.model.fixed
    timed = set(compress(fixed.names, fixed.where(fixed.is_time)))
    has_own = any(prior.key in timed and not prior.is_default for prior in draws.priors.values())
    which = Trend(fixed, analysis.model.response.people, fixed.trial.roles.period).which
    periods = f"each {'other ' if has_own else ''}{which} against the first"
    for name, prior in draws.priors.items():
        names_of.setdefault((prior.is_default, str(prior)), []).append(name if name == prior.key else periods)
    return [
        (joined(dict.fromkeys(names)), f"{words}, by default" if is_default else words)
        for (is_default, words), names in sorted(names_of.items(), key=lambda item: item[0][0])
    ]


def on_the_priors(analysis: Analysis, draws: Draws) -> str:
    """What a reader needs besides their list."""
    from stepwedge.engines.bayes.variance_priors import ICC_KEYS  # scipy.stats is slow to import

    family, covariance = analysis.family, analysis.model.random.covariance
    what = "coefficients and standard deviations" if covariance.names or family.is_normal else "coefficients"
    sentences = [f"The priors are independent, and those on {what} are on {link_scale(analysis)}."]
    if any(prior.is_default for prior in draws.priors.values()):
        sentences.append("The defaults are weak, and are scaled to the data.")
    if (iccs := [key for key in ICC_KEYS if key in draws.priors]) and not family.is_normal:
        sentences.append(
            f"Any prior on an ICC ({joined(iccs)}) is on the latent {family.link.latent_name} scale, and not on the "
            "observed one."
        )
    if Kind.COVARIANCE in covariance.kinds:
        sentences.append("The correlations are restricted to those that make a valid matrix.")
    return " ".join(sentences)


def on_the_draws(analysis: Analysis) -> str:
    """Such as '6,144 weighted draws from seed 1, ...'."""
    solution = analysis.solution
    assert isinstance(solution, Posterior)
    found, count = sampling(solution), len(drawn_effects(solution))
    what = "the effect" if count == 1 else f"the worst {'effect' if count else 'coefficient'}"
    scale = "" if analysis.family.link == IDENTITY else f", on {link_scale(analysis)}"
    return (
        f"{found['n_draws']:,} weighted draws from seed {analysis.inference.loop.seed}, with a Pareto shape of "
        f"{found['pareto_k']:.2f} (above {UNRELIABLE} is unreliable). For {what}, that is "
        f"{found['effective_draws']:,.0f} effective draws, and a Monte Carlo error of {found['mc_error']:#.2g} in its "
        f"median{scale}."
    )


def on_the_likelihood(analysis: Analysis) -> str:
    family = analysis.family
    sentences = ["The likelihood is Cox's partial likelihood."] if family.is_survival else []
    if analysis.model.random.covariance.names and not family.is_normal:
        sentences.append("The random effects are integrated out by the Laplace approximation.")
    return " ".join(sentences)
