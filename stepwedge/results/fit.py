"""The result of `sw.fit`."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from stepwedge.analysis import Analysis
from stepwedge.diagnostics.checks import Check, checks_table, run_checks
from stepwedge.diagnostics.influence import influence_table
from stepwedge.diagnostics.sensitivity import alternatives, sensitivity_table
from stepwedge.errors import StepwedgeError, flag
from stepwedge.estimands import effects
from stepwedge.estimands.hypotheses import read_hypothesis
from stepwedge.estimands.measures import log_unit
from stepwedge.estimands.prediction import new_rows, predictions, random_effects_table
from stepwedge.inference.icc.table import correlation_matrix, icc_table
from stepwedge.inference.options import DEFAULTS, Loop
from stepwedge.inference.randomisation.permutation import permute
from stepwedge.inference.randomisation.scheme import Scheme
from stepwedge.present import tables
from stepwedge.present.summary import summarise
from stepwedge.present.text import Printable
from stepwedge.results.accessors import Accessors
from stepwedge.results.call import Call, restore
from stepwedge.results.randomisation import PermutationTest

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Accessors, Printable):
    """A fitted trial. It is immutable and picklable, and every table is a fresh DataFrame.

    Examples
    --------
    >>> import stepwedge as sw
    >>> fit = sw.fit("y ~ treatment + C(period)", sw.datasets.load("blood_pressure"), model="nested_exchangeable")
    >>> fit.effect().term.tolist()
    ['treatment']
    """

    _call: Call
    _analysis: Analysis

    @cached_property
    def _checks(self) -> list[Check]:
        return run_checks(self._analysis)

    def __reduce__(self) -> tuple[Any, ...]:
        call = self._call.changed(n_jobs=None)
        return restore, (1, call.function, call.formula, call.data, call.given)

    def summary(self) -> str:
        """The design, the model, the effect, the ICCs, the time effects and what to check, as text.

        Examples
        --------
        >>> fit.summary()
        Stepped-wedge trial...
        """
        return summarise(self._analysis, self._call.formula, self._checks)

    def tidy(self, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        """The coefficients.

        Parameters
        ----------
        level : float
            The confidence level.
        exponentiate : bool
            Give estimates and intervals as ratios. Standard errors stay on the log scale.

        Examples
        --------
        >>> list(fit.tidy())
        ['term', 'estimate', 'std_error', 'statistic', 'df', 'p_value', 'conf_low', 'conf_high']
        """
        return effects.coefficients(self._analysis.estimates, level, exponentiate)

    def effect(
        self,
        exposure: int | tuple[int, int] | None = None,
        marginal: str | None = None,
        level: float = 0.95,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """Each intervention's effect, averaged over any covariates that it interacts with.

        Parameters
        ----------
        exposure : int or (int, int), optional
            One exposure time, or a window to average over. The default is the mean over the observed exposure times
            or calendar periods or, for a delay or a plateau, the full effect.
        marginal : {"difference", "ratio", "odds_ratio"}, optional
            Compare the mean predictions, averaged over the random effects and the rows. Ratios come exponentiated.
        level, exponentiate
            As for `tidy`.

        Examples
        --------
        >>> bool(fit.effect().conf_high[0] < 0)
        True
        """
        return effects.effect(self._analysis.estimates, level, exponentiate, exposure, marginal)

    def effect_curve(self, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        """The effect at each exposure time or, for `calendar_time`, in each `period`. The arguments are `tidy`'s.

        Examples
        --------
        >>> fit.effect_curve().exposure.tolist()
        [1, 2, 3, 4]
        """
        return effects.effect_curve(self._analysis.estimates, level, exponentiate)

    def time_effects(self, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        """Each later period against the first, under control. The arguments are `tidy`'s.

        Examples
        --------
        >>> fit.time_effects().period.tolist()
        [2, 3, 4, 5]
        """
        return effects.time_effects(self._analysis.estimates, level, exponentiate)

    def icc(self, scale: str = "observed", level: float = 0.95) -> pd.DataFrame:
        """The intraclass correlations that the model has, with intervals.

        Parameters
        ----------
        scale : {"observed", "latent"}
            Plan with the observed scale. The latent one is for logistic mixed models.
        level : float
            The confidence level.

        Examples
        --------
        >>> fit.icc().term.tolist()
        ['within_period', 'between_period', 'cac']
        """
        return icc_table(self._analysis.solution, scale, level)

    def correlation(self, scale: str = "observed") -> pd.DataFrame:
        """The correlation of two people's outcomes under control, periods × periods. `scale` is as for `icc`.

        Examples
        --------
        >>> fit.correlation().shape
        (5, 5)
        """
        return correlation_matrix(self._analysis.solution, scale)

    def variance_components(self) -> pd.DataFrame:
        """The variances and covariances of the random effects. GEE has none.

        Examples
        --------
        >>> fit.variance_components().term.tolist()
        ['cluster', 'cluster_period', 'residual']
        """
        return tables.variance_components(self._analysis)

    def glance(self) -> pd.DataFrame:
        """One row about the fit as a whole.

        Examples
        --------
        >>> int(fit.glance().n_clusters[0])
        12
        """
        return tables.glance(self._analysis)

    def test(self, hypothesis: str | list[str]) -> pd.DataFrame:
        """An F test.

        Parameters
        ----------
        hypothesis : str or list of str
            "no_effect", "constant_effect", "linear_effect", "no_time_effect", or patsy constraints such as "a = b".

        Examples
        --------
        >>> int(fit.test("no_time_effect").df_num[0])
        4
        """
        estimates = self._analysis.estimates
        return effects.finished(estimates, estimates.test(*read_hypothesis(hypothesis, estimates.model)))

    def with_inference(self, **changes: Any) -> "Fit":
        """The same estimates under another standard error or reference distribution, with no refit.

        Parameters
        ----------
        **changes
            Any of `fit`'s `se`, `df`, `inflate`, `reps`, `seed` and `n_jobs`. A new `se` brings its own default `df`,
            unless the fit's was "normal", "clusters" or a number given by hand.

        Examples
        --------
        >>> float(fit.with_inference(se="kc").effect().df[0])
        10.0
        """
        if unknown := set(changes) - set(DEFAULTS):
            raise StepwedgeError(
                f"with_inference takes se, df, inflate, reps, seed and n_jobs. To change {min(unknown)}, fit again."
            )
        analysis = self._analysis.with_inference(**changes)
        return Fit(self._call.changed(**analysis.inference.arguments), analysis)

    def permutation_test(
        self,
        *,
        statistic: str = "wald",
        reps: int = 9999,
        seed: int | None = None,
        strata: str | list[str] | None = None,
        null: float | dict[str, float] = 0.0,
        conf_int: bool = False,
        level: float = 0.95,
        n_jobs: int | None = None,
        allocations: pd.DataFrame | None = None,
    ) -> PermutationTest:
        """Test the effect by reassigning whole sequences among the clusters.

        Parameters
        ----------
        statistic : {"wald", "estimate", "score"}
            The first two refit the model under each allocation. "score" needs one fit, under the null.
        reps : int
            Allocations to draw. If there are no more than this in all, each is used once and the test is exact.
        seed : int, optional
            One seed gives one answer, whatever `n_jobs` is.
        strata : str or list of str, optional
            The columns within which the clusters were randomised.
        null : float or dict
            The effect to test, on the link's scale; by intervention if there are several.
        conf_int : bool
            Also find the null values that are not rejected at `level`.
        level : float
            The confidence level.
        n_jobs : int, optional
            Processes, through joblib; -1 for every core.
        allocations : DataFrame, optional
            For constrained randomisation, those that were accepted: a row for each, a column for each cluster, and
            sequences numbered from 1 in order of switching. The trial's own must be among them.

        Examples
        --------
        >>> bool(fit.permutation_test(reps=199, seed=1).tidy().p_value[0] < 0.05)
        True
        """
        loop, conf_int = Loop.of(reps, seed, n_jobs), flag("conf_int", conf_int)
        found = permute(
            self._analysis.solution,
            statistic=statistic,
            loop=loop,
            scheme=Scheme(strata, allocations),
            null=null,
            conf_int=conf_int,
            level=level,
        )
        return PermutationTest._of(found, statistic, loop, level, log_unit(self._analysis.model))

    def checks(self, all: bool = False) -> pd.DataFrame:
        """A row for each sign of trouble: `check`, `p_value`, `message` and `remedy`. Empty if there is none.

        Parameters
        ----------
        all : bool
            List every check, with its `status`: "passed", "flagged" or "not_run". The `message` gives the reason.

        Examples
        --------
        >>> fit.with_inference(se="robust").checks().check.tolist()
        ['few_clusters']
        """
        return checks_table(self._checks, everything=flag("all", all))

    def sensitivity(
        self,
        *,
        level: float = 0.95,
        exponentiate: bool = False,
        strata: str | list[str] | None = None,
        reps: int = 999,
        seed: int | None = 0,
        n_jobs: int | None = None,
        allocations: pd.DataFrame | None = None,
    ) -> pd.DataFrame:
        """The effect under other correlation structures, time on treatment, GEE, a robust error and permutation.

        The columns are `analysis`, those of `effect`, and a `note` that gives the reason where a row is empty.

        Parameters
        ----------
        level, exponentiate
            As for `tidy`.
        strata, reps, seed, n_jobs, allocations
            As for `permutation_test`.

        Examples
        --------
        >>> fit.sensitivity(reps=99).analysis.tolist()[:3]
        ['as fitted', 'Hussey-Hughes', 'exponential decay']
        """
        found = alternatives(self._analysis, level, Scheme(strata, allocations), Loop.of(reps, seed, n_jobs))
        return sensitivity_table(self._analysis, found, exponentiate)

    def influence(
        self,
        exposure: int | tuple[int, int] | None = None,
        marginal: str | None = None,
        level: float = 0.95,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """The effect refitted without each cluster. The arguments are `effect`'s.

        The columns are `cluster`, those of `effect`, `change` and `note`. `change` is the refit's estimate less the
        full fit's, in the full fit's standard errors; a ratio's is on the log scale. `note` says why a value is empty.

        Examples
        --------
        >>> table = fit.influence()
        >>> len(table), bool(table.change.abs().max() < 1)
        (12, True)
        """
        return influence_table(self._analysis, level, exponentiate, exposure, marginal)

    def augment(self) -> pd.DataFrame:
        """The analysed rows, with `fitted`, `fitted_fixed` (random effects at zero) and `residual`, each per person.

        Examples
        --------
        >>> list(fit.augment())[-3:]
        ['fitted', 'fitted_fixed', 'residual']
        """
        return tables.augment(self._analysis, self._call.data)

    def predict(self, data: Any = None, *, random: bool = True, scale: str = "response") -> pd.Series:
        """Predicted means.

        Parameters
        ----------
        data : DataFrame, optional
            New rows in the trial's periods. The default is the analysed rows.
        random : bool
            Add the predicted random effects, which are zero for clusters and people that the fit has not seen.
        scale : {"response", "link"}
            The mean, or the linear predictor.

        Examples
        --------
        >>> len(fit.predict({"period": [1, 1], "treatment": [0, 1]}))
        2
        """
        rows = None if data is None else new_rows(self._analysis.model, data)
        own = self._call.data.index[self._analysis.trial.rows.position]
        index = own if data is None else data.index if isinstance(data, pd.DataFrame) else None
        fitted = predictions(self._analysis.solution, rows, random=flag("random", random), scale=scale)
        return pd.Series(fitted, index, name="fitted")

    def random_effects(self) -> pd.DataFrame:
        """The predicted random effects: `term`, `cluster`, the `group` within it, and `estimate`.

        Examples
        --------
        >>> fit.random_effects().term.value_counts().to_dict()
        {'cluster_period': 60, 'cluster': 12}
        """
        return random_effects_table(self._analysis.solution)

    def plot(self, kind: str | None = None, *, ax: "Axes | None" = None, level: float = 0.95, **options: Any) -> "Axes":
        """Draw the trial or the fit, and return the matplotlib axes.

        Parameters
        ----------
        kind : str, optional
            "design", "outcomes", "time_effects", "effect_curve", "correlation", "residuals", "random_effects",
            "influence" or "sensitivity". The default is "effect_curve" if the effect may vary with time, and otherwise
            "outcomes".
        ax : matplotlib Axes, optional
            Where to draw. The default is a new pyplot figure.
        level : float
            The confidence level.
        **options
            For "sensitivity": `sensitivity`'s `strata`, `reps`, `seed`, `n_jobs` and `allocations`.
            For "influence": `exposure`.

        Examples
        --------
        >>> fit.plot("time_effects").figure.savefig("time.png")
        """
        from stepwedge.present.plots import canvas, kinds

        return canvas.drawn(kinds.drawing_of(self._analysis, kind, level, **options), ax)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        level: float = 0.95,
        strata: str | list[str] | None = None,
        reps: int = 999,
        seed: int | None = 0,
        n_jobs: int | None = None,
        allocations: pd.DataFrame | None = None,
    ) -> Path:
        """Write one self-contained page with what the CONSORT extension for stepped-wedge trials asks of the analysis.

        Parameters
        ----------
        path : str or Path
            An .html file. One that exists is replaced only once the new page is whole.
        level : float
            The confidence level.
        strata, reps, seed, n_jobs, allocations
            For the permutation test among the sensitivity analyses, as for `sensitivity`.

        Examples
        --------
        >>> fit.report("trial.html", reps=99).name
        'trial.html'
        """
        return self._report(path, level, Scheme(strata, allocations), Loop.of(reps, seed, n_jobs))

    def _report(self, path: Any, level: float, scheme: Scheme, loop: Loop, command: str | None = None) -> Path:
        from stepwedge.present.report.page import Origin, write_report

        origin = Origin(self._call.formula, str(self._call), self._call.data.shape, command)
        return write_report(self._analysis, origin, path, level, scheme, loop)
