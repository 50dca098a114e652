"""Following profiles outward from the estimate, until the root reaches a target or the value a destination."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from fiml.intervals.profile_range import allowed_range
from fiml.intervals.roots import Profiles, Roots
from fiml.intervals.turning_points import turning_values
from fiml.numerics.arrays import Array
from fiml.numerics.records import put, take

MOST_STEPS = 50
LONGEST_STEP = 2.5  # in units of the root
CLOSE = 1e-3  # a last correction, without a refit, leaves an error of about this squared
CLOSE_ON_RIDGE = 0.01
FAR = 20  # standard errors from the estimate, beyond which a level profile is taken to stay level
CERTAIN = 8.3  # a root whose p-value is under 1e-16


class Outcome(IntEnum):
    SEARCHING = 0
    FOUND = 1
    INFINITE = 2
    AT_BOUND = 3
    RUNS_OFF = 4  # the profile ends, or goes on along a ridge, where other parameters grow without limit
    LOST = 5
    BEYOND = 6  # the root passed CERTAIN on the way to the destination
    HIGHER = 7  # the profile rose above the fit's own maximum
    SINGULAR = 8  # r*'s adjustment broke down before the target


@dataclass(frozen=True)
class Goals:
    """For each task either a target for the root, or a destination for the value; the other is NaN."""

    target: Array
    destination: Array
    guess: Array  # the first value to try
    lowest: Array  # the estimand's natural range, which a profile may or may not be able to leave
    highest: Array


@dataclass(frozen=True)
class Ends:
    outcome: Array
    value: Array
    root: Array  # with its adjustment
    point: Array
    bounded: Array
    adjustment: Array


class ProfileSearch:
    """Newton's method on the root, kept within a bracket. A refit that fails is tried again closer to home."""

    def __init__(self, profiles: Profiles, goals: Goals, on_turn: Array | bool = False) -> None:
        """Start each task at its estimate.

        `on_turn` marks estimates that are their estimand's least or greatest value: from there, as from a bound, the
        root rises faster at first than its slope predicts.
        """
        count, points = len(goals.guess), profiles.solution.point[profiles.problem]
        self.profiles, self.goals, self.se = profiles, goals, profiles.se
        self.on_turn = np.broadcast_to(on_turn, count)
        self.seeks_value = ~np.isnan(goals.destination)
        root, adjustment, gain = np.zeros((3, count))
        flags = np.zeros((3, count), bool)
        self.anchor = Roots(profiles.estimate.copy(), points, root, 1 / self.se, adjustment, gain, *flags)
        self.direction = profiles.first_direction
        self.bend = np.zeros(count)  # the derivative of log(d value / d root) with respect to the root
        self.drift = np.zeros(count)  # the derivative of the adjustment with respect to the root
        self.moves = np.zeros(count, int)
        self.failed = np.zeros(count, bool)  # whether the last step failed
        self.root_at_destination = np.full(count, np.nan)
        self.reach = np.full(count, np.inf)
        self.below, self.above = np.full(count, -np.inf), np.full(count, np.inf)
        self.floor, self.ceiling = allowed_range(profiles)
        value, last_root = np.full((2, count), np.nan)
        self.ends = Ends(np.zeros(count, int), value, last_root, points.copy(), flags[0].copy(), np.zeros(count))

    @np.errstate(all="ignore")
    def run(self) -> Ends:
        tasks, destination = np.arange(len(self.se)), self.goals.destination
        self._finish(tasks, ~(self.se > 0), Outcome.LOST)
        self._finish(tasks, (destination < self.floor) | (destination > self.ceiling), Outcome.BEYOND)
        distant = np.abs(destination - self.profiles.estimate) > CERTAIN * self.se
        for _ in range(MOST_STEPS):
            tasks = np.flatnonzero(self.ends.outcome == Outcome.SEARCHING)
            if not len(tasks):
                break
            values = self._proposal(tasks)
            passing = distant[tasks] & (np.abs(values - destination[tasks]) > 2e-6 * self.se[tasks])
            found = self.profiles.at(tasks, values, self._start(tasks, values), passing)
            # r*'s formula needs a stationary point, so along a ridge its last adjustment is kept.
            found.adjustment[found.on_ridge] = self.anchor.adjustment[tasks[found.on_ridge]]
            higher = found.gain > 1e-4
            self._finish(tasks, higher, Outcome.HIGHER)
            self.ends.point[tasks[higher]] = found.point[higher]
            doubtful = (self._jumped(tasks, found) & ~self._confirmed(tasks, found)) | self._passed_a_peak(tasks, found)
            # Past the target a breakdown does no harm, and a shorter step may stay clear of it.
            broken = found.singular & ~self.seeks_value[tasks]
            inside = self._shortfall(tasks, found) * self.goals.target[tasks] > 0
            close = np.abs(found.root - self.anchor.root[tasks]) < 0.1
            self._finish(tasks, broken & ~doubtful & (inside | close), Outcome.SINGULAR)
            sound = np.isfinite(found.root + found.adjustment) & ~doubtful & ~broken
            self._succeed(tasks[sound], take(found, sound))
            if not sound.all():
                self._fail(tasks[~sound], take(found, ~sound))
        self.ends.outcome[self.ends.outcome == Outcome.SEARCHING] = Outcome.LOST
        return self.ends

    def _finish(self, tasks: Array, done: Array, outcome: Outcome, values: Array | None = None) -> None:
        done = done & (self.ends.outcome[tasks] == Outcome.SEARCHING)
        if done.any():
            finished = tasks[done]
            approximate = self.anchor.on_ridge[finished] & (outcome == Outcome.FOUND)
            unadjusted = self.anchor.singular[finished] & (outcome == Outcome.FOUND)
            self.ends.outcome[finished] = np.select(
                [approximate, unadjusted], [Outcome.RUNS_OFF, Outcome.SINGULAR], outcome
            )
            self.ends.adjustment[finished] = self.anchor.adjustment[finished]
            self.ends.root[finished] = self.anchor.root[finished] + self.anchor.adjustment[finished]
            self.ends.value[finished] = np.nan if values is None else values[done]
            self.ends.bounded[finished] = self.anchor.bounded[finished]

    def _shortfall(self, tasks: Array, roots: Roots) -> Array:
        """How far the adjusted root has yet to rise; for a destination, a full step towards it."""
        onward = np.sign(self.goals.destination[tasks] - roots.value) * np.maximum(LONGEST_STEP, np.abs(roots.root))
        return np.where(self.seeks_value[tasks], onward, self.goals.target[tasks] - roots.root - roots.adjustment)

    def _newton(self, tasks: Array, anchor: Roots) -> Array:
        """The step in the value, if the value's slope in the root goes on changing at its present rate."""
        rise = self._shortfall(tasks, anchor) / (1 + self.drift[tasks])
        rise = np.where(self.seeks_value[tasks], rise, np.clip(rise, -LONGEST_STEP, LONGEST_STEP))
        growth = np.clip(self.bend[tasks] * rise, -3, 1.5)
        step = rise / anchor.slope * np.where(np.abs(growth) > 1e-8, np.expm1(growth) / growth, 1)
        longest = 2 * np.maximum(self.se[tasks], np.abs(anchor.value - self.profiles.estimate[tasks]))
        return np.where(anchor.slope > 0, np.clip(step, -longest, longest), np.sign(rise) * longest / 4)

    def _proposal(self, tasks: Array) -> Array:
        anchor, destination = take(self.anchor, tasks), self.goals.destination[tasks]
        step = np.where(self.moves[tasks] == 0, self.goals.guess[tasks] - anchor.value, self._newton(tasks, anchor))
        values = anchor.value + np.clip(step, -self.reach[tasks], self.reach[tasks])
        arriving = (np.abs(values - anchor.value) >= np.abs(destination - anchor.value)) | self._certain(tasks)
        values = np.where(self.seeks_value[tasks] & arriving, destination, values)
        end = np.where(values > anchor.value, self.above[tasks], self.below[tasks])
        values = np.where(np.abs(values - anchor.value) >= np.abs(end - anchor.value), (anchor.value + end) / 2, values)
        margin = 1e-6 * self.se[tasks]
        return np.clip(values, self.floor[tasks] + margin, self.ceiling[tasks] - margin)

    def _start(self, tasks: Array, values: Array) -> Array:
        """Start each refit by extrapolating the last two maxima where that is safe, or else at the last one."""
        last = self.anchor.point[tasks]
        onward = last + (values - self.anchor.value[tasks])[:, None] * self.direction[tasks]
        safe = ~self.failed[tasks] & ~self.anchor.on_ridge[tasks] & self.profiles.defined_at(tasks, onward)
        return np.where(safe[:, None], onward, last)

    def _certain(self, tasks: Array) -> Array:
        return self.seeks_value[tasks] & (np.abs(self.anchor.root[tasks] + self.anchor.adjustment[tasks]) > CERTAIN)

    def _jumped(self, tasks: Array, found: Roots) -> Array:
        """Flag roots that rose far faster than their slopes allow, and so belong to a lesser local maximum."""
        allowed = np.abs(found.value - self.anchor.value[tasks]) * np.maximum(found.slope, self.anchor.slope[tasks])
        held = self.profiles.solution.maximum.active[self.profiles.problem[tasks]].any(axis=1)
        on_bound = (self.moves[tasks] == 0) & (held | self.on_turn[tasks])
        return (np.abs(found.root) - np.abs(self.anchor.root[tasks]) > 1.3 * allowed + 0.02) & ~on_bound

    def _confirmed(self, tasks: Array, found: Roots) -> Array:
        """Flag roots at the destination that match the one found there before, and remember the new ones.

        A profile can really jump at 0, where a path is cut, so the same root from two starts is believed.
        """
        there = np.abs(found.value - self.goals.destination[tasks]) <= 2e-6 * self.se[tasks]
        same = there & (np.abs(found.root - self.root_at_destination[tasks]) < 1e-4)
        self.root_at_destination[tasks[there]] = found.root[there]
        return same

    def _passed_a_peak(self, tasks: Array, found: Roots) -> Array:
        """Flag long steps that end on a falling root: they passed a peak, which may have been above the target."""
        slope = self.anchor.slope[tasks]
        long = np.abs(found.value - self.anchor.value[tasks]) * np.maximum(slope, -found.slope) > 0.1
        inside = self._shortfall(tasks, found) * self.goals.target[tasks] > 0
        return long & inside & (slope > 0) & (found.slope < 0)

    def _succeed(self, tasks: Array, found: Roots) -> None:
        short, values, aiming = self._shortfall(tasks, found), found.value, ~self.seeks_value[tasks]
        low, high = aiming & (short > 0), aiming & (short < 0)
        self.above[tasks[high]], self.below[tasks[low]] = values[high], values[low]
        # A point far past the target only closes the bracket: the search goes on from the inside.
        strange = ~(found.slope > 0) | (self.profiles.far_out(tasks, found.point) & (np.abs(short) > 0.05))
        wild = (short * self.goals.target[tasks] < 0) & ((np.abs(short) > 1.5) | strange)
        wild &= (self.moves[tasks] > 0) | (np.abs(found.root) > np.abs(self.goals.target[tasks]))
        self._move(tasks[~wild], take(found, ~wild))
        self.failed[tasks] = False
        self.reach[tasks] *= 2

        se, correction = self.se[tasks], self._newton(tasks, take(self.anchor, tasks))
        close = aiming & ~wild & (np.abs(short) < np.where(found.on_ridge, CLOSE_ON_RIDGE, CLOSE))
        self._finish(tasks, close & (np.abs(correction) < 0.1 * se), Outcome.FOUND, values + correction)
        self._finish(tasks, aiming & (np.abs(short) < CLOSE / 10), Outcome.FOUND, values)
        self._finish(tasks, np.abs(values - self.goals.destination[tasks]) <= 2e-6 * se, Outcome.FOUND, values)
        # r* jumps across its target where the constrained maximum changes branch.
        self._finish(tasks, self.above[tasks] - self.below[tasks] < 1e-4 * se, Outcome.FOUND, values)
        self._finish(tasks, high & (values <= self.floor[tasks] + 2e-6 * se), Outcome.AT_BOUND, self.floor[tasks])
        self._finish(tasks, low & (values >= self.ceiling[tasks] - 2e-6 * se), Outcome.AT_BOUND, self.ceiling[tasks])
        to_edge = self.goals.destination[tasks] == self.goals.lowest[tasks]
        self._finish(tasks, self._certain(tasks) & to_edge, Outcome.BEYOND)
        self._finish_if_level(tasks, FAR)

    def _move(self, tasks: Array, found: Roots) -> None:
        before = take(self.anchor, tasks)
        rise, step = found.root - before.root, found.value - before.value
        clear = (np.abs(rise) > 1e-5) & (rise * step > 0)
        self.bend[tasks] = np.where(clear, np.nan_to_num(np.log(before.slope / found.slope) / rise), 0)
        drift = np.clip((found.adjustment - before.adjustment) / rise, -0.8, 20)
        self.drift[tasks] = np.where(clear & (self.moves[tasks] > 0), drift, self.drift[tasks])
        apart = np.abs(step) > 1e-3 * self.se[tasks]
        self.direction[tasks[apart]] = ((found.point - before.point) / step[:, None])[apart]
        self.moves[tasks] += 1
        found.point[found.on_ridge] = before.point[found.on_ridge]  # far along a ridge is a poor place to start
        put(self.anchor, tasks, found)

    def _finish_if_level(self, tasks: Array, far: float) -> None:
        """Give an infinite limit to the profiles that level off short of their target.

        Far out, such a profile levels off as 1 / value, so its slope tells how much rise is left.
        """
        anchor = take(self.anchor, tasks)
        distance, short = anchor.value - self.profiles.estimate[tasks], self._shortfall(tasks, anchor)
        left = np.abs(distance * anchor.slope) * np.maximum(1 + self.drift[tasks], 1)
        open_ended = np.isinf(np.where(distance > 0, self.above[tasks], self.below[tasks])) & (short * distance > 0)
        margin = 1 + 2 * far * self.se[tasks] / np.abs(distance)
        level = (np.abs(distance) > far * self.se[tasks]) & (margin * left < np.abs(short)) & ~self.seeks_value[tasks]
        self._finish(tasks, open_ended & level, Outcome.INFINITE, np.sign(distance) * np.inf)

    def _fail(self, tasks: Array, found: Roots) -> None:
        anchor, se = take(self.anchor, tasks), self.se[tasks]
        here, step = anchor.value, np.abs(found.value - anchor.value)
        edge = np.where(found.value > here, self.goals.highest[tasks], self.goals.lowest[tasks])
        crossing = (edge - here) * (found.value - edge) >= 0
        self.failed[tasks] = True
        self.reach[tasks] = np.where(crossing, np.minimum(0.7 * np.abs(edge - here), 0.7 * step), step / 3)
        self._finish(tasks, self._certain(tasks), Outcome.BEYOND)
        # Some profiles end at the edge of the range: a factor's variance reaches 0 only as its loadings run off.
        left, short = np.abs((edge - here) * anchor.slope), np.abs(self._shortfall(tasks, anchor))
        far_out = self.profiles.far_out(tasks, anchor.point)
        ending = (np.abs(edge - here) < np.where(far_out, 0.2, 0.02) * se) & (left < np.minimum(short / 1.5, 0.1))
        self._finish(tasks, ending & (self.moves[tasks] > 0), Outcome.AT_BOUND, edge)
        self._finish_if_level(tasks, FAR / 4)
        inside = self._shortfall(tasks, anchor) * self.goals.target[tasks] > 0
        self._finish(tasks, far_out & inside & (step < 0.02 * se) & ~crossing, Outcome.RUNS_OFF, found.value)
        stuck = step < 1e-4 * se
        self._finish(tasks, stuck & found.bounded, Outcome.AT_BOUND, here)
        if (curved := (step < 1e-2 * se) & ~self.profiles.linear[tasks] & (self.moves[tasks] > 0)).any():
            self._finish_at_a_turn(tasks[curved], np.sign(found.value - here)[curved])
        self._finish(tasks, stuck, Outcome.LOST)

    def _finish_at_a_turn(self, tasks: Array, side: Array) -> None:
        """Finish the searches that have come close to their estimand's least or greatest value.

        A square, say, cannot go below 0, and its gradient vanishes there, so no constrained fit reaches that value.
        """
        anchor, se = take(self.anchor, tasks), self.se[tasks]
        last = turning_values(self.profiles, tasks, anchor.point, side)
        # The root may rise as the square root of the way that is left, which is twice what its slope foretells.
        left, short = 2 * np.abs((last - anchor.value) * anchor.slope), self._shortfall(tasks, anchor) * side
        near = (np.abs(last - anchor.value) < 0.02 * se) & (left < np.minimum(short, 0.05))
        self._finish(tasks, near & ((self.goals.destination[tasks] - last) * side > 1e-3 * se), Outcome.BEYOND)
        self._finish(tasks, near, Outcome.AT_BOUND, last)
