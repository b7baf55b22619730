"""The sections of a pool's report."""

from collections.abc import Iterator

from stepwedge.diagnostics.check import advice
from stepwedge.diagnostics.checks import few_clusters
from stepwedge.missing.pooling import PooledAnalysis
from stepwedge.present import imputation
from stepwedge.present.report.elements import Element, attempted, listed
from stepwedge.present.report.sections import Sections


class PooledSections(Sections):
    """With a section on the missing values, and without what only a single fit has."""

    analysis: PooledAnalysis

    def all(self, with_trial: bool = True) -> dict[str, list[Element]]:
        first, *rest = super().all(with_trial).items()
        return dict([first, ("Missing values", attempted("The account of the imputation", self._missing)), *rest])

    def _missing(self) -> Iterator[Element]:
        yield Element("paragraph", imputation.completion(self.analysis))
        yield Element(
            "paragraph",
            "In the tables, fmi is the fraction of missing information. Counts, means and variance components are "
            f"averaged over the {len(self.analysis.members)} completed tables.",
        )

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
