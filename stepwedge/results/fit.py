"""The result of `sw.fit`."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from stepwedge.analysis import Analysis
from stepwedge.diagnostics.check import Check, checks_table
from stepwedge.diagnostics.checks import run_checks
from stepwedge.diagnostics.influence import influence_table
from stepwedge.diagnostics.sensitivity import alternatives, sensitivity_table
from stepwedge.errors import StepwedgeError, flag
from stepwedge.estimands.measures import log_unit, on_the_link
from stepwedge.estimands.prediction import new_predictions, predictions, random_effects_table
from stepwedge.inference.options import DEFAULTS, Loop
from stepwedge.inference.randomisation.permutation import permute
from stepwedge.inference.randomisation.scheme import Scheme
from stepwedge.present import tables
from stepwedge.results.call import Call, restore
from stepwedge.results.randomisation import PermutationTest
from stepwedge.results.reporting import Request
from stepwedge.results.result import Result


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Result):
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
        return restore, (1, call.function, call.formula, call.data, call.stored)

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
        model = self._analysis.model
        scale = f"Effect ({on_the_link(model)})"
        return PermutationTest._of(found, statistic, loop, level, log_unit(model), scale)

    def checks(self, all: bool = False) -> pd.DataFrame:
        """A row for each sign of trouble: `check`, `p_value`, `message` and `remedy`. Empty if there is none.

        A posterior's model is checked through its fit by likelihood, and the check "sampler" is on its draws.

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

        A posterior's rows are sceptical, vague and default priors, other correlation structures, and its model by
        likelihood. `note` states the priors that a row changes.

        Parameters
        ----------
        level, exponentiate
            As for `tidy`.
        strata, reps, seed, n_jobs, allocations
            As for `permutation_test`. A posterior takes only `reps` and `seed`, for each refit's effective draws.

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
        *,
        at: float | list[float] | None = None,
    ) -> pd.DataFrame:
        """The effect refitted without each cluster. The arguments are `effect`'s.

        The columns are `cluster`, those of `effect`, `change` and `note`. `change` is the refit's estimate less the
        full fit's, in the full fit's standard errors; a ratio's is on the log scale. `note` says why a value is empty.
        A posterior is drawn again under the whole trial's priors, defaults included.

        Examples
        --------
        >>> table = fit.influence()
        >>> len(table), bool(table.change.abs().max() < 1)
        (12, True)
        """
        return influence_table(self._analysis, level, exponentiate, exposure, marginal, at)

    def augment(self) -> pd.DataFrame:
        """The analysed rows, with `fitted`, `fitted_fixed` (random effects at zero) and `residual`, each per person.

        For an ordinal outcome these follow a `probability[...]` for each category. `fitted` is then the probability of
        the row's own category, and `residual` is that of a lower one less that of a higher.

        For a Cox model they follow `expected`, the cumulative hazard over the row's follow-up. `fitted` is then the
        relative hazard, and `residual` the martingale residual: the event less `expected`.

        A posterior's are at the parameters' posterior medians, as in `predict`.

        Examples
        --------
        >>> list(fit.augment())[-3:]
        ['fitted', 'fitted_fixed', 'residual']
        """
        return tables.augment(self._analysis, self._call.data)

    def predict(
        self, data: Any = None, *, random: bool = True, scale: str = "response", at: float | None = None
    ) -> pd.Series | pd.DataFrame:
        """Predicted means or, for an ordinal outcome, a table of probabilities with a column for each category.

        For a posterior they are at the parameters' posterior medians, and are not means over the draws.

        Parameters
        ----------
        data : DataFrame, optional
            New rows in the trial's periods. The default is the analysed rows. A row that lacks a value which the
            model needs gets NaN.
        random : bool
            Add the predicted random effects, which are zero for clusters and people that the fit has not seen.
        scale : {"response", "link"}
            The mean, or the linear predictor. A Cox model's response is the hazard relative to its stratum's baseline.
        at : float, optional
            For a Cox model, give the risk of the event by this time; or with "link", the log cumulative hazard.

        Examples
        --------
        >>> len(fit.predict({"period": [1, 1], "treatment": [0, 1]}))
        2
        """
        solution, random = self._analysis.solution, flag("random", random)
        if data is None:
            index = self._call.data.index[self._analysis.trial.rows.position]
            values = predictions(solution, None, random=random, scale=scale, at=at)
        else:
            index = data.index if isinstance(data, pd.DataFrame) else None
            values = new_predictions(solution, data, random=random, scale=scale, at=at)
        if values.ndim == 1:
            return pd.Series(values, index, name="fitted")
        return pd.DataFrame(values, index, pd.Index(solution.model.response.categories, name="category"))

    def random_effects(self) -> pd.DataFrame:
        """The predicted random effects: `term`, `cluster`, the `group` within it, and `estimate`.

        A group that spans clusters, such as a hospital, has no `cluster`. A posterior's are the effects' modes
        given the parameters' posterior medians.

        Examples
        --------
        >>> fit.random_effects().term.value_counts().to_dict()
        {'cluster_period': 60, 'cluster': 12}
        """
        return random_effects_table(self._analysis.solution)

    def to_statsmodels(self) -> Any:
        """The fit as statsmodels' own results, on the analysed rows and with the formula's columns.

        Its coefficients, variances and likelihood are this fit's. Its standard errors and tests are statsmodels' own,
        with no correction for few clusters.

        Returns
        -------
        MixedLMResults or GEEResults

        Raises
        ------
        StepwedgeError
            Where statsmodels does not have the model.

        Examples
        --------
        >>> results = fit.to_statsmodels()
        >>> int(results.nobs), round(float(results.fe_params["treatment"] - fit.params["treatment"]), 4) + 0
        (1918, 0.0)
        """
        return self._analysis.engine.to_statsmodels(self._analysis.solution)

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
        baseline: str | list[str] | None = None,
        by: str | list[str] | None = None,
        title: str | None = None,
        **estimand: Any,
    ) -> Path:
        """Write a report with what the CONSORT extension for stepped-wedge trials asks of the analysis.

        Parameters
        ----------
        path : str or Path
            It ends in .html or .htm, .docx or .tex. LaTeX's figures go into a folder beside it. A file that exists is
            replaced only once the new one is whole.
        level : float
            The confidence level.
        strata, reps, seed, n_jobs, allocations
            For the sensitivity analyses, as for `sensitivity`.
        baseline : list of str, optional
            The columns for Table 1.
        by : str or list of str, optional
            The columns of subgroups, which the effect must interact with.
        title : str, optional
            The report's heading.
        **estimand
            `effect`'s other arguments, for the effect that the report leads with.

        Examples
        --------
        >>> fit.report("trial.html", reps=99).name
        'trial.html'
        """
        scheme, loop = Scheme(strata, allocations), Loop.of(reps, seed, n_jobs)
        return Request(path, level, scheme, loop, baseline, by, title, estimand).write(self)
