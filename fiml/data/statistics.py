"""Means, covariances and a sample size in place of rows."""

from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from fiml.common.errors import FimlError, as_names, check_count
from fiml.data.request import Request
from fiml.data.sample import Sample
from fiml.data.source import FrameSource
from fiml.data.summary import PatternSummary
from fiml.numerics.arrays import augment, diagonal, lower_triangle, positive_definite, unit_diagonal


class SummaryStatistics:
    """The means, covariances and size of a complete sample, which `fit` takes in place of its rows.

    For several groups, give `fit` a dict from the groups' names to their statistics.

    Args:
        cov: The covariance matrix, as a DataFrame, a square array, or the rows of its lower triangle.
        n: The number of rows in the sample.
        means: The means. Without them they are taken as 0, and intercepts are left out of tables.
        names: The names of the variables. They are needed unless `cov` is a DataFrame.
        sds: The standard deviations, if `cov` holds correlations.
        unbiased: Whether the covariances were divided by n - 1, as is usual, rather than by n.

    Examples:
        >>> import fiml
        >>> statistics = fiml.SummaryStatistics([[1.0], [0.4, 1.0]], n=100, names=["x", "y"], sds=[2, 3])
        >>> round(float(fiml.fit("y ~ x", statistics).params["y~x"]), 2)
        0.6
    """

    def __init__(
        self,
        cov: Any,
        n: int,
        means: Any = None,
        *,
        names: Sequence[str] | None = None,
        sds: Any = None,
        unbiased: bool = True,
    ) -> None:
        check_count("n", n, least=2)
        self.n = int(n)
        self.names = as_names(names if names is not None else getattr(cov, "columns", None))
        if not self.names:
            raise FimlError("Name the variables with names=[...], or give cov as a DataFrame.")
        self.cov = self._square(cov)
        if sds is not None:
            if not np.allclose(diagonal(self.cov), 1):
                raise FimlError("With sds, cov must hold correlations, with ones on its diagonal.")
            if ((scales := self._vector("sds", sds)) < 0).any():
                raise FimlError("sds must not be negative. Check that they were not swapped with the means.")
            self.cov = self.cov * np.outer(scales, scales)
        self.cov = self.cov * ((n - 1) / n if unbiased else 1)
        self.means = None if means is None else self._vector("means", means)

    def _square(self, cov: Any) -> np.ndarray:
        size = len(self.names)
        if isinstance(cov, pd.DataFrame) and set(cov.index) == set(cov.columns):
            cov = cov.loc[cov.columns]
        try:
            entries = np.concatenate([np.ravel(row) for row in getattr(cov, "values", cov)]).astype(float)
        except (TypeError, ValueError):
            raise FimlError("cov must hold numbers only.") from None
        if len(entries) == size**2:
            matrix = entries.reshape(size, size)
        elif len(entries) == size * (size + 1) // 2:
            matrix = np.full((size, size), np.nan)
            matrix[lower_triangle(size)] = entries
        else:
            raise FimlError(f"cov has {len(entries)} entries: neither a square nor a triangle for {size} variables.")
        matrix = np.where(np.isnan(matrix), matrix.T, matrix)
        if not np.isfinite(matrix).all() or not np.allclose(unit_diagonal(matrix), unit_diagonal(matrix.T)):
            raise FimlError("cov must be symmetric, with every entry given.")
        return (matrix + matrix.T) / 2

    def _vector(self, what: str, given: Any) -> np.ndarray:
        if isinstance(given, Mapping | pd.Series):
            given = [given.get(name, np.nan) for name in self.names]
        vector = np.asarray(given, float)
        if vector.shape != (len(self.names),) or not np.isfinite(vector).all():
            raise FimlError(f"{what} must hold one number for each of the {len(self.names)} variables.")
        return vector


def as_statistics(data: Any) -> dict[str, SummaryStatistics] | None:
    """The statistics by group, if that is what the data are."""
    if isinstance(data, SummaryStatistics):
        return {"": data}
    if isinstance(data, Mapping) and data and all(isinstance(value, SummaryStatistics) for value in data.values()):
        return {str(group): statistics for group, statistics in data.items()}
    return None


def statistics_sample(groups: Mapping[str, SummaryStatistics], request: Request) -> Sample:
    if request.weights:
        raise FimlError("weights= needs the data's rows, and summary statistics have none.")
    if request.group or request.cluster:
        raise FimlError("Summary statistics have no group or cluster column. For groups, pass a dict of them.")
    summaries = []
    for statistics in groups.values():
        places = places_of(request.variables, statistics)
        cov = statistics.cov[np.ix_(places, places)]
        if not positive_definite(unit_diagonal(cov)[None], 1e-12)[0]:
            raise FimlError("The covariance matrix is not positive definite. Check it for a mistyped entry.")
        center = np.zeros(len(places)) if statistics.means is None else statistics.means[places]
        cross = statistics.n * augment(np.zeros(len(places)), cov)
        summaries.append(PatternSummary(center, np.ones((1, len(places)), bool), cross[None]))
    return Sample(list(request.variables), list(groups), summaries, _no_rows)


def places_of(variables: Sequence[str], statistics: SummaryStatistics) -> list[int]:
    source = FrameSource(pd.DataFrame(columns=statistics.names))
    return [source.find(name) for name in variables]


def _no_rows() -> NoReturn:
    raise FimlError("This needs the data's rows, but the model was fitted to summary statistics.")
