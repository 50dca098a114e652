"""Departures from missing at random: shifts, and imputation by a reference arm (Carpenter, Roger and Kenward 2013)."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fiml.common.errors import FimlError, as_names, check_choice
from fiml.common.words import listing
from fiml.data.cells import as_text
from fiml.data.selection import Where, as_shifts, as_where, where_phrase
from fiml.imputation.conditionals import Linear
from fiml.imputation.equations import DUMMY, LINEAR_PRIOR, SCALED
from fiml.numerics.arrays import Array, times

STRATEGIES = {"jump": "jump to reference", "copy": "copy reference", "increments": "copy increments in reference"}


@dataclass(frozen=True)
class Departure:
    shift: Mapping[str, float] = field(default_factory=dict)
    where: Where = field(default_factory=dict)
    reference: str | None = None
    strategy: str | None = None
    waves: Sequence[str] = ()

    @classmethod
    def of(
        cls, shift: Any, where: Any, reference: Any, strategy: str | None, waves: Any, group: str | None
    ) -> Departure:
        if where is not None and shift is None:
            raise FimlError("where= picks the rows for shift=, and there is none.")
        if isinstance(waves, Set):
            raise FimlError("waves= must be in time order, which a set does not keep. Give a list.")
        shifts, waves = {} if shift is None else as_shifts("shift", shift), as_names(waves)
        if reference is None:
            if strategy is not None or waves:
                raise FimlError("strategy= and waves= need reference=, the arm whose course the dropouts follow.")
            return cls(shifts, as_where(where))
        check_choice("strategy", strategy := strategy or "jump", list(STRATEGIES))
        if group is None or not waves:
            raise FimlError(
                "reference= needs group=, the column of arms, and waves=, the outcome's columns in time order."
            )
        if len(set(waves)) < len(waves):
            raise FimlError(f"waves= must name each column once, but has {listing(waves, 30)}.")
        return cls(shifts, as_where(where), as_text(reference), strategy, waves)

    def record(self) -> dict[str, Any]:
        """The options that were given, as a plain dict."""
        return {
            name: value for name, value in vars(self).items() if value or (name == "reference" and value is not None)
        }


def assumption(record: Mapping[str, Any]) -> str:
    """Describe a departure's missing-data assumption in words, for a note."""
    text = "Values were taken as missing at random"
    if "reference" in record:
        text += (
            f", but after dropout {listing(record['waves'], 30)} followed the arm {record['reference']!r}, by "
            f"{STRATEGIES[record['strategy']]}. Rubin's rules are conservative for that"
        )
    if shifts := [f"{name!r} by {value:g}" for name, value in record.get("shift", {}).items()]:
        text += f". Imputed values were then shifted{where_phrase(record.get('where', {}))}: {', '.join(shifts)}"
    return f"{text}."


def course_caveats(waves: Sequence[str], seen: Array, in_other_arm: Array) -> Iterator[str]:
    """Yield a warning if the waves seem out of time order, or if no row follows the reference arm.

    `seen` is (rows, waves).
    """

    def gaps(order: Array) -> int:
        return int((~seen[:, order] & np.logical_or.accumulate(seen[:, order[::-1]], axis=1)[:, ::-1]).sum())

    best = np.argsort(-seen.sum(axis=0), kind="stable")
    is_unordered = gaps(np.arange(len(waves))) > 3 * gaps(best) + 5
    hint = f"The missing values look like dropout in the order {listing((waves[place] for place in best), 30)}. "
    if not (in_other_arm & ~seen[:, -1]).any():
        yield (
            f"reference= changed nothing: no row of another arm lacks the last wave, {waves[-1]!r}, so all values were "
            f"imputed as missing at random. {hint * is_unordered}Check that waves= is in time order."
        )
    elif is_unordered:
        yield f"{hint}Check that waves= is in time order: gaps before a row's last wave are taken as missing at random."


@dataclass(frozen=True)
class _Course:
    """One arm's regressions of each wave on the covariates and the earlier waves, drawn once for each imputation."""

    waves: list[Linear]

    @classmethod
    def of(
        cls, covariates: Array, waves: Array, precision: Array, prior_df: float, rng: np.random.Generator
    ) -> _Course:
        """Draw the regressions from data completed as missing at random, and so from the observed-data posterior."""
        found = []
        for wave in range(waves.shape[2]):
            model = Linear(
                np.zeros(waves.shape[1]), np.append(precision, [LINEAR_PRIOR[SCALED] ** -2] * wave), prior_df
            )
            model.draw(np.concatenate([covariates, waves[..., :wave]], axis=2), -waves[..., wave], rng)
            found.append(model)
        return cls(found)

    def means(self, covariates: Array) -> Array:
        known = covariates
        for model in self.waves:
            known = np.dstack([known, model.values(times(known, model.slopes), np.array(0.5))])
        return known[..., covariates.shape[2] :]

    def continued(self, waves: Array, means: Array, after: Array, rng: np.random.Generator) -> Array:
        """Return the waves, with those that `after` marks redrawn in time order around these means."""
        gaps = waves - means
        for wave, model in enumerate(self.waves):
            on_earlier = times(gaps[..., :wave], model.slopes[:, model.slopes.shape[1] - wave :])
            drawn = on_earlier + model.scale * rng.standard_normal(on_earlier.shape)
            gaps[:, after[:, wave], wave] = drawn[:, after[:, wave]]
        return means + gaps


def by_reference(
    waves: Array,
    seen: Array,
    covariates: Array,
    arm: Array,
    reference: int,
    strategy: str,
    prior_df: float,
    rng: np.random.Generator,
) -> Array:
    """Return the waves (m, rows, waves), redrawn from the reference arm after each dropout's last wave `seen`.

    The means are conditional on the row's covariates.
    """
    center, scale = np.nanmean(waves, axis=(0, 1)), np.nanstd(waves, axis=(0, 1))
    standard, found = (waves - center) / scale, waves.copy()
    is_dummy = np.isin(covariates[:, arm >= 0], (0, 1)).all(axis=(0, 1))
    spread = np.where(is_dummy, 1, np.nanstd(covariates, axis=(0, 1)))
    covariates = (covariates - np.nanmean(covariates, axis=(0, 1))) / np.where(spread > 0, spread, 1)
    precision = LINEAR_PRIOR[np.where(is_dummy, DUMMY, SCALED)] ** -2
    courses = [
        _Course.of(covariates[:, arm == one], standard[:, arm == one], precision, prior_df, rng)
        for one in range(arm.max() + 1)
    ]
    after = ~np.logical_or.accumulate(seen[:, ::-1], axis=1)[:, ::-1]
    for one, course in enumerate(courses):
        rows = np.flatnonzero((arm == one) & after[:, -1])
        if one == reference or not len(rows):
            continue
        in_arm, theirs = course.means(covariates[:, rows]), courses[reference].means(covariates[:, rows])
        last = (~after[rows]).sum(axis=1) - 1
        lead = np.take_along_axis((in_arm - theirs) * scale, last[None, :, None], axis=2) * (last >= 0)[:, None] / scale
        means = (
            theirs if strategy == "copy" else np.where(after[rows], theirs + lead * (strategy == "increments"), in_arm)
        )
        drawn = center + scale * courses[reference].continued(standard[:, rows], means, after[rows], rng)
        found[:, rows] = np.where(after[rows], drawn, waves[:, rows])
    return found
