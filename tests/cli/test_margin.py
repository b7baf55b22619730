import io

import pandas as pd
from pytest import approx
from scipy import stats

LINE = "fit blood_pressure.csv 'y ~ treatment + C(period)' --engine native --margin -1 --alternative less"


def test_a_margin_and_a_side(run):
    row = pd.read_csv(io.StringIO(run(f"{LINE} --format csv").stdout)).iloc[0]
    assert row.p_value == approx(stats.t.cdf((row.estimate + 1) / row.std_error, row.df))
    assert "the effect is below -1" in run(LINE).stdout
    assert "--show effect" in run(f"{LINE} --show tidy", status=1).stderr
