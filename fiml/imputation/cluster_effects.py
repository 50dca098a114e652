"""A conditional model's random intercepts, by one round of Gibbs and Metropolis steps."""

import numpy as np
from scipy import sparse

from fiml.imputation.conditionals import Conditional
from fiml.numerics.arrays import Array, times, transpose

PRIOR_SQUARES = 0.02  # with one df, in units of the conditional model's own variance: next to nothing, but never 0
FIRST_VARIANCE = 0.3


class ClusterEffects:
    """The random intercepts of one conditional model, whose last predictors are constant within each cluster."""

    def __init__(self, cluster: Array, count: int, chains: int, precision: Array) -> None:
        """`cluster` gives each observed row's cluster, and `precision` the cluster-level slopes' prior precision."""
        self._cluster, self._precision = cluster, np.append(0, precision)
        self._members = sparse.csr_array(
            (np.ones(len(cluster)), (cluster, np.arange(len(cluster)))), (count, len(cluster))
        )
        self._seen = np.bincount(cluster, minlength=count) > 0
        self.effects, self._variance = np.zeros((chains, count)), np.full((chains, 1), FIRST_VARIANCE)

    def draw(self, model: Conditional, predictor: Array, of_clusters: Array, rng: np.random.Generator) -> None:
        """Draw the random intercepts and their variance, given the linear `predictor` without them.

        The part of the intercepts that the cluster-level predictors explain is removed, since intercepts and slopes
        would otherwise mix slowly. So the model's own parameters must be drawn again afterwards.
        """
        effects = self._moved(model, predictor, rng)[:, self._seen]
        x = np.pad(of_clusters[:, self._seen], ((0, 0), (0, 0), (1, 0)), constant_values=1)
        precision = self._precision / model.scale**2
        cov = np.linalg.inv(transpose(x) @ x / self._variance[..., None] + precision[..., None] * np.eye(x.shape[2]))
        slopes = np.pad(model.slopes[:, model.slopes.shape[1] - of_clusters.shape[2] :], ((0, 0), (1, 0)))
        moved = times(cov, times(transpose(x), effects) / self._variance - precision * slopes)
        effects -= times(x, moved + times(np.linalg.cholesky(cov), rng.standard_normal(moved.shape)))
        squares = (effects**2).sum(axis=1, keepdims=True) + PRIOR_SQUARES * model.scale**2
        self._variance = squares / rng.chisquare(effects.shape[1] + 1, squares.shape)
        self.effects = np.sqrt(self._variance) * rng.standard_normal(self.effects.shape)
        self.effects[:, self._seen] = effects

    def _moved(self, model: Conditional, predictor: Array, rng: np.random.Generator) -> Array:
        """Return the intercepts after one Metropolis-Hastings step.

        The proposal is the normal approximation after one Newton step (Gamerman 1997), which is exact for a linear
        model.
        """

        def about(effects: Array) -> tuple[Array, Array, Array]:
            totals = ((self._members @ each.T).T for each in model.rows(predictor + effects[:, self._cluster]))
            height, slope, curvature = totals
            curvature = curvature + 1 / self._variance
            return (
                height - effects**2 / self._variance / 2,
                effects + (slope - effects / self._variance) / curvature,
                curvature,
            )

        height, center, curvature = about(self.effects)
        noise = rng.standard_normal(center.shape)
        proposed = center + noise / np.sqrt(curvature)
        its_height, back, its_curvature = about(proposed)
        odds = (
            its_height
            - height
            + (np.log(its_curvature / curvature) + noise**2 - its_curvature * (self.effects - back) ** 2) / 2
        )
        return np.where(-rng.exponential(size=odds.shape) < odds, proposed, self.effects)
