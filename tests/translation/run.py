"""Runs the rows of docs/translation.md in R and in stepwedge, on the example trials, and fails if any disagree.

    python tests/translation/run.py [SECTION ...]

The sections are lme4, ordinal, survival, mice and brms. Each needs the R packages that rows.R loads for it. The last
section, others, needs no R: it shows only that stepwedge accepts the rows for geeCRT, steppedwedge and Stata.
"""

import io
import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
from scipy import stats

import stepwedge as sw

ROOT = Path(__file__).parents[2]
load = sw.datasets.load
PLAIN = "y ~ treatment + C(period)"
TOTALS = "cbind(events, n - events) ~ treatment + C(period)"
FALLS = "falls ~ treatment + C(period) + offset(log(bed_days))"

# A row's gap is the largest difference between its numbers and R's, as a share of R's.
EXACT = 1e-4  # the same calculation, up to where each search stops
LAPLACE = 5e-3  # R's Laplace fits stop sooner, or take their Hessians in another way
DRAWN = 5e-2  # both sides are Monte Carlo estimates
IMPUTED = 0.15  # about twice the Monte Carlo error of a difference of two standard errors, from 20 imputations each
ANOTHER_TEST = np.inf


def numbers(table, *columns):
    return table[list(columns)].iloc[0].to_numpy(float)


def effect(fit, *more):
    return numbers(fit.effect(), "estimate", "std_error", *more)


def with_dispersion(fit):
    return [*effect(fit), *numbers(fit.glance(), "dispersion")]


def p_of_check(fit, name):
    return fit.checks(all=True).set_index("check").p_value[name]


def lme4(_):
    pressure, hygiene = load("blood_pressure"), load("hand_hygiene")
    nested = "y ~ treatment + factor(period) + (1|cluster) + (1|cluster:period)"
    fit = sw.fit(nested, pressure)
    means = pressure.groupby(["cluster", "period", "treatment"], as_index=False).agg(y=("y", "mean"), n=("y", "size"))
    logistic = sw.fit(TOTALS, hygiene, df="normal")
    counts = with_dispersion(sw.fit(FALLS, load("falls"), family="negative_binomial"))
    costs = {"formula": "cost ~ treatment + C(period)", "data": load("costs"), "family": "gamma"}
    test = ("df", "statistic", "p_value")
    in_r_order = ["Intercept", "treatment", *fit.params.index.drop(["Intercept", "treatment"])]
    yield "lmer", effect(fit), EXACT
    yield "REML = FALSE", effect(sw.fit(nested, pressure, reml=False)), EXACT
    yield "weights = n", effect(sw.fit(PLAIN, means, size="n")), EXACT
    yield "glmer", effect(logistic), LAPLACE
    yield "glmer's p", logistic.effect().p_value, LAPLACE
    for link in ("log", "probit", "cloglog"):
        yield link, effect(sw.fit(TOTALS, hygiene, family="binomial", link=link)), LAPLACE
    yield "glmer.nb", counts, LAPLACE
    yield "nbinom2", counts, EXACT
    yield "glmmTMB's Gamma", with_dispersion(sw.fit(**costs)), EXACT
    yield "geepack's Gamma", effect(sw.fit(**costs, method="gee", model="independence", se="robust")), EXACT
    yield "ar1", effect(sw.fit(PLAIN, pressure, model="exponential_decay")), LAPLACE
    yield "ar1, by ML", effect(sw.fit(PLAIN, pressure, model="exponential_decay", reml=False)), LAPLACE
    yield "summary", numbers(fit.tidy().query("term == 'treatment'"), "estimate", "std_error", *test), EXACT
    yield "fixef", fit.params[in_r_order], EXACT
    yield "vcov", fit.cov_params().loc[in_r_order, in_r_order].to_numpy().ravel(), EXACT
    yield "Kenward-Roger", effect(fit.with_inference(se="kr"), *test), EXACT
    yield "VarCorr", fit.variance_components().estimate, EXACT
    yield "ranef", fit.random_effects().query("term == 'cluster'").estimate, EXACT
    yield "predict", logistic.predict(random=False), LAPLACE
    yield "isSingular, logLik, AIC", numbers(fit.glance(), "singular", "log_lik", "aic"), EXACT


