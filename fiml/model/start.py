"""Starting values from rough means and covariances, in a way that does not depend on units.

Each factor gets a proxy, a weighted sum of its indicators. With those, every equation is a regression.
"""

from graphlib import TopologicalSorter

import numpy as np

from fiml.model.blocks import BETWEEN
from fiml.model.path_coordinates import raw_moments
from fiml.model.table import ParameterTable
from fiml.numerics.arrays import Array, diagonal, inverse, outer, positive_definite, unit_diagonal

RELIABILITY = 0.9  # proxies' correlations are shrunk by this, which also keeps their matrix regular


@np.errstate(all="ignore")
def start_values(table: ParameterTable, means: Array, covs: Array, jitter: np.random.Generator | None = None) -> Array:
    """Return a starting value for each free parameter.

    The first axis of `means` and `covs` runs over the groups. With `jitter`, the values are perturbed at random.
    """
    cells = table.cells
    given = np.array([row.fixed if row.free < 0 else row.start for row in table.rows], dtype=float)
    guess = np.zeros(len(table.rows))
    for group, cov in enumerate(covs):
        paths, covariances = _Guess(table, given, group, cov, jitter).matrices()
        in_group = cells.group == group
        where = cells.target[in_group], cells.source[in_group]
        guess[in_group] = np.where(cells.is_path[in_group], paths[where], covariances[where])
    guess[~cells.is_path & ~cells.is_covariance] = 1  # which suits a scale factor; thresholds are set afterwards
    theta = _shared(table, np.nan_to_num(guess), given)
    theta = _with_intercepts(table, theta, np.isnan(given) & (cells.free >= 0), means, np.sqrt(diagonal(covs)))
    return _made_positive_definite(table, _within_bounds(table, theta))


