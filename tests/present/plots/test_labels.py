"""Every mark is explained, and every label is whole and can be told from the others."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import stepwedge as sw
from stepwedge.present.plots import canvas, kinds
from tests.data import random_trial

DATA = random_trial(1, clusters=6)
LONG = "Disability at twelve months after the index admission, $x$ <b>"


@cache
def fitted(formula="event ~ treatment + C(period)", family="binomial", **options):
    return sw.fit(formula, DATA, family=family, **options)


@cache
def wordy():
    data = DATA.assign(
        cluster=DATA.cluster.map("The Royal Infirmary of St Elsewhere {} North Wing and annexe".format),
        period=DATA.period.map("Quarter of the financial year {}".format),
        **{LONG: np.ceil(3 * DATA.y.rank(pct=True))},
    )
    return sw.fit(f"`{LONG}` ~ treatment + C(period)", data, family="ordinal")


def at_own_size(fit, kind):
    drawing = kinds.drawing_of(fit._analysis, kind, 0.95)
    return canvas.drawn(drawing, Figure((drawing.width, drawing.height), layout="constrained").subplots())


def key(ax):
    return [text.get_text() for text in ax.get_legend().texts]


@pytest.mark.parametrize("kind", ["outcomes", "time_effects", "effect_curve", "residuals"])
def test_the_vertical_label_is_on_the_page(kind):
    ax = at_own_size(wordy(), kind)
    ax.figure.draw_without_rendering()
    box = ax.yaxis.label.get_window_extent()
    assert box.y0 >= 0 and box.y1 <= ax.figure.bbox.y1


@pytest.mark.parametrize("kind", ["design", "influence"])
def test_long_names_of_clusters_keep_what_differs(kind):
    labels = [label.get_text() for label in at_own_size(wordy(), kind).get_yticklabels()]
    assert sorted(labels) == [f"…{number}…" for number in range(1, 7)]


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.text("ab $", max_size=12), min_size=2, max_size=5, unique=True), st.text("ab $", max_size=30))
def test_shortened_labels_stay_distinct_and_never_mathtext(middles, shared):
    labels = canvas.distinct([shared + middle + shared for middle in middles], 10)
    assert len(set(labels)) == len(middles)
    assert all(text.count("$") == text.count("\\$") for text in (canvas.wrapped(label, 3) for label in labels))


@pytest.mark.parametrize("ends", [(1.05, 1.3), (0.6, 0.97), (2, 900), (1e-5, 0.3), (1.001, 1.004), (0.95, 3)])
def test_a_ratios_axis_has_ticks_on_both_sides_of_one(ends):
    ax = Figure().subplots()
    ax.plot(ends, [0, 0])
    canvas.effect_axis(ax, "x", True)
    low, high = ax.get_xlim()
    ticks = [tick for tick in ax.get_xticks() if low <= tick <= high]
    assert min(ticks) < 0.9999 and max(ticks) > 1.0001 and low <= ends[0] and ends[1] <= high


def test_a_flat_effect_curve_is_said_to_be_assumed():
    assert at_own_size(fitted(), "effect_curve").get_title("left") == "The model assumes a constant effect"
    assert not at_own_size(fitted("event ~ time_on_treatment(treatment) + C(period)"), "effect_curve").get_title("left")


def test_axes_name_their_scales():
    permuted = fitted().permutation_test(statistic="estimate", reps=19, seed=1)
    assert permuted.plot(ax=Figure().subplots()).get_xlabel() == "Effect (log conditional odds ratio)"
    assert at_own_size(fitted(), "random_effects").get_ylabel().endswith("on the log odds scale")
    assert at_own_size(fitted(method="gee"), "correlation").get_ylabel().startswith("Working correlation")
    rates = fitted("event ~ treatment + offset(log(period))", "poisson")
    assert at_own_size(rates, "outcomes").get_ylabel().replace("\n", " ").endswith("per unit of time at risk")


def test_marks_are_explained():
    assert key(at_own_size(fitted(), "outcomes"))[2:] == [f"sequence {each}, from {each + 1}" for each in (1, 2, 3)]
    sloped = sw.fit("y ~ treatment + C(period) + (1 + period|cluster)", sw.datasets.load("blood_pressure"))
    assert key(at_own_size(sloped, "correlation")) == ["a pair of periods", "their mean"]
    assert at_own_size(fitted(), "correlation").get_legend() is None
