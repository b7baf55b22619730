from functools import cache

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.text import Text

import stepwedge as sw
from tests.data import random_trial

KINDS = ["design", "outcomes", "time_effects", "effect_curve", "correlation", "residuals", "random_effects"]
DATA = random_trial(1, clusters=6)


@cache
def fitted(formula="y ~ treatment + C(period)", **options):
    return sw.fit(formula, DATA, **options)


def axes():
    return Figure((8, 4), layout="constrained").subplots()


def texts(ax):
    return [each.get_text() for each in ax.figure.findobj(Text)]


@pytest.mark.parametrize("kind", [*KINDS, "sensitivity"])
def test_labels_are_never_mathtext(kind):
    """Drawing raises if matplotlib parses any of these."""
    data = DATA.assign(cluster=DATA.cluster.map("$\\no{}$".format), period=DATA.period.map("$\\no$ {}".format))
    data = data.rename(columns={"y": "$y^^$", "cluster": "$c^^$", "period": "$p^^$"})
    fit = sw.fit("`$y^^$` ~ treatment + C(`$p^^$`)", data, cluster="$c^^$", period="$p^^$", engine="native")
    ax = axes()
    assert fit.plot(kind, ax=ax) is ax
    ax.figure.draw_without_rendering()
    assert all(text.count("$") == text.count("\\$") for text in texts(ax))


def test_the_default_suits_the_formula():
    varying = fitted("y ~ time_on_treatment(treatment) + C(period)").plot()
    assert varying.get_xlabel().startswith("Exposure time")
    pyplot.close(varying.figure)
    assert fitted().plot(ax=axes()).get_ylabel() == "Mean y"


def test_the_design_shows_each_size_in_its_cell():
    ax = sw.describe(DATA).plot(ax=axes())
    cluster = {tick.get_position()[1]: int(tick.get_text()) for tick in ax.get_yticklabels()}
    shown = {(cluster[t.get_position()[1]], t.get_position()[0] + 1): int(t.get_text()) for t in ax.texts}
    assert shown == DATA.groupby(["cluster", "period"]).size().to_dict()


def test_many_clusters_are_counted_by_sequence():
    data = random_trial(2, clusters=200)
    ax = sw.describe(data).plot(ax=axes())
    assert (len(ax.texts), sum(int(each.get_text()) for each in ax.texts)) == (12, len(data))


def test_the_design_names_every_state():
    data = DATA.astype({"treatment": str}).query("cluster != 3 or period != 1")
    data.loc[(data.cluster == 1) & (data.period == 2), "treatment"] = "training"
    data.loc[(data.cluster == 2) & (data.period == 3) & (data.person == 1), "treatment"] = "0"
    legend = sw.describe(data, transition="training").plot(ax=axes()).get_legend()
    assert [t.get_text() for t in legend.texts] == [
        "control",
        "intervention",
        "switches within",
        "transition",
        "no data",
    ]


def test_outcomes_are_each_sequences_means():
    first = DATA[DATA.cluster.isin([1, 4])].groupby("period").y.mean()
    np.testing.assert_allclose(sw.describe(DATA).plot("outcomes", ax=axes()).lines[0].get_ydata(), first)


@pytest.mark.parametrize("term", ["time_on_treatment", "calendar_time"])
def test_ratios_are_drawn_on_a_log_axis(term):
    fit = fitted(f"event ~ {term}(treatment) + C(period)", family="binomial")
    ax, table = fit.plot(ax=axes(), level=0.8), fit.effect_curve(0.8, exponentiate=True)
    assert ax.get_yscale() == "log"
    np.testing.assert_allclose(ax.lines[0].get_ydata(), table.estimate)
    ends = np.array(ax.collections[0].get_segments())[:, :, 1]
    np.testing.assert_allclose(ends, table[["conf_low", "conf_high"]])


def test_correlation_is_by_elapsed_periods():
    fit = sw.fit("y ~ treatment + C(period)", DATA[DATA.period != 3], model="exponential_decay")
    line, iccs = fit.plot("correlation", ax=axes()).lines[1], fit.icc().set_index("term").estimate
    np.testing.assert_allclose(line.get_ydata(), iccs.within_period * iccs.decay ** np.arange(4))


def test_residuals_have_no_trend_under_the_true_model():
    data = sw.simulate(sw.Design.stepped([6] * 3), effect=0.3, n=2, sd=1, icc=0.4, cac=0.3, seed=1)
    fit = sw.fit("y ~ treatment + C(period)", data, model="nested_exchangeable")
    assert abs(np.corrcoef(*fit.plot("residuals", ax=axes()).lines[0].get_data())[0, 1]) < 1e-3


def test_a_total_count_shows_its_time_at_risk():
    fit = sw.fit("falls ~ treatment + offset(log(bed_days))", sw.datasets.load("falls"), family="poisson")
    assert "2,238" in [text.get_text() for text in fit.plot("design", ax=axes()).texts]


def test_residuals_are_scaled_and_binary_ones_pooled():
    sd = fitted().variance_components().std_dev.iloc[-1]
    drawn = fitted().plot("residuals", ax=axes()).lines[0].get_ydata()
    np.testing.assert_allclose(drawn, fitted().augment().residual / sd)
    binary = fitted("event ~ treatment + C(period)", family="binomial")
    assert len(binary.plot("residuals", ax=axes()).lines[0].get_ydata()) == 24


def test_an_endless_interval_is_an_arrow():
    ax = sw.fit("y ~ treatment + C(period)", DATA[DATA.cluster < 4]).plot("sensitivity", ax=axes())
    assert [len(line.get_xdata()) for line in ax.lines if line.get_marker() in "<>"] == [1, 1]
    assert "An arrow is" in ax.get_xlabel()


def test_the_permutation_plot_counts_every_allocation():
    ax = fitted().permutation_test().plot(ax=axes())
    assert sum(bar.get_height() for bar in ax.patches) == 90


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: fitted().plot("desing"), "Did you mean 'design'"),
        (lambda: fitted().plot("design", reps=9), "takes no reps="),
        (lambda: fitted().plot("design", ax=1), "ax= takes"),
        (lambda: fitted(method="gee").plot("random_effects"), "no random effects"),
        (lambda: fitted("y ~ treatment").plot("time_effects"), "no term in time"),
        (lambda: sw.describe(DATA.drop(columns="y")).plot("outcomes"), "no outcome"),
    ],
)
def test_a_refusal_leaves_no_figure(draw, message):
    before = pyplot.get_fignums()
    with pytest.raises(sw.StepwedgeError, match=message):
        draw()
    assert pyplot.get_fignums() == before
