import numpy as np
import pytest
from pytest import approx

import stepwedge as sw
from tests.data import random_trial

DATA = random_trial(2, clusters=6, people=10, spread=0.8).assign(cluster=lambda d: "c" + d.cluster.astype(str))
COLUMNS = ["estimate", "std_error", "df", "conf_low"]


@pytest.mark.parametrize(
    ("outcome", "options", "estimand"),
    [
        ("y", {"model": "nested_exchangeable", "se": "cr2"}, {}),
        ("event", {"family": "binomial"}, {"exponentiate": True}),
        ("count", {"family": "poisson", "method": "gee"}, {"marginal": "ratio"}),
    ],
)
def test_equals_separate_fits(outcome, options, estimand):
    def fitted(data):
        return sw.fit(f"{outcome} ~ treatment + C(period) + age", data, engine="native", **options)

    table, full = fitted(DATA).influence(**estimand), fitted(DATA).effect(**estimand).iloc[0]
    scale = np.log if estimand else float
    assert table.cluster.tolist() == [f"c{number}" for number in range(1, 7)]
    for _, row in table.iterrows():
        expected = fitted(DATA[DATA.cluster != row.cluster]).effect(**estimand).iloc[0]
        assert row[COLUMNS].tolist() == approx(expected[COLUMNS].tolist(), rel=1e-4)
        assert row.change == approx((scale(expected.estimate) - scale(full.estimate)) / full.std_error, abs=1e-4)


def test_a_refit_never_stands_for_another_estimand():
    data = sw.simulate(sw.Design.stepped([1, 2, 2]), effect=0.3, n=5, sd=1, icc=0.1, seed=1)
    fit = sw.fit("y ~ time_on_treatment(treatment) + C(period)", data)
    table = fit.influence()
    assert table.estimate.isna().tolist() == [True, False, False, False, False]
    assert "exposure=(1, ...)" in table.note[0]
    assert fit.influence(exposure=(1, 2)).estimate.notna().all()
    assert "no estimate" not in str(fit.plot("influence", exposure=(1, 2)).get_yticklabels())
    assert fit.plot("influence").get_yticklabels()[0].get_text() == "1 (no estimate)"


def test_an_estimate_stands_where_its_error_cannot_be_had():
    table = sw.fit("y ~ treatment + C(period)", DATA, se="bootstrap", reps=20, seed=1).influence()
    assert table.estimate.notna().all() and table.std_error.isna().all()
    assert table.note.str.contains("bootstrap").all()


def test_the_plot_draws_the_table():
    fit = sw.fit("y ~ treatment + C(period)", DATA)
    ax, table = fit.plot("influence"), fit.influence().set_index("cluster")
    points = next(line for line in ax.lines if line.get_label() == "treatment")
    assert points.get_xdata() == approx(table.estimate[[each.get_text() for each in ax.get_yticklabels()]].to_numpy())
