"""Pooling estimates and variances that came from any program."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fiml.common.errors import FimlError
from fiml.estimands.wald_scales import variance_edge
from fiml.imputation.rules import Combined, check_wald, rubin, within_between
from fiml.intervals.from_standard_errors import as_vectors, rows_behind, table_from_figures
from fiml.intervals.records import Options
from fiml.numerics.arrays import Array, diagonal


@dataclass(frozen=True, repr=False)
class PooledFigures:
    """What `fiml.pool` returns for bare estimates and variances."""

    _combined: Combined
    _names: pd.Index | None
    _edge: Array  # the edge of each estimate's cube-root interval, used if it is a variance

    def table(self, interval: str = "t", *, level: float = 0.95, variance: Any = False) -> pd.DataFrame:
        """The pooled table, from the `estimate` column on. `variance` marks estimates with cube-root intervals."""
        check_wald(Options(interval, level))
        estimate, se, fmi, df = (figure[0] for figure in vars(self._combined).values())
        marked = as_vectors({"estimate": estimate, "variance": variance}, self._names)["variance"] > 0
        edge = np.where(marked, self._edge, np.nan)
        return table_from_figures(estimate, se, fmi, df + (np.inf if interval == "z" else 0), edge, level, self._names)

    def __repr__(self) -> str:
        return repr(self.table())


def _aligned(estimates: Any, variances: Any) -> tuple[Any, Any, pd.Index | None]:
    """Figures that carry pandas labels are matched by those, and not by position."""
    if isinstance(estimates, list | tuple) and all(isinstance(row, pd.Series) for row in estimates):
        estimates = pd.DataFrame(list(estimates))
    if not isinstance(estimates, pd.DataFrame):
        return estimates, variances, None
    names = estimates.columns

    def by_label(figures: Any) -> Any:
        if isinstance(figures, pd.Series) and set(figures.index) == set(names):
            return figures[names]
        return (
            figures.loc[names, names]
            if isinstance(figures, pd.DataFrame) and set(figures.index) == set(names)
            else figures
        )

    if isinstance(variances, pd.DataFrame):
        return estimates, variances[names] if set(variances.columns) == set(names) else variances, names
    return estimates, list(map(by_label, variances)), names


def pool_figures(method: str, floor: bool, estimates: Any, variances: Any, df_complete: Any = np.inf) -> PooledFigures:
    estimates, variances, names = _aligned(estimates, variances)
    try:
        values, spread = np.asarray(estimates, float), np.asarray(variances, float)
    except (TypeError, ValueError):
        raise FimlError("estimates and variances must be arrays of numbers.") from None
    if (
        values.ndim not in (1, 2)
        or len(values) < 2
        or spread.shape not in (values.shape, values.shape + values.shape[1:])
    ):
        raise FimlError(
            "estimates needs a row for each of two or more imputations, and variances the same shape or a matrix "
            f"for each row; but their shapes are {values.shape} and {spread.shape}."
        )
    values = values.reshape(len(values), -1)
    squared_se = diagonal(spread) if spread.ndim == 3 else spread.reshape(values.shape)
    df = as_vectors({"estimates": values[0], "df_complete": df_complete}, names)["df_complete"][None]
    if not (np.isfinite(values).all() and np.isfinite(spread).all() and (squared_se >= 0).all() and (df > 0).all()):
        raise FimlError("Estimates must be finite, variances finite and not negative, and df_complete positive.")
    edge = variance_edge(values, np.sqrt(squared_se * rows_behind(df))).mean(axis=0)
    if method == "posterior":
        return PooledFigures(rubin(values[None], squared_se[None], df, floor), names, edge)
    if spread.ndim == 3:
        together = within_between(values[None], np.eye(len(df[0]))[None], values[None], spread[None], df)
        return PooledFigures(together, names, edge)
    # Without covariances, each quantity is pooled as a model of its own.
    each: Array = values.T[..., None]
    alone = within_between(each, np.ones((len(each), 1, 1)), each, squared_se.T[..., None, None], df.T)
    return PooledFigures(Combined(*(part.T for part in vars(alone).values())), names, edge)
