"""Time stepwedge and its peers on the same trials in one run, and check that their answers agree.

    python tests/benchmarks/run.py [WORKLOAD ...]

The peers are R with lme4, lmerTest, glmmTMB, geepack, survival and ordinal, JAGS, and from PyPI mixedlm and
mixedlm-rs. One that is not installed is reported as such. Everything runs on one thread. The exit status is 1 if any
answers disagree.
"""

import os

os.environ.update(dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"], "1"))

import importlib
import subprocess
import sys
import tempfile
import time
import timeit
import tracemalloc
import warnings
from functools import cache, partial
from itertools import product
from pathlib import Path

import formulaic
import jags
import numpy as np
import pandas as pd

import stepwedge as sw
from stepwedge.inference.options import Loop
from stepwedge.inference.randomisation.allocations import Allocations

TERMS = "~ treatment + C(period) + age"
SIZES = {"small": (24, 5, 100), "large": (100, 11, 200)}


def make_trial(clusters, periods, people):
    rng = np.random.default_rng(1)
    cluster, period, person = np.indices((clusters, periods, people)).reshape(3, -1)
    treatment, age = 1 * (period > cluster * (periods - 1) // clusters), rng.normal(size=len(cluster))
    lags = np.abs(np.subtract.outer(range(periods), range(periods)))
    cells = rng.multivariate_normal(np.zeros(periods), 0.03 + 0.04 * 0.5**lags, clusters)
    linear = 0.2 * treatment + 0.05 * period + 0.3 * age + cells[cluster, period]
    y = linear + 0.6 * rng.normal(size=(clusters, people))[cluster, person] + 0.8 * rng.normal(size=len(age))
    columns = {"cluster": cluster + 1, "period": period + 1, "treatment": treatment, "age": age, "y": y}
    return pd.DataFrame(columns).assign(individual=person, event=rng.binomial(1, 1 / (1 + np.exp(1 - linear))))


def with_other_outcomes(data):
    """Days to death, which have ties; a grade of five; and a cost. Each cluster-period has its own effect on them."""
    rng, count = np.random.default_rng(3), len(data)
    cells = 0.25 * rng.normal(size=(data.cluster.max(), 1)) + 0.15 * rng.normal(
        size=(data.cluster.max(), data.period.max())
    )
    linear = (0.2 * data.treatment + 0.05 * data.period + 0.3 * data.age).to_numpy() + cells[
        data.cluster - 1, data.period - 1
    ]
    death, end = 1000 * rng.exponential(size=count) / np.exp(linear), rng.uniform(0, 1500, count)
    return data.assign(
        days=np.ceil(np.minimum(death, end)),
        died=1 * (death < end),
        grade=np.digitize(linear + rng.logistic(size=count), [-1, 0, 1, 2]),
        cost=np.exp(linear) * rng.gamma(2, 500, count),
    )


@cache
def trial(size):
    """A linked trial has the same rows, in hospitals of four clusters and with 500 clinicians."""
    if size.endswith(" families"):
        return with_other_outcomes(trial(size.split()[0]))
    if size.endswith(" linked"):
        data, rng = trial(size.split()[0]), np.random.default_rng(2)
        hospital, clinician = data.cluster % (data.cluster.max() // 4), rng.integers(500, size=len(data))
        more = rng.normal(size=100)[hospital] + rng.normal(size=500)[clinician]
        return data.assign(hospital=hospital, clinician=clinician, y=data.y + 0.2 * more)
    return make_trial(*(SIZES | {"weekly": (24, 52, 10), "half": (24, 5, 50)})[size])


def timed(work, clock=time.perf_counter):
    """The best of up to five runs, stopping once ten seconds have been spent, and the answer."""
    times = []
    while len(times) < 5 and sum(times) < 10:
        start = clock()
        answer = work()
        times.append(clock() - start)
    return min(times), np.array(answer, float)


@cache
def in_r(workload, size):
    with tempfile.TemporaryDirectory() as folder:
        trial(size).to_csv(data := Path(folder, "trial.csv"), index=False)
        received = np.arange(24) // 6
        starts = 2 + Allocations.of(received, 0 * received, Loop(999, 1, None)).table
        pd.DataFrame(starts).to_csv(allocations := Path(folder, "allocations.csv"), index=False)
        command = ["Rscript", Path(__file__).with_name("peers.R"), workload, data, allocations]
        seconds, *answer = map(float, subprocess.run(command, capture_output=True, check=True).stdout.split())
    return seconds, np.array(answer)


def ours(outcome="y", bars="", terms=TERMS, **options):
    def work(data):
        table = sw.fit(f"{outcome} {terms} {bars}", data, **options).tidy().set_index("term")
        return table.loc["treatment", ["estimate", "std_error"]]

    return work


def our_permutations(data):
    fit = sw.fit(f"y {TERMS}", data, model="nested_exchangeable", engine="native")
    wald = fit.permutation_test(reps=999, seed=1)._statistics.treatment.to_numpy()
    return np.abs(wald).mean(), wald.std(ddof=1)


def statsmodels_like(module, data, nested=True):
    cells = {"vc_formula": {"cell": "0 + C(period)"}} if nested else {}
    model = importlib.import_module(module).mixedlm(f"y {TERMS}", data, groups="cluster", re_formula="1", **cells)
    result, at = model.fit(), list(model.exog_names).index("treatment")
    return np.asarray(result.params)[at], np.asarray(result.bse)[at]


def in_mixedlm(data):
    import mixedlm

    data = data.assign(period=data.period.astype(str), cell=100 * data.cluster + data.period)
    table = mixedlm.lmer("y ~ treatment + period + age + (1|cluster) + (1|cell)", data).tidy().set_index("term")
    return table.loc["treatment"].filter(regex="estimate|std")


def statsmodels_nested(data):
    import statsmodels.api as sm

    options = {"cov_struct": sm.cov_struct.Nested(), "dep_data": "0 + period", "family": sm.families.Binomial()}
    result = sm.GEE.from_formula(f"event {TERMS}", "cluster", data, **options).fit()
    at = list(result.model.exog_names).index("treatment")
    return np.asarray(result.params)[at], np.asarray(result.bse)[at]


NATIVE = ours(model="nested_exchangeable", engine="native")
NESTED = "+ (1|cluster) + (1|cluster:period)"
CROSSED = ours(bars=f"{NESTED} + (1|clinician)")
GEE = {"family": "binomial", "method": "gee", "se": "robust"}
PYTHON_PEERS = {
    "statsmodels MixedLM": partial(statsmodels_like, "statsmodels.formula.api"),
    "mixedlm": in_mixedlm,
    "mixedlm-rs": partial(statsmodels_like, "mixedlm_rs"),
}
# Workload, size, our call, the peer's name, the peer (a workload of peers.R, or a function), and the target ratio.
COMPARISONS = [
    ("nested, native", "small", NATIVE, "lmerTest", "nested", 8),
    ("nested, native", "large", NATIVE, "lmerTest", "nested", 50),
    *(("nested, native", size, NATIVE, name, peer, 1) for size in SIZES for name, peer in PYTHON_PEERS.items()),
    # mixedlm-rs has no nested model, so it is also met on the one that it has.
    *(
        (
            "Hussey-Hughes, native",
            size,
            ours(engine="native"),
            "mixedlm-rs",
            partial(statsmodels_like, "mixedlm_rs", nested=False),
            1,
        )
        for size in SIZES
    ),
    ("nested, default", "small", ours(model="nested_exchangeable"), "lmerTest", "nested", 1),
    ("nested, default", "large", ours(model="nested_exchangeable"), "lmerTest", "nested", 5),
    *(("decay", size, ours(model="exponential_decay"), "glmmTMB", "decay", 10) for size in SIZES),
    *(
        ("cohort", size, ours(model="block_exchangeable", individual="individual"), "lmerTest", "cohort", 10)
        for size in SIZES
    ),
    ("logistic", "small", ours("event", family="binomial", model="nested_exchangeable"), "glmer", "logistic", 10),
    ("gee, exchangeable", "small", ours("event", **GEE), "geepack", "gee", 100),
    (
        "gee, nested",
        "small",
        ours("event", model="nested_exchangeable", **GEE),
        "statsmodels Nested",
        statsmodels_nested,
        20,
    ),
    ("crossed", "large linked", CROSSED, "lmerTest", "crossed", 3),
    ("permutations", "small", our_permutations, "lme4", "permutations", 100),
]


# With an effect for each period in place of strata, coxph needs minutes for the large trial's robust variance.
COX = partial(ours, "Surv(days, died)", terms="~ treatment + strata(period) + age")
MARGINAL_COX = COX(method="gee", se="robust")
# clmm needs over a minute for the small trial, so it gets half of it.
FAMILIES = [
    ("Cox, marginal", "large families", MARGINAL_COX, "coxph", "cox", 1),
    ("ordinal, nested", "half families", ours("grade", NESTED, family="ordinal"), "clmm", "ordinal", 10),
    ("gamma, nested", "small families", ours("cost", NESTED, family="gamma"), "glmmTMB", "gamma", 5),
]
BAYES = [("continuous", "y", "gaussian", 30), ("binary", "event", "binomial", 100)]  # and the most native fits


def compare(comparisons):
    agreed = True
    print("| workload | trial | stepwedge (s) | peer | peer (s) | ratio | target | difference |\n" + "|---" * 8 + "|")
    for workload, size, work, name, peer, target in comparisons:
        seconds, answer = timed(partial(work, trial(size)))
        shown = f"| {workload} | {size.removesuffix(' families')} |"
        try:
            theirs, expected = in_r(peer, size) if isinstance(peer, str) else timed(partial(peer, trial(size)))
        except (ImportError, OSError, NotImplementedError, subprocess.CalledProcessError) as error:
            print(f"{shown} {seconds:.3g} | {name} | not run: {type(error).__name__} | | {target} | |")
            continue
        # The larger gap, in the estimate or its standard error, as a share of that error.
        difference = np.abs(answer - expected).max() / expected[1]
        agreed &= difference < 0.02
        verdict = f"{target}{' (missed)' * bool(theirs / seconds < target)}"
        cells = f"{seconds:.3g} | {name} | {theirs:.3g} | {theirs / seconds:.1f} | {verdict} | {difference:.2%}"
        print(f"{shown} {cells} |", flush=True)
    return agreed


def families():
    """Survival, ordinal and gamma models against R, and a frailty model against the marginal one."""
    print()
    agreed = compare(FAMILIES)
    print("\n| trial | marginal Cox (s) | nested frailty (s) | ratio | target |\n" + "|---" * 5 + "|")
    for size in SIZES:
        data = trial(f"{size} families")
        marginal, frailty = (timed(partial(fit, data))[0] for fit in (MARGINAL_COX, COX(NESTED)))
        verdict = f"at most 20{' (missed)' * bool(frailty > 20 * marginal)}"
        print(f"| {size} | {marginal:.3g} | {frailty:.3g} | {frailty / marginal:.1f} | {verdict} |", flush=True)
    return agreed


def bayes():
    """A nested-exchangeable posterior on the small trial, against a native fit and against JAGS, in CPU time."""
    data, agreed, costs = trial("small"), True, []
    print(
        "\n| outcome | JAGS is given | stepwedge (s) | effective | JAGS (s) | effective | ratio | target | difference |"
    )
    print("|---" * 9 + "|")
    for (name, outcome, family, most), by_person in product(BAYES, (True, False)):
        formula, is_binary = f"{outcome} {TERMS if by_person else TERMS.removesuffix(' + age')}", family == "binomial"
        fit = partial(sw.fit, formula, data, family=family, model="nested_exchangeable")
        seconds, (mean, sd, effective) = timed(
            partial(our_posterior, fit, jags.priors(is_binary, by_person)), time.process_time
        )
        if by_person:
            native = timed(lambda fit=fit: fit(engine="native").effect().estimate, time.process_time)[0]
            verdict = f"at most {most}{' (missed)' * bool(seconds > most * native)}"
            costs.append(f"| {name} | {native:.3g} | {seconds:.3g} | {seconds / native:.1f} | {verdict} |")
        shown = f"| {name} | {'people' if by_person else 'cell totals'} | {seconds:.3g} | {effective:,.0f} |"
        try:
            theirs, chain = jags.sample(data, is_binary, by_person, 500 if by_person else 5000)
        except (OSError, subprocess.CalledProcessError) as error:
            print(f"{shown} not run: {type(error).__name__} | | | | |")
            continue
        count = jags.effective_number(chain)
        # The larger gap, in the mean or the standard deviation, in Monte Carlo errors of that gap.
        difference = max(abs(chain.mean() - mean), 2**0.5 * abs(chain.std() - sd)) / sd
        difference /= (1 / count + 1 / effective) ** 0.5
        agreed &= difference < 4
        ratio = theirs / count / (seconds / effective)
        verdict = f"50{' (missed)' * bool(ratio < 50)}" if by_person else ""
        print(f"{shown} {theirs:.3g} | {count:,.0f} | {ratio:.1f} | {verdict} | {difference:.1f} |", flush=True)
    print("\n| outcome | native fit (s) | posterior (s) | ratio | target |", "|---" * 5 + "|", *costs, sep="\n")
    return agreed


def our_posterior(fit, priors):
    """The effect's posterior mean and standard deviation, and its effective draws."""
    result = fit(method="bayes", priors=priors, seed=1)
    sd, draws = result.effect().std_error.iloc[0], result._analysis.solution.draws
    effect = draws.values["treatment"]
    return effect @ draws.weights, sd, draws.effective_numbers(effect[None])[0]


def peak_memory(work, data):
    tracemalloc.start()
    work(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def levels():
    """What a hospital level adds to a fit, the memory of a crossed one, and how ou() grows with the distinct times."""
    print("\n| model | trial | without (s) | with hospitals (s) | ratio | target |\n" + "|---" * 6 + "|")
    models = {
        "Hussey-Hughes": ("y", "+ (1|cluster)", {}),
        "nested": ("y", NESTED, {}),
        "cohort": ("y", f"{NESTED} + (1|cluster:individual)", {"individual": "individual"}),
        "logistic": ("event", NESTED, {"family": "binomial"}),
    }
    for (name, (outcome, bars, options)), size in product(models.items(), SIZES):
        fits = (ours(outcome, bars + more, **options) for more in ("", " + (1|hospital)"))
        without, within = (timed(partial(fit, trial(f"{size} linked")))[0] for fit in fits)
        verdict = "2 (missed)" if within > 2 * without else "2"
        print(f"| {name} | {size} | {without:.3g} | {within:.3g} | {within / without:.1f} | {verdict} |", flush=True)
    print(f"\nThe crossed model's peak memory is {peak_memory(CROSSED, trial('large linked')) / 1e6:.0f} MB.")
    print("\n| distinct times | seconds | seconds per 10,000 |\n" + "|---" * 3 + "|")
    for people in (25, 100, 400):
        data = make_trial(24, 5, people).assign(when=lambda rows, n=people: rows.period + rows.individual / n)
        seconds = timed(partial(ours(bars="+ ou(when|cluster)"), data))[0]
        print(f"| {len(data):,} | {seconds:.2f} | {seconds / len(data) * 1e4:.2f} |", flush=True)


def ratio_of(work, against, repeats=7):
    """Their least CPU times, taken in turn so that both meet the same machine, for up to half a minute."""
    times = []
    while len(times) < repeats and np.sum(times) < 30:
        times.append([timeit.timeit(each, timer=time.process_time, number=1) for each in (work, against)])
    return np.min(times, axis=0)


def waits():
    """What users wait for, each against a yardstick. Further words on the command line choose rows."""
    import statsmodels.api as sm

    small, large, nested = trial("small"), trial("large"), {"model": "nested_exchangeable"}
    logistic = partial(sw.fit, f"event {TERMS}", large, family="binomial", **nested)
    x = formulaic.model_matrix(TERMS, large).to_numpy(float)

    def glm():
        return sm.GLM(large.event.to_numpy(), x, family=sm.families.Binomial()).fit().bse

    def poisson(periods, terms):
        data = make_trial(40, periods, 10)
        data["falls"] = np.random.default_rng(1).poisson(np.exp(0.3 * (data.y - 0.05 * data.period)))
        return partial(ours("falls", terms=terms, family="poisson", **nested), data)

    def permutations(**options):
        test = partial(sw.fit(f"y {TERMS}", small, **nested).permutation_test, reps=999, seed=1, **options)
        return partial(test, conf_int=True), test

    def reading():
        path = Path(folder, "trial.csv")
        make_trial(100, 10, 1000).assign(sex=lambda rows: np.where(rows.individual % 2, "male", "female")).to_csv(
            path, index=False, float_format="%.4f"
        )
        return partial(sw.read, path), partial(pd.read_csv, path)

    native, default, plain = partial(NATIVE, small), partial(ours(**nested), small), TERMS.removesuffix(" + age")
    workloads = [
        ("nested logistic, large", "statsmodels' GLM", 2, lambda: (lambda: logistic().tidy(), glm)),
        ("the same, with its summary", "statsmodels' GLM", 5, lambda: (lambda: logistic().summary(), glm)),
        ("`sw.read`, a million rows", "`pandas.read_csv`", 3, reading),
        ("permutation test with its interval", "the test alone", 3, permutations),
        ("nested Poisson, 96 periods", "24 periods", 16, lambda: (poisson(96, plain), poisson(24, plain))),
        ("the same, with a covariate", "24 periods", 16, lambda: (poisson(96, TERMS), poisson(24, TERMS))),
        ("nested, default, small", "the native engine", 2.5, lambda: (default, native)),
        ("nested, native, small", "mixedlm", 1 / 3, lambda: (native, partial(in_mixedlm, small))),
    ]
    words = [word for word in sys.argv[1:] if word != "waits"] if "waits" in sys.argv else []
    print("\n| workload | seconds | against | its seconds | ratio | target |\n" + "|---" * 6 + "|")
    with tempfile.TemporaryDirectory() as folder:
        for name, against, most, pair in workloads:
            if words and not any(word in name for word in words):
                continue
            try:
                seconds, theirs = ratio_of(*pair())
            except ImportError:
                print(f"| {name} | | {against} | not run: not installed | | |")
                continue
            verdict = f"at most {most:.2g}{' (missed)' * bool(seconds > most * theirs)}"
            print(
                f"| {name} | {seconds:.3g} | {against} | {theirs:.3g} | {seconds / theirs:.2f} | {verdict} |",
                flush=True,
            )


def engines():
    """What calling statsmodels adds to the native engine."""
    print("\n| model | trial | native (s) | default (s) | ratio | default's peak memory (MB) |\n" + "|---" * 6 + "|")
    models = {
        "Hussey-Hughes": partial(ours),
        "nested": partial(ours, model="nested_exchangeable"),
        "random intervention": partial(ours, model="random_intervention"),
        "gee, nested": partial(ours, "event", model="nested_exchangeable", **GEE),
    }
    for (name, model), size in product(models.items(), [*SIZES, "weekly"]):
        native, default = (timed(partial(model(engine=engine), trial(size)))[0] for engine in ("native", "auto"))
        peak = peak_memory(model(), trial(size)) / 1e6
        print(f"| {name} | {size} | {native:.3g} | {default:.3g} | {default / native:.1f} | {peak:.0f} |", flush=True)


def scale():
    print("\n| rows | seconds | seconds per million | peak extra memory / frame |\n" + "|---" * 4 + "|")
    for people in (1_000, 3_000, 10_000):
        data = make_trial(100, 10, people).iloc[:, :5].copy()
        seconds = timed(partial(NATIVE, data))[0]
        peak = peak_memory(NATIVE, data) / data.memory_usage().sum()
        print(f"| {len(data):,} | {seconds:.2f} | {seconds / len(data) * 1e6:.2f} | {peak:.2f} |", flush=True)


def imputation():
    """Twenty imputations of a fifth of the outcomes, their fits and the pooled effect, against one such fit."""
    print("\n| model | trial | one fit (s) | imputed and pooled (s) | ratio | target |\n" + "|---" * 6 + "|")
    workloads = [
        *((f"nested, {engine}", size, "y", {"engine": engine}) for engine in ("native", "auto") for size in SIZES),
        ("logistic, nested", "small", "event", {"family": "binomial"}),
    ]
    for name, size, outcome, options in workloads:
        data, formula, options = trial(size), f"{outcome} {TERMS}", options | {"model": "nested_exchangeable"}
        data = data.assign(**{outcome: data[outcome].mask(np.random.default_rng(1).random(len(data)) < 0.2)})
        fit = partial(sw.fit, formula, **options)

        def pooled(data=data, formula=formula, options=options, fit=fit):
            return sw.pool(map(fit, sw.impute(formula, data, 20, 1, **options))).effect().estimate

        one, twenty = timed(lambda data=data, fit=fit: fit(data).effect().estimate)[0], timed(pooled)[0]
        verdict = f"at most 50{' (missed)' * bool(twenty / one > 50)}"
        print(f"| {name} | {size} | {one:.3g} | {twenty:.3g} | {twenty / one:.1f} | {verdict} |", flush=True)


BEFORE_PROTOCOLS = "7b11c9c"  # a commit whose power calculation takes only effect= and equal sizes
CLOSED_FORM = """
import time, timeit, stepwedge as sw
design = sw.Design.stepped({clusters})
work = lambda: sw.power(design, effect=0.05, n=100, sd=1, icc=0.05, cac=0.8).tidy()
print(min(timeit.repeat(work, timer=time.process_time, number=1, repeat=20)))
"""


def closed_form(clusters, commit=None):
    """Its CPU time in a new process, with this checkout's package or a commit's."""
    root = Path(__file__).parents[2]
    with tempfile.TemporaryDirectory() as folder:
        run = partial(subprocess.run, capture_output=True, check=True)
        if commit:
            run(["tar", "-x"], input=run(["git", "archive", commit, "stepwedge"], cwd=root).stdout, cwd=folder)
        # With -c, Python looks for the package in the working folder first.
        return float(
            run([sys.executable, "-c", CLOSED_FORM.format(clusters=clusters)], cwd=folder if commit else root).stdout
        )


def planning():
    """Power calculations, in CPU time."""
    print(
        "\n| calculation | clusters × periods | seconds | against | its seconds | ratio | target |\n" + "|---" * 7 + "|"
    )

    def row(name, design, seconds, against, theirs, most):
        verdict = f"at most {most}{' (missed)' * bool(seconds > most * theirs)}"
        cells = f"{seconds:.3g} | {against} | {theirs:.3g} | {seconds / theirs:.1f} | {verdict}"
        print(f"| {name} | {design.n_clusters} × {design.n_periods} | {cells} |", flush=True)

    wide = [6] * 5 + [5] * 14
    for clusters in ([6] * 4, wide):
        try:
            before = closed_form(clusters, BEFORE_PROTOCOLS)
        except (OSError, subprocess.CalledProcessError) as error:
            print(f"| closed form | | | commit {BEFORE_PROTOCOLS} | not run: {type(error).__name__} | | |")
            continue
        row("closed form", sw.Design.stepped(clusters), closed_form(clusters), f"commit {BEFORE_PROTOCOLS}", before, 3)
    power = partial(sw.power, design := sw.Design.stepped(wide), effect=0.05, n=100, sd=1, icc=0.05, cac=0.8)
    plain = timed(lambda: power().tidy().power, time.process_time)[0]
    for name, work, most in (
        ("`size_cv=0.8`", lambda: power(size_cv=0.8).tidy().power, 200),
        ("`information()`, with its plan", lambda: power().information().information, 10),
    ):
        row(name, design, timed(work, time.process_time)[0], "closed form", plain, most)

    def exact(design):
        risks = {"family": "binomial", "link": "identity", "baseline": 0.2, "icc": 0.01}
        return sw.power(design, effect=0.03, n=100, estimator="maximum_likelihood", **risks).tidy().power

    design = sw.Design.stepped([4] * 5)
    seconds, peak = timed(partial(exact, design), time.process_time)[0], peak_memory(exact, design) / 1e6
    print(f"\nThe exact likelihood for 6 periods of 100 people takes {seconds:.2g} s, and {peak:.0f} MB at its peak.")


def alone():
    design, plan = sw.Design.stepped([6] * 4), {"effect": 0.2, "n": 100, "sd": 1, "icc": 0.05}
    large = sw.fit(f"y {TERMS}", trial("large"), model="nested_exchangeable", engine="native")
    jobs = {
        "Kenward-Roger, large": lambda: large.with_inference(se="kr").effect().df,
        "CR2, large": lambda: large.with_inference(se="cr2").effect().df,
        "one power calculation": lambda: sw.power(design, **plan).tidy().power,
        "1,000 small Hussey-Hughes trials, simulated and fitted": lambda: len(
            sw.evaluate(design, analyses={"": {}}, seed=1, n_jobs=1, **plan).tidy()
        ),
        "stepwedge --help": lambda: (
            subprocess.run([sys.executable, "-m", "stepwedge", "--help"], capture_output=True, check=True).returncode
        ),
    }
    if (path := Path(__file__).parents[3] / "shared" / "trials" / "heart_health_now.csv").exists():
        formula, data = "cbind(screened, patients - screened) ~ treated + early + C(quarter)", pd.read_csv(path)
        options = {"cluster": "site_id", "period": "quarter", "treatment": "treated", "model": "nested_exchangeable"}
        for method in ("mixed", "gee"):
            jobs[f"Heart Health Now, nested, {method}"] = lambda m=method: (
                sw.fit(formula, data, method=m, **options).bse
            )
    print("\n| workload | seconds |\n|---|---|")
    for name, work in jobs.items():
        print(f"| {name} | {timed(work)[0]:.3g} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")

    def chosen(name):
        return not sys.argv[1:] or any(word in name for word in sys.argv[1:])

    if sys.argv[1:2] == ["waits"]:
        sys.exit(waits())
    comparisons = [each for each in COMPARISONS if chosen(each[0])]
    agreed = not comparisons or compare(comparisons)
    for part in (families, bayes):
        if chosen(part.__name__):
            agreed &= part()
    for part in (waits, engines, levels, scale, imputation, planning, alone):
        if chosen(part.__name__):
            part()
    sys.exit(0 if agreed else "Some answers differ by more than 2% of a standard error, or 4 Monte Carlo errors.")