def ordinal(_):
    stroke = load("stroke").rename(columns={"rankin": "y"})
    mixed = "factor(y) ~ treatment + factor(period) + (1|cluster)"
    probit = sw.fit(mixed, stroke, family="ordinal", link="probit")
    marginal = sw.fit(PLAIN, stroke, family="ordinal", method="gee", se="robust")
    counts = stroke.groupby(["y", "treatment", "period", "cluster"]).size().reset_index(name="n")
    yield "clmm", effect(probit), LAPLACE
    yield "clmm's loglog", effect(sw.fit(mixed, stroke, family="ordinal", link="cloglog")), LAPLACE
    yield "polr", effect(marginal), EXACT
    yield "clm", effect(marginal), EXACT
    yield "weights = n", effect(sw.fit(mixed, counts, family="ordinal", size="n")), LAPLACE
    yield "2|3", probit.params["threshold[2|3]"], LAPLACE
    yield "predict", marginal.predict().to_numpy().ravel(), EXACT
    yield "nominal_test", p_of_check(marginal, "proportional_odds"), ANOTHER_TEST


def survival(_):
    sepsis, formula = load("sepsis"), "Surv(days, died) ~ treatment + strata(period)"
    robust = {"method": "gee", "se": "robust", "df": "normal"}
    fit = sw.fit(formula, sepsis, **robust)
    curves = [line.get_xydata() for line in fit.plot("survival").lines]
    row = np.arange(len(stays := load("admissions"))) + 1
    stays = stays.assign(days=1 + row % 20, event=row % 4 == 0)
    follow_up = {"until": "days", "event": "event", "end": "2023-10-31"}
    pieces = sw.periods(stays, "admitted", start="go_live", cluster="ward", **follow_up)
    split = sw.fit("Surv(entry_day, exit_day, event) ~ treatment + strata(period)", pieces, cluster="ward", **robust)
    yield "coxph", effect(fit, "p_value"), EXACT
    yield "coxme", effect(sw.fit(f"{formula} + (1|cluster)", sepsis, df="normal")), LAPLACE
    yield "Kaplan-Meier", [curve[curve[:, 0] <= 30][-1, 1] for curve in curves], EXACT
    yield "survfit", fit.predict(sepsis.iloc[:1000:100], at=30), EXACT
    yield "risk", fit.predict(), EXACT
    yield "residuals", fit.augment().residual, EXACT
    yield "expected", fit.augment().expected, EXACT
    yield "cox.zph", p_of_check(fit, "proportional_hazards"), ANOTHER_TEST
    yield "tmerge and survSplit", [*effect(split), *numbers(split.glance(), "nobs")], EXACT


def mice(folder):
    pressure = load("blood_pressure")
    tables = sw.impute(PLAIN, pressure.assign(y=pressure.y.mask(pressure.index % 4 == 3)), m=20, seed=1)
    stacked = pd.read_csv(folder / "long.csv")
    pool = sw.pool([sw.fit(PLAIN, table.reset_index(drop=True), df=40) for _, table in stacked.groupby(".imp")])
    command = ["pool", folder / "long.csv", PLAIN, "--imputation", ".imp", "--df", "40", "--format", "csv"]
    printed = subprocess.check_output([sys.executable, "-m", "stepwedge", *command, "--show", "effect"])
    yield "complete", effect(sw.pool([sw.fit(PLAIN, table) for table in tables])), IMPUTED
    yield "pool", effect(pool, "df"), EXACT
    yield "D1", numbers(pool.test("no_time_effect"), "statistic", "df"), EXACT
    yield "long", numbers(pd.read_csv(io.BytesIO(printed)), "estimate", "std_error", "df"), EXACT


