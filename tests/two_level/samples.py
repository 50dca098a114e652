"""Clustered data for the tests, and a likelihood that takes each cluster as one wide row."""

import numpy as np
import pandas as pd

from fiml.common.front import record_of

INTERCEPT = "level: 1\n y ~ x\nlevel: 2\n y ~ w"
CONTEXTUAL = "level: 1\n y ~ bw*m + x\nlevel: 2\n y ~ bb*m + w\n m ~ w\n contextual := bb - bw"
FACTOR = "level: 1\n fw =~ y + a*m + b*v\n fw ~ x\nlevel: 2\n fb =~ y + a*m + b*v\n fb ~ w"
SLOPE = "level: 1\n y ~ rv('s')*x + k\nlevel: 2\n y + s ~ w"
SLOPE_ON_FACTOR = "level: 1\n f =~ y + m + v\n f ~ rv('s')*x\nlevel: 2\n y ~~ m + s\n s ~ w"
TWO_SLOPES = "level: 1\n m ~ rv('a')*x\n y ~ rv('c')*x + rv('d')*u + m\nlevel: 2\n y ~~ m\n a ~~ c\n d ~ w"
MODELS = {
    "intercept": INTERCEPT,
    "contextual": CONTEXTUAL,
    "factor": FACTOR,
    "slope": SLOPE,
    "slope on a factor": SLOPE_ON_FACTOR,
    "two slopes": TWO_SLOPES,
}


def clustered(seed=0, clusters=40, sizes=(2, 9), holes=0.0):
    """y, m and v vary at both levels, x, u and k within, and w between. x and u have no holes."""
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(clusters), rng.integers(*sizes, clusters, endpoint=True))
    (x, u), w = rng.normal(1, 1, (2, len(cluster))), rng.normal(2, 1, clusters)
    slope, other = rng.normal(0.5, 0.5, (2, clusters))
    common = (0.5 * w + rng.normal(0, 0.8, clusters))[cluster] + slope[cluster] * x + rng.normal(0, 1, len(x))
    items = {name: common + rng.normal(0, 0.7, clusters)[cluster] + rng.normal(0, 0.8, len(x)) for name in "ymv"}
    data = pd.DataFrame(items).assign(y=lambda frame: frame["y"] + other[cluster] * u)
    data = data.mask(rng.random(data.shape) < holes)
    data = data.assign(x=x, u=u, w=np.where(rng.random(clusters) < holes, np.nan, w)[cluster], c=cluster)
    return data.assign(k=np.where(rng.random(len(x)) < holes, np.nan, rng.normal(0.5 * x, 1)))


class WideRows:
    """Each cluster's mean and covariance matrix, written out from the table's rows alone."""

    def __init__(self, fit, data):
        self.table = table = record_of(fit).solution.table
        self.of_rows = table.present(table.columns, 0)
        self.own = [name for name in table.columns if name not in self.of_rows]
        self.clusters = [part for _, part in data.groupby("c")]

    def _level(self, theta, block):
        place = {name: index for index, name in enumerate(self.table.variables)}
        paths, cov, mean = np.zeros((len(place),) * 2), np.zeros((len(place),) * 2), np.zeros(len(place))
        for row in self.table.rows:
            if row.group == block and (row.lhs, block) not in self.table.absent:
                value = theta[row.free] if row.free >= 0 else row.fixed
                if row.op == "~1":
                    mean[place[row.lhs]] = value
                elif row.op == "~~":
                    cov[place[row.lhs], place[row.rhs]] = cov[place[row.rhs], place[row.lhs]] = value
                else:
                    paths[place[row.target], place[row.source]] = value
        reach = np.linalg.inv(np.eye(len(place)) - paths)
        return place, reach, reach @ mean, reach @ cov @ reach.T

    def moments(self, theta):
        """For each cluster: its values, with NaN for those missing, and their means and covariances."""
        (place, reach, mean_within, within), (_, _, mean_between, between) = (self._level(theta, b) for b in (0, 1))
        of_rows, own = (np.array([place[name] for name in names], int) for names in (self.of_rows, self.own))
        unit = np.eye(len(place))
        for part in self.clusters:
            loadings = np.tile(unit[of_rows], (len(part), 1))
            for row in self.table.random_paths:
                on_rows = np.kron(part[row.rhs].to_numpy(), reach[of_rows, place[row.lhs]])
                loadings = loadings + np.outer(on_rows, unit[place[row.slope]])
            loadings, padding = np.vstack([loadings, unit[own]]), (0, len(own))
            mean = np.pad(np.tile(mean_within[of_rows], len(part)), padding) + loadings @ mean_between
            cov = np.pad(np.kron(np.eye(len(part)), within[np.ix_(of_rows, of_rows)]), padding)
            values = np.append(part[self.of_rows].to_numpy(), part[self.own].to_numpy()[0])
            yield values, mean, cov + loadings @ between @ loadings.T

    def loglik(self, theta):
        total = 0
        for values, mean, cov in self.moments(theta):
            seen = np.flatnonzero(~np.isnan(values))
            total += _expected_log_density(values[seen], 0, mean[seen], cov[np.ix_(seen, seen)])
        return total

    def complete_loglik(self, theta, fitted):
        total = 0
        for (values, mean, cov), (_, mean_hat, cov_hat) in zip(self.moments(theta), self.moments(fitted), strict=True):
            total += _expected_log_density(*conditional(values, mean_hat, cov_hat), mean, cov)
        return total


def conditional(values, mean, cov):
    seen = np.flatnonzero(~np.isnan(values))
    slopes = np.linalg.solve(cov[np.ix_(seen, seen)], cov[seen]).T
    return mean + slopes @ (values[seen] - mean[seen]), cov - slopes @ cov[seen]


def _expected_log_density(center, spread, mean, cov):
    squares = np.outer(center - mean, center - mean) + spread
    return -(np.linalg.slogdet(2 * np.pi * cov)[1] + np.trace(np.linalg.solve(cov, squares))) / 2


def shaped(seed, sizes, skewed=(), slope_sd=0.0):
    """Normal terms, but exponential for those that `skewed` names. y's residual variance between clusters is 0.25."""
    rng, cluster = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)

    def term(name, count):
        return rng.exponential(size=count) - 1 if name in skewed else rng.normal(size=count)

    x, w, slope = term("x", len(cluster)), term("w", len(sizes)), 0.5 + slope_sd * term("slope", len(sizes))
    y = slope[cluster] * x + (0.4 * w + 0.5 * term("between", len(sizes)))[cluster] + term("within", len(x))
    return pd.DataFrame(
        {"y": np.where(rng.logistic(size=len(x)) < x - 1.2, np.nan, y), "x": x, "w": w[cluster], "c": cluster}
    )
