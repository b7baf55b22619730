import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from pytest import approx
from scipy import special

import stepwedge as sw
from stepwedge.cli import main
from tests.data import random_trial

DATA = random_trial(3, clusters=9, people=8).assign(sex=lambda d: np.where(d.person % 2, "f", "m"))
RIGHT = "~ treatment * (sex + age) + C(period)"


def fitted(outcome="y", data=DATA, **options):
    return sw.fit(f"{outcome} {RIGHT}", data, **{"engine": "native"} | options)


def test_each_subgroup_is_averaged_over_its_own_rows():
    fit, ages = fitted(), DATA.groupby("sex").age.mean()
    texts = [
        f"treatment + {int(sex == 'm')} * treatment:sex[T.m] + {age:.12f} * treatment:age" for sex, age in ages.items()
    ]
    table, by_hand = fit.effect(by="sex"), fit.contrast(texts)
    assert table.sex.tolist() == ["f", "m"]
    assert table.iloc[:, 1:8].to_numpy() == approx(by_hand.iloc[:, 1:8].to_numpy())
    assert fit.test("same_effect", by="sex").p_value[0] == approx(
        fit.contrast(f"({texts[1]}) - ({texts[0]})").p_value[0]
    )
    assert fit.plot("subgroups", by="sex").get_yticklabels()[1].get_text() == "sex = m"


def test_marginal_differences_and_their_test_by_the_delta_method():
    fit, gradients, effects = fitted("event", family="binomial", method="gee"), [], []
    for _, rows in DATA.groupby("sex"):
        found = []
        for treated in (0, 1):
            x = rows.assign(Intercept=1, treatment=treated, **{"sex[T.m]": rows.sex == "m"})
            x = x.assign(**{f"C(period)[T.{each}]": x.period == each for each in (2, 3, 4)})
            x = x.assign(**{f"treatment:{name}": treated * x[name] for name in ("sex[T.m]", "age")})
            risks = special.expit((x := x[fit.params.index].to_numpy(float)) @ fit.params.to_numpy())
            found.append(np.r_[risks.mean(), risks * (1 - risks) @ x / len(x)])
        effects.append((found[1] - found[0])[0])
        gradients.append((found[1] - found[0])[1:])
    gap = gradients[1] - gradients[0]
    assert fit.effect(marginal="difference", by="sex").estimate.tolist() == approx(effects)
    statistic = fit.test("same_effect", by="sex", marginal="difference").statistic[0]
    assert statistic == approx((effects[1] - effects[0]) ** 2 / (gap @ fit.cov_params().to_numpy() @ gap), rel=1e-6)


@pytest.mark.parametrize(
    ("outcome", "options", "at"),
    [
        ("Surv(exp(y), event)", {"method": "gee"}, 1.0),
        ("pmin(count, 2)", {"family": "ordinal"}, None),
        ("y", {"method": "bayes", "reps": 100, "seed": 1}, None),
    ],
)
def test_the_subgroups_means_average_to_the_whole(outcome, options, at):
    fit, shares = fitted(outcome, **options), DATA.sex.value_counts(normalize=True).sort_index()
    parts = fit.margins(by="sex", at=at).estimate.to_numpy().reshape(2, -1)
    assert shares.to_numpy() @ parts == approx(
        fit.margins(at=at).estimate.to_numpy(), abs=0.02 * ("reps" in options) + 1e-9
    )
    assert len(fit.test("same_effect", by="sex")) == 1


def test_a_pool_averages_subgroups_and_estimands():
    fits = [fitted(data=DATA.assign(y=DATA.y + shift * (DATA.index % 7 == 0))) for shift in (0, 1)]
    for ask in (lambda fit: fit.effect(by="sex"), lambda fit: fit.estimands()):
        assert ask(sw.pool(fits)).estimate.to_numpy() == approx(np.mean([ask(fit).estimate for fit in fits], axis=0))
    assert sw.pool(fits).test("informative_size").df_num[0] == 3


def test_the_estimands_test_has_as_many_directions_as_the_sizes_allow():
    design, plan = sw.Design.stepped([2, 2, 2]), {"effect": 0.3, "sd": 1, "icc": 0.1, "seed": 1}
    equal, steady = (sw.fit("y ~ treatment + C(period)", sw.simulate(design, n=n, **plan)) for n in (4, [2, 6] * 3))
    with pytest.raises(sw.StepwedgeError, match="coincide"):
        equal.test("informative_size")
    assert steady.test("informative_size").loc[0, ["df_num", "df"]].tolist() == [1, 5]


def test_with_no_covariates_the_cluster_period_estimand_is_a_mean_of_differences():
    cells = DATA.groupby(["period", "treatment", "cluster"]).y.mean().groupby(["period", "treatment"]).mean().unstack()
    table = sw.fit("y ~ treatment + C(period)", DATA, engine="native").estimands()
    assert table.estimate[3] == approx((cells[1] - cells[0]).mean())


def test_a_period_that_rests_on_one_cluster_is_named():
    with pytest.warns(sw.StepwedgeWarning, match="In period 2, one cluster alone"):
        fitted(data=DATA[~DATA.cluster.isin([1, 4])]).estimands()


