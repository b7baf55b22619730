"""Textbook calculations with whole people × people matrices, which share no code with the package."""

import numpy as np
import pandas as pd
from scipy import linalg, optimize, special, stats

MODELS = [
    "hussey_hughes",
    "nested_exchangeable",
    "exponential_decay",
    "random_intervention",
    "random_coefficient",
    "basic_cohort",
    "block_exchangeable",
    "proportional_decay",
    "cohort_random_intervention",
]
FORMULA = "~ treatment + C(period) + age"


def design(data):
    """The columns of FORMULA, in order."""
    periods = pd.get_dummies(data.period, drop_first=True)
    return np.column_stack([np.ones(len(data)), data.treatment, periods, data.age]).astype(float)


def same(data, *columns):
    return np.all([data[name].to_numpy()[:, None] == data[name].to_numpy() for name in columns], axis=0)


def covariance(data, v, model=None):
    """V from variance components by name."""
    x, t = data.treatment.to_numpy(), data.period.to_numpy()
    lag, person = np.abs(t[:, None] - t), same(data, "person")
    shared = v.get("cluster", 0) + v.get("cluster_period", 0) * v.get("decay", 0) ** lag
    shared = shared + v.get("individual", 0) * person + v.get("cluster:ward", 0) * same(data, "ward")
    for name, z in (("treatment", x), ("slope", t)):
        shared = shared + v.get(name, 0) * np.outer(z, z) + v.get(f"cov(cluster, {name})", 0) * (z[:, None] + z)
    shared = shared + (lag == 0) * np.array([v.get(f"cluster_period[{period}]", 0) for period in t])
    residual = person * v["decay"] ** lag if model == "proportional_decay" else np.eye(len(data))
    if "cluster_time" in v:
        shared = shared + v["cluster_time"] * v["decay"] ** np.abs(data.when.to_numpy()[:, None] - data.when.to_numpy())
    spanning = [name for name in ("hospital", "hospital:period", "period", "clinician", "mover") if name in v]
    beyond = sum(v[name] * same(data, *name.split(":")) for name in spanning)
    return same(data, "cluster") * (shared + v.get("residual", 0) * residual) + beyond


def blocks(data):
    return data.get("block", data.cluster)


def components(fit):
    values = dict(fit.variance_components()[["term", "estimate"]].to_numpy())
    names = fit._analysis.model.random.covariance.names
    if "decay" in names:
        values["decay"] = fit._analysis.model.random.covariance.components(fit._analysis.solution.theta)["decay"]
    return values


def gls(x, y, v, reml=True):
    """Coefficients, their covariance and the log-likelihood."""
    inverse = np.linalg.inv(v)
    information = x.T @ inverse @ x
    beta = np.linalg.solve(information, x.T @ inverse @ y)
    deviance = np.linalg.slogdet(v)[1] + (y - x @ beta) @ inverse @ (y - x @ beta)
    deviance += (len(y) - reml * len(beta)) * np.log(2 * np.pi) + reml * np.linalg.slogdet(information)[1]
    return beta, np.linalg.inv(information), -deviance / 2


def slopes(function, values, step=1e-5):
    """Central differences in each named value."""

    def moved(name, sign):
        return function({**values, name: values[name] + sign * step})

    return np.array([(moved(name, 1) - moved(name, -1)) / (2 * step) for name in values])


def satterthwaite(data, values, model, row):
    def fitted(at):
        return gls(design(data), data.y.to_numpy(), covariance(data, at, model))

    hessian = slopes(lambda at: slopes(lambda inner: fitted(inner)[2], at, 1e-4), values, 1e-4)
    gradient = slopes(lambda at: row @ fitted(at)[1] @ row, values)
    return 2 * (row @ fitted(values)[1] @ row) ** 2 / (gradient @ np.linalg.solve(-hessian, gradient))


def kenward_roger(data, values, model, row):
    """The adjusted variance of a contrast, and its degrees of freedom."""
    x, inverse = design(data), np.linalg.inv(covariance(data, values, model))
    phi, changes = np.linalg.inv(x.T @ inverse @ x), slopes(lambda at: covariance(data, at, model), values)
    projection = inverse - inverse @ x @ phi @ x.T @ inverse
    w = 2 * np.linalg.inv([[np.trace(projection @ a @ projection @ b) for a in changes] for b in changes])
    left = x.T @ inverse @ changes
    correction = sum(w[i, j] * a @ projection @ b.T for i, a in enumerate(left) for j, b in enumerate(left))
    sizes = row @ phi @ left @ inverse @ x @ phi @ row / (row @ phi @ row)
    return row @ (phi + 2 * phi @ correction @ phi) @ row, 2 / (sizes @ w @ sizes)


