"""Files and tables that can be read in two ways, where the way that was taken must be said."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import stepwedge as sw

USUAL = "y ~ treatment + C(period)"
DESIGN = sw.Design.stepped([3, 3, 3, 3])
DATA = sw.simulate(DESIGN, effect=2, n=6, sd=1, icc=0.05, baseline=24, seed=1)


@pytest.mark.parametrize(
    ("y", "separator", "others"),
    [
        (DATA.y.round(3), ";", {"version": "2.1"}),
        ((40 * DATA.y).round(), "\t", {}),
    ],
    ids=["another column", "thousands"],
)
def test_a_doubtful_decimal_mark(y, separator, others, tmp_path):
    typed = y.map(("{:,.3f}" if others else "{:,.0f}").format).str.translate(str.maketrans(",.", ".,"))
    DATA.assign(y=typed, **others).to_csv(tmp_path / "a.txt", sep=separator, index=False)
    with pytest.warns(sw.StepwedgeWarning, match="In column 'y'.*decimal=','"):
        sw.read(tmp_path / "a.txt")
    assert sw.read(tmp_path / "a.txt", decimal=",").y.tolist() == approx(y.tolist())


@pytest.mark.parametrize("periods", [["W51", "W52", "W1", "W2", "W3"], [10, 11, 12, 1, 2]])
def test_periods_over_the_turn_of_a_year(periods):
    data = DATA.assign(period=np.array(periods)[DATA.period - 1])
    with pytest.warns(sw.StepwedgeWarning, match=re.escape(f"calendar={periods}")):
        sw.fit(USUAL, data)
    found, expected = (
        sw.fit(USUAL, each, model="exponential_decay", calendar=order).effect().estimate[0]
        for each, order in ((data, periods), (DATA, None))
    )
    assert found == approx(expected)


def test_an_intervention_that_is_withdrawn_at_the_end_is_not_taken_for_that():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit = sw.fit(USUAL, DATA.assign(treatment=DATA.treatment * (DATA.period < 5)), engine="native")
    assert "turn of a year" not in str(fit)


def test_a_missing_code_stored_as_text(tmp_path):
    DATA.assign(y=DATA.y.map("{:.2f}".format).mask(DATA.index < 3, "999.90")).to_stata(tmp_path / "a.dta")
    assert sw.read(tmp_path / "a.dta", missing=[999.9]).y.isna().sum() == 3


def test_labels_that_hide_the_spacing_of_periods(tmp_path):
    codes = np.array([0, 1, 2, 3, 8])
    labels = {"period": {code: f"Wave {number}" for number, code in enumerate(codes, 1)}}
    DATA.assign(period=codes[DATA.period - 1]).to_stata(tmp_path / "a.dta", value_labels=labels)
    with pytest.warns(sw.StepwedgeWarning, match="unevenly spaced.*value_labels=False"):
        sw.read(tmp_path / "a.dta")


def reshaped(names, start):
    data = DATA.groupby(["cluster", "period"]).y.mean().unstack().set_axis(names, axis=1).reset_index()
    data["start"] = [start.format(period) for period in np.repeat([2, 3, 4, 5], 3)]
    with pytest.raises(sw.StepwedgeError) as refusal:
        sw.fit(USUAL, data)
    return eval(str(refusal.value).partition("Run: data = ")[2], {"data": data, "pd": pd})


def test_the_line_that_reshapes_gives_a_treatment_only_where_it_can():
    assert reshaped([f"y{period}" for period in range(1, 6)], "Period {}").treatment.sum() == 3 * (4 + 3 + 2 + 1)
    assert "treatment" not in reshaped([f"y_{month}" for month in range(0, 15, 3)], "{}")


def test_a_square_table_of_sizes_goes_by_the_names_of_its_axes():
    sizes = pd.DataFrame(np.outer([5, 9, 40, 3, 20], [1, 1, 2, 1, 6]), range(1, 6), range(1, 6))
    sizes = sizes.rename_axis(index="ward", columns="month")
    upright, turned = (
        sw.power(sw.Design.stepped([1, 1, 1, 2]), n=each, effect=0.4, sd=1, icc=0.05).tidy().power[0]
        for each in (sizes.to_numpy(), sizes.T)
    )
    assert turned == approx(upright)


def test_means_with_a_row_entered_twice_are_not_taken_for_people():
    means = DATA.groupby(["cluster", "period", "treatment"], as_index=False).y.mean()
    with pytest.warns(sw.StepwedgeWarning, match="means or totals"):
        sw.power(DESIGN, n=6, effect=0.4, variances=sw.fit(USUAL, pd.concat([means, means[:1]])))
