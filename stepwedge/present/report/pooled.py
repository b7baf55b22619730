"""The sections of a pool's report."""

from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from stepwedge.diagnostics.check import advice
from stepwedge.diagnostics.checks import few_clusters
from stepwedge.missing.pooling import PooledAnalysis
from stepwedge.present import imputation
from stepwedge.present.plots import kinds
from stepwedge.present.report.elements import Element, attempted, listed
from stepwedge.present.report.sections import Sections
from stepwedge.present.tally import Tally


class PooledSections(Sections):
    """With a section on the missing values, and without what only a single fit has."""

    analysis: PooledAnalysis
    _outcomes = "Outcomes after imputation"

    def all(self) -> dict[str, list[Element]]:
        first, *rest = super().all().items()
        return dict([first, ("Missing values", attempted("The account of the imputation", self._missing)), *rest])

    def _missing(self) -> Iterator[Element]:
        yield Element("paragraph", imputation.completion(self.analysis))
        yield Element(
            "paragraph",
            "In the tables, fmi is the fraction of missing information. Counts, means and variance components are "
            f"averaged over the {len(self.analysis.members)} completed tables.",
        )

    def _plot(self, kind: str, caption: str, wanted: bool = True) -> list[Element]:
        return super()._plot(kind, caption, wanted and kind not in kinds.OF_ONE_FIT)

    def _imputed(self) -> dict[str, pd.Series]:
        model, imputed = self.analysis.model, self.analysis.completion.imputed
        if imputed is None:
            return {}
        tally = Tally.of(model.trial, replace(model.response, mean=imputed.astype(float)))
        return {"imputed": pd.concat([tally.by("period", "condition"), tally.by("condition")]).total}

    def _checks(self) -> Iterator[Element]:
        if found := advice(few_clusters(self.analysis)):
            yield listed("To check", found)
        yield Element("paragraph", imputation.NOT_CHECKED)

    def _sensitivity(self) -> Iterator[Element]:
        yield Element(
            "paragraph",
            "None was run on the completed tables. Compare this result with a fit to the observed rows, and with "
            "imputations under several values of shift=.",
        )