def cr2(data, values, model, row):
    """The variance of a contrast, and its degrees of freedom."""
    x, y, v = design(data), data.y.to_numpy(), covariance(data, values, model)
    beta, m, _ = gls(x, y, v)
    left, weights = v - x @ m @ x.T, []
    for block in blocks(data).unique():
        own, full = np.flatnonzero(blocks(data) == block), np.zeros(len(y))
        d = linalg.cholesky(v[np.ix_(own, own)])
        a = d.T @ linalg.fractional_matrix_power(d @ left[np.ix_(own, own)] @ d.T, -0.5).real @ d
        full[own] = a @ np.linalg.solve(v[np.ix_(own, own)], x[own]) @ m @ row
        weights.append(full)
    p = np.array(weights) @ left @ np.array(weights).T
    return ((np.array(weights) @ (y - x @ beta)) ** 2).sum(), np.trace(p) ** 2 / (p**2).sum()


def laplace(data, outcome, beta, values, family, link, dispersion=0.0):
    """The Laplace log-likelihood, with each cluster's modes and curvature found numerically."""
    mean = {"logit": special.expit, "log": np.exp, "identity": np.asarray}[link]
    total = 0.0
    for _, rows in data.assign(fixed=design(data) @ beta).groupby(blocks(data)):
        roots, vectors = np.linalg.eigh(covariance(rows, values))
        z, y, fixed = (
            (vectors * np.sqrt(np.abs(roots)))[:, roots > 1e-10],
            rows[outcome].to_numpy(),
            rows.fixed.to_numpy(),
        )

        def each(linear, y=y):
            if family == "binomial":
                return stats.bernoulli.logpmf(y, mean(linear))
            if dispersion:
                return stats.nbinom.logpmf(y, 1 / dispersion, 1 / (1 + dispersion * mean(linear)))
            return stats.poisson.logpmf(y, mean(linear))

        u, h = np.zeros(z.shape[1]), 1e-3
        for _ in range(12):
            low, middle, high = (each(fixed + z @ u + shift) for shift in (-h, 0, h))
            curvature = np.eye(len(u)) - z.T * ((low - 2 * middle + high) / h**2) @ z
            u = u + np.linalg.solve(curvature, z.T @ (high - low) / (2 * h) - u)
        total += middle.sum() - u @ u / 2 - np.linalg.slogdet(curvature)[1] / 2
    return total


def working(data, model):
    """The working correlation, as a function of its parameters."""
    t, person, cluster = data.period.to_numpy(), same(data, "person"), same(data, "cluster")
    lag, is_nested = np.abs(t[:, None] - t), model in ("nested_exchangeable", "block_exchangeable")

    def correlation(alpha):
        if model.endswith("decay"):
            kept = (alpha[1] ** np.arange(lag.max() + 1))[lag]
            matrix = np.where(person, kept, alpha[0] * kept) if model == "proportional_decay" else alpha[0] * kept
        else:
            matrix = np.where(lag == 0, alpha[0], alpha[1 if is_nested else 0])
            matrix = np.where(person, alpha[-1], matrix) if model in ("basic_cohort", "block_exchangeable") else matrix
        return np.where(np.eye(len(t)), 1.0, matrix * cluster)

    return correlation


def gee(data, outcome, model, family, maee=False):
    """Coefficients, correlation parameters and the robust covariance, under the canonical link."""
    x, y = design(data), data[outcome].to_numpy()
    size = {"hussey_hughes": 1, "block_exchangeable": 3}.get(model, 2)
    beta, alpha, pairs = np.zeros(x.shape[1]), np.zeros(size), np.triu(same(data, "cluster"), 1)
    working_correlation = working(data, model)
    for step in range(22):
        mean = {"gaussian": np.asarray, "binomial": special.expit, "poisson": np.exp}[family](x @ beta)
        spread = np.sqrt({"gaussian": 1 + 0 * mean, "binomial": mean * (1 - mean), "poisson": mean}[family])
        d, e = x * spread[:, None], (y - mean) / spread
        inverse = np.linalg.inv(working_correlation(alpha))
        bread = np.linalg.inv(d.T @ inverse @ d)
        beta = beta + bread @ d.T @ inverse @ e
        left = np.linalg.solve(np.eye(len(e)) - d @ bread @ d.T @ inverse * same(data, "cluster"), e) if maee else e
        scale = 1 if family == "binomial" else e @ e / (len(e) - len(beta))
        products = (np.outer(left, e) + np.outer(e, left))[pairs] / 2 / scale
        if step > 3:
            alpha = optimize.least_squares(
                lambda a, products=products: working_correlation(a)[pairs] - products,
                np.clip(alpha + 0.01, 0.05, 0.9),
                bounds=(-1, 1),
                xtol=1e-14,
                ftol=1e-14,
                gtol=1e-14,
            ).x
    scores = pd.DataFrame(d * (inverse @ e)[:, None]).groupby(data.cluster.to_numpy()).sum().to_numpy()
    return beta, alpha, bread @ scores.T @ scores @ bread
