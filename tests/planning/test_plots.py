import io

import pytest
from matplotlib.figure import Figure

import stepwedge as sw


def legend(ax):
    ax.figure.savefig(io.BytesIO())
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_names_are_never_mathtext():
    design = sw.Design.supplementation([1, 1], interventions=(r"$\nope$", "_b"))
    assert legend(design.plot(Figure().subplots())) == ["control", r"\$\nope\$", r"\$\nope\$ + _b"]


def test_curves_are_the_table():
    result = sw.power(sw.Design.stepped([3, 3]), effect=[0.1, 0.2, 0.3], n=10, sd=1, icc=[0.01, 0.1])
    ax = result.plot(Figure().subplots())
    assert legend(ax) == ["icc = 0.01", "icc = 0.1"]
    assert ax.lines[1].get_xydata().tolist() == result.tidy().query("icc == 0.1")[["effect", "power"]].values.tolist()
    with pytest.raises(sw.StepwedgeError, match="needs a list"):
        sw.power(sw.Design.stepped([3, 3]), effect=0.1, n=10, sd=1, icc=0.1).plot()


def test_a_binary_outcomes_axes_are_risks_and_ratios():
    design, given = sw.Design.stepped([3, 3]), {"family": "binomial", "baseline": 0.3, "n": 10, "icc": 0.05}
    ax = sw.power(design, ratio=[0.5, 2], **given).plot(Figure().subplots())
    assert (ax.get_xlabel(), ax.get_xscale()) == ("Odds ratio", "log")
    assert (
        sw.power(design, treated=[0.1, 0.2], **given).plot(Figure().subplots()).get_xlabel() == "Risk under treatment"
    )


def test_long_names_are_wrapped_whole():
    names = ("Pharmacist-led medication review with follow-up", "A sleep hygiene programme for all")
    key = legend(sw.Design.supplementation([1, 1], interventions=names).plot(Figure().subplots()))[-1]
    assert key.split() == " + ".join(names).split() and max(map(len, key.splitlines())) <= 32
