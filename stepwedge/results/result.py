"""The tables, the plots and the summary that a fit and a pool of fits share."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from stepwedge.diagnostics.check import Check
from stepwedge.errors import proportion
from stepwedge.estimands import drawn, effects
from stepwedge.estimands.four_estimands import four_estimands
from stepwedge.estimands.marginal import margins
from stepwedge.estimands.testing import contrasts, tested
from stepwedge.inference.icc.table import USUAL_SCALE
from stepwedge.present import tables
from stepwedge.present.summary import summarise
from stepwedge.present.text import Printable, Text, printable
from stepwedge.results.accessors import Accessors
from stepwedge.results.call import Call
from stepwedge.results.regression_table import InRegressionTables

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Result(Accessors, InRegressionTables, Printable):
    """Every method asks the analysis's `Estimates`, and never what kind of result it is."""

    _call: Call

    @cached_property
    def _checks(self) -> list[Check]:
        raise NotImplementedError

    def _code(self, name: str, suffix: str) -> tuple[str, str]:
        """Python that makes it and calls it `name`, and in words what that starts from, whose name has this suffix."""
        return f"{name} = {self._call.on(f'data{suffix}')}", f"data{suffix} is the table of {self._call.size}"

    def summary(self) -> str:
        """The design, the model, the effect, the ICCs, the time effects and what to check, as text.

        Examples
        --------
        >>> fit.summary()
        Stepped-wedge trial...
        """
        return summarise(self._analysis, self._call.formula, self._checks)

    def paragraph(self, *, level: float = 0.95, **estimand: Any) -> str:
        """The statistical methods as a paragraph to edit, written from what was fitted.

        Parameters
        ----------
        level : float
            The confidence level.
        **estimand
            `effect`'s arguments other than `by`, for the effect that is reported.

        Examples
        --------
        >>> fit.paragraph()
        We analysed y in 1,918 observations from 12 clusters over 5 periods...
        """
        return self._paragraph(level, estimand)

    def _paragraph(self, level: float, estimand: dict[str, Any], where: str = "") -> str:
        from stepwedge.present.estimand import Estimand
        from stepwedge.present.report.methods import methods_paragraph

        level, asked = proportion("level", level), Estimand.of(self._analysis, estimand)
        return Text(printable(methods_paragraph(self._analysis, level, (), asked, where)))

    def tidy(self, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        """The coefficients.

        Parameters
        ----------
        level : float
            The confidence level.
        exponentiate : bool
            Give estimates and intervals as ratios. Standard errors stay on the log scale. An ordinal model's thresholds
            are not ratios, and are then left out.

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
        *,
        at: float | list[float] | None = None,
        null: float | dict[str, float] | None = None,
        alternative: str | None = None,
        by: str | None = None,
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
        at : float or list of float, optional
            With `marginal` and a Cox model, the times by which the risks are compared.
        null : float or dict, optional
            The margin to test against, by intervention if there are several. It is on the scale of `estimate`, so a
            ratio where that is a ratio. The default is no effect. A posterior's `probability` is that of exceeding it.
        alternative : {"two-sided", "greater", "less"}, optional
            Where the effect lies if the null is false. The default is "two-sided", and the interval always is. A
            posterior refuses it.
        by : str, optional
            A column that the effect interacts with. Each of its values gets rows of its own, averaged over its people.

        Examples
        --------
        >>> bool(fit.effect().conf_high[0] < 0)
        True
        """
        estimates = self._analysis.estimates
        return effects.effect(estimates, level, exponentiate, exposure, marginal, at, null, alternative, by)

    def margins(
        self,
        *,
        exposure: int | tuple[int, int] | None = None,
        level: float = 0.95,
        at: float | list[float] | None = None,
        by: str | None = None,
    ) -> pd.DataFrame:
        """The adjusted mean, risk or rate under control and under each intervention.

        These are the means that `effect(marginal=...)` compares: the predictions for all the analysed rows, averaged
        over the random effects. The arguments are `effect`'s.

        Examples
        --------
        >>> fit.margins().term.tolist()
        ['control', 'treatment']
        """
        estimates = self._analysis.estimates
        return effects.finished(estimates, margins(estimates, exposure, level, at, by))

    def contrast(self, combination: str | list[str], level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        """A linear combination of the coefficients, by their names in `tidy`, or a row for each of a list.

        Examples
        --------
        >>> fit.contrast("C(period)[T.3] - C(period)[T.2]").term.tolist()
        ['C(period)[T.3] - C(period)[T.2]']
        """
        return contrasts(self._analysis.estimates, combination, level, exponentiate)

    def estimands(self, marginal: str = "difference", level: float = 0.95) -> pd.DataFrame:
        """The average effect with equal weight on each participant, cluster, period or cluster-period (Fang et al.).

        The model's predictions are corrected by the residuals, over the periods that have both conditions. The errors
        are from a jackknife, whatever `se` is.

        Parameters
        ----------
        marginal : {"difference", "ratio", "odds_ratio"}
            Ratios come exponentiated, with their standard errors on the log scale.
        level : float
            The confidence level.

        Examples
        --------
        >>> fit.estimands().estimand.tolist()
        ['participant', 'cluster', 'period', 'cluster_period']
        """
        return four_estimands(self._analysis.estimates, marginal, level)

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

    def icc(self, scale: str = USUAL_SCALE, level: float = 0.95) -> pd.DataFrame:
        """The intraclass correlations that the model has, with intervals.

        Parameters
        ----------
        scale : {"observed", "latent"}
            Plan with the observed scale. The latent one is for probit, cloglog and logistic mixed models. An
            ordinal outcome has only the latent scale, which is then the default. For a frailty model the observed
            scale is Kendall's tau of two people's times, and the latent one has the residual variance π²/6.
        level : float
            The confidence level.

        Examples
        --------
        >>> fit.icc().term.tolist()
        ['within_period', 'between_period', 'cac']
        """
        return self._analysis.estimates.iccs(scale, level)

    def correlation(self, scale: str = USUAL_SCALE) -> pd.DataFrame:
        """The correlation of two people's outcomes under control, periods × periods. `scale` is as for `icc`.

        A posterior gives each one's median.

        Examples
        --------
        >>> fit.correlation().shape
        (5, 5)
        """
        return self._analysis.estimates.correlation(scale)

    def variance_components(self) -> pd.DataFrame:
        """The variances and covariances of the random effects. GEE has none.

        A posterior gives their medians, and a 95% interval for each in `conf_low` and `conf_high`.

        Examples
        --------
        >>> fit.variance_components().term.tolist()
        ['cluster', 'cluster_period', 'residual']
        """
        return tables.variance_components(self._analysis)

    def glance(self) -> pd.DataFrame:
        """One row about the fit as a whole.

        A posterior has no likelihood or criteria. It adds `n_draws`, `pareto_k`, and the effect's `effective_draws`
        and `mc_error`, the Monte Carlo error of its median. With several effects, these are the worst.

        Examples
        --------
        >>> int(fit.glance().n_clusters[0])
        12
        """
        return tables.glance(self._analysis)

    def draws(self) -> pd.DataFrame:
        """A posterior's draws, with equal weights: `reps` rows, and the same ones for the same `seed`.

        The columns are the coefficients; `sd(cluster)` and the other parameters; the ICCs, on `icc`'s default scale;
        and `effect[treatment]`. They are resampled from the weighted draws that the tables use, so some repeat.

        Examples
        --------
        >>> import stepwedge as sw
        >>> data = sw.datasets.load("blood_pressure")
        >>> sw.fit("y ~ treatment + C(period)", data, method="bayes", reps=400, seed=1).draws().shape
        (400, 11)
        """
        return drawn.draws_table(self._analysis.estimates)

    def to_arviz(self) -> Any:
        """`draws` as ArviZ's InferenceData, with one chain. It needs ``pip install 'stepwedge[arviz]'``.

        The draws are no Markov chain, so R-hat, autocorrelation and ArviZ's effective sample size say nothing of them.
        `glance` has their diagnostics.

        Examples
        --------
        >>> arviz.plot_posterior(posterior.to_arviz(), var_names="treatment")  # doctest: +SKIP
        """
        return drawn.inference_data(self._analysis.estimates)

    def test(
        self,
        hypothesis: str | list[str],
        *,
        by: str | None = None,
        exposure: int | tuple[int, int] | None = None,
        marginal: str | None = None,
        at: float | None = None,
    ) -> pd.DataFrame:
        """An F test.

        Parameters
        ----------
        hypothesis : str or list of str
            "no_effect", "constant_effect", "linear_effect", "no_time_effect", or patsy constraints such as "a = b".
            "same_effect" compares the subgroups of `by`; for a posterior it gives their differences instead.
            "informative_size" compares the four `estimands`.
        by, exposure, marginal, at
            For "same_effect", as for `effect`. "informative_size" takes `marginal`.

        Examples
        --------
        >>> int(fit.test("no_time_effect").df_num[0])
        4
        """
        return tested(self._analysis.estimates, hypothesis, by=by, exposure=exposure, marginal=marginal, at=at)

    def plot(self, kind: str | None = None, *, ax: "Axes | None" = None, level: float = 0.95, **options: Any) -> "Axes":
        """Draw the trial or the fit, and return the matplotlib axes.

        Parameters
        ----------
        kind : str, optional
            "design", "flow", "outcomes", "time_effects", "effect_curve", "correlation", "residuals", "random_effects",
            "influence", "sensitivity", "subgroups", an ordinal outcome's "categories", a Cox model's "survival" or a
            posterior's "priors". The default is "effect_curve" if the effect may vary with time, and otherwise
            "categories", "survival" or "outcomes".
        ax : matplotlib Axes, optional
            Where to draw. The default is a new pyplot figure.
        level : float
            The confidence level.
        **options
            For "sensitivity": `sensitivity`'s `strata`, `reps`, `seed`, `n_jobs` and `allocations`.
            For "subgroups": `effect`'s `by`, `exposure`, `marginal` and `at`.
            For "influence": `exposure`. For "priors": the `parameter` to draw in place of the effect.

        Examples
        --------
        >>> fit.plot("time_effects").figure.savefig("time.png")
        """
        from stepwedge.present.plots import canvas, kinds

        return canvas.drawn(kinds.drawing_of(self._analysis, kind, level, **options), ax)
