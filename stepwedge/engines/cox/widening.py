"""A Cox fit's scores and information, with further columns that change during follow-up.

They are g(t) times columns of z, with coefficients of zero. So a sandwich can test them, or give the error of a
function of the baseline hazard.
"""

from dataclasses import replace

import numpy as np

from stepwedge._arrays import BoolArray, FloatArray
from stepwedge.engines.cox.baseline import Baseline
from stepwedge.engines.solution import Solution

_CONSTANT = 1e-9  # a standard deviation of g, as a share of its largest size, that is only rounding


def within_strata(baseline: Baseline, g: FloatArray) -> tuple[FloatArray, BoolArray]:
    """g, one for each event, with mean 0 and variance 1 in each stratum; and the strata in which it varies."""
    stratum = baseline.event_strata
    counts = np.bincount(stratum)
    centred = g - (np.bincount(stratum, g) / counts)[stratum]
    sd = np.sqrt(np.bincount(stratum, centred**2) / counts)
    varies = sd > _CONSTANT * np.bincount(stratum, np.abs(g)) / counts
    return centred / np.where(varies, sd, np.inf)[stratum], varies


def widened(solution: Solution, baseline: Baseline, g: FloatArray, columns: FloatArray, strata: BoolArray) -> Solution:
    """With g(t)(c − c̄(t)) for each of `columns`, (rows, q), and then g(t) in each of these strata alone.

    `g` has a value for each event. The solution's model and estimator know nothing of the further columns.
    """
    units, fitted = baseline.units, baseline.fitted
    x, p, shape = units.centred(np.hstack([units.x, columns])), units.x.shape[1], (len(units), len(strata))
    old = np.r_[:p, x.shape[1] : x.shape[1] + len(strata)]
    new = np.r_[p : x.shape[1], x.shape[1] + np.flatnonzero(strata)]
    (u, a), (u_g, a_g), (_, a_gg) = (fitted.by_block(x, units.unit, shape, g**power) for power in range(3))
    scores, cross = np.hstack([u[:, old], u_g[:, new]]), a_g[:, old[:, None], new]
    information = np.block([[a[:, old[:, None], old], cross], [cross.swapaxes(1, 2), a_gg[:, new[:, None], new]]])
    if frailties := baseline.frailties:
        b, b_g = (frailties.by_cell(x, len(strata), weights) for weights in (None, g))
        information -= frailties.taken(np.hstack([b[:, old], b_g[:, new]]))
    scores, information = map(solution.model.random.blocks.total, (scores, information))
    parameters = replace(solution.parameters, beta=np.r_[solution.beta, np.zeros(len(new))])
    return replace(solution, parameters=parameters, scores=scores, information=information)
