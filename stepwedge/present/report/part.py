"""What the parts of a report on one outcome share."""

from dataclasses import dataclass

import pandas as pd

from stepwedge.analysis import Analysis
from stepwedge.estimands.measures import is_ratio
from stepwedge.present.plots import kinds
from stepwedge.present.report.elements import Element, attempted, estimates, figure


@dataclass
class Part:
    analysis: Analysis
    level: float

    @property
    def _is_pool(self) -> bool:
        return len(self.analysis.members) > 1

    @property
    def _ratio(self) -> bool:
        return is_ratio(self.analysis.model)

    def _table(self, caption: str, heading: str, table: pd.DataFrame, logged: bool = False) -> Element:
        return estimates(caption, heading, table, self.level, logged, self.analysis.draws)

    def _estimates(self, caption: str, heading: str, table: pd.DataFrame) -> Element:
        """On the model's own scale."""
        return self._table(caption, heading, table, self._ratio)

    def _plot(self, kind: str, caption: str, wanted: bool = True) -> list[Element]:
        if not wanted or (self._is_pool and kind in kinds.OF_ONE_FIT):
            return []
        what = f"The plot of {kind.replace('_', ' ')}"
        return attempted(what, lambda: [figure(caption, kinds.drawing_of(self.analysis, kind, self.level))])