class _Guess:
    def __init__(
        self, table: ParameterTable, given: Array, group: int, cov: Array, jitter: np.random.Generator | None
    ) -> None:
        self.jitter = jitter
        # NaN marks a cell that is still to be guessed.
        self.paths, self.covariances = table.matrices(given, group)
        self.paths[:, 0] = 0
        self.open = np.isnan(self.paths)
        self.indicators: dict[int, list[int]] = {table.position[name]: [] for name in table.latent}
        for row in table.rows:
            if row.op == "=~" and row.group == group and row.fixed != 0:
                self.indicators[table.position[row.lhs]].append(table.position[row.rhs])
        self.composites = dict.fromkeys(
            table.position[row.lhs] for row in table.rows if row.op == "<~" and row.group == group
        )
        self.loads = np.bincount(
            [i for of_factor in self.indicators.values() for i in of_factor], minlength=len(self.paths)
        )
        self.cov = np.eye(len(self.paths))
        self.cov[1 : len(cov) + 1, 1 : len(cov) + 1] = cov

    def matrices(self) -> tuple[Array, Array]:
        order = TopologicalSorter(self.indicators)
        order.prepare()
        while level := order.get_ready():
            factors = [factor for factor in level if self.indicators.get(factor)]
            wholly_given = [f for f in factors if not self.open[self.indicators[f], f].any()]
            for factor in factors:
                if factor not in wholly_given:
                    self._principal_proxy(factor)
            if wholly_given:
                self._least_squares_proxies(wholly_given)
            order.done(*level)
        for composite in self.composites:
            if not self.indicators[composite]:
                self._weighted_sum(composite)
        self._regress()
        return self.paths, self._residual_covariances()

    def _set_proxy(self, factor: int, indicators: list[int], weights: Array, sd: float | None = None) -> None:
        with_others = weights @ self.cov[indicators]
        proxy_sd = float(np.sqrt(np.maximum(with_others[indicators] @ weights, 1e-300)))
        sd = sd or proxy_sd * RELIABILITY
        self.cov[factor] = self.cov[:, factor] = with_others / proxy_sd * sd * RELIABILITY
        self.cov[factor, factor] = sd**2

    def _principal_proxy(self, factor: int) -> None:
        indicators = self.indicators[factor]
        block, count = self.cov[indicators][:, indicators], len(indicators)
        sd = np.sqrt(diagonal(block))
        values, vectors = np.linalg.eigh(unit_diagonal(block))
        standard = vectors[:, -1] * (np.sqrt(count * max(values[-1] - 1, 0.05) / (count - 1)) if count > 1 else 0.9)
        if self.jitter:
            standard = standard * self.jitter.normal(0.8, 0.7, count)
        standard = np.copysign(np.abs(standard).clip(0.15, 0.95), standard)
        loadings, given = standard * sd / np.sqrt(self.loads[indicators]), self.paths[indicators, factor]
        anchors = np.flatnonzero(np.abs(given) > 0)
        if len(anchors):
            scale = loadings[anchors[0]] / given[anchors[0]]
        elif self.covariances[factor, factor] > 0:
            scale = np.copysign(np.sqrt(self.covariances[factor, factor]), loadings[0])
        else:
            scale = loadings[0]
        self.paths[indicators, factor] = np.where(np.isnan(given), loadings / scale, given)
        self._set_proxy(factor, indicators, standard / sd * np.sign(scale), abs(scale))

    def _least_squares_proxies(self, factors: list[int]) -> None:
        """Find the proxies of factors whose loadings are all given, as in growth models, jointly by least squares."""
        indicators = sorted({i for factor in factors for i in self.indicators[factor]})
        sd = np.sqrt(diagonal(self.cov))[indicators]
        design = np.nan_to_num(self.paths[np.ix_(indicators, factors)]) / sd[:, None]
        lengths = np.maximum(np.linalg.norm(design, axis=0), 1e-150)
        for factor, weights in zip(factors, np.linalg.pinv(design / lengths) / lengths[:, None], strict=True):
            self._set_proxy(factor, indicators, weights / sd)

    def _weighted_sum(self, composite: int) -> None:
        """Set a composite's starting weights, and its covariances with the other variables.

        Free weights start where the sum best predicts its outcomes, on the scale that a fixed weight sets.
        """
        parts, outcomes = np.flatnonzero(self.paths[composite] != 0), np.flatnonzero(self.paths[:, composite] != 0)
        given, sd, correlation = (
            self.paths[composite, parts],
            np.sqrt(diagonal(self.cov))[parts],
            unit_diagonal(self.cov),
        )
        standard, anchor = np.ones(len(parts)), int(np.isnan(given).argmin())
        if len(outcomes) and not self.jitter:
            slopes = np.linalg.lstsq(correlation[np.ix_(parts, parts)], correlation[np.ix_(parts, outcomes)])[0]
            best = np.linalg.svd(slopes)[0][:, 0]
            standard = best if abs(best[anchor]) > 0.1 else standard
        weights = standard / sd * np.nan_to_num(given[anchor] * sd[anchor] / standard[anchor], nan=1)
        self.paths[composite, parts] = weights = np.where(np.isnan(given), weights, given)
        self.cov[composite] = self.cov[:, composite] = weights @ self.cov[parts]
        self.cov[composite, composite] = weights @ self.cov[parts, composite]

    def _regress(self) -> None:
        todo = np.isnan(self.paths)
        if not todo.any():
            return
        reaches = self.paths != 0
        for _ in range(len(reaches).bit_length()):
            reaches = reaches | (reaches.astype(float) @ reaches > 0)
        sd, correlation = np.sqrt(diagonal(self.cov)), unit_diagonal(self.cov)
        standard = np.nan_to_num(self.paths) * sd / sd[:, None]
        # Least squares misleads inside a feedback loop, and can make the system singular.
        in_loop = todo & reaches.T
        for outcome in np.flatnonzero((todo & ~in_loop).any(axis=1)):
            predictors = np.flatnonzero(todo[outcome] & ~in_loop[outcome])
            left = correlation[outcome, predictors] - standard[outcome] @ correlation[:, predictors]
            standard[outcome, predictors] = np.linalg.solve(
                correlation[np.ix_(predictors, predictors)] + 1e-10 * np.eye(len(predictors)), left
            )
        if self.jitter:
            standard = standard * self.jitter.uniform(0, 1.2, standard.shape)
            standard += in_loop * self.jitter.normal(0, 0.3, standard.shape)
        self.paths = np.where(todo, standard * sd[:, None] / sd, self.paths)

    def _residual_covariances(self) -> Array:
        system, total = np.eye(len(self.paths)) - self.paths, diagonal(self.cov)
        residual = system @ self.cov @ system.T
        unexplained = np.maximum(total - diagonal(self.paths @ self.cov @ self.paths.T), 0.1 * total)
        variances = np.where(self.loads > 0, unexplained, diagonal(residual))
        variances = np.where(np.isnan(diagonal(self.covariances)), variances, diagonal(self.covariances))
        weight = np.sqrt(np.abs(variances)) * (self.loads == 0)
        guess = unit_diagonal(residual) * outer(weight, weight)
        np.fill_diagonal(guess, variances)
        return np.where(np.isnan(self.covariances), guess, self.covariances)


