"""A fit on one screen."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import pandas as pd

from stepwedge.errors import StepwedgeError, collected_warnings
from stepwedge.results import wording
from stepwedge.results.checks import advice, not_run
from stepwedge.results.text import Text, aligned, bullets, estimate_rows, paragraph

if TYPE_CHECKING:
    from stepwedge.results.fit import Fit

_MOST_PERIODS = 12


def summarise(fit: "Fit", level: float = 0.95, exponentiate: bool = False, reword: Callable[[str], str] = str) -> Text:
    """`reword` is applied to the advice, so that the command line can name its own options."""
    ratio, notes = exponentiate or wording.is_ratio(fit), wording.notes(fit)
    error = "SE of log" if ratio else "SE"

    def section(title: str, table: Callable[[], pd.DataFrame], most: int = 100) -> list[list[str]]:
        """What goes wrong in one table becomes a note, so that the rest can still be read."""
        with collected_warnings() as said:
            try:
                found = table()
            except StepwedgeError as refusal:
                found = pd.DataFrame()
                notes.append(str(refusal))
        notes.extend(said)
        if len(found) > most:
            notes.append(f"Only the first {most} time effects are shown; see time_effects().")
        return [[""] * 6, *estimate_rows(title, found.head(most), level, error)] if len(found) else []

    trial = fit._model.trial
    measure = wording.exponentiated_measure(fit) if exponentiate else wording.measure(fit)
    effect = section(f"Effect ({measure})", lambda: fit.effect(level=level, exponentiate=ratio))
    scale = ", observed scale" * (fit._method.family.name != "gaussian")
    tables = [
        *effect,
        *section(f"Correlation (ICC{scale})", lambda: fit.icc(level=level)),
        *section(
            f"Time, against {trial.calendar.texts[trial.periods[0]]}",
            lambda: fit.time_effects(level, ratio),
            _MOST_PERIODS,
        ),
    ]
    heading = {
        "Formula": fit._call.formula,
        "Design": wording.design(fit),
        "Model": wording.model(fit),
        "Effect": "; ".join(f"{each.name}: {each.describe()}" for each in fit._effects) if effect else "",
        "Time": wording.time(fit),
        "Inference": fit._inference.describe(),
        "Assumes": reword(" ".join(wording.assumptions(fit))),
    }
    lines = ["Stepped-wedge trial" + (": THE FIT DID NOT CONVERGE" * (not fit._solution.record.converged))]
    lines += [paragraph(text, f"{label:<11}") for label, text in heading.items() if text]
    lines += aligned(tables) if tables else []
    lines += bullets("To check", map(reword, advice(fit._checks)))
    lines += bullets("Checks that could not be run", map(reword, not_run(fit._checks)))
    return Text("\n".join([*lines, *bullets("Notes", map(reword, dict.fromkeys(notes)))]))
