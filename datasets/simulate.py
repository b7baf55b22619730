"""Simulate the example trials. `python datasets/simulate.py` writes them beside this file.

NumPy's RandomState is used because its stream never changes between versions. `admissions` is drawn by `sw.simulate`.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import stepwedge as sw


def stepped(sequences, each, periods):
    """One row per cluster-period, with `each` clusters per sequence and a first period of control."""
    cells = pd.MultiIndex.from_product(
        [range(1, sequences * each + 1), range(1, periods + 1)], names=["cluster", "period"]
    ).to_frame(index=False)
    exposure = (cells.period - 1 - (cells.cluster - 1) // each).clip(lower=0)
    return cells.assign(treatment=(exposure > 0).astype(int), exposure=exposure)


def effects(random, groups, sd):
    """A normal effect for each group, on each of its rows."""
    codes, levels = pd.factorize(groups)
    return random.normal(0, sd, len(levels))[codes]


def shared(random, cells, cluster_sd, cluster_period_sd):
    return effects(random, cells.cluster, cluster_sd) + random.normal(0, cluster_period_sd, len(cells))


def people(cells, sizes):
    return cells.loc[cells.index.repeat(sizes)].reset_index(drop=True)


def blood_pressure(random):
    cells = stepped(4, 3, 5)
    cells["mean"] = 145 - (cells.period - 1) - 5 * cells.treatment + shared(random, cells, 3, 2)
    rows = people(cells, random.poisson(random.randint(18, 45, 12)[cells.cluster - 1]))
    rows["age"] = random.normal(62, 10, len(rows)).clip(30, 90).round().astype(int)
    rows["sex"] = np.where(random.uniform(size=len(rows)) < 0.5, "female", "male")
    y = rows["mean"] + 0.3 * (rows.age - 62) + 2 * (rows.sex == "male") + random.normal(0, 12, len(rows))
    return rows[["cluster", "period", "treatment", "age", "sex"]].assign(y=y.round(1))


def hand_hygiene(random):
    cells = stepped(6, 3, 7)
    effect = 0.2 * cells.exposure.clip(upper=4)
    log_odds = -0.4 + 0.03 * (cells.period - 1) + effect + shared(random, cells, 0.35, 0.15)
    n = random.randint(80, 161, len(cells))
    return cells.drop(columns="exposure").assign(events=random.binomial(n, 1 / (1 + np.exp(-log_odds))), n=n)


def falls(random):
    cells = stepped(5, 4, 6)
    bed_days = (random.uniform(1800, 3600, 20)[cells.cluster - 1] * random.uniform(0.9, 1.1, len(cells))).round()
    log_rate = np.log(0.008) - 0.02 * (cells.period - 1) + np.log(0.7) * cells.treatment
    mean = bed_days * np.exp(log_rate + effects(random, cells.cluster, 0.3))
    counts = random.poisson(mean * random.gamma(10, 1 / 10, len(cells)))
    return cells.drop(columns="exposure").assign(falls=counts, bed_days=bed_days.astype(int))


def depression(random):
    cells = stepped(4, 4, 5)
    cells["mean"] = 14 - 0.3 * (cells.period - 1) - 2 * cells.treatment + shared(random, cells, 0.9, 0.5)
    rows = people(cells, 15)
    rows["individual"] = 15 * (rows.cluster - 1) + rows.index % 15 + 1
    y = rows["mean"] + effects(random, rows.individual, 2.5) + random.normal(0, 2.5, len(rows))
    attended = (rows.period == 1) | (random.uniform(size=len(rows)) > 0.12)
    return rows[["cluster", "period", "treatment", "individual"]].assign(y=y.round(1))[attended]


def two_programmes(random):
    cells = stepped(4, 4, 7)
    first, second = cells.treatment, (cells.exposure > 2).astype(int)
    a_leads = cells.cluster % 2 == 1
    cells["a"], cells["b"] = first.where(a_leads, second), second.where(a_leads, first)
    cells["mean"] = 50 + 0.5 * (cells.period - 1) + 4 * cells.a + 2 * cells.b + shared(random, cells, 2, 1)
    rows = people(cells, 20)
    return rows[["cluster", "period", "a", "b"]].assign(y=(rows["mean"] + random.normal(0, 8, len(rows))).round(1))


def admissions(random):
    """As a hospital system would export it: in order of date, with names for ids, and no period or treatment."""
    months = np.arange(1, 11)
    rows = sw.simulate(
        sw.Design(1 * (months >= np.repeat([3, 5, 7, 9], 6)[:, None])),
        effect=4,
        n=random.poisson(random.uniform(7, 15, (24, 1)), (24, 10)),
        baseline=55 + 3 * np.sin(np.pi * (months - 1) / 9),
        variances={"hospital": 16, "cluster": 9, "clinician": 6, "residual": 100},
        hospitals=6,
        clinicians=48,
        length="month",
        origin="2023-01-01",
        auxiliary=0.7,
        missing={"control": 0.1, "treatment": 0.35},
        missing_odds=0.25,
        seed=2008,
    )
    hospital = rows.hospital.map(dict(enumerate("ABCDEF", 1)))
    table = {
        "hospital": hospital,
        "ward": hospital + ((rows.cluster - 1) // 6 + 1).astype(str),
        "clinician": rows.clinician + 100,
        "admitted": rows.date,
        "go_live": rows.go_live,
        "mobility": (50 + 10 * rows.auxiliary).round().astype(int),
        "recovery": rows.y.round(1),
    }
    return pd.DataFrame(table).sort_values(["admitted", "ward"], kind="stable")


def sepsis(random):
    """Weibull times, whose hazard falls after admission. Follow-up ends at 90 days, or when a patient is lost."""
    cells = stepped(4, 5, 5)
    cells["linear"] = -0.04 * (cells.period - 1) + np.log(0.7) * cells.treatment + shared(random, cells, 0.3, 0.1)
    rows = people(cells, random.poisson(random.randint(20, 41, 20)[cells.cluster - 1]))
    rows["age"] = random.normal(68, 12, len(rows)).clip(18, 99).round().astype(int)
    by_day_90 = 0.45 * np.exp(rows.linear + 0.03 * (rows.age - 68))
    death = 90 * (random.exponential(size=len(rows)) / by_day_90) ** (1 / 0.6)
    end = np.minimum(np.ceil(random.exponential(600, len(rows))), 90)
    outcome = {"days": np.ceil(np.minimum(death, end)).astype(int), "died": (death <= end).astype(int)}
    return rows[["cluster", "period", "treatment", "age"]].assign(**outcome)


def costs(random):
    cells = stepped(4, 4, 5)
    cells["log_mean"] = 0.02 * (cells.period - 1) + np.log(0.8) * cells.treatment + shared(random, cells, 0.2, 0.15)
    rows = people(cells, random.poisson(random.randint(15, 35, 16)[cells.cluster - 1]))
    rows["age"] = random.normal(65, 12, len(rows)).clip(20, 95).round().astype(int)
    cost = 6000 * np.exp(rows.log_mean + 0.01 * (rows.age - 65)) * random.gamma(2, 1 / 2, len(rows))
    return rows[["cluster", "period", "treatment", "age"]].assign(cost=np.ceil(cost).astype(int))


def stroke(random):
    cells, usual_sizes = stepped(4, 4, 5), random.randint(15, 35, 16)
    cells["linear"] = -0.05 * (cells.period - 1) + np.log(0.65) * cells.treatment + shared(random, cells, 0.4, 0.2)
    rows = people(cells, random.poisson(usual_sizes[cells.cluster - 1]))
    rows["age"] = random.normal(72, 11, len(rows)).clip(30, 99).round().astype(int)
    latent = rows.linear + 0.04 * (rows.age - 72) + random.logistic(size=len(rows))
    below = np.cumsum([0.08, 0.15, 0.17, 0.2, 0.18, 0.08])
    rankin = np.searchsorted(np.log(below / (1 - below)), latent)
    return rows[["cluster", "period", "treatment", "age"]].assign(rankin=rankin)


TRIALS = {
    trial.__name__: trial
    for trial in (blood_pressure, hand_hygiene, falls, depression, two_programmes, admissions, costs, sepsis, stroke)
}


def as_csv(name):
    return TRIALS[name](np.random.RandomState(2008)).to_csv(index=False, lineterminator="\n")


if __name__ == "__main__":
    for name in TRIALS:
        (Path(__file__).parent / f"{name}.csv").write_bytes(as_csv(name).encode())
