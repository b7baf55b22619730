"""The level of the check of proportional hazards, and the coverage of standardised risks under se="cr2".

python tests/calibration/survival.py gee 500
python tests/calibration/survival.py mixed 200
"""

import sys
import warnings

import numpy as np
import pandas as pd

import stepwedge as sw
from stepwedge.diagnostics.proportional_hazards import trend_in_effect

EFFECT, TIME, N = -0.3, 0.5, 25
DESIGNS = {6: [2] * 3, 12: [3] * 4, 24: [6] * 4}
# Under each, the method's own hazards are proportional.
TRUTHS = {"gee": {"kendall": (0.1, 0.05)}, "mixed": {"variances": {"cluster": 0.15, "cluster_period": 0.05}}}


def true_risks(method):
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    frailties = nodes * sum(TRUTHS[method].get("variances", {}).values()) ** 0.5
    return np.array([np.average(-np.expm1(-TIME * np.exp(each + frailties)), weights=weights) for each in (0, EFFECT)])


def one_trial(method, sequences, seed):
    plan = {"family": "cox", "baseline": 1, "effect": EFFECT, "n": N, **TRUTHS[method]}
    data, (control, treated) = sw.simulate(sw.Design.stepped(sequences), **plan, seed=seed), true_risks(method)
    model = "nested_exchangeable" if method == "mixed" else None
    fit = sw.fit("Surv(time, event) ~ treatment + strata(period)", data, method=method, model=model, se="cr2")
    p = trend_in_effect(fit._analysis, "treatment")[1]
    risk, difference = fit.margins(at=TIME).iloc[0], fit.effect(marginal="difference", at=TIME).iloc[0]
    return {
        "p < 0.01": p < 0.01,
        "p < 0.05": p < 0.05,
        "control risk: bias": risk.estimate - control,
        "control risk: covered": risk.conf_low < control < risk.conf_high,
        "difference: covered": difference.conf_low < treated - control < difference.conf_high,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", sw.StepwedgeWarning)
    method, reps = sys.argv[1], int(sys.argv[2])
    for clusters, sequences in DESIGNS.items():
        trials = pd.DataFrame([one_trial(method, sequences, seed) for seed in range(reps)])
        print(method, clusters, (100 * trials.mean()).round(1).to_dict(), flush=True)
