"""Scales on which a Wald interval is formed, before its ends are carried back.

The cube root suits a variance whose standard error vanishes at 0, and Fisher's z a correlation whose standard
error vanishes at 1. That holds for observed variables, but not for a slope's variance or two factors'
correlation. So each scale is laid out from an *edge*: the value at which this estimand's standard error would vanish.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from fiml.numerics.arrays import Array

ROUNDING = 1e-6  # an edge this close to the natural one, relative to the estimate's distance from it, is that one
OnEdge = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Scale:
    forward: OnEdge
    slope: OnEdge
    back: OnEdge
    edge: Callable[[Array, Array], Array]  # from the estimate, and the complete-data standard error of one row
    natural_edge: float
    lowest: float = -np.inf
    highest: float = np.inf
    outside: str = ""  # what is said of an estimate that is not strictly between those two
    clipped: bool = False  # whether the limits of an estimate between them stay between them
    # The second derivative of `forward` over its first, for a scale that suits no one estimand in particular.
    bend: Callable[[Array], Array] | None = None


def variance_edge(variance: Array, row_se: Array) -> Array:
    """The value at which a variance's standard error would vanish, which is at most 0.

    An observed variable's variance v has the standard error v sqrt(2 / n), and a larger one moves the edge below 0.
    """
    edge = variance - row_se / np.sqrt(2)
    return np.where(edge > -ROUNDING * np.abs(variance), 0.0, edge)


def _coefficient_edge(coefficient: Array, row_se: Array) -> Array:
    """The bound B for which coefficient / B has the standard error of a correlation r, (1 - r^2) / sqrt(n)."""
    return (row_se + np.sqrt(row_se**2 + 4 * coefficient**2)) / 2


def _correlation_edge(correlation: Array, row_se: Array) -> Array:
    return np.maximum(_coefficient_edge(correlation, row_se), 1.0)


_VARIANCE = Scale(
    forward=lambda variance, edge: np.cbrt(variance - edge),
    slope=lambda variance, edge: 1 / (3 * np.cbrt(variance - edge) ** 2),
    back=lambda root, edge: root**3 + edge,
    edge=variance_edge,
    natural_edge=0.0,
    lowest=0.0,
    outside="variance is not positive",
)
_COEFFICIENT = Scale(
    forward=lambda coefficient, edge: np.arctanh(coefficient / edge),
    slope=lambda coefficient, edge: edge / (edge**2 - coefficient**2),
    back=lambda z, edge: edge * np.tanh(z),
    edge=_coefficient_edge,
    natural_edge=np.nan,
)
_CORRELATION = replace(
    _COEFFICIENT,
    edge=_correlation_edge,
    natural_edge=1.0,
    lowest=-1.0,
    highest=1.0,
    outside="correlation is beyond 1",
    clipped=True,
)
SCALES = {
    "plain": Scale(
        forward=lambda value, _: value,
        slope=lambda value, _: np.ones_like(value),
        back=lambda value, _: value,
        edge=lambda value, _: np.zeros_like(value),
        natural_edge=0.0,
        bend=np.zeros_like,
    ),
    "log": Scale(
        forward=lambda value, _: np.log(value),
        slope=lambda value, _: 1 / value,
        back=lambda log, _: np.exp(log),
        edge=lambda value, _: np.zeros_like(value),
        natural_edge=0.0,
        lowest=0.0,
        outside="the estimate is not positive, so the limits and the test are not on the log scale",
        bend=lambda value: np.where(value > 0, -1 / value, 0),
    ),
    "logit": Scale(
        forward=lambda share, _: special.logit(share),
        slope=lambda share, _: 1 / (share * (1 - share)),
        back=lambda logit, _: special.expit(logit),
        edge=lambda share, _: np.zeros_like(share),
        natural_edge=0.0,
        lowest=0.0,
        highest=1.0,
        outside="the estimate is outside (0, 1), so the limits and the test are not on the logit scale",
        bend=lambda share: np.where((share > 0) & (share < 1), 1 / (1 - share) - 1 / share, 0),
    ),
    "variance": _VARIANCE,
    "standardized variance": replace(_VARIANCE, highest=1.0, outside="variance is outside (0, 1)"),
    "standardized slope": replace(_COEFFICIENT, bend=np.zeros_like),
    "correlation": _CORRELATION,
    "reliability": replace(_CORRELATION, outside="reliability is beyond 1"),
    "share": Scale(
        forward=lambda share, _: np.arctanh(np.sqrt(share)),
        slope=lambda share, _: 1 / (2 * np.sqrt(share) * (1 - share)),
        back=lambda z, _: np.tanh(np.maximum(z, 0)) ** 2,
        edge=lambda share, _: np.ones_like(share),
        natural_edge=1.0,
        lowest=0.0,
        highest=1.0,
        outside="R-squared is outside (0, 1)",
    ),
}


@np.errstate(all="ignore")
def edges(scales: Array, estimate: Array, se_complete: Array, rows: Array) -> Array:
    """Each estimand's edge. `scales` names their scales, along the last axis."""
    found, row_se = np.zeros(estimate.shape), se_complete * np.sqrt(rows)
    for name in set(scales.tolist()) - {"plain"}:
        chosen = scales == name
        found[..., chosen] = SCALES[name].edge(estimate[..., chosen], row_se[..., chosen])
    return found
