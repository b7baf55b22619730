"""Constrained randomisation, against every allocation scored one at a time."""

import io
import warnings
from itertools import combinations, permutations

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import stepwedge as sw
from stepwedge.cli import main
from stepwedge.planning.design import space

pytestmark = pytest.mark.filterwarnings("ignore::stepwedge.StepwedgeWarning")
WARDS = pd.DataFrame(
    {
        "cluster": list("ABCDEF"),
        "beds": [52, 77, 13, 83, 32, 87],
        "risk": [55, 94, 22, 94, 37, 47],
        "region": list("nsennn"),
        "teaching": ["yes", "no", "no", "yes", "no", "yes"],
    }
)
DESIGN = sw.Design.stepped([2, 2, 2])


def rows(table):
    return set(map(tuple, np.asarray(table).tolist()))


def by_hand(sequences, shares, columns, keep, weights=1):
    every = sorted(set(permutations(sequences)))
    u = ((columns - columns.mean()) / columns.std()).to_numpy()
    scores = np.array([np.sum(weights * (np.array([2 * shares[s - 1] - 1 for s in row]) @ u) ** 2) for row in every])
    return rows(np.array(every)[scores <= np.quantile(scores, keep) + 1e-9])


def said(*arguments, design=DESIGN, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return design.candidates(*arguments, **options), " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("design", "sequences", "shares"),
    [
        (DESIGN, [1, 1, 2, 2, 3, 3], [3 / 4, 2 / 4, 1 / 4]),
        (sw.Design.stepped([1, 2, 0, 3], transition_periods=1), [1, 2, 2, 3, 3, 3], [4 / 5, 3 / 5, 1 / 5]),
        (sw.Design(sw.Design.stepped([1, 2, 3]).matrix()[::-1]), [1, 2, 2, 3, 3, 3], [3 / 4, 2 / 4, 1 / 4]),
        (sw.Design.parallel([4, 2]), [1, 1, 2, 2, 2, 2], [1, 0]),
    ],
)
def test_the_best_are_kept_and_numbered_in_order_of_switching(design, sequences, shares):
    accepted = design.candidates(WARDS, ["beds", "risk"], keep=0.3)
    assert rows(accepted) == by_hand(sequences, shares, WARDS[["beds", "risk"]], 0.3)
    drawn = design.allocate(among=accepted, seed=1)
    assert tuple(drawn.start.fillna(99).rank(method="dense")) in rows(accepted)


def test_categories_are_indicators_and_ties_stay_together():
    columns = pd.get_dummies(WARDS[["beds", "region"]], dtype=float)
    expected = by_hand([1, 1, 2, 2, 3, 3], [3 / 4, 2 / 4, 1 / 4], columns, 0.2, np.array([1, 2 / 3, 2 / 3, 2 / 3]))
    assert rows(DESIGN.candidates(WARDS, ["beds", "region"])) == expected
    assert len(DESIGN.candidates(WARDS, "teaching", keep=0.01)) == 36  # one in each sequence: 3! × 3!
    coded = WARDS.assign(teaching=WARDS.teaching == "yes")
    assert DESIGN.candidates(coded, ["beds", "teaching"]).equals(DESIGN.candidates(WARDS, ["beds", "teaching"]))