def test_a_lone_clusters_period_is_predicted_at_its_own_exposure_time_or_refused():
    data = DATA[~DATA.cluster.isin([1, 4])]
    exact = data.assign(y=data.groupby("cluster").period.transform(lambda p: p - p[data.treatment == 0].max()))
    exact["y"] = exact.y.clip(lower=0) + np.random.default_rng(1).normal(0, 1e-3, len(data))
    with pytest.warns(sw.StepwedgeWarning, match="one cluster alone"):
        table = sw.fit("y ~ time_on_treatment(treatment) + C(period)", exact, engine="native").estimands()
    cells = exact.groupby(["period", "cluster"]).agg(y=("y", "mean"), z=("treatment", "max")).query("z == 1").y
    cells = cells[cells.index.isin(data.period[data.treatment == 0], level="period")]
    without = [cells.drop(c, level=1, errors="ignore").groupby("period").mean() for c in data.cluster.unique()]
    replicates = pd.concat(without, axis=1).fillna(1.0).mean()  # the lone cluster was at exposure time 1
    assert table.std_error[3] == approx(np.sqrt((len(without) - 1) * replicates.var(ddof=0)), abs=2e-3)
    with pytest.raises(sw.StepwedgeError, match="alone informs"):
        sw.fit("y ~ calendar_time(treatment) + C(period)", data, engine="native").estimands()


def test_estimands_need_the_sizes_of_rows_that_are_whole_cells():
    cells = DATA.groupby(["cluster", "period", "treatment"], as_index=False)["count"].agg(["sum", "mean", "size"])
    options = {"family": "poisson", "method": "gee", "model": "independence", "engine": "native"}
    cells = cells.set_axis([*cells.columns[:3], "total", "rate", "n"], axis=1)
    with pytest.raises(sw.StepwedgeError, match="how many people"):
        sw.fit("total ~ treatment + C(period) + offset(log(n))", cells, **options).estimands()
    means, people = sw.fit("rate ~ treatment", cells, size="n", **options), sw.fit("count ~ treatment", DATA, **options)
    assert means.estimands().std_error.tolist() == approx(people.estimands().std_error.tolist())


def test_subgroups_are_not_compared_through_their_mix_of_other_covariates():
    data = DATA.assign(b=((DATA.period > 2) & (DATA.cluster % 2 == 0)).astype(int), grade=DATA.person % 3)
    fit = sw.fit("y ~ treatment * sex + b * age + C(period)", data, treatment=["treatment", "b"], engine="native")
    for marginal in (None, "difference"):
        with pytest.warns(sw.StepwedgeWarning, match="no interaction of sex with b"):
            table = fit.test("same_effect", by="sex", marginal=marginal)
        assert table.to_numpy() == approx(fit.test("treatment:sex[T.m] = 0").to_numpy())
    with pytest.raises(sw.StepwedgeError, match=r"C\(grade\)"):
        sw.fit("y ~ treatment * (grade + age) + C(period)", data, engine="native").test("same_effect", by="grade")
    fit = sw.fit("y ~ treatment * (C(grade) + age) + C(period)", data, engine="native")
    assert fit.test("same_effect", by="grade").df_num[0] == 2


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.effect(by="ward"), "not a covariate"),
        (lambda fit: fit.effect(by="age"), "more than 50"),
        (lambda fit: fit.effect(by="period"), "calendar_time"),
        (lambda fit: fit.test("same_effect"), "by='sex'"),
        (lambda fit: fit.test("no_effect", by="sex"), "would ignore by="),
        (lambda fit: fit.contrast("treatment = 1"), "no constant"),
        (lambda _: sw.fit("y ~ treatment + sex + C(period)", DATA).effect(by="sex"), r"treatment \* sex"),
        (lambda _: fitted(data=DATA.assign(sex=pd.Categorical(DATA.sex, list("fmx")))).effect(by="sex"), "sex = x"),
        (lambda _: fitted("pmin(count, 2)", family="ordinal").estimands(), "ordinal outcome has not"),
    ],
)
def test_refusals(ask, message):
    with pytest.raises(sw.StepwedgeError, match=message):
        ask(fitted())


def test_the_command_line():
    def run(*words):
        line = ["fit", "-", f"y {RIGHT}", "--engine", "native", "--format", "json", *words]
        return CliRunner().invoke(main, line, input=DATA.to_csv(index=False))

    assert [row["sex"] for row in json.loads(run("--by", "sex").stdout)["effect"]] == ["f", "m"]
    assert list(json.loads(run("--estimands").stdout)) == ["estimands", "test"]
    assert "its own tables" in run("--contrast", "treatment", "--by", "sex").stderr


def test_means_by_subgroup_are_not_exponentiated():
    line = ["fit", "-", f"y {RIGHT}", "--engine", "native", "--by", "sex", "--show", "margins", "--exponentiate"]
    assert "gives means" in CliRunner().invoke(main, line, input=DATA.to_csv(index=False)).stderr
