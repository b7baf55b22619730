"""The result of `sw.fit`."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from stepwedge.engines.method import Method
from stepwedge.engines.model import Model
from stepwedge.engines.solution import Solution
from stepwedge.errors import StepwedgeError, flag
from stepwedge.formula.estimands import Effect, effects_of
from stepwedge.inference.hypotheses import read_hypothesis
from stepwedge.inference.iccs import correlation_matrix, icc_table
from stepwedge.inference.options import Inference, Loop, resolve_inference
from stepwedge.inference.permutation import permute
from stepwedge.inference.uncertainty import Uncertainty, uncertainty_of
from stepwedge.inference.wald import f_test
from stepwedge.results import tables, wording
from stepwedge.results.accessors import Accessors
from stepwedge.results.call import Call, restore
from stepwedge.results.checks import Check, checks_table, run_checks
from stepwedge.results.prediction import predictions, random_effects_table
from stepwedge.results.presenting import Presenting
from stepwedge.results.randomisation import PermutationTest
from stepwedge.results.sensitivity import sensitivity_table
from stepwedge.results.summary import summarise
from stepwedge.results.text import Printable
from stepwedge.trial.new_rows import read_new_rows


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Accessors, Presenting, Printable):
    """A fitted trial. It is immutable and picklable, and every table is a fresh DataFrame.

    Examples
    --------
    >>> import stepwedge as sw
    >>> fit = sw.fit("y ~ treatment + C(period)", sw.datasets.load("blood_pressure"), model="nested_exchangeable")
    >>> fit.effect().term.tolist()
    ['treatment']
    """

    _call: Call
    _method: Method
    _name: str | None  # the named model, if the random terms amount to one
    _uncertainty: Uncertainty
    _warnings: tuple[str, ...] = ()

    @property
    def _solution(self) -> Solution:
        return self._uncertainty.solution

    @property
    def _model(self) -> Model:
        return self._solution.model

    @property
    def _inference(self) -> Inference:
        return self._uncertainty.choice

    @cached_property
    def _effects(self) -> list[Effect]:
        return effects_of(self._model.fixed, self._model.response.size)

    @cached_property
    def _checks(self) -> list[Check]:
        return run_checks(self)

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
        return summarise(self)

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
        return tables.finished(self, tables.coefficients(self, level), exponentiate)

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
        return tables.effect(self, exposure, marginal, level, exponentiate)

    def effect_curve(self, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        """The effect at each exposure time or, for `calendar_time`, in each `period`. The arguments are `tidy`'s.

        Examples
        --------
        >>> fit.effect_curve().exposure.tolist()
        [1, 2, 3, 4]
        """
        return tables.finished(self, tables.effect_curve(self, level), exponentiate)

    def time_effects(self, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        """Each later period against the first, under control. The arguments are `tidy`'s.

        Examples
        --------
        >>> fit.time_effects().period.tolist()
        [2, 3, 4, 5]
        """
        return tables.finished(self, tables.time_effects(self, level), exponentiate)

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
        return icc_table(self._solution, scale, level)

    def correlation(self, scale: str = "observed") -> pd.DataFrame:
        """The correlation of two people's outcomes under control, periods × periods. `scale` is as for `icc`.

        Examples
        --------
        >>> fit.correlation().shape
        (5, 5)
        """
        return correlation_matrix(self._solution, scale)

    def variance_components(self) -> pd.DataFrame:
        """The variances and covariances of the random effects. GEE has none.

        Examples
        --------
        >>> fit.variance_components().term.tolist()
        ['cluster', 'cluster_period', 'residual']
        """
        return tables.variance_components(self)

    def glance(self) -> pd.DataFrame:
        """One row about the fit as a whole.

        Examples
        --------
        >>> int(fit.glance().n_clusters[0])
        12
        """
        return tables.glance(self)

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
        return tables.finished(self, f_test(self._uncertainty, *read_hypothesis(hypothesis, self._model)))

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
        if unknown := set(changes) - {"se", "df", "inflate", "reps", "seed", "n_jobs"}:
            raise StepwedgeError(
                f"with_inference takes se, df, inflate, reps, seed and n_jobs. To change {min(unknown)}, fit again."
            )
        if changes.get("se", self._inference.se) != self._inference.se:
            tied = {"df": None} if self._call.arguments["df"] in ("satterthwaite", "kr") else {}
            changes = {"reps": None, **tied, **changes}
        call = self._call.changed(**changes)
        choice = resolve_inference(self._method, call.arguments)
        return replace(self, _call=call.seeded(choice), _uncertainty=uncertainty_of(self._solution, choice))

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

        Examples
        --------
        >>> bool(fit.permutation_test(reps=199, seed=1).tidy().p_value[0] < 0.05)
        True
        """
        loop = Loop.of(reps, seed, n_jobs)
        options: dict[str, Any] = {
            "strata": strata,
            "null": null,
            "conf_int": flag("conf_int", conf_int),
            "level": level,
        }
        return PermutationTest._of(
            permute(self._solution, statistic=statistic, loop=loop, **options),
            statistic,
            loop,
            level,
            wording.log_unit(self),
        )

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
    ) -> pd.DataFrame:
        """The effect under other correlation structures, time on treatment, GEE, a robust error and permutation.

        The columns are `analysis`, those of `effect`, and a `note` that gives the reason where a row is empty.

        Parameters
        ----------
        level, exponentiate
            As for `tidy`.
        strata, reps, seed, n_jobs
            As for `permutation_test`.

        Examples
        --------
        >>> fit.sensitivity(reps=99).analysis.tolist()[:3]
        ['as fitted', 'Hussey-Hughes', 'exponential decay']
        """
        Loop.of(reps, seed, n_jobs)
        table = sensitivity_table(self, level, strata=strata, reps=reps, seed=seed, n_jobs=n_jobs)
        return tables.finished(self, table, exponentiate)

    def augment(self) -> pd.DataFrame:
        """The analysed rows, with `fitted`, `fitted_fixed` (random effects at zero) and `residual`, each per person.

        Examples
        --------
        >>> list(fit.augment())[-3:]
        ['fitted', 'fitted_fixed', 'residual']
        """
        return tables.augment(self)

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
        trial, rows = self._model.trial, None
        index = self._call.data.index[trial.rows.position]
        if data is not None:
            encoded = [name for name in trial.rollouts if Effect(self._model.fixed, np.ones(1), name).by_exposure]
            formula = self._model.formula
            rows = read_new_rows(trial, data, formula.covariates, formula.only_in_calculations, encoded)
            index = data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(len(rows))
        return pd.Series(
            predictions(self._solution, rows, random=flag("random", random), scale=scale), index, name="fitted"
        )

    def random_effects(self) -> pd.DataFrame:
        """The predicted random effects: `term`, `cluster`, the `group` within it, and `estimate`.

        Examples
        --------
        >>> fit.random_effects().term.value_counts().to_dict()
        {'cluster_period': 60, 'cluster': 12}
        """
        return random_effects_table(self._solution)
