"""The independent terms that a population's variables are made of, and the shapes of their distributions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fiml.common.errors import FimlError
from fiml.common.words import listing, suggestion
from fiml.model.table import ParameterTable
from fiml.numerics.arrays import Array, unit_diagonal
from fiml.numerics.batches import Streams

SHAPES = ("normal", "skewed", "heavy")
HEAVY_DF = 5
ROUNDING = 1e-9


@dataclass(frozen=True)
class Terms:
    """Each variable's own term: its residual, or all of it if nothing predicts it."""

    names: list[str]
    weights: Array  # (groups, observed, terms) of the terms, each with variance 1, in the observed variables

    @classmethod
    def of(cls, table: ParameterTable, values: Array) -> "Terms | None":
        """The terms of a path model, or None if its residual covariance matrix is not positive semidefinite."""
        # Auxiliary variables covary with every residual, and so must not lend those their shape.
        names = sorted(table.variables, key=lambda name: name in table.auxiliary)
        order, weights = np.array([table.position[name] for name in names]), []
        for group in range(len(table.blocks)):
            paths, covariances = table.matrices(values, group)
            root = _triangular_root(covariances[np.ix_(order, order)])
            if root is None:
                return None
            reach = np.linalg.inv(np.eye(len(paths)) - paths)
            weights.append(reach[1 : len(table.observed) + 1, order] @ root)
        return cls(names, np.array(weights))


def _triangular_root(cov: Array) -> Array | None:
    """Cholesky's factor, of a matrix in which a variance may be 0 or a correlation 1."""
    scaled, root = unit_diagonal(cov), np.zeros(cov.shape)
    for j in range(len(cov)):
        column = scaled[j:, j] - root[j:, :j] @ root[j, :j]
        if column[0] > ROUNDING:
            root[j:, j] = column / np.sqrt(column[0])
    proper = np.allclose(root @ root.T, scaled, atol=np.sqrt(ROUNDING))
    return root * np.sqrt(np.abs(np.diag(cov)))[:, None] if proper else None


def shapes_of(disturbances: Any, terms: Terms | None) -> list[Any]:
    """Each term's distribution, given either one shape for all or a mapping from variables to shapes."""
    if terms is None:
        raise FimlError(
            "disturbances= needs a path model whose residual variances and covariances could be real: not a "
            "MomentModel, a negative variance or a correlation beyond 1. skew= works with those."
        )
    given = disturbances if isinstance(disturbances, Mapping) else dict.fromkeys(terms.names, disturbances)
    for name, shape in given.items():
        if name not in terms.names:
            raise FimlError(f"{name!r} in disturbances= is not in the population. {suggestion(name, terms.names)}")
        if not (shape in SHAPES if isinstance(shape, str) else _has_variance(shape)):
            raise FimlError(
                f"The shape of a disturbance is one of {listing(SHAPES)}, or a distribution of scipy.stats that has "
                f"a variance, such as lognorm(0.5); not {shape!r}."
            )
    return [given.get(name, "normal") for name in terms.names]


def _has_variance(distribution: Any) -> bool:
    try:
        return bool(hasattr(distribution, "rvs") and 0 < distribution.std() < np.inf)
    except (TypeError, AttributeError):  # one whose parameters were not given
        return False


def draw_terms(shapes: Sequence[Any], streams: Streams, n: int) -> Array:
    """Draw the terms, as (batch, n, terms), each with mean 0 and variance 1."""
    return np.stack([_draw(shape, streams, n) for shape in shapes], axis=2)


def _draw(shape: Any, streams: Streams, n: int) -> Array:
    if not isinstance(shape, str):
        draws = np.stack([shape.rvs(size=n, random_state=rng) for rng in streams.generators])
        return (draws - shape.mean()) / shape.std()
    if shape == "skewed":
        return np.stack([rng.standard_exponential(n) for rng in streams.generators]) - 1
    if shape == "heavy":
        return np.stack([rng.standard_t(HEAVY_DF, n) for rng in streams.generators]) * np.sqrt(1 - 2 / HEAVY_DF)
    return streams.normal(n)
