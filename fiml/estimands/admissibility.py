"""Whether estimates could be those of a real population."""

import numpy as np

from fiml.common.words import listing
from fiml.model.coordinates import Coordinates
from fiml.numerics.arrays import Array, diagonal, positive_definite, unit_diagonal

ROUNDING = 1e-8  # in standardized units


def _residual_covariances(coordinates: Coordinates, points: Array) -> tuple[list[str], list[Array]]:
    """The variables' names, and each group's residual covariance matrices.

    Auxiliary variables are left out: their covariances with residuals are a device, and need not be admissible.
    """
    table = coordinates.table
    names = [name for name in table.variables if name not in table.auxiliary]
    kept = np.array([table.position[name] for name in names])
    return names, [group[:, kept[:, None], kept] for group in coordinates.residual_covariances(points)]


def admissible(coordinates: Coordinates, points: Array) -> Array:
    checks = [positive_definite(residual, -ROUNDING) for residual in _residual_covariances(coordinates, points)[1]]
    return np.all([np.ones(len(points), bool), *checks], axis=0)


def improper_estimates(coordinates: Coordinates, point: Array) -> list[str]:
    """Describe each inadmissible estimate at one point (1, coordinates), such as a negative variance."""
    names, groups = _residual_covariances(coordinates, point)
    found: list[str] = []
    for group, (cov,) in zip(coordinates.table.blocks, groups, strict=False):
        if positive_definite(cov[None], -ROUNDING)[0]:
            continue
        variances = diagonal(cov)
        problems = [
            f"the variance '{names[i]} ~~ {names[i]}' is negative" for i in np.flatnonzero(variances < -ROUNDING)
        ]
        beyond = (cov**2 > np.outer(variances, variances) + ROUNDING) & np.outer(*[variances >= -ROUNDING] * 2)
        pairs = zip(*np.nonzero(np.triu(beyond, 1)), strict=True)
        problems += [f"'{names[i]} ~~ {names[j]}' implies a correlation beyond 1" for i, j in pairs]
        if not problems:
            weights = np.abs(np.linalg.eigh(unit_diagonal(cov))[1][:, 0])
            involved = listing(names[i] for i in np.flatnonzero(weights > 0.05))
            problems = [f"the covariances of {involved} are not positive definite"]
        found += [problem + group.where for problem in problems]
    return found
