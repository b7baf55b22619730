"""Loops on a Dask cluster, through joblib. The cluster is local, on loopback."""

import os
import pickle
from functools import partial

import joblib
import pytest
from pytest import approx

import stepwedge as sw
from stepwedge.inference import loops, refits
from tests.data import random_trial

distributed = pytest.importorskip("distributed")
USUAL = "y ~ treatment + C(period) + age"


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "silence_logs": 50,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client


def permutations():
    fit = sw.fit(USUAL, random_trial(0, clusters=12), model="nested_exchangeable", engine="native")
    return fit.permutation_test(reps=1499, seed=1)._statistics.treatment.tolist()


def bootstrap():
    return sw.fit(USUAL, random_trial(0, clusters=12), se="bootstrap", reps=1200, seed=1, engine="native").bse.tolist()


def evaluation():
    plan = {"effect": 0.3, "n": 5, "sd": 1, "icc": 0.1}
    table = sw.evaluate(sw.Design.stepped([2, 2, 2]), analyses={"plain": {}}, reps=24, seed=1, **plan).tidy()
    return table.select_dtypes("number").iloc[0].tolist()


def dying_once(marker, work):
    """The first worker to get here ends abruptly."""
    distributed.get_worker()  # which raises anywhere else
    try:
        os.close(os.open(marker, os.O_CREAT | os.O_EXCL))
    except FileExistsError:
        return work()
    os._exit(1)


def test_one_answer_on_dask_even_when_a_worker_is_lost(client, tmp_path, monkeypatch):
    """One test, so that one cluster is started."""
    expected = {loop: approx(loop(), rel=1e-10, nan_ok=True) for loop in (permutations, bootstrap, evaluation)}
    delayed, marker = joblib.delayed, tmp_path / "lost"
    client.wait_for_workers(2)
    with joblib.parallel_config(backend="dask"):
        assert {loop: loop() for loop in expected} == expected
        monkeypatch.setattr(joblib, "delayed", lambda work: delayed(partial(dying_once, str(marker), work)))
        assert permutations() == expected[permutations]
    assert marker.exists()


def test_workers_get_statistics_and_not_rows(monkeypatch):
    sizes = []

    def measuring(work, *rest):
        sizes.append(len(pickle.dumps(work)))
        return loops.run(work, *rest)

    monkeypatch.setattr(refits, "run", measuring)
    for people in (5, 500):
        sw.fit(USUAL, random_trial(0, people=people), engine="native").permutation_test(reps=20, seed=1)
    assert sizes[0] == sizes[1]
