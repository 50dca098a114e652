"""Scales on which a Wald interval is formed, before its ends are carried back."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fiml.arrays import Array


@dataclass(frozen=True)
class Scale:
    forward: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    back: Callable[[Array], Array]
    lowest: float = -np.inf
    highest: float = np.inf
    outside: str = ""  # what is said of an estimate that is not strictly between those two


def _root_fisher(share: Array) -> Array:
    return np.arctanh(np.sqrt(share))


_VARIANCE = Scale(
    np.cbrt, lambda v: 1 / (3 * np.cbrt(v) ** 2), lambda root: root**3, 0.0, np.inf, "variance is not positive"
)
SCALES = {
    "plain": Scale(np.positive, np.ones_like, np.positive),
    "variance": _VARIANCE,
    "standardized variance": replace(_VARIANCE, highest=1.0, outside="variance is outside (0, 1)"),
    "correlation": Scale(np.arctanh, lambda r: 1 / (1 - r**2), np.tanh, -1.0, 1.0, "correlation is beyond 1"),
    "share": Scale(
        _root_fisher,
        lambda share: 1 / (2 * np.sqrt(share) * (1 - share)),
        lambda z: np.tanh(np.maximum(z, 0)) ** 2,
        0.0,
        1.0,
        "R-squared is outside (0, 1)",
    ),
}
