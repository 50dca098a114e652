"""Each row's factor scores under a factored model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fiml.assessment.rowwise import Rowwise
from fiml.kinds.factored.draws import closed_form_posterior
from fiml.kinds.factored.integrand import FactoredIntegrand
from fiml.kinds.factored.uncertainty import integrand_of
from fiml.numerics.arrays import Array, diagonal


class FactoredRowwise(Rowwise):
    def predictions(self, names: Sequence[str]) -> pd.DataFrame:
        solution, rows = self.solution, self.sample.rows
        solution.check_predictable()
        integrand = integrand_of(solution)
        places = [integrand.equations.owner[name] for name in names]
        integrand = replace(integrand, kept=places).suiting(solution.rows)
        found = np.full((len(rows.values), 2 * len(names)), np.nan)
        for group, (inputs, stack) in enumerate(
            zip(solution.coordinates.inputs(solution.point), solution.rows, strict=True)
        ):
            units, (unit_of_row,) = integrand.units(stack)
            of_units = np.empty((len(units), 2 * len(names)))
            for part in integrand.posteriors(units, inputs.array, np.ones((1, len(units)), bool)):
                means, variances = _at_points(integrand, inputs.array[0], part.points)
                mean = np.add.reduceat(means[:, places] * part.share[:, None], part.firsts)
                squares = (means[:, places] - mean[part.integral]) ** 2 + variances[:, places]
                of_units[part.unit] = np.hstack(
                    [mean, np.sqrt(np.add.reduceat(squares * part.share[:, None], part.firsts))]
                )
            found[rows.used & (rows.group == group)] = of_units[unit_of_row]
        return pd.DataFrame(found, rows.index, [*names, *(f"{name}_se" for name in names)])


def _at_points(integrand: FactoredIntegrand, inputs: Array, points: Array) -> tuple[Array, Array]:
    """Each variable's mean and variance at each point, which are 0 unless it is integrated in closed form."""
    point = integrand.density.split(points.T)
    means, variances, used = point.values.copy(), np.zeros(point.values.shape), point.closed >= 0
    if used.any():
        (mean, cov), where = (
            closed_form_posterior(integrand.equations, inputs, point),
            (np.nonzero(used)[0], point.closed[used].astype(int)),
        )
        means[where] += mean[used]
        variances[where] = np.maximum(diagonal(cov)[used], 0)
    return means, variances
