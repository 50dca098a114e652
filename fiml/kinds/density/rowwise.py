"""Each row's missing and latent values under a fitted density."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fiml.assessment.rowwise import Rowwise
from fiml.common.errors import FimlError
from fiml.data.cells import as_text
from fiml.kinds.density.integral.likelihood import integrated
from fiml.numerics.arrays import Array


class DensityRowwise(Rowwise):
    def factor_scores(self) -> pd.DataFrame:
        integrand = integrated(self.solution.likelihood).integrand
        if not integrand.has_latent:
            raise FimlError("The model has no latent variables, and so no factor scores.")
        return self.predictions(integrand.names[integrand.columns :])

    def predictions(self, names: Sequence[str]) -> pd.DataFrame:
        """Posterior means and SDs; for a latent class, or a variable of text, each value's probability instead."""
        self.solution.check_predictable()
        integrand, means, sds = integrated(self.solution.likelihood).integrand, {}, {}
        for name in names:
            kind = integrand.ranges[place := integrand.names.index(name)]
            if kind and kind.values and (kind.words or place >= integrand.columns):
                for word, value in zip(kind.words or map(as_text, kind.values), kind.values, strict=True):
                    means[f"{name}[{word}]"] = self._moments(place, value)[0]
            else:
                means[name], sds[f"{name}_se"] = self._moments(place)
        return pd.DataFrame(means | sds, self.sample.rows.index)

    def _moments(self, place: int, value: float | None = None) -> Array:
        """Each row's posterior mean and SD of a variable, or of the indicator that it has this value."""
        likelihood, rows = integrated(self.solution.likelihood), self.sample.rows
        here, found = likelihood.integrals_at(self.solution.point), np.full((2, len(rows.values)), np.nan)
        for number, (group, integrals) in enumerate(zip(likelihood.groups, here, strict=True)):
            of_units = np.zeros((2, len(group.units)))
            for part in integrals.posteriors:
                values = part.points[place] if value is None else 1.0 * (part.points[place] == value)
                # About the first point, so that an observed value comes back exactly.
                gaps = values - values[part.firsts][part.integral]
                mean, square = (np.bincount(part.integral, gaps**power * part.share) for power in (1, 2))
                of_units[:, part.unit] = values[part.firsts] + mean, np.sqrt(np.maximum(square - mean**2, 0))
            found[:, rows.used & (rows.group == number)] = of_units[:, group.unit_of_row[0]]
        return found
