"""The categories that ordinal variables have in each group."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fiml.common import limits
from fiml.common.errors import FimlError
from fiml.common.words import listing
from fiml.data.sample import Sample
from fiml.model.blocks import Block
from fiml.numerics.arrays import Array


def with_categories(sample: Sample, ordered: Sequence[str]) -> Sample:
    """The sample with each ordinal variable's categories in each group: those that occur in the rows used."""
    rows, found, notes = sample.rows, {}, list(sample.notes)
    for name in ordered:
        column = rows.values[:, sample.variables.index(name)]
        seen = rows.used & ~np.isnan(column)
        codes = np.unique(column[seen])
        if len(codes) > limits.CATEGORIES:
            raise FimlError(
                f"The ordinal variable {name!r} has {len(codes):,} categories, and the limit is {limits.CATEGORIES}. "
                "Leave it out of ordered=, or merge categories."
            )
        for group in range(len(sample.groups)):
            if (name, group) not in sample.absent:
                # A group that was never given the item has the others' categories. Ties must then identify it.
                chosen = np.unique(column[seen & (rows.group == group)])
                found[name, group] = chosen if len(chosen) else codes
                _check_varies(sample, name, group, found[name, group])
        notes += _unchosen(sample, name, codes, {group: some for (item, group), some in found.items() if item == name})
    return replace(sample, categories=found, notes=notes)


def _check_varies(sample: Sample, name: str, group: int, codes: Array) -> None:
    if len(codes) < 2:
        has = f"one category ({sample.category_names(name, codes)[0]!r})" if len(codes) else "no values"
        raise FimlError(
            f"The ordinal variable {name!r} has {has}{Block(sample.groups[group]).where}, and needs two "
            "categories or more. "
            "Remove it from the model."
        )


def _unchosen(sample: Sample, name: str, codes: Array, by_group: dict[int, Array]) -> Iterator[str]:
    offered = np.array(sorted(sample.level_names.get(name, {})))
    if not len(offered) and (codes == codes.round()).all():
        # Whole numbers with a gap, such as 1, 2, 4 and 5; but 0, 10 and 20 have none.
        step = np.gcd.reduce(np.diff(codes).astype(int))
        offered = np.arange(codes[0], codes[-1], step) if np.ptp(codes) <= step * limits.CATEGORIES else codes
    gaps = [("", np.setdiff1d(offered, codes), codes)]
    gaps += [(Block(sample.groups[group]).where, np.setdiff1d(codes, some), some) for group, some in by_group.items()]
    for where, unchosen, chosen in gaps:
        if len(unchosen):
            yield (
                f"No row{where} has {name!r} in category {listing(sample.category_names(name, unchosen))}, so its "
                f"thresholds{' there' if where else ''} lie between {listing(sample.category_names(name, chosen), 20)}."
            )