def _shared(table: ParameterTable, guess: Array, given: Array) -> Array:
    """Return each parameter's starting value: the mean of its rows' guesses, or the user's start for any of them."""
    free = table.cells.free
    is_free = free >= 0
    theta = np.bincount(free[is_free], guess[is_free]) / np.bincount(free[is_free])
    chosen = is_free & ~np.isnan(given)
    theta[free[chosen]] = given[chosen]
    return theta


def _with_intercepts(table: ParameterTable, theta: Array, unset: Array, means: Array, sds: Array) -> Array:
    """Set the intercepts by least squares on the means, and add the squared misfit to the residual variances."""
    cells, observed, size = table.cells, len(table.observed), len(table.variables)
    rows = np.flatnonzero(cells.is_path & (cells.source == 0) & unset)
    unknown, column = np.unique(cells.free[rows], return_inverse=True)
    theta[unknown] = 0
    design, gap = np.zeros((len(means), observed, len(unknown))), np.zeros(means.shape)
    for group in range(len(means)):
        paths, _ = table.matrices(table.values(theta), group)
        reach = np.nan_to_num(inverse(np.eye(size) - paths[1:, 1:]))[:observed] / sds[group, :, None]
        in_group = cells.group[rows] == group
        np.add.at(design[group].T, column[in_group], reach.T[cells.target[rows[in_group]] - 1])
        gap[group] = means[group] / sds[group] - reach @ paths[1:, 0]
    flat = design.reshape(means.size, len(unknown))
    lengths = np.maximum(np.linalg.norm(flat, axis=0), 1e-150)
    if not np.isfinite(gap).all():
        return theta
    theta[unknown] = np.linalg.lstsq(flat / lengths, gap.ravel(), rcond=1e-10)[0] / lengths
    missed = ((gap - design @ theta[unknown]) * sds) ** 2
    variances = np.flatnonzero(
        cells.is_covariance & (cells.target == cells.source) & (cells.target <= observed) & unset
    )
    theta[cells.free[variances]] += missed[cells.group[variances], cells.target[variances] - 1]
    return theta


def _within_bounds(table: ParameterTable, theta: Array) -> Array:
    for row in table.rows:
        if row.free >= 0 and row.lower is not None:
            theta[row.free] = max(theta[row.free], row.lower)
        if row.free >= 0 and row.upper is not None:
            theta[row.free] = min(theta[row.free], row.upper)
    return theta


def _made_positive_definite(table: ParameterTable, theta: Array) -> Array:
    """Shrink the covariances, and later raise the variances, until the likelihood is defined."""
    cells, observed = table.cells, len(table.observed)
    moment = cells.is_covariance & (cells.free >= 0)
    variances, covariances = (
        cells.free[moment & ((cells.target == cells.source) == is_variance)] for is_variance in (True, False)
    )
    # Between clusters, a singular matrix will do.
    slack = np.array([1e-6 * (block.level == BETWEEN) for block in table.blocks])[:, None, None] * np.eye(observed)
    for attempt in range(40):
        implied = [raw_moments(table, table.values(theta), group)[1] for group in range(len(table.blocks))]
        if positive_definite(unit_diagonal(np.array(implied)[:, :observed, :observed]) + slack, 1e-9).all():
            break
        theta[covariances] /= 2
        if attempt > 2:
            theta[variances] = 2 * np.abs(theta[variances]) + (theta[variances] == 0)
    return theta
