"""Checks that the data support the levels at which the model places its variables."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from fiml.common.errors import FimlError
from fiml.common.words import listing
from fiml.data.missing_at_random import LEVEL
from fiml.data.sample import Sample
from fiml.data.stacks import SAME
from fiml.kinds.two_level.cluster_data import ClusterSplit
from fiml.kinds.two_level.cluster_layout import ClusterVariables
from fiml.model.blocks import Block
from fiml.numerics.arrays import Array

PLAINLY = 0.001  # the level of the test behind a note
NOTABLE_SHARE = 0.05
NOTABLY_MISSING = 0.02
TOO_FAR = 1e5  # in SDs; the variance of the intercepts at 0 then has too few digits left for that at the mean


def check_levels(split: ClusterSplit, variables: ClusterVariables, sample: Sample) -> None:
    """Refuse a variable at a level where it does not vary."""
    table, in_group = variables.table, Block(sample.groups[variables.group]).where
    if len(split.counts) < 2:
        raise FimlError(f"All rows{in_group} are in one cluster, and a two-level model needs several.")
    if len(split.counts) == len(split.values):
        raise FimlError(f"Every cluster{in_group} has one row, so the levels cannot be told apart. Check cluster=.")
    for name, place in zip(variables.of_rows, variables.places(variables.of_rows), strict=True):
        sd = sample.summaries[variables.group].sd[place]
        if sd and not split.within_df[place] and variables.is_split(name):
            raise FimlError(
                f"No cluster{in_group} has two values of {name!r}, so its variance cannot be split between the levels. "
                "If it is a cluster's own value, name it at level 2 only."
            )
        if sd and split.within_df[place] and split.within_sd[place] <= SAME * sd:
            raise FimlError(f"{name!r} has no variance within clusters{in_group}, so it belongs at level 2 only.")
        # A part that the model fixes at no variance, as a growth model's time may have, does no harm.
        estimated = variables.is_split(name) and table.variances[name, variables.between].free >= 0
        if sd and estimated and split.sd_of_means[place] <= SAME * sd:
            raise FimlError(
                f"{name!r} has no variance between clusters{in_group}: each has the same mean. It belongs at level 1 "
                "only."
            )


def level_caveats(split: ClusterSplit, variables: ClusterVariables, sample: Sample) -> Iterator[str]:
    """Yield warnings about data that would make a two-level fit's estimates wrong without stopping it."""
    table, summary = variables.table, sample.summaries[variables.group]
    for name, place in zip(variables.predictors, variables.places(variables.predictors), strict=True):
        if abs(summary.mean[place]) > TOO_FAR * summary.sd[place]:
            yield (
                f"{name!r} has a random slope, and lies so far from 0 that rounding can spoil the variances at level "
                f"2. Subtract {summary.mean[place]:.8g} from it, and fit the model again."
            )
    sources = {row.rhs for row in table.rows if row.op == "~" and row.group == variables.within and row.fixed != 0}
    for name, place in zip(variables.of_rows, variables.places(variables.of_rows), strict=True):
        is_incomplete = np.isnan(split.values[:, place]).mean() > NOTABLY_MISSING
        if (
            name in sources
            and is_incomplete
            and not variables.is_split(name)
            and (how := _differs(split, variables, place))
        ):
            yield (
                f"The predictor {name!r} has missing values, and {how}. But only level 1 names it, so they are filled "
                "in as if all clusters were alike, which biases the effects at level 2. Name it at level 2 too, as a "
                "predictor of the outcome and with its own relations there."
            )


def _differs(split: ClusterSplit, variables: ClusterVariables, place: int) -> str:
    """A phrase for how a level-1 variable clearly differs between clusters, or "" if it does not."""
    for name in variables.of_clusters:
        pair = split.means[:, [place, *variables.places([name])]]
        pair = pair[~np.isnan(pair).any(axis=1)]
        if len(pair) > 3 and pair.std(axis=0).all():
            fisher = np.arctanh(min(abs(np.corrcoef(pair.T)[0, 1]), 0.999)) * (len(pair) - 3) ** 0.5
            if 2 * special.ndtr(-fisher) < LEVEL / len(variables.of_clusters):
                return f"its cluster means go with {name!r}"
    return "its cluster means differ" if _one_way(split)[0][place] < PLAINLY else ""


@np.errstate(all="ignore")
def _one_way(split: ClusterSplit) -> tuple[Array, Array]:
    """For each variable, the p-value of equal cluster means, and the share of its variance between clusters."""
    clusters, rows = (split.counts > 0).sum(axis=0), split.counts.sum(axis=0)
    ratio = np.nansum(split.counts * split.means**2, axis=0) / (clusters - 1) / split.within_sd**2
    return special.fdtrc(clusters - 1, split.within_df, ratio), (ratio - 1) / (ratio - 1 + rows / clusters)


def unsplit_notes(split: ClusterSplit, variables: ClusterVariables) -> Iterator[str]:
    """Yield notes on variables of level 1 alone whose cluster means clearly differ, by a one-way ANOVA."""
    table, (p_values, shares) = variables.table, _one_way(split)
    plain = (p_values < PLAINLY) & (shares > NOTABLE_SHARE)
    names = [
        name for name, place in zip(variables.of_rows, variables.places(variables.of_rows), strict=True) if plain[place]
    ]
    names = [name for name in names if not variables.is_split(name)]
    if predictors := [name for name in names if (name, variables.within) in table.exogenous]:
        yield (
            f"Clusters differ in {listing(predictors)}, which only level 1 names. Such a predictor's slopes blend the "
            "effects within and between clusters, and the errors of its own mean and variance are too small. To part "
            "the effects, name it at level 2 too; or, beside a random slope, add its cluster means there."
        )
    if others := [name for name in names if name not in predictors and not table.random_paths]:
        yield (
            f"Clusters differ in {listing(others)}, which only level 1 names, so some errors may be too small. Add a "
            f"variance at level 2, as in '{others[0]} ~~ {others[0]}'."
        )
