"""The prior of one group's parameters, when a factored model imputes."""

import numpy as np

from fiml.kinds.factored.equations import Equations
from fiml.kinds.factored.variables import RATIOS
from fiml.numerics.arrays import Array, dot, log_det_and_inverse

SLOPE_SD, LEVEL_SD = 2.5, 10.0  # on the scale of a link: for each SD of the terms, and for the mean linear predictor


class Prior:
    """Linear equations have flat priors, and those under a link weak normal ones, so that separation does no harm.

    A residual variance has the prior of `prior_df`. That one has no finite integral near 0, where the likelihood of a
    factor's variance, of its outcomes' variances or of a dispersion does not vanish. So those have flat priors.
    """

    def __init__(self, equations: Equations, terms: Array, is_free: Array, prior_df: float) -> None:
        """`terms` (rows, terms) holds typical values of the terms, and `is_free` marks the free inputs."""
        # These stand in for the inputs, to learn where each is used. 0 is any cell that the model lacks.
        numbers, variables = np.arange(1.0, len(equations.cells) + 1), equations.variables
        ordinal = (variables[place] for place in equations.places("ordinal"))
        self._thresholds = [equations.thresholds(np, numbers, variable).astype(int) for variable in ordinal]
        self._precision = _precision(equations, numbers, terms, np.append(False, is_free))
        self._blocks: list[tuple[Array, float]] = []  # each covariance matrix, with the power of its determinant
        for block in {
            tuple(sorted(equations.linked[place])) for place, one in enumerate(variables) if one.has_variance
        }:
            involved = [*block, *(part for place in block for term in equations.sources[place] for part in term)]
            is_flat = any(variables[place].is_latent for place in involved) or variables[block[0]].family in RATIOS
            cells = equations.covariances(np, numbers, np.array(block)).astype(int)
            self._blocks.append((cells, 0.0 if is_flat else -(len(block) + 1 + prior_df) / 2))

    @property
    def uses_df(self) -> bool:
        return any(power for _, power in self._blocks)

    @np.errstate(all="ignore")
    def __call__(self, inputs: Array) -> tuple[Array, Array]:
        """The log density at each row of `inputs`, which is NaN where they are not possible, and its gradient."""
        inputs = np.pad(inputs, ((0, 0), (1, 0)))
        gradient = -inputs @ self._precision
        total = dot(inputs, gradient) / 2
        for cells, power in self._blocks:
            log_det, inverted = log_det_and_inverse(inputs[:, cells])
            total += power * log_det
            np.add.at(gradient.T, cells, power * inverted.transpose(1, 2, 0))
        for cells in self._thresholds:  # as if each middle category had one more row, since a group may have none
            gaps = np.diff(inputs[:, cells])
            total += np.log(gaps).sum(axis=1)
            gradient[:, cells] -= np.diff(1 / gaps, prepend=0, append=0)
        return total, gradient[:, 1:]


def _precision(equations: Equations, numbers: Array, terms: Array, is_free: Array) -> Array:
    """The normal priors' precision matrix. It is that of Zellner's g-prior, which no centring or scaling changes."""
    found, mean = np.zeros((len(is_free), len(is_free))), terms.mean(axis=0)
    cov = (terms - mean).T @ (terms - mean) / len(terms)
    for target, cells in zip(equations.targets, equations.slopes(np, numbers).astype(int), strict=True):
        if (variable := equations.variables[equations.owner[target]]).family not in RATIOS:
            continue
        free = np.flatnonzero(is_free[cells])
        found[np.ix_(cells[free], cells[free])] += cov[np.ix_(free, free)] / SLOPE_SD**2
        cuts = equations.thresholds(np, numbers, variable).astype(int) if variable.family == "ordinal" else [0]
        for cut in cuts:
            level = np.bincount(cells, mean, len(found)) - (np.arange(len(found)) == cut)
            found += np.outer(level, level) / LEVEL_SD**2
    return found
