"""Summing and integrating a density over what each unit lacks."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from fiml.data.stacks import RowStack
from fiml.kinds.density.integral import rules
from fiml.kinds.density.integral.kernels import Kernels, LogDensity, kernels_of
from fiml.kinds.density.integral.peaks import find_peaks
from fiml.kinds.density.integral.units import Piece, Shape, Units
from fiml.kinds.density.ranges import Range
from fiml.numerics.arrays import Array, diagonal, distinct_rows, transpose

CHUNK_CELLS = 1_000_000  # points times the numbers that each holds
NEGLIGIBLE = 1e-13  # a point's share of its integral, below which no derivative is taken there
NEGLIGIBLE_BRANCH = 27.0  # in the log, by Laplace's approximation
UNLIKELY = 1e-11  # a completion's probability, below which it adds nothing to the complete data
OVERFLOW = 600.0  # on the log scale


class Posterior(NamedTuple):
    """Some units' integrals at some problems' parameters, with the points that carry them."""

    problem: Array  # (integrals,) sorted
    unit: Array
    loglik: Array  # +inf if the integral is infinite
    points: Array  # (variables, points) complete
    integral: Array  # (points,) sorted; each integral has at least one
    share: Array  # (points,) their probabilities given the unit

    @property
    def firsts(self) -> Array:
        return _firsts(self.integral)


@dataclass(frozen=True)
class Integrand:
    """A density, with the rule for each shape of integral, and a guess at where each variable lies."""

    density: LogDensity
    parameters: int
    names: Sequence[str]  # of the variables of a point
    ranges: Sequence[Range | None]  # None for one that is given
    columns: int  # how many of them come before the latent ones
    centre: Array  # (variables,) on the unbounded scale; of a count, the largest that was observed
    spread: Array
    levels: Mapping[Shape, int] = field(default_factory=dict)  # 0 unless listed
    is_rough: bool = False  # whether the roughest rules are used, in place of those

    @property
    def kernels(self) -> Kernels:
        return kernels_of(self.density, self.parameters, len(self.ranges))

    @property
    def has_latent(self) -> bool:
        return self.columns < len(self.ranges)

    def quickly(self) -> Self:
        """The integrand on the cheapest rules that still lead towards the maximum. A density may have any shape."""
        return self

    def suiting(self, rows: Sequence[RowStack]) -> Self:
        """This integrand, or one like it whose points have room for these rows' patterns."""
        return self

    def units(self, rows: RowStack) -> tuple[Units, Array]:
        """The distinct rows of all the stack's data sets, and each row's place among them (data sets, rows)."""
        values = np.where(rows.present, rows.values, np.inf)[..., 1:]
        distinct, place = distinct_rows(values.reshape(-1, self.columns))
        return self._with_columns(np.where(np.isinf(distinct), np.nan, distinct)), place.reshape(values.shape[:2])

    def _with_columns(self, rows: Array) -> Units:
        points = np.full((len(self.ranges), len(rows)), np.nan)
        points[: self.columns] = rows.T
        return Units(self.ranges, points)

    def completed(self, units: Units, part: Posterior, weights: Array, theta: Array) -> tuple[Units, Array]:
        """Every completion of the integrals that have `weights`, as complete units, each weighted by its probability.

        The latent variables are still integrated out, so that nothing is lost where no value is missing.
        """
        chosen = (weights[part.integral] > 0) & (part.share > UNLIKELY)
        rows, of_rows = part.points[: self.columns, chosen].T, (weights[part.integral] * part.share)[chosen]
        if self.has_latent:
            rows, place = distinct_rows(rows)
            of_rows = np.bincount(place, of_rows)
        return self._with_columns(rows), of_rows

    def level(self, shape: Shape) -> int:
        return rules.ROUGH if self.is_rough and not shape.has_counts else self.levels.get(shape, 0)

    def sums(self, piece: Piece) -> list[rules.Rule]:
        """The rule for each of the piece's discrete variables. That of a list gives positions in it."""
        found = []
        for place in piece.summed[0]:
            size = len(self.range_at(place).values)
            listed = rules.Rule(np.arange(size), np.zeros(size))
            found.append(listed if size else rules.counts(self.centre[place], self.level(piece.shape)))
        return found

    def size(self, piece: Piece) -> int:
        """The number of points in one unit's integral."""
        dimensions = piece.shape.dimensions
        grid = rules.axis_points(dimensions, self.level(piece.shape)) ** dimensions
        return grid * math.prod(len(rule.nodes) for rule in self.sums(piece))

    def total_size(self, units: Units) -> int:
        return sum(self.size(piece) * len(piece.units) for piece in units.pieces)

    def posteriors(self, units: Units, thetas: Array, wanted: Array, least: float = NEGLIGIBLE) -> Iterator[Posterior]:
        """Yield in chunks the integrals that are `wanted` (problems, units), with the points whose share is `least`."""
        for piece in units.pieces:
            problems, members = np.nonzero(wanted[:, piece.units])
            step = max(CHUNK_CELLS // (self.size(piece) * (len(self.ranges) + self.parameters)), 1)
            for first in range(0, len(members), step):
                problem, member = problems[first : first + step], members[first : first + step]
                yield self._posterior(units, piece, thetas, problem, member, least)

    @np.errstate(all="ignore")
    def _posterior(
        self, units: Units, piece: Piece, thetas: Array, problem: Array, member: Array, least: float
    ) -> Posterior:
        points, integral, log_weights = self._branches(units, piece, member)
        if piece.shape.dimensions:
            points, integral, terms = self._on_grids(piece, thetas, problem, member, points, integral, log_weights)
        else:
            terms = self.kernels.values(thetas, problem[integral], points) + log_weights
        if len(terms) == len(member):
            loglik = np.where(terms == np.inf, np.nan, terms) if not piece.shape.dimensions else terms
            return Posterior(problem, piece.units[member], loglik, points, integral, np.ones(len(terms)))
        firsts = _firsts(integral)
        terms = terms if piece.shape.dimensions else _nothing_unless_finite(terms)
        top = np.maximum.reduceat(terms, firsts)
        shares = np.exp(terms - top[integral])
        totals = np.add.reduceat(shares, firsts)
        shares /= totals[integral]
        kept = shares > least
        kept[firsts[~np.isfinite(top)]] = True
        loglik = np.where(np.isfinite(top), top + np.log(totals), top)
        return Posterior(problem, piece.units[member], loglik, points[:, kept], integral[kept], shares[kept])

    def _branches(self, units: Units, piece: Piece, member: Array) -> tuple[Array, Array, Array]:
        """Each unit once for every combination of the discrete values that it lacks: points, integrals, log weights."""
        sums, each = self.sums(piece), np.arange(len(member))
        choices = np.indices([len(rule.nodes) for rule in sums]).reshape(len(sums), -1 if sums else 1)
        points = units.points[:, piece.units[member], None].repeat(choices.shape[1], axis=2)
        log_weights = np.zeros(choices.shape[1])
        for places, rule, choice in zip(piece.summed[member].T, sums, choices, strict=True):
            log_weights += rule.log_weights[choice]
            for place in np.unique(places).tolist():
                points[place, places == place] = np.array(self.range_at(place).values or rule.nodes)[choice]
        return points.reshape(len(points), -1), each.repeat(choices.shape[1]), np.resize(log_weights, points[0].size)

    def _on_grids(
        self, piece: Piece, thetas: Array, problem: Array, member: Array, points: Array, integral: Array, logs: Array
    ) -> tuple[Array, Array, Array]:
        """Lay a grid over each branch that matters. Returns the points, their integrals and the log of their terms."""
        places, owner = piece.integrated[member[integral]], problem[integral]

        def heights(which: Array, unbounded: Array) -> Array:
            return self._at(thetas, owner[which], points[:, which], places[which], unbounded)[1]

        peaks = find_peaks(heights, self.centre[places], self.spread[places])
        logs = logs + np.log(diagonal(peaks.root)).sum(axis=1)
        is_positive = np.array([bool(kind and kind.name == "positive") for kind in self.ranges])
        endless = peaks.endless | (is_positive[places] & (np.abs(peaks.centre) > OVERFLOW)).any(axis=1)
        mass = np.where(endless, np.inf, _nothing_unless_finite(peaks.height + logs))
        kept = np.flatnonzero(mass >= np.maximum.reduceat(mass, _firsts(integral))[integral] - NEGLIGIBLE_BRANCH)
        level, parts = self.level(piece.shape), list[tuple[Array, Array, Array]]()
        for extra in range(rules.SPARE_LEVELS * (piece.shape.dimensions == 1 and level != rules.ROUGH), -1, -1):
            grid = rules.grid(piece.shape.dimensions, level + len(parts))
            unbounded = peaks.centre[kept, None] + grid.nodes @ transpose(peaks.root[kept])
            laid, terms = self._at(thetas, owner[kept], points[:, kept], places[kept], unbounded)
            terms += grid.log_weights + np.nan_to_num(logs[kept, None])
            terms[endless[kept]] = np.inf
            again = rules.is_too_coarse(terms, level) if extra else np.zeros(len(kept), bool)
            done = np.repeat(~again, len(grid.nodes)) if again.any() else slice(None)
            parts.append((laid[:, done], integral[kept].repeat(len(grid.nodes))[done], terms.ravel()[done]))
            if not len(kept := kept[again]):
                break
        if len(parts) == 1:
            return parts[0]
        laid, integral, terms = (np.concatenate(pieces, axis=-1) for pieces in zip(*parts, strict=True))
        order = np.argsort(integral, kind="stable")
        return laid[:, order], integral[order], terms[order]

    def _at(self, thetas: Array, owner: Array, branches: Array, places: Array, unbounded: Array) -> tuple[Array, Array]:
        """Fill in the branches' continuous values, which are given on the unbounded scale (branches, points, values).

        Returns the complete points, and the log of the integrand on that scale (branches, points).
        """
        count = unbounded.shape[1]
        points, log_jacobian = branches[..., None].repeat(count, axis=2), np.zeros(unbounded.shape[:2])
        for axis, of_axis in enumerate(places.T):
            for place in np.unique(of_axis).tolist():
                which = slice(None) if (chosen := of_axis == place).all() else chosen
                points[place, which], change = self.range_at(place).natural(unbounded[which, :, axis])
                log_jacobian[which] += change
        points = points.reshape(len(points), -1)
        values = self.kernels.values(thetas, owner.repeat(count), points).reshape(-1, count)
        return points, _nothing_unless_finite(values + log_jacobian)

    def range_at(self, place: int) -> Range:
        kind = self.ranges[place]
        assert kind
        return kind


def _nothing_unless_finite(logs: Array) -> Array:
    """Far out in its tails a density overflows to NaN or infinity, where its true value is 0."""
    return np.where(np.isfinite(logs), logs, -np.inf)


def _firsts(numbers: Array) -> Array:
    """Where each run of a sorted array begins."""
    return np.flatnonzero(np.diff(numbers, prepend=-1))
