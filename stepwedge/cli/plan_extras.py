"""What `stepwedge power` can add to its table: information, a trimmed design and plots."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import stepwedge as sw
from stepwedge.errors import StepwedgeError

if TYPE_CHECKING:
    import pandas as pd

_ENDINGS = (".png", ".pdf", ".svg")


@dataclass(frozen=True)
class Extras:
    information: bool
    trim: float | None
    plot: str | None
    against: str | None
    plot_design: str | None
    plot_information: str | None

    @classmethod
    def of(cls, options: dict[str, Any], form: str) -> "Extras":
        """It takes its own options out of `options`."""
        found = cls(*(options.pop(each.name) for each in fields(cls)))
        if found.against is not None and found.plot is None:
            raise StepwedgeError("--against would be ignored. Add --plot, with the file to save the curve in.")
        if found.information and found.trim is not None and form == "csv":
            raise StepwedgeError("CSV holds one table. Leave out --information or --trim, or use --format json.")
        paths = [each for each in (found.plot, found.plot_design, found.plot_information) if each is not None]
        if odd := [path for path in paths if Path(path).suffix.lower() not in _ENDINGS]:
            raise StepwedgeError(f"Cannot save a plot as {odd[0]!r}. End its name in .png, .pdf or .svg.")
        if len(set(paths)) < len(paths):
            raise StepwedgeError("Two plots would be saved in one file. Give each its own.")
        return found

    def apply(self, result: "sw.Power") -> tuple[dict[str, "pd.DataFrame"], list[str]]:
        """Save the plots, and give the rest as tables and as text."""
        import pandas as pd

        tables, texts, design = {}, [], None
        if self.information:
            tables["information"] = cells = result.information()
            grid = (
                cells.set_index(list(cells)[:-1])
                .information.unstack("period")
                .to_string(na_rep=".", float_format="{:.3f}".format)
            )
            texts.append(f"Information: the variance without each cell over that with it\n{grid}")
        if self.trim is not None:
            design = result.trimmed(self.trim)
            index = pd.MultiIndex.from_product([design.clusters, design.periods], names=["cluster", "period"])
            conditions = {name: design.matrix(name).ravel() for name in design.interventions}
            tables["trimmed"] = pd.DataFrame(conditions, index).dropna().astype(int).reset_index()
            texts.append(f"Trimmed to keep {100 * self.trim:g}% power: {design.summary()}")
        if self.plot is not None:
            _save(partial(result.plot, against=self.against), self.plot)
        if self.plot_design is not None:
            _save((design or result.design).plot, self.plot_design)
        if self.plot_information is not None:
            _save(result.plot_information, self.plot_information)
        return tables, texts


def _save(draw: Callable[[Any], Any], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 3.8), layout="constrained")
    draw(figure.subplots())
    try:
        figure.savefig(path, dpi=200)
    except OSError as error:
        raise StepwedgeError(f"Cannot write {path!r}: {error.strerror}. Choose another place.") from None