def brms(_):
    priors = {
        "treatment": stats.norm(0, 0.5),
        "sd(cluster)": stats.halfnorm(scale=1),
        "sd(residual)": stats.expon(scale=1 / 2),
        "Intercept": stats.norm(140, 1),
        "period": stats.norm(0, 5),
    }
    data = load("blood_pressure").iloc[::10]
    fit = sw.fit("y ~ treatment + period", data, method="bayes", priors=priors, reps=50_000, seed=1)
    rows = ["coef = treatment", "class = sd", "class = sigma", "Intercept"]
    for row, name in zip(rows, priors):
        yield row, fit.draws()[name].agg(["median", "std"]), DRAWN
    yield "prior_summary", sum(name in str(fit) for name in priors), EXACT


def others():
    """The right-hand sides of the rows whose programs were not run."""
    pressure, hygiene = load("blood_pressure"), load("hand_hygiene")
    shares = {"formula": PLAIN, "data": hygiene.assign(y=hygiene.events / hygiene.n), "family": "binomial", "size": "n"}
    for model in ("exchangeable", "nested_exchangeable", "exponential_decay"):
        sw.fit(**shares, method="gee", moments="cells", model=model)
        gee = sw.fit(PLAIN, pressure, method="gee", family="gaussian", moments="pairs", maee=True, model=model)
    for se in ("model", "robust", "kc", "md", "fg"):
        gee.with_inference(se=se).effect()
    for shape in ('"spline", knots=4', "plateau=3", ""):
        fit = sw.fit(f"y ~ time_on_treatment(treatment, {shape}) + period + age", pressure, model="hussey_hughes")
        fit.effect(exposure=(1, 4)), fit.effect(exposure=3), fit.plot("effect_curve")
    sw.fit(PLAIN, load("depression"), individual="individual", model="block_exchangeable")
    sw.fit("y ~ age * treatment + C(period)", pressure, model="nested_exchangeable", reml=False, df="normal").icc()
    sw.fit(TOTALS, hygiene, family="binomial", df="normal").icc(scale="latent")
    sw.fit(FALLS, load("falls"), family="poisson")
    sw.fit(TOTALS, hygiene.rename(columns={"cluster": "ward"}), method="gee", cluster="ward", se="kc")
    stratified = sw.fit(PLAIN, pressure.assign(half=pressure.cluster % 2), se="kr")
    stratified.permutation_test(statistic="estimate", reps=99, strata="half", null=-1, seed=1)
    sw.cluster_level("y", pressure, estimator="within_period", reps=99, seed=1)
    sw.power(sw.Design.stepped([3, 3, 3]), ratio=0.6, baseline=0.2, n=30, family="binomial", icc=0.02)


def disagreements(section):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        script = ["Rscript", Path(__file__).with_name("rows.R"), section.__name__, folder]
        subprocess.run(script, cwd=ROOT, check=True, stdout=subprocess.DEVNULL)
        found = json.loads((folder / "found.json").read_text())
        for row, ours, tolerance in section(folder):
            ours, theirs = np.atleast_1d(np.asarray(ours, float)), np.array(found.pop(row), float)
            assert ours.shape == theirs.shape, row
            gap = np.max(np.abs(ours - theirs) / np.maximum(np.abs(theirs), 1e-12))
            print(f"| {section.__name__} | {row} | {ours[:3]} | {theirs[:3]} | {gap:.1e} | {tolerance:g} |", flush=True)
            if not gap <= tolerance:
                yield f"{section.__name__}: {row}"
        assert not found, f"Rows of R with no partner: {list(found)}"


if __name__ == "__main__":
    matplotlib.use("agg")
    warnings.simplefilter("ignore", sw.StepwedgeWarning)
    np.set_printoptions(precision=5)
    sections = {section.__name__: section for section in (lme4, ordinal, survival, mice, brms)}
    names = sys.argv[1:] or [*sections, "others"]
    print("| section | row | stepwedge | R | gap | allowed |\n|---|---|---|---|---|---|")
    failed = [row for name in names if name != "others" for row in disagreements(sections[name])]
    if "others" in names:
        others()
    sys.exit(f"These disagree: {', '.join(failed)}" if failed else 0)
