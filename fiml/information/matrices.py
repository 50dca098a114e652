"""The observed and the complete-data information, about the parameters or about any transform of them."""

from collections.abc import Sequence

import numpy as np

from fiml.common.errors import FimlError
from fiml.common.words import listing
from fiml.estimands.estimand import Estimand, evaluate
from fiml.information.solution import Solution
from fiml.numerics.arrays import Array, outer

KINDS = ("observed", "complete")
NO_VARIANCE = 1e-14  # an eigenvalue, as a share of the largest
DEPENDENT = 1e-10  # a singular value of gradients whose length is 1


def about_parameters(solution: Solution, kind: str) -> Array:
    matrix = solution.observed_information if kind == "observed" else solution.complete_information
    jacobian = solution.jacobians[1]
    carried = jacobian.T @ matrix[0] @ jacobian
    if solution.coordinates.centring.followers:  # then the change of coordinates is curved
        carried -= solution.coordinates.bend(solution.point, solution.here.gradient[0])
    return (carried + carried.T) / 2


def about_estimands(solution: Solution, kind: str, estimands: Sequence[Estimand]) -> Array:
    """The information about the estimands: (G V G')^-1, for their gradients G and the inverse information V.

    For a one-to-one transform that is the negative Hessian in the new parameters. For fewer quantities it is the
    information that is left when all else must be estimated too.
    """
    names = np.array([estimand.name for estimand in estimands])
    if not len(names):
        raise FimlError("The transform returns no quantities.")
    cov = (solution.observed_cov if kind == "observed" else solution.complete_cov)[0]
    if not np.isfinite(cov).all():
        raise FimlError(f"There is no information about {listing(names)}, since the fit is not at a regular maximum.")
    values, gradients = evaluate(estimands, solution.coordinates, solution.point, order=1)
    _refuse(
        names[~np.isfinite(values + gradients.sum(axis=2))[0]], "has no finite value or derivative at the estimates"
    )
    _refuse(names[solution.freedom.undetermined(gradients)[0]], "is not determined by the data")
    # A constant's gradient is 0 or rounding error, which unlike a true one changes wholly with the least move.
    nearby = evaluate(estimands, solution.coordinates, solution.point + np.c_[[-1e-9, 1e-9, 3e-9]], order=1)[1]
    fixed = np.abs(nearby - gradients).max(axis=(0, 2)) >= 0.1 * np.abs(gradients).max(axis=2)
    fixed |= solution.freedom.pinned(gradients)
    _refuse(names[fixed[0]], "is fixed by the model, or does not move with the parameters here")

    # Working on square roots keeps the digits of nearly dependent quantities, such as an intercept far from the data.
    scale = solution.freedom.scale[0]
    variances, axes = np.linalg.eigh(cov * outer(scale, scale))
    kept = variances > NO_VARIANCE * variances.max()
    root = gradients[0] / scale @ axes[:, kept] * np.sqrt(variances[kept])
    se = np.linalg.norm(root, axis=1)
    directions, lengths, _ = np.linalg.svd(root / se[:, None])
    rank = int((lengths > DEPENDENT).sum())
    if rank < len(names):
        involved = names[np.abs(directions[:, rank:]).max(axis=1) > 1e-6]
        raise FimlError(
            f"The transform is singular: {listing(involved, 30)} are functions of each other here. Its {len(names)} "
            f"quantities move in {rank} directions, of the {kept.sum()} that the model has. Drop {len(names) - rank}."
        )
    half = directions / lengths / se[:, None]
    return half @ half.T


def _refuse(names: Array, reason: str) -> None:
    if len(names):
        subject = listing(names) if len(names) == 1 else f"each of {listing(names)}"
        raise FimlError(f"The transform has no information matrix: {subject} {reason}. Leave it out.")
