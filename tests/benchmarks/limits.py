"""Try the limits of docs/limits.md on both sides, and show how time and memory grow with the job.

    python tests/benchmarks/limits.py limits [--full] [WORD ...]
    python tests/benchmarks/limits.py growth [WORD ...]

`limits` runs each case in a process of its own, capped at 4 GB and with one thread. Just above the limit it must be
refused, and just below it must give its result; a fit's includes its printed summary. The cases that take minutes
are run at a tenth of their limit, through STEPWEDGE_LIMITS, unless --full is given. `growth` times each job at its
usual size and at ten times that. Words choose the cases whose names have them. Times are the processor's. The exit
status is 1 if a case fails. It needs a system with RLIMIT_AS, such as Linux.
"""

import os

os.environ.update(dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1"))

import resource
import signal
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import stepwedge as sw

CAP, LONGEST = 4 << 30, 900  # bytes and CPU seconds, for one case
TERMS, TREND = "~ treatment + C(period)", "~ treatment + period"
NESTED, DECAY, GEE = {"model": "nested_exchangeable"}, {"model": "exponential_decay"}, {"method": "gee"}
BINARY, COUNT, ORDINAL = ({"family": name} for name in ("binomial", "poisson", "ordinal"))
PLAN = {"effect": 0.2, "sd": 1, "icc": 0.05, "cac": 0.8}


def trial(clusters, periods, people, sites=1, groups=1, sequences=4):
    """`site` is a factor that runs across the clusters, and `group` one within each."""
    rng = np.random.default_rng(1)
    cluster, period, person = np.indices((clusters, periods, people)).reshape(3, -1)
    count, starts = len(cluster), 1 + np.arange(clusters) % sequences * (periods - 1) // sequences
    treatment, age = 1 * (period >= starts[cluster]), rng.normal(size=count)
    cells = 0.3 * rng.normal(size=(clusters, 1)) + 0.2 * rng.normal(size=(clusters, periods))
    linear = 0.2 * treatment + 0.3 * age + cells[cluster, period]
    columns = {
        "cluster": cluster + 1,
        "period": period + 1,
        "treatment": treatment,
        "age": age,
        "weight": rng.normal(size=count),
        "sex": rng.integers(2, size=count),
        "site": rng.permutation(count) % sites,
        "group": cluster * groups + (period * people + person) % groups,
        "y": linear + rng.normal(size=count),
        "event": 1 * (linear + rng.logistic(size=count) > 0),
        "count": rng.poisson(np.exp(2 + linear)),
        "grade": np.digitize(linear + rng.logistic(size=count), [-1, 0, 1, 2]),
        "days": np.ceil(300 * rng.exponential(size=count) / np.exp(linear)),
        "died": rng.binomial(1, 0.7, count),
    }
    return pd.DataFrame(columns)


# Each of these prepares a job, and returns it as a function of no arguments.


def summary(formula, data, **options):
    return lambda: str(sw.fit(formula, data, **options).summary())


def fit(formula, data, **options):
    return partial(sw.fit, formula, data, **options)


def after(formula, data, method, options=None, **arguments):
    return partial(getattr(sw.fit(formula, data, engine="native", **options or {}), method), **arguments)


def imputation(data, m):
    return partial(sw.impute, f"y {TERMS} + age", data.assign(y=data.y.mask(data.weight > 1)), m=m, seed=1)


def design(clusters, periods):
    return sw.Design(1 * (np.arange(periods) > np.arange(clusters)[:, None] % (periods - 1)))


def power(clusters, periods, **given):
    plan = design(clusters, periods)
    return lambda: str(sw.power(plan, **given).summary())


def candidates(clusters):
    wards = {"cluster": range(clusters), "beds": np.random.default_rng(1).normal(size=clusters)}
    return partial(design(clusters, 5).candidates, wards, balance="beds", seed=1)


def splitting(people):
    stays = pd.DataFrame({"cluster": np.arange(people) % 4, "came": pd.Timestamp("2020-01-06"), "days": 699, "fell": 0})
    stays["live"] = stays.came + pd.to_timedelta(140 * (1 + stays.cluster), "D")
    return partial(sw.periods, stays, "came", length="week", start="live", until="days", event="fell")


def daily(days):
    data = trial(4, days, 1)
    data["period"] = pd.Timestamp("1990-01-01") + pd.to_timedelta(data.period, "D")
    return summary("y ~ treatment + ns(period, df=4)", data)


def categories(count):
    data = trial(12, 5, 40)
    return summary(f"grade {TERMS}", data.assign(grade=pd.qcut(data.y, count, labels=False)), **ORDINAL)


def subgroups(count):
    return after(f"y {TERMS} + treatment * C(site)", trial(24, 5, 100, sites=count), "effect", by="site")


def reading(data):
    folder = tempfile.TemporaryDirectory()
    data.to_csv(Path(folder.name, "trial.csv"), index=False)
    return lambda: sw.read(Path(folder.name, "trial.csv"))


@dataclass(frozen=True)
class Case:
    """`job` takes one size. A slow case's limit is in proportion to that size."""

    below: int
    above: int
    job: Callable
    is_slow: bool = False


def wide(outcome, clusters, people, sites, **options):
    return summary(f"{outcome} {TERMS} + C(site)", trial(clusters, 5, people, sites=sites), **options)


def by_row(outcome, people, **options):
    """No two rows are alike."""
    return summary(f"{outcome} {TERMS} + age + weight + C(site)", trial(20, 5, people, sites=32), **options)


def linked(doctors, sites):
    """Both run across the four clusters, and across each other."""
    data = trial(4, 5, sites // 4, sites=sites)
    data["doctor"] = np.random.default_rng(2).integers(doctors, size=len(data))
    return summary(f"y {TERMS} + (1|cluster) + (1|doctor) + (1|site)", data)


LIMITS = {
    "2,000 columns, linear": Case(2000, 2001, lambda n: wide("y", 8, 150, n - 5)),
    "1,000 periods, linear": Case(1000, 1001, lambda n: summary(f"y {TERMS}", trial(12, n, 1))),
    "1,000 periods, Laplace": Case(1000, 1001, lambda n: summary(f"count {TREND}", trial(12, n, 1), **COUNT)),
    "1,000 periods, GEE": Case(1000, 1001, lambda n: summary(f"count {TREND}", trial(4, n, 1), **COUNT, **GEE)),
    "10,000 days": Case(10_000, 10_001, daily),
    "2,000 random effects": Case(
        2000, 2001, lambda n: summary(f"y {TERMS} + (1|cluster) + (1|group)", trial(4, 5, 800, groups=n - 1))
    ),
    "periods, nested": Case(880, 890, lambda n: summary(f"y {TERMS}", trial(24, n, 2), **NESTED)),
    "linked effects": Case(1990, 2010, lambda n: linked(n, 2500)),
    "linked pairs": Case(148_000, 150_000, lambda n: linked(196, n)),
    "101 categories": Case(101, 102, categories),
    "3,000 frailties": Case(250, 251, lambda n: summary(f"Surv(days, died) {TREND}", trial(n, 11, 3), **NESTED)),
    "clusters × width², linear": Case(2800, 2850, lambda n: wide("y", n, 1, 200), is_slow=True),
    "clusters × width², GEE": Case(9700, 9900, lambda n: wide("y", n, 1, 95, **GEE), is_slow=True),
    "variances × clusters × effects², GEE": Case(
        20_300, 20_800, lambda n: summary(f"y {TREND}", trial(n, 30, 1), **GEE), is_slow=True
    ),
    "padded rows × width, Laplace": Case(11_900, 12_100, lambda n: by_row("event", n, **BINARY), is_slow=True),
    "few columns, GEE": Case(
        29_900,
        30_100,
        lambda n: summary(f"event {TREND} + age + weight", trial(20, 5, n), **BINARY, **GEE),
        is_slow=True,
    ),
    "padded rows × width, GEE": Case(11_100, 11_150, lambda n: by_row("event", n, **BINARY, **GEE)),
    "padded rows × width, ordinal": Case(7200, 7300, lambda n: by_row("grade", n, **ORDINAL), is_slow=True),
    "rows × width, Cox": Case(6100, 6200, lambda n: by_row("Surv(days, died)", n, **GEE), is_slow=True),
    "rows × width², linear": Case(39_000, 39_200, lambda n: wide("y", 20, n, 500), is_slow=True),
    "padded rows × width², Laplace": Case(
        3040,
        3100,
        lambda n: summary(f"count {TERMS} + age + C(site)", trial(3, 5, n, sites=800), **COUNT),
        is_slow=True,
    ),
    "dense effects, linear": Case(150, 160, lambda n: summary(f"y {TERMS}", trial(n, 250, 2), **DECAY), is_slow=True),
    "dense effects, Laplace": Case(
        240, 250, lambda n: summary(f"count {TERMS}", trial(n, 100, 1), **COUNT, **DECAY), is_slow=True
    ),
    "clusters × width², cr2": Case(700, 710, lambda n: fit(f"y {TERMS} + C(site)", trial(n, 5, 2, 200), se="cr2")),
    "bootstrap refits × clusters": Case(
        49_000, 50_000, lambda n: fit(f"y {TERMS}", trial(1000, 5, 1), se="bootstrap", reps=n, seed=1), is_slow=True
    ),
    "allocations × clusters": Case(
        100_000,
        100_001,
        lambda n: after(f"y {TREND}", trial(2000, 5, 1), "permutation_test", reps=n, statistic="score", seed=1),
    ),
    "sequences × the trial": Case(
        229,
        240,
        lambda n: after(
            f"event {TERMS} + age + weight",
            trial(20, 21, n, sequences=20),
            "permutation_test",
            BINARY,
            statistic="score",
            seed=1,
        ),
        is_slow=True,
    ),
    "sequences × cross-products": Case(
        35,
        38,
        lambda n: after(f"y {TERMS}", trial(n, 156, 2, sequences=30), "permutation_test", NESTED, reps=19, seed=1),
    ),
    "influence()": Case(7000, 7400, lambda n: after(f"y {TERMS}", trial(200, 5, n), "influence"), is_slow=True),
    "200,000 effective draws": Case(
        200_000, 200_001, lambda n: summary(f"y {TERMS}", trial(24, 5, 20), method="bayes", reps=n, seed=1)
    ),
    "draws × rows": Case(
        9900,
        10_100,
        lambda n: summary(f"event {TERMS} + age", trial(20, 5, n), **BINARY, method="bayes", seed=1),
        is_slow=True,
    ),
    "draws × columns and effects": Case(
        50, 60, lambda n: summary(f"y {TERMS}", trial(n, 100, 2), **NESTED, method="bayes", seed=1), is_slow=True
    ),
    "m × rows": Case(141, 142, lambda n: imputation(trial(20, 5, 1000), n)),
    "50 subgroups": Case(50, 51, subgroups),
    "rows from splitting": Case(49_000, 51_000, splitting),
    "simulated rows": Case(200_000, 200_001, lambda n: partial(sw.simulate, design(20, 5), n=n, seed=1, **PLAN)),
    "clusters × periods², power": Case(2000, 2001, lambda n: power(n, 100, n=20, **PLAN)),
    "1,000 periods, power": Case(20, 21, lambda n: power(n, 1000, n=20, **PLAN)),
    "size_cv, power": Case(99, 101, lambda n: power(n, n, n=20, size_cv=0.5, **PLAN)),
    "60 periods, Cox power": Case(
        60, 61, lambda n: power(59, n, n=20, effect=0.2, family="cox", baseline=1, kendall=(0.05, 0.02))
    ),
    "2,000 people, exact power": Case(
        2000,
        2001,
        lambda n: power(
            6, 4, n=n, effect=0.01, baseline=0.3, icc=0.01, link="identity", estimator="maximum_likelihood", **BINARY
        ),
    ),
    "1,000 clusters, constrained": Case(1000, 1001, candidates),
}

# From a trial to a job. The usual trial has 24 clusters, 5 periods and 100 people in each cell.
ON_A_TRIAL = {
    "linear fit": partial(fit, f"y {TERMS} + age", **NESTED),
    "logistic fit": partial(fit, f"event {TERMS} + age", **NESTED, **BINARY),
    "GEE fit": partial(fit, f"event {TERMS} + age", **NESTED, **BINARY, **GEE),
    "linear summary": partial(summary, f"y {TERMS} + age", **NESTED),
    "logistic summary": partial(summary, f"event {TERMS} + age", **NESTED, **BINARY),
    "read": reading,
    "permutation test": partial(after, f"y {TERMS} + age", method="permutation_test", options=NESTED, reps=199, seed=1),
    "imputation": partial(imputation, m=20),
    "Cox, marginal": partial(fit, f"Surv(days, died) {TERMS} + age", **GEE),
    "Cox, frailties": partial(fit, f"Surv(days, died) {TERMS} + age"),
    "ordinal fit": partial(fit, f"grade {TERMS} + age", **ORDINAL),
    "posterior": partial(fit, f"y {TERMS} + age", **NESTED, method="bayes", seed=1),
    "subgroups": partial(after, f"y {TERMS} + treatment * sex", method="effect", by="sex", marginal="difference"),
    "Table 1": lambda data: lambda: sw.describe(data).baseline(["age", "sex"]),
}
# From the clusters and the people in a cell to a job.
GROWTH = {name: lambda c, n, job=job: job(trial(c, 5, n)) for name, job in ON_A_TRIAL.items()} | {
    "power": lambda c, n: power(c, 5, n=n, **PLAN),
    "simulate": lambda c, n: partial(sw.simulate, design(c, 5), n=n, seed=1, **PLAN),
}


def seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def try_case(name):
    """In this process. It prints the cells of the case's row."""
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    resource.setrlimit(resource.RLIMIT_CPU, (LONGEST, LONGEST + 1))
    case, share = LIMITS[name], float(os.environ["STEPWEDGE_LIMITS"])
    below, above = int(case.below * share), int(np.ceil(case.above * share))
    fit(f"y {TERMS}", trial(4, 5, 2), engine="native")()  # so that imports are not timed
    power(4, 3, n=2, size_cv=0.5, **PLAN)()
    job, start = case.job(above), time.process_time()
    try:
        job()
    except sw.StepwedgeError as reason:
        to_refuse = time.process_time() - start
        print(reason, file=sys.stderr)
    else:
        sys.exit("not refused")
    del job
    taken = seconds(case.job(below))
    print(f"{taken:.1f} | {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} | {to_refuse:.2f}")


def limits(names, is_full):
    print("| limit | share tried | below: seconds | peak GB | above: seconds to refuse |\n|---|---|---|---|---|")
    has_failed = False
    for name in names:
        share = 0.1 if LIMITS[name].is_slow and not is_full else 1
        command, environment = [sys.executable, __file__, "case", name], os.environ | {"STEPWEDGE_LIMITS": str(share)}
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        failure = (done.stderr.strip().splitlines() or ["killed"])[-1] if done.returncode else ""
        failure = f"no end in {LONGEST} seconds" if done.returncode == -signal.SIGXCPU else failure
        has_failed |= bool(failure)
        print(f"| {name} | {share} | {f'FAILED: {failure} | |' if failure else done.stdout.strip()} |", flush=True)
    return has_failed


def cost(work):
    """The best of up to three times, and then the most bytes held, which slows the work."""
    times = [seconds(work)]
    while len(times) < 3 and sum(times) < 1:
        times.append(seconds(work))
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([min(times), peak])


def growth(names):
    print("| job | usual: seconds | MB | 10 × people: time | memory | 10 × clusters: time | memory |")
    print("|---" * 7 + "|")
    for name in names:
        GROWTH[name](24, 10)()  # for its imports
        usual, *larger = (cost(GROWTH[name](*size)) for size in ((24, 100), (24, 1000), (240, 100)))
        ratios = " | ".join(f"{ratio:.1f}" for each in larger for ratio in each / usual)
        print(f"| {name} | {usual[0]:.3f} | {usual[1] / 2**20:.1f} | {ratios} |", flush=True)


def main(part="", *words):
    warnings.simplefilter("ignore", sw.StepwedgeWarning)
    asked = [word for word in words if word != "--full"]

    def chosen(names):
        return [name for name in names if not asked or any(word in name for word in asked)]

    if part == "case":
        return try_case(*words)
    if part == "limits":
        return int(limits(chosen(LIMITS), "--full" in words))
    return growth(chosen(GROWTH)) if part == "growth" else __doc__


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
