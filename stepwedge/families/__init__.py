"""A class for each kind of outcome. To add one, write a `Family` and enter it in `FAMILIES`."""

from typing import Any

from stepwedge.errors import StepwedgeError, listing, one_of
from stepwedge.families.binomial import Binomial
from stepwedge.families.counts import NegativeBinomial, Poisson
from stepwedge.families.cox import Cox
from stepwedge.families.family import Family
from stepwedge.families.gamma import Gamma
from stepwedge.families.gaussian import Gaussian
from stepwedge.families.ordinal import COUNTS_BY_CATEGORY, Ordinal

FAMILIES: dict[str, type[Family]] = {
    each.name: each for each in (Gaussian, Binomial, Poisson, NegativeBinomial, Gamma, Ordinal, Cox)
}


def family_of(name: Any, link: Any, written_with: str | None = None) -> Family:
    """From `family=`, `link=`, and the function that the outcome is written with, such as cbind."""
    implied = next((each for each in FAMILIES.values() if written_with and written_with == each.written_with), None)
    family = (implied or Gaussian) if name is None else FAMILIES[one_of("family", name, FAMILIES)]
    if implied and implied.is_binary and family.is_ordinal:
        raise StepwedgeError(f"cbind() is for events and non-events. {COUNTS_BY_CATEGORY}")
    if implied and family is not implied:
        raise StepwedgeError(
            f"{written_with}() makes a {implied.name} outcome, which family={name!r} cannot take. Leave family out."
        )
    if family.is_survival and not implied:
        raise StepwedgeError(f"family={name!r} needs a time and a status: write the outcome as Surv(time, event).")
    links = {each.name: each for each in family.effect_names}
    others = {each.name for other in FAMILIES.values() for each in other.effect_names} - set(links)
    if isinstance(link, str) and link in others:
        raise StepwedgeError(f"link={link!r} does not go with family={family.name!r}. Use one of: {listing(links)}.")
    return family.usual() if link is None else family(links[one_of("link", link, links)])
