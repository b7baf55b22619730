"""A model-based error is right only if the correlation model is, so the effect is also given with CR2."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from stepwedge import limits
from stepwedge.analysis import Analysis
from stepwedge.engines.sizes import Size
from stepwedge.errors import StepwedgeError, collected_warnings
from stepwedge.estimands.effects import effect
from stepwedge.inference.options import Inference

_MUCH_LARGER = 1.5  # times the model's error: a right model gives it in about 6% of trials on 4 df, and 1% on 10


@dataclass(frozen=True)
class SecondOpinion:
    table: pd.DataFrame  # `effect`'s, with CR2; empty if that cannot be had
    disagreements: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def beneath(self, table: pd.DataFrame) -> pd.DataFrame:
        """The fit's own table, with a row of this one under each of its rows."""
        both = [table, self.table.assign(term="  with cr2")]
        return pd.concat(both).sort_index(kind="stable") if len(self.table) else table


def second_opinion(
    analysis: Analysis, level: float = 0.95, exponentiate: bool = False, **estimand: Any
) -> SecondOpinion | None:
    """None where the fit's own error is not model-based, or it has no effect to give."""
    if not analysis.inference.is_model_based or not analysis.converged or analysis.draws is not None:
        return None
    with collected_warnings():
        try:
            own = effect(analysis.estimates, level, exponentiate, **estimand)
        except StepwedgeError:
            return None
        if not (blocks := analysis.model.random.blocks).allow_sandwich:
            return SecondOpinion(own.iloc[:0], notes=(f"No sandwich such as cr2 can rest on {blocks.in_words}.",))
        try:
            with limits.as_extra():
                limits.CORRECTIONS.require(Size.of(analysis.model).products)
        except StepwedgeError as reason:
            return SecondOpinion(own.iloc[:0], notes=(f"The effect is not given with cr2 too. {reason}",))
        try:
            estimates = analysis.estimates.under(Inference.of(analysis.engine, {"se": "cr2"}))
            robust = effect(estimates, level, exponentiate, **estimand)
        except StepwedgeError:
            return SecondOpinion(own.iloc[:0], notes=("There are too few clusters to give the effect with cr2 too.",))
    found = [_disagreement(one, other, level) for (_, one), (_, other) in zip(own.iterrows(), robust.iterrows())]
    notes = tuple(f"With cr2: {note[0].lower()}{note[1:]}" for note in estimates.variance.notes)
    return SecondOpinion(robust, tuple(filter(None, found)), notes)


def _disagreement(own: pd.Series, robust: pd.Series, level: float) -> str:
    if (is_clear := own.p_value < 1 - level) != (robust.p_value < 1 - level):
        excluding, including = ("model-based", "cr2") if is_clear else ("cr2", "model-based")
        how = f"the {excluding} {100 * level:g}% interval excludes the null value, and the {including} one does not"
    elif robust.std_error > _MUCH_LARGER * own.std_error:
        how = f"the cr2 one is {robust.std_error / own.std_error:.1f} times the model's"
    else:
        return ""
    return (
        f"The two standard errors disagree about {own.term}: {how}. Report the analysis that was planned. If none "
        "was, use se='cr2', which does not need the correlation model to be right."
    )
