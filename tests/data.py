"""Trials for the tests: the simulated reference ones, the public ones where they are at hand, and random small ones."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

SIMULATED = Path(__file__).parent / "reference" / "simulated"
PUBLIC = Path(__file__).parents[2] / "shared" / "trials"


@cache
def _read(path):
    return pd.read_csv(path)


def path_of(name):
    for folder in (SIMULATED, PUBLIC):
        if (folder / f"{name}.csv").exists():
            return folder / f"{name}.csv"
    return pytest.skip(f"the public trial {name} is not at hand")


def load(name):
    return _read(path_of(name)).copy()


def random_trial(seed, clusters=8, periods=4, people=5, spread=0.5, missing=0.2):
    """A small unbalanced cohort with missed visits, and an outcome of each kind."""
    rng = np.random.default_rng(seed)
    cluster, period, person = np.indices((clusters, periods, people)).reshape(3, -1)
    treatment = 1 * (period > cluster % (periods - 1))
    age = rng.normal(size=len(cluster))
    random = rng.normal(size=clusters)[cluster] + 0.7 * rng.normal(size=(clusters, periods))[cluster, period]
    random += rng.normal(size=(clusters, people))[cluster, person]
    linear = 0.3 * treatment + 0.1 * period + 0.2 * age + spread * random
    data = pd.DataFrame({"cluster": cluster + 1, "period": period + 1, "treatment": treatment, "person": person + 1})
    data = data.assign(ward=person % 2, age=age, y=linear + rng.normal(size=len(age)))
    data["event"] = rng.binomial(1, 1 / (1 + np.exp(0.4 - linear)))
    data["count"] = rng.poisson(np.exp(0.5 + 0.6 * linear) * rng.gamma(4, 1 / 4, len(age)))
    return data[(rng.random(len(data)) >= missing) | (person == 0)].reset_index(drop=True)


def linked_trial(seed):
    """Nine wards in four hospitals, with clinicians who work everywhere, a few people who move, and exact times."""
    data, rng = random_trial(seed, clusters=9, people=4), np.random.default_rng(seed)
    data["hospital"] = np.array([0, 0, 0, 1, 1, 2, 2, 3, 3])[data.cluster - 1]
    data["clinician"] = rng.integers(7, size=len(data))
    has_moved = (data.person == 1) & (data.period > 2) & (data.cluster < 6)
    data["mover"] = 100 * (data.cluster + has_moved) + data.person
    data["when"] = data.period + rng.integers(5, size=len(data)) / 5
    more = rng.normal(size=4)[data.hospital] + rng.normal(size=7)[data.clinician]
    return data.assign(y=data.y + 0.5 * more, count=rng.poisson((data["count"] + 0.5) * np.exp(0.3 * more)))
