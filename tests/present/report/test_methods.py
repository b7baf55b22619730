import pytest

import stepwedge as sw
from stepwedge.diagnostics.sensitivity import alternatives
from stepwedge.inference.options import Loop
from stepwedge.inference.randomisation.scheme import Scheme
from stepwedge.present.report.methods import methods_paragraph
from tests.data import random_trial

PLAIN = "y ~ treatment + C(period)"


@pytest.mark.parametrize(
    ("formula", "options", "phrases"),
    [
        (PLAIN, {}, ["Hussey-Hughes model), fitted by restricted", "fixed effect for each period", "Satterthwaite"]),
        (PLAIN, {"reml": False, "df": "clusters"}, ["fitted by maximum likelihood.", "with 6 degrees of freedom"]),
        (PLAIN, {"method": "gee", "maee": True}, ["exchangeable working", "matrix-adjusted", "Kauermann", "jackknife"]),
        (PLAIN, {"variances": {"cluster": 1, "residual": 1}}, ["taken as known"]),
        (PLAIN, {"model": "independence"}, ["no random effects"]),
        (PLAIN, {"model": "proportional_decay", "individual": "person"}, ["each person's residuals"]),
        (
            "y ~ treatment + age + (1|cluster/ward)",
            {},
            ["not adjusted for", "included age", "(1|cluster/ward), in lme4"],
        ),
        ("y ~ treatment + period + I(period**2)", {}, ["through period and I(period"]),
        ("y ~ calendar_time(treatment) + C(period)", {}, ["allowed to vary with calendar time"]),
        ("y ~ delayed(treatment, [0.5]) + period", {}, ["linear trend", "the full effect, from exposure time 2"]),
        ("count ~ treatment + period + offset(age)", {"family": "poisson"}, ["Poisson", "Laplace", "offset was age"]),
    ],
)
def test_it_follows_the_model(formula, options, phrases):
    paragraph = methods_paragraph(sw.fit(formula, random_trial(1), **options)._analysis, 0.9)
    assert [phrase for phrase in [*phrases, "90% confidence"] if phrase not in paragraph] == []


def test_it_names_the_exclusions_and_each_kind_of_sensitivity_analysis():
    data = random_trial(1)
    fit = sw.fit(PLAIN, data.assign(y=data.y.where(data.index > 1), region=data.cluster % 2))
    paragraph = methods_paragraph(
        fit._analysis, 0.95, alternatives(fit._analysis, 0.95, Scheme("region"), Loop(9, 0, None))
    )
    assert "excluded 2 rows" in paragraph
    assert "structures (nested exchangeable, exponential decay, random intervention)" in paragraph
    assert "generalised estimating equations" in paragraph
    assert "within strata of region" in paragraph
