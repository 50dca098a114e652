"""A scale for a factored model's parameters on which their posterior is nearer to normal."""

import numpy as np

from fiml.model.table import SLOPES, ParameterTable
from fiml.numerics.arrays import Array


class UnboundedScale:
    """Variances are on the log scale, and a slope on a factor that nothing predicts is that for one SD of the factor.

    Such slopes are flat a priori on this scale. Flat on their own, they would draw the factor's variance toward 0.
    """

    def __init__(self, table: ParameterTable, is_constrained: Array) -> None:
        """Parameters that are in a linear constraint keep their own scale, so that it stays linear."""
        self.is_logged = np.array([all(row.is_variance for row in rows) for rows in table.parameters]) & ~is_constrained
        self._powers = np.diag(1.0 * self.is_logged)  # the log of each parameter's multiplier is linear in the point
        factors = set(table.latent) - {row.target for row in table.rows if row.op in SLOPES}
        for place, (row, *_) in enumerate(table.parameters):
            if row.op in SLOPES and row.source in factors and not is_constrained[place]:
                variance = table.variances[row.source, row.group].free
                self._powers[place, variance] = -0.5 * (variance >= 0 and self.is_logged[variance])

    def of(self, theta: Array) -> Array:
        logs = np.log(np.where(self.is_logged, theta, 1))
        return np.where(self.is_logged, logs, theta / np.exp(logs @ self._powers.T))

    @np.errstate(all="ignore")
    def theta(self, points: Array) -> Array:
        return np.where(self.is_logged, 1, points) * np.exp(points @ self._powers.T)

    @np.errstate(all="ignore")
    def pulled(self, points: Array, gradient: Array) -> Array:
        """Carry gradients in the parameters over to this scale."""
        direct = np.where(self.is_logged, 0, np.exp(points @ self._powers.T))
        return gradient * direct + (gradient * self.theta(points)) @ self._powers
