"""One variable given the others, with its parameters drawn from their posterior. Arrays lead with the chains.

Predictors come standardized, with the precision of each slope's normal prior. Those priors are weak, but keep every
draw finite where a category is rare or is predicted perfectly.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from fiml.numerics.arrays import Array, diagonal, dot, times, transpose

THRESHOLD_PRECISION = 0.01
CLOSE = 0.3  # Newton's next step, squared and in standard errors; it is taken too
MOST_STEPS = 30
CANDIDATES = 12
PLENTY = 50  # rows in the rarest category, past which the posterior is as good as normal
FEWEST_DF = 2.0
TREND_PRECISION, TREND_STEPS = 1.0, 6  # of the change in a log variance for each SD of the weights' ranks


class Conditional(ABC):
    """A regression of one variable on `x` (chains, rows, predictors). An `offset` is added to x times the slopes."""

    slopes: Array  # the last draw
    scale: Array  # (chains, 1) the unit of the slopes' prior

    @abstractmethod
    def draw(self, x: Array, offset: Array, rng: np.random.Generator) -> None: ...

    @abstractmethod
    def rows(self, predictor: Array) -> tuple[Array, Array, Array]:
        """Each observed row's log-density at this linear predictor, its slope, and minus its curvature."""

    @abstractmethod
    def values(self, predictor: Array, uniform: Array) -> Array: ...


class Linear(Conditional):
    def __init__(self, y: Array, precision: Array, prior_df: float) -> None:
        self._y, self._precision, self._prior_df = y, np.append(0, precision), prior_df

    def draw(self, x: Array, offset: Array, rng: np.random.Generator) -> None:
        x, y = np.pad(x, ((0, 0), (0, 0), (1, 0)), constant_values=1), self._y - offset
        cov = np.linalg.inv(transpose(x) @ x + np.diag(self._precision))
        fitted = times(cov, times(transpose(x), y))
        squares = ((y - times(x, fitted)) ** 2).sum(axis=1) + fitted**2 @ self._precision
        df = len(self._y) - (1 - diagonal(cov) * self._precision).sum(axis=1) + self._prior_df
        self.scale = np.sqrt(squares / rng.chisquare(np.maximum(df, FEWEST_DF)))[:, None] + 1e-12
        cov = self._sampling_cov(x, y - times(x, fitted), cov, rng)
        drawn = fitted + self.scale * times(np.linalg.cholesky(cov), rng.standard_normal(fitted.shape))
        self._intercept, self.slopes = drawn[:, :1], drawn[:, 1:]

    def _sampling_cov(self, x: Array, residuals: Array, cov: Array, rng: np.random.Generator) -> Array:
        """The coefficients' covariance matrix over the residual variance. It is `cov` if all rows share that."""
        return cov

    def rows(self, predictor: Array) -> tuple[Array, Array, Array]:
        gap, weight = self._y - self._intercept - predictor, self.scale**-2
        return -(gap**2) * weight / 2, gap * weight, np.broadcast_to(weight, gap.shape)

    def values(self, predictor: Array, uniform: Array) -> Array:
        return self._intercept + predictor + self.scale * special.ndtri(uniform)


class WeightedLinear(Linear):
    """A regression whose residuals' log variance is linear in the rank of the sampling weight.

    A weighted analysis rests on the rows of great weight, so their spread must not be taken from the others.
    """

    def __init__(self, y: Array, precision: Array, prior_df: float, weights: Array, missing: Array) -> None:
        """`weights` has every row's, and `missing` marks the rows to impute."""
        super().__init__(y, precision, prior_df)
        ranks = (np.searchsorted(ordered := np.sort(weights), weights) + np.searchsorted(ordered, weights, "right")) / 2
        ranks = (ranks - ranks[~missing].mean()) / (ranks.std() or 1)
        self._seen_ranks, self._missing_ranks = ranks[~missing], ranks[missing]

    def _sampling_cov(self, x: Array, residuals: Array, cov: Array, rng: np.random.Generator) -> Array:
        # Rows of great weight have much leverage, which shrinks their residuals.
        squares, ranks = residuals**2 / (1 - dot(x @ cov, x)) + 1e-24, self._seen_ranks
        trend, information = np.zeros((len(x), 1)), ranks @ ranks / 2 + TREND_PRECISION
        for _ in range(TREND_STEPS):  # Fisher's scoring
            relative = squares * np.exp(-trend * ranks)
            score = (relative / relative.mean(axis=1, keepdims=True)) @ ranks[:, None] / 2 - TREND_PRECISION * trend
            trend += np.clip(score / information, -0.5, 0.5)
        trend += rng.standard_normal(trend.shape) / np.sqrt(information)
        level = ((squares * np.exp(-trend * ranks)).mean(axis=1) / squares.mean(axis=1))[:, None]
        self._widening = np.sqrt(level * np.exp(trend * self._missing_ranks))
        return cov @ (transpose(x) @ (x * (level * np.exp(trend * ranks))[..., None]) + np.diag(self._precision)) @ cov

    def values(self, predictor: Array, uniform: Array) -> Array:
        return self._intercept + predictor + self.scale * self._widening * special.ndtri(uniform)


