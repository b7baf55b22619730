"""L. Li's variance-against-ICC curves (chapter 2), and a check of each statement that the thesis makes about them.

python tests/calibration/replicate_multiple_interventions.py [figure.png]
"""

import sys

import numpy as np

import stepwedge as sw

RESIDUAL, ICCS = 0.05 * 0.95, np.array([0, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5])
DESIGNS = {"concurrent": [1, 1, 1], "replacement": [1, 1, 1], "supplementation": [1, 1, 1], "factorial": [1, 1]}


def curve(name, time="+ C(period)", clusters=None, **layout):
    """ICCs × interventions."""
    design, rows = getattr(sw.Design, name)(clusters or DESIGNS[name], **layout), []
    for icc in ICCS:
        variances = {"cluster": RESIDUAL * icc / (1 - icc), "residual": RESIDUAL}
        rows.append(sw.power(design, f"y ~ a + b {time}", effect=0, n=100, variances=variances).tidy().std_error ** 2)
    return np.array(rows)


def by_lag(time):
    """The change in variance with each further period of the first intervention, in five clusters."""
    return np.diff([curve("replacement", time, [1] * 5, lag=lag) for lag in (1, 2, 3, 4)], axis=0)


def main(figure):
    curves = {name: curve(name) for name in DESIGNS}
    shown = np.isin(ICCS, [0, 0.001, 0.01, 0.05, 0.2])
    print(f"| design | intervention | {' | '.join(f'ICC {icc:g}' for icc in ICCS[shown])} |\n" + "|---" * 7 + "|")
    for name, values in curves.items():
        for term, own in zip("ab", values[shown].T):
            print(f"| {name} | {term} | {' | '.join(f'{1e4 * each:.2f}' for each in own)} |")
    replaced, free, linear = curves["replacement"], by_lag("+ C(period)"), by_lag("+ period")
    statements = {
        "equal variances in all but replacement": all(np.allclose(*curves[n].T) for n in DESIGNS if n != "replacement"),
        "replacement: b larger": (replaced[:, 1] > replaced[:, 0]).all(),
        "replacement's a equals supplementation's": np.allclose(replaced[:, 0], curves["supplementation"][:, 0]),
        **{f"extra periods help, {n}": (curve(n, after=1) < curves[n])[1:].all() for n in DESIGNS},
        "longer lag, period effects: no consistent pattern": all(
            len(set(np.sign(free[..., k]).flat)) > 1 for k in (0, 1)
        ),
        "longer lag, linear time: a falls": (linear[..., 0] < 0).all(),
        "longer lag, linear time: b rises": (linear[..., 1] > 0).all(),
        "longer lag, no time effect: both fall": (by_lag("") < -1e-12).all(),
        "longer lag, no time effect: both fall, ICC above 0": (by_lag("")[:, 1:] < 0).all(),
    }
    print("", *(f"{statement}: {bool(holds)}" for statement, holds in statements.items()), sep="\n")
    if figure:
        draw(curves, figure)


def draw(curves, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 2.8), layout="constrained")
    for ax, (name, values) in zip(figure.subplots(1, 4, sharey=True), curves.items()):
        ax.plot(ICCS, 1e4 * values[:, 0], color="0.6", linewidth=3, label="a")
        ax.plot(ICCS, 1e4 * values[:, 1], "k--", linewidth=1, label="b")
        ax.set(title=name, xlabel="ICC", xlim=(0, 0.2), ylim=(0, 18))
    figure.axes[0].set_ylabel("Variance × 10,000")
    figure.axes[0].legend(frameon=False)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else None)
