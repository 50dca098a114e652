"""The two sets of pooling rules. Arrays lead with a batch, and then the imputations."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from fiml.common.errors import FimlError
from fiml.information.missing_information import MIN_DF, observed_df
from fiml.intervals.records import Options
from fiml.numerics.arrays import Array, diagonal, outer, quadratic, transpose


@dataclass(frozen=True)
class Combined:
    estimate: Array
    se: Array
    fmi: Array
    df: Array


def _with_observed_term(df: Array, fmi: Array, df_complete: Array) -> Array:
    return 1 / (1 / df + np.where(np.isinf(df_complete), 0, 1 / observed_df(fmi, df_complete)))


@np.errstate(all="ignore")
def rubin(estimates: Array, variances: Array, df_complete: Array, floor: bool = True) -> Combined:
    """Pool posterior draws by Rubin's rules, with Barnard and Rubin's df (von Hippel 2016, eq. 22 to 27)."""
    count = estimates.shape[1]
    added = (1 + 1 / count) * estimates.var(axis=1, ddof=1)
    total = variances.mean(axis=1) + added
    fmi = np.where(added < 1e-10 * total, 0.0, added / total)
    df = _with_observed_term((count - 1) / fmi**2, fmi, df_complete)
    return Combined(estimates.mean(axis=1), np.sqrt(total), fmi, np.maximum(df, MIN_DF) if floor else df)


@np.errstate(all="ignore")
def shrunken_fraction(ratio: Array, df: int) -> Array:
    """h(g, v): a ratio of between to within variance, brought inside [0, 1)."""
    shape, x = df / 2, df * np.maximum(ratio, 0) / 2
    tail = special.gammaincc(shape, x)
    return np.where(tail > 1e-250, x / (shape - 1) * special.gammaincc(shape - 1, x) / tail, 1 - 1 / (x - shape + 3))


def check_enough_for_ml(count: int, parameters: int) -> None:
    if count <= max(parameters, 3):
        raise FimlError(
            f"Pooling ML imputations needs more imputations than parameters ({parameters}), and at least 4, but "
            f"there are {count}. Make m={5 * max(parameters, 4)} or so, or impute with method='posterior'."
        )


@np.errstate(all="ignore")
def within_between(estimates: Array, gradients: Array, points: Array, covs: Array, df_complete: Array) -> Combined:
    """Pool ML imputations (von Hippel and Bartlett 2021), with W and B as matrices over all the parameters.

    `points` and `covs` are the parameters' estimates and covariances; `gradients` (batch, estimands, parameters)
    carry the result over to the estimands.
    """
    count, within = estimates.shape[1], np.nan_to_num(covs.mean(axis=1))
    root, fractions, rank = _observed_root(points, within)
    observed = ((gradients @ root) ** 2).sum(axis=2)
    added = estimates.var(axis=1, ddof=1) / count
    total, mean_fraction = observed + added, (fractions.sum(axis=1) / rank)[:, None]
    fmi = np.maximum(1 - quadratic(gradients, within) / observed, 0).round(12)
    first = (count - 1) * ((1 - mean_fraction) / mean_fraction) ** 2 - 4
    df = _with_observed_term(total**2 / (observed**2 / first + added**2 / (count - 1)), fmi, df_complete)
    return Combined(estimates.mean(axis=1), np.sqrt(total), fmi, np.where(first > 0, np.maximum(df, MIN_DF), MIN_DF))


def _observed_root(points: Array, within: Array) -> tuple[Array, Array, Array]:
    """A root of U = W (I - G)^-1, the eigenvalues of G, and the rank of W."""
    count, scale = points.shape[1], np.sqrt(np.where(diagonal(within) > 0, diagonal(within), 1))
    values, vectors = np.linalg.eigh(within / outer(scale, scale))
    free = values > 1e-13  # constraints leave W singular
    check_enough_for_ml(count, int(free.sum(axis=1).max()))
    root = np.sqrt(np.where(free, values, 0))[:, None]
    whitened = np.nan_to_num(points - points.mean(axis=1, keepdims=True)) / scale[:, None] @ vectors
    whitened = np.where(free[:, None], whitened / root, 0)
    ratios, axes = np.linalg.eigh(transpose(whitened) @ whitened / (count - 1))
    fractions = shrunken_fraction(ratios, count - 1)
    return scale[..., None] * (vectors * root) @ axes / np.sqrt(1 - fractions[:, None]), fractions, free.sum(axis=1)


@np.errstate(all="ignore")
def total_cov(method: str, points: Array, covs: Array) -> Array:
    """The pooled covariance matrix of the parameters, by either set of rules."""
    count, within = points.shape[1], np.nan_to_num(covs.mean(axis=1))
    deviations = points - points.mean(axis=1, keepdims=True)
    between = transpose(deviations) @ deviations / (count - 1)
    if method == "posterior":
        return within + (1 + 1 / count) * between
    root = _observed_root(points, within)[0]
    return root @ transpose(root) + between / count


def check_wald(options: Options) -> None:
    if options.interval not in ("t", "z", "auto") or options.df_rule != "general":
        raise FimlError(
            "Pooled analyses have t and z intervals only, with their rules' own df: they have no single likelihood "
            "to profile or to refit. For the other methods, use fiml.fit on the incomplete data."
        )