class CumulativeLogit(Conditional):
    """P(y <= c) = expit(threshold c - predictor). With two categories it is logistic regression.

    A row's probability is expit(upper) expit(-lower) (1 - exp(lower - upper)), whose last factor has no slopes.
    """

    def __init__(self, y: Array, precision: Array, chains: int) -> None:
        self._y, self._counts = y, np.bincount(y)
        self._cuts = len(self._counts) - 1
        self._is_upper, self._is_lower = (1.0 * (y[:, None] == np.arange(self._cuts) + shift) for shift in (0, 1))
        self._precision = np.append(np.full(self._cuts, THRESHOLD_PRECISION), precision)
        start = np.append(special.logit(np.cumsum(self._counts)[:-1] / len(y)), np.zeros(len(precision)))
        self._mode, self.scale = np.tile(start, (chains, 1)), np.ones((chains, 1))
        self.thresholds, self.slopes = np.split(self._mode, [self._cuts], axis=1)

    def _ends(self, thresholds: Array, predictor: Array) -> tuple[Array, Array]:
        far = np.full((*thresholds.shape[:-1], 1), np.inf)
        ends = np.concatenate([-far, thresholds, far], axis=-1)
        return ends[..., self._y] - predictor, ends[..., self._y + 1] - predictor

    @np.errstate(all="ignore")
    def _log_posterior(self, points: Array, x: Array, offset: Array) -> Array:
        """The log posterior at points (chains, k, parameters). It is -inf where the thresholds do not increase."""
        thresholds = points[..., : self._cuts]
        lower, upper = self._ends(thresholds, points[..., self._cuts :] @ transpose(x) + offset[:, None])
        found = (
            np.log(special.expit(upper) * special.expit(-lower) + 1e-300).sum(axis=2) - points**2 @ self._precision / 2
        )
        return np.nan_to_num(found + np.log(-np.expm1(-np.diff(thresholds))) @ self._counts[1:-1], nan=-np.inf)

    def _derivatives(self, x: Array, offset: Array) -> tuple[Array, Array]:
        """The gradient and the negative Hessian of the log posterior, at the current estimate of its mode."""
        cuts, point = self._cuts, self._mode
        lower, upper = self._ends(point[:, :cuts], times(x, point[:, cuts:]) + offset)
        below, above = special.expit(lower), special.expit(-upper)
        weights = [side * (1 - side) for side in (above, below)]
        gaps, differences = np.expm1(np.diff(point[:, :cuts])), np.diff(np.eye(cuts), axis=0)
        of_thresholds = above @ self._is_upper - below @ self._is_lower + self._counts[1:-1] / gaps @ differences
        gradient = np.hstack([of_thresholds, times(transpose(x), below - above)]) - point * self._precision

        by_threshold = weights[0][..., None] * self._is_upper + weights[1][..., None] * self._is_lower
        bend = (self._counts[1:-1] * (1 + gaps) / gaps**2)[..., None] * differences
        across = -transpose(by_threshold) @ x
        information = np.block(
            [
                [differences.T @ bend + by_threshold.sum(axis=1)[..., None] * np.eye(cuts), across],
                [transpose(across), transpose(x) @ (x * (weights[0] + weights[1])[..., None])],
            ]
        )
        return gradient, information + np.diag(self._precision)

    def draw(self, x: Array, offset: Array, rng: np.random.Generator) -> None:
        """Draw from the normal approximation at the mode; with a rare category, by importance resampling from it."""
        information = self._climb(x, offset)
        count = 1 if self._counts.min() >= PLENTY else CANDIDATES
        noise = rng.standard_normal((len(x), count, self._mode.shape[1]))
        candidates = self._mode[:, None] + noise @ np.linalg.inv(np.linalg.cholesky(information))
        weights = np.where((np.diff(candidates[..., : self._cuts]) > 0).all(axis=2), 0.0, -np.inf)
        if count > 1:
            weights += (
                self._log_posterior(candidates, x, offset) + dot(noise, noise) / 2 + rng.gumbel(size=weights.shape)
            )
        chosen = np.where(
            np.isfinite(weights).any(axis=1, keepdims=True),
            candidates[np.arange(len(x)), weights.argmax(axis=1)],
            self._mode,
        )
        self.thresholds, self.slopes = np.split(chosen, [self._cuts], axis=1)

    def _climb(self, x: Array, offset: Array) -> Array:
        """Find the posterior mode by Newton's method, from the last sweep's mode, and return the information."""
        for _ in range(MOST_STEPS):
            gradient, information = self._derivatives(x, offset)
            step = np.linalg.solve(information, gradient[..., None])[..., 0]
            close = dot(step, gradient).max() < CLOSE
            if close and (np.diff((self._mode + step)[:, : self._cuts]) > 0).all():
                self._mode = self._mode + step
                break
            trials = self._mode[:, None] + np.array([1, 0.3, 0.05, 0])[:, None] * step[:, None]
            self._mode = trials[np.arange(len(x)), self._log_posterior(trials, x, offset).argmax(axis=1)]
        return information

    def rows(self, predictor: Array) -> tuple[Array, Array, Array]:
        lower, upper = self._ends(self.thresholds, predictor)
        below, above = special.expit(lower), special.expit(-upper)
        log_density = special.log_expit(upper) + special.log_expit(-lower)
        return log_density, below - above, above * (1 - above) + below * (1 - below)

    def values(self, predictor: Array, uniform: Array) -> Array:
        return ((predictor + special.logit(uniform))[..., None] > self.thresholds[:, None]).sum(axis=2)
