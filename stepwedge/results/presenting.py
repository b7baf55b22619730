"""A fit's plots and its report. matplotlib and jinja2 are imported when first needed."""

import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from stepwedge.results.tally import Tally

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from stepwedge.results.fit import Fit


class Presenting:
    """The part of `Fit` that draws and writes."""

    @cached_property
    def _tally(self) -> Tally:
        model = cast("Fit", self)._model
        return Tally.of(model.trial, model.response, model.family)

    def plot(self, kind: str | None = None, *, ax: "Axes | None" = None, level: float = 0.95, **options: Any) -> "Axes":
        """Draw the trial or the fit, and return the matplotlib axes.

        Parameters
        ----------
        kind : str, optional
            "design", "outcomes", "time_effects", "effect_curve", "correlation", "residuals", "random_effects" or
            "sensitivity". The default is "effect_curve" if the effect may vary with time, and otherwise "outcomes".
        ax : matplotlib Axes, optional
            Where to draw. The default is a new pyplot figure.
        level : float
            The confidence level.
        **options
            For "sensitivity": `sensitivity`'s `strata`, `reps`, `seed` and `n_jobs`.

        Examples
        --------
        >>> fit.plot("time_effects").figure.savefig("time.png")
        """
        from stepwedge.results.plots import canvas, kinds

        return canvas.drawn(kinds.drawing_of(cast("Fit", self), kind, level, **options), ax)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        level: float = 0.95,
        strata: str | list[str] | None = None,
        reps: int = 999,
        seed: int | None = 0,
        n_jobs: int | None = None,
    ) -> Path:
        """Write one self-contained page with what the CONSORT extension for stepped-wedge trials asks of the analysis.

        Parameters
        ----------
        path : str or Path
            An .html file. One that exists is replaced only once the new page is whole.
        level : float
            The confidence level.
        strata, reps, seed, n_jobs
            For the permutation test among the sensitivity analyses, as for `sensitivity`.

        Examples
        --------
        >>> fit.report("trial.html", reps=99).name
        'trial.html'
        """
        from stepwedge.results.report import write_report

        return write_report(cast("Fit", self), path, level=level, strata=strata, reps=reps, seed=seed, n_jobs=n_jobs)
