"""How often the check of proportional odds flags a trial: python tests/calibration/proportional_odds.py [trials]"""

import sys

import numpy as np
from scipy import special

import stepwedge as sw
from stepwedge.diagnostics.proportional_odds import departures

CUTS = special.logit([0.15, 0.4, 0.65, 0.85])
# Clusters; the SD of each cluster's own spacing of the thresholds; and the log odds ratio's change across them.
SETTINGS = [(6, 0.2, 0.0), (12, 0.0, 0.0), (12, 0.2, 0.0), (24, 0.2, 0.0), (24, 0.0, 0.9)]


def trial(clusters, spacing, change, rng):
    design = sw.Design.stepped([clusters // 3] * 3)
    variances = {"cluster": 0.16, "cluster_period": 0.04, "residual": 1e-12}
    data = sw.simulate(design, effect=0.4, n=30, variances=variances, seed=int(rng.integers(2**31)))
    cuts = CUTS * np.exp(rng.normal(0, spacing, clusters))[data.cluster - 1, None]
    cuts = cuts + change * data.treatment.to_numpy()[:, None] * np.linspace(-0.5, 0.5, len(CUTS))
    return data.assign(y=((data.y.to_numpy() + rng.logistic(size=len(data)))[:, None] > cuts).sum(axis=1))


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 400
    for setting in SETTINGS:
        rng = np.random.default_rng(1)
        fits = (
            sw.fit("y ~ treatment + C(period)", trial(*setting, rng), family="ordinal", method="gee")
            for _ in range(count)
        )
        p = np.array([departures(fit._analysis)[0].p_value for fit in fits])
        print(setting, f"p < 0.01: {np.mean(p < 0.01):.2%}; p < 0.05: {np.mean(p < 0.05):.2%}", flush=True)
