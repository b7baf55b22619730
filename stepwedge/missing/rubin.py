"""Rubin's rules, for M estimates Q with variances U. ν is the fits' own degrees of freedom, averaged.

total = Ū + (1 + 1/M)B        λ = (1 + 1/M)B / total        B = the variance of the Qs
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from stepwedge._arrays import FloatArray
from stepwedge.inference.estimates import Wald
from stepwedge.inference.wald import t_quantile, t_table

_RATIOS = ("cac", "iac", "decay")  # of two correlations: they often reach 1, where Fisher's z is infinite


def between(estimates: FloatArray) -> FloatArray:
    """(1 + 1/M)B for each column of `estimates`, (M, terms)."""
    return (1 + 1 / len(estimates)) * estimates.var(axis=0, ddof=1)


def barnard_rubin(share: FloatArray, df_between: float, nu: FloatArray) -> FloatArray:
    """1/df = λ²/(M − 1) + (ν + 3)/(ν(ν + 1)(1 − λ)) (Barnard and Rubin 1999). `share` is λ."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return 1 / (share**2 / df_between + (1 + 2 / (nu + 1)) / (nu * (1 - share)))


def missing_information(share: FloatArray, df: FloatArray) -> FloatArray:
    """(r + 2/(df + 3))/(r + 1), with r = λ/(1 − λ)."""
    return share + (1 - share) * 2 / (df + 3)


def _columns(tables: Sequence[pd.DataFrame], *names: str) -> list[FloatArray]:
    return [np.array([table[name] for table in tables], float) for name in names]


def pooled_table(tables: Sequence[pd.DataFrame], level: float) -> pd.DataFrame:
    """From each fit's t table, on the scale on which it is normal. Columns that label the rows are the first's."""
    estimates, errors, nu = _columns(tables, "estimate", "std_error", "df")
    total = (errors**2).mean(axis=0) + between(estimates)
    with np.errstate(invalid="ignore"):
        share = between(estimates) / total
    df = barnard_rubin(share, len(tables) - 1, nu.mean(axis=0))
    table = t_table(tables[0].term, estimates.mean(axis=0), np.sqrt(total), df, level)
    labels = tables[0].drop(columns=table.columns)
    return pd.concat([table.assign(fmi=missing_information(share, df)), labels], axis=1)


def pooled_test(parts: Sequence[Wald]) -> pd.DataFrame:
    """D1 = Q̄'Ū⁻¹Q̄ / (q(1 + r)), with r = (1 + 1/M) tr(BŪ⁻¹) / q (K. H. Li, Raghunathan and Rubin 1991).

    A factor by which the fits scale their own F, such as Kenward and Roger's, is averaged and kept.
    """
    departures, within = np.array([each.departure for each in parts]), np.mean([e.covariance for e in parts], axis=0)
    (m, q), mean = departures.shape, departures.mean(axis=0)
    r = (1 + 1 / m) * np.trace(np.linalg.solve(within, np.atleast_2d(np.cov(departures.T)))) / q
    df = _joint_df(r, q, m, float(np.mean([each.df for each in parts])))
    table = Wald(mean, (1 + r) * within, float(np.mean([each.factor for each in parts])), df).table()
    return table.assign(fmi=missing_information(r / (1 + r), np.array(df)))


def _joint_df(r: float, q: int, m: int, nu: float) -> float:
    """Reiter's (2007), as in mice's D1, and with ν infinite K. H. Li, Raghunathan and Rubin's.

    Reiter's expansion has no meaning unless t > 4 and c₂ > 0, which few clusters often break. Barnard and Rubin's
    formula is then used on t degrees of freedom; and for one constraint too, so that the test agrees with the table.
    """
    t = q * (m - 1)
    if q > 1 and np.isinf(nu) and r > 0:
        return 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2 if t > 4 else t * (1 + 1 / q) * (1 + 1 / r) ** 2 / 2
    if q > 1 and np.isfinite(nu) and t > 4:
        a, star = r * t / (t - 2), nu * (nu + 1) / (nu + 3)
        c1, c2 = star - 2 * (1 + a), star - 4 * (1 + a)
        if c2 > 0:
            terms = c1 / ((1 + a) ** 2 * c2) + 8 * c1 / ((1 + a) * c2**2) + 4 / ((1 + a) * c2)
            terms += 4 / (c2 * c1) + 16 * c1 / c2**3 + 8 / c2**2
            return 4 + 1 / (1 / c2 + a**2 * terms / (t - 4))
    return float(barnard_rubin(np.array(r / (1 + r)), t, np.array(nu)))


def pooled_correlations(tables: Sequence[pd.DataFrame], level: float) -> pd.DataFrame:
    """From each fit's table of ICCs. A fit in which a ratio is 0/0 says nothing of it, and is left out of its row."""
    found = np.stack(_columns(tables, "estimate", "conf_low", "conf_high"))
    rows = [
        (term, *_correlation(found[..., at], term.partition("[")[0] in _RATIOS, level))
        for at, term in enumerate(tables[0].term)
    ]
    table = pd.DataFrame(rows, columns=[*tables[0].columns, "fmi"])
    return table.astype(dict.fromkeys(table.columns[1:], float))


def _correlation(found: FloatArray, is_ratio: bool, level: float) -> tuple[float, ...]:
    """The mean on Fisher's z. `found` is the estimates and the two ends, (3, M).

    The fits' intervals are skewed even there, so each side has its own Ū, from the distances to that end (Zou and
    Donner 2008). Fits that agree then give back their own interval.
    """
    defined = found[:, ~np.isnan(found[0])]
    if defined.shape[1] < 2:
        return np.nan, found[1].min(), found[2].max(), np.nan
    own_scale = is_ratio or (np.abs(defined) >= 1).any()
    z, *ends = defined if own_scale else np.arctanh(defined)
    below, above = (np.mean((end - z) ** 2) for end in ends)
    added = t_quantile(len(z) - 1, level) ** 2 * between(z)
    pooled = z.mean() + np.array([0, -np.sqrt(below + added), np.sqrt(above + added)])
    estimate, low, high = pooled if own_scale else np.tanh(pooled)
    within = ((np.sqrt(below) + np.sqrt(above)) / (2 * t_quantile(np.inf, level))) ** 2
    share = between(z) / (within + between(z)) if between(z) > 0 else np.array(0.0)
    fmi = missing_information(share, barnard_rubin(share, len(z) - 1, np.array(np.inf)))
    # It passes 0 or 1 only where some fit's own interval does.
    low, high = np.maximum(low, -1.0 if defined.min() < 0 else 0.0), np.minimum(high, np.maximum(defined.max(), 1.0))
    return estimate, np.minimum(low, estimate), high, float(fmi)