@pytest.mark.parametrize("seed", range(8))
def test_strata_get_their_share_of_each_sequence(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    sizes, strata = rng.multinomial(3, [1 / 3] * 3) + 1, np.unique(rng.integers(3, size=6), return_inverse=True)[1]
    shares = np.outer(np.bincount(strata), sizes) / 6
    every = set(permutations(np.repeat(range(3), sizes).tolist()))
    fair = {row for row in every if (abs(np.eye(len(shares))[strata].T @ np.eye(3)[list(row)] - shares) < 1).all()}
    assert rows(listed := space.listed(sizes, strata)) == fair and len(listed) == len(fair)
    monkeypatch.setattr(space, "MOST_DRAWN", 2000)
    assert rows(space.drawn(sizes, strata, rng)) <= every
    assert rows(space.drawn(sizes, strata * 0, rng)) == every


def test_a_sample_is_distinct_repeatable_and_stratified(monkeypatch):
    monkeypatch.setattr(space, "MOST_LISTED", 100)
    monkeypatch.setattr(space, "MOST_DRAWN", 3000)
    table = pd.DataFrame({"cluster": range(12), "x": np.arange(12.0) ** 2, "kind": list("abc") * 4})
    design = sw.Design.stepped([3] * 4)
    accepted, words = said(table, "x", strata="kind", design=design)
    assert f"seed={accepted.attrs['seed']} " in words and not accepted.attrs["exact"]
    assert not accepted.duplicated().any() and (np.sort(accepted[[0, 3, 6, 9]]) == [1, 2, 3, 4]).all()
    assert accepted.equals(design.candidates(table[::-1], "x", strata="kind", seed=accepted.attrs["seed"]))


def test_every_candidate_can_be_drawn_whatever_the_tables_order():
    accepted = DESIGN.candidates(WARDS, "beds", keep=0.04)
    assert {tuple(DESIGN.allocate(among=accepted, seed=seed).sequence) for seed in range(30)} == rows(accepted)
    turned = DESIGN.allocate(among=accepted.iloc[::-1, ::-1], seed=3)
    assert turned[::-1].reset_index(drop=True).equals(DESIGN.allocate(among=accepted, seed=3))


def test_warnings():
    accepted, words = said(WARDS, ["beds", "risk"])
    assert len(accepted) == 18 and "cannot fall below 0.0556" in words
    never = [f"{a} and {b}" for a, b in combinations(accepted, 2) if (accepted[a] != accepted[b]).all()]
    assert never and f"{len(never)} pair" in words and f"never in one sequence: {', '.join(never[:5])}" in words
    assert "cannot fall" not in said(WARDS, ["beds", "risk"], alpha=0.1)[1]
    assert "Cluster F has the same sequence" in said(WARDS.assign(x=[1, 2, 3, 4, 5, 99]), "x")[1]
    assert "always in one sequence: E and F" in said(WARDS.assign(x=[1, 2, 3, 4, 99, -70]), "x", keep=0.15)[1]
    assert said(WARDS, "beds", strata="teaching", keep=1)[1] == ""  # the strata keep pairs apart, as was asked
    assert "ruled out none" in said(WARDS, "teaching", strata="teaching")[1]
    assert "mirrored pairs" in said(WARDS, "beds", keep=1, design=sw.Design.stepped([3, 3]))[1]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (WARDS.assign(beds=[1, 2, None, 4, 5, 6]), {}, "'beds' has no usable value for cluster C"),
        (WARDS.assign(beds=[1, 2, np.inf, 4, 5, 6]), {}, "'beds' has no usable value for cluster C"),
        (WARDS.assign(beds=[1, 2, "n/k", 4, 5, 6]), {}, "neither plain numbers nor categories"),
        (WARDS.assign(beds=0.1), {}, "'beds' is the same for every cluster"),
        (WARDS.assign(beds="many"), {}, "'beds' is the same for every cluster"),
        (WARDS.assign(cluster=list("ABCDEa")), {}, "Cluster A has more than one row"),
        (WARDS.assign(region=[*"nnsss", None]), {"strata": "region"}, "'region' has no usable value for cluster F"),
        (WARDS[:5], {}, "has 5 clusters, and the design has 6"),
        (WARDS, {"balance": "cluster"}, "category of its own"),
        (WARDS, {"balance": "bed"}, "Did you mean 'beds'"),
        (WARDS, {"balance": []}, "at least one column"),
        (WARDS, {"balance": ["beds", "Beds"]}, "more than once"),
        (WARDS, {"keep": 20}, "keep=20 must be a share"),
        ([1, 2], {}, "takes a table"),
    ],
)
def test_bad_tables_are_refused(table, options, message):
    with pytest.raises(sw.StepwedgeError, match=message):
        DESIGN.candidates(table, **{"balance": "beds"} | options)


def test_bad_designs_and_lists_are_refused():
    with pytest.raises(sw.StepwedgeError, match="same share of its periods"):
        sw.Design.crossover([3, 3]).candidates(WARDS, "beds")
    with pytest.raises(sw.StepwedgeError, match="switch together"):
        sw.Design([[0, 1, 1], [0, 1, np.nan], [0, 0, 1]] * 2).candidates(WARDS, "beds")
    with pytest.raises(sw.StepwedgeError, match="a batch at a time"):
        sw.Design.batched([sw.Design.stepped([1, 2])] * 2, [1, 4]).candidates(WARDS, "beds")
    accepted = DESIGN.candidates(WARDS, "beds")
    for options, message in [
        ({"among": accepted, "strata": list("aabbcc")}, "Leave out clusters= and strata="),
        ({"among": accepted - 1}, "Row 1 of among="),
        ({"among": accepted.assign(score=1.5)}, "one column for each"),
        ({"among": accepted[:1]}, "only one allocation"),
        ({"among": "accepted.csv"}, "takes a table"),
    ]:
        with pytest.raises(sw.StepwedgeError, match=message):
            DESIGN.allocate(seed=1, **options)


def test_from_a_file_of_clusters_to_the_permutation_test(tmp_path, monkeypatch):
    def run(line):
        return CliRunner().invoke(main, line.split(), catch_exceptions=False).stdout

    monkeypatch.chdir(tmp_path)
    layout = "--design parallel --sequences 4,2 --n-periods 2 --before 1"
    WARDS.assign(cluster=[10, 9, 8, 3, 2, 1]).to_csv("wards.csv", index=False)
    (tmp_path / "accepted.csv").write_text(run(f"candidates wards.csv {layout} --balance beds --keep 0.5"))
    drawn = pd.read_csv(io.StringIO(run(f"allocate {layout} --among accepted.csv --seed 1")))
    trial = drawn.merge(pd.DataFrame({"period": [1, 2] * 3}), how="cross")
    trial = trial.assign(treatment=1 * (trial.period >= trial.start), y=np.random.default_rng(0).normal(size=36))
    trial.assign(y=trial.y + 50 * trial.treatment).drop(columns="start").to_csv("trial.csv", index=False)
    options = "--engine native --permutation-test --allocations accepted.csv --format csv"
    test = run(f"fit trial.csv y~treatment+C(period) {options}")
    assert pd.read_csv(io.StringIO(test)).p_value[0] == pytest.approx(1 / len(pd.read_csv("accepted.csv")))
