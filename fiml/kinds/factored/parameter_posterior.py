"""The posterior of a factored model's parameters, with all that the rows lack integrated out."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from fiml.common.errors import FimlError
from fiml.information.solution import Solution
from fiml.kinds.factored.prior import Prior
from fiml.kinds.factored.unbounded import UnboundedScale
from fiml.likelihood.interface import Evaluation
from fiml.likelihood.scores import score_products
from fiml.numerics.arrays import Array, unit_diagonal

AT_THE_MODE = 0.01  # Newton's next step, squared and in standard errors
MOST_STEPS, MOST_HALVINGS = 60, 25
NUDGE = 1e-4  # in standard errors, for the prior's curvature
_NO_MODE = (
    "The imputation model's parameters have no posterior to draw from: the data say too little about some of them. "
    "Simplify the model, or name fewer columns in variables=."
)


class ParameterPosterior:
    """Its points are measured from the mode, in standard errors, on an `UnboundedScale`.

    Linear equality constraints hold at every point. Other constraints are set aside, which leaves a wider model.
    """

    def __init__(self, solution: Solution, priors: Sequence[Prior], start: Array) -> None:
        self._solution, self._priors, self._coordinates = solution, priors, solution.coordinates
        restrictions = solution.constraints(self._coordinates.point(start[None]))
        is_kept = restrictions.equality.copy()
        if restrictions.hessian.size:
            is_kept &= ~restrictions.hessian[0].any(axis=(1, 2))
        self.relaxed = np.array(solution.constraints.texts)[~is_kept & ~solution.constraints.is_edge].tolist()
        self._normals = restrictions.gradient[0, is_kept] @ self._coordinates.inverse_transform
        start = start - np.linalg.pinv(self._normals) @ restrictions.value[0, is_kept]
        self._scale = UnboundedScale(solution.table, self._normals.any(axis=0))
        # Unequal weights leave less information than as many equal ones would (Kish 1965).
        weights = np.concatenate([rows.weights[0] for rows in solution.rows])
        self._power = float(weights.sum() / (weights**2).sum())
        self._mode, self._root = self._scale.of(start), np.eye(len(start))
        self._climb()

    @property
    def size(self) -> int:
        return int(self._root.shape[1])

    def unbounded(self, points: Array) -> Array:
        """The parameters at these points, still on the unbounded scale."""
        return self._mode + points @ self._root.T

    def theta(self, points: Array) -> Array:
        return self._scale.theta(self.unbounded(points))

    def log_density(self, points: Array) -> Array:
        return self._at(self.unbounded(points))[0]

    def with_gradient(self, points: Array) -> tuple[Array, Array]:
        unbounded = self.unbounded(points)
        height, here = self._at(unbounded)
        gradient = self._gradient(unbounded, here) @ self._root
        is_finite = np.isfinite(height) & np.isfinite(gradient).all(axis=1)
        return np.where(is_finite, height, -np.inf), np.where(is_finite[:, None], gradient, 0)

    def calibrated(self, points: Array) -> Array:
        """The draws; under sampling weights, stretched to have the sandwich covariance matrix (Shaby 2014).

        A draw that is then not possible, such as one with thresholds out of order, is moved toward the mode.
        """
        if self._solution.rows[0].weight is not None:
            here, pulled = self._at(self._mode[None])[1], self._jacobian() @ self._root
            # The prior's share of the curvature has no sampling variance to be corrected.
            excess = self._power**2 * score_products(here, self._solution.rows)[0] - self._power * here.information[0]
            values, vectors = np.linalg.eigh(np.eye(self.size) + pulled.T @ excess @ pulled)
            points = points @ (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        while not (is_possible := np.isfinite(self._prior(self.unbounded(points))[0])).all():
            points = points * np.where(is_possible, 1, 0.8)[:, None]
        return points

    def _pulled(self, unbounded: Array, gradient: Array) -> Array:
        """Carry gradients in the likelihood's coordinates over to the unbounded scale."""
        return self._scale.pulled(unbounded, gradient @ self._coordinates.inverse_transform)

    def _jacobian(self) -> Array:
        """The Jacobian of the likelihood's coordinates at the current guess of the mode."""
        return self._pulled(self._mode, np.eye(len(self._mode)))

    @np.errstate(all="ignore")
    def _prior(self, unbounded: Array) -> tuple[Array, Array]:
        """The log prior and its gradient, with the Jacobian of the logarithms."""
        total, gradient = unbounded @ self._scale.is_logged, np.zeros(unbounded.shape)
        groups = self._coordinates.inputs(self._coordinates.point(self._scale.theta(unbounded)))
        for prior, inputs in zip(self._priors, groups, strict=True):
            height, slopes = prior(inputs.array)
            total, gradient = total + height, gradient + slopes @ inputs.jacobian[0].T
        return total, self._pulled(unbounded, gradient) + self._scale.is_logged

    @np.errstate(all="ignore")
    def _at(self, unbounded: Array) -> tuple[Array, Evaluation]:
        prior = self._prior(unbounded)[0]
        possible = np.where(np.isfinite(prior)[:, None], unbounded, self._mode)
        here = self._solution.likelihood.at(self._coordinates.point(self._scale.theta(possible)))
        height = prior + self._power * here.loglik
        return np.where(np.isfinite(height), height, -np.inf), here

    def _gradient(self, unbounded: Array, here: Evaluation) -> Array:
        return self._pulled(unbounded, self._power * here.gradient) + self._prior(unbounded)[1]

    def _curvature(self, here: Evaluation) -> Array:
        """The negative Hessian of the log posterior at the current guess of its mode.

        The parts that come from the prior and from the change of scale need no more of the likelihood than `here`.
        """
        found = self._power * self._jacobian().T @ here.information[0] @ self._jacobian()
        nudges = NUDGE * np.fmin(np.abs(found.diagonal()) ** -0.5, 1 + np.abs(self._mode))
        ahead, behind = (self._gradient(self._mode + sign * np.diag(nudges), here) for sign in (1, -1))
        found -= (ahead - behind) / (2 * nudges[:, None])
        return (found + found.T) / 2

    @np.errstate(all="ignore")
    def _climb(self) -> None:
        """Find the mode by Newton's method, and a root of the covariance matrix of the normal approximation there."""
        height, here = self._at(self._mode[None])
        for _ in range(MOST_STEPS):
            curvature = self._curvature(here)
            if not np.isfinite(unit_diagonal(np.abs(curvature))).all():
                break
            scale = np.abs(curvature.diagonal()) ** -0.5
            basis = scale[:, None] * linalg.null_space(np.vstack([self._normals * scale, 0 * scale]))
            values, vectors = np.linalg.eigh(basis.T @ curvature @ basis)
            self._root = basis @ vectors / np.sqrt(np.maximum(np.abs(values), 1e-14))
            step = self._gradient(self._mode[None], here) @ self._root
            distance = float((step**2).sum())
            for halvings in range(MOST_HALVINGS * (distance > AT_THE_MODE)):
                trial = self.unbounded(step / 2**halvings)
                if (found := self._at(trial))[0] > height:
                    self._mode, (height, here) = trial[0], found
                    break
            else:  # the rule of integration's own error can hide a last small gain
                if distance < 1 and values.min() > 1e-13:
                    return
                break
        raise FimlError(_NO_MODE)
