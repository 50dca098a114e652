"""Following profiles outward from the estimate, until the root reaches a target or the value a destination."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from fiml.arrays import Array
from fiml.engine.solver import put, take
from fiml.inference.roots import Profiles, Roots, own_bounds

MOST_STEPS = 70
LONGEST_STEP = 2.5  # in units of the root
CLOSE = 2e-4  # a last correction, without a refit, leaves an error of about this squared
FAR = 40  # standard errors from the estimate, beyond which a level profile is taken to stay level
CERTAIN = 8.3  # a root whose p-value is under 1e-16


class Outcome(IntEnum):
    WALKING = 0
    FOUND = 1
    INFINITE = 2
    AT_BOUND = 3
    LOST = 4
    BEYOND = 5  # the root passed CERTAIN on the way to the destination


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
    gain: Array
    bounded: Array


class Walk:
    """Newton's method on the root, kept within a bracket. A refit that fails is tried again closer to home."""

    def __init__(self, profiles: Profiles, goals: Goals) -> None:
        count = len(goals.guess)
        self.profiles, self.goals, self.se = profiles, goals, profiles.se
        self.seeks_value = ~np.isnan(goals.destination)
        self.anchor = Roots(
            profiles.estimate.copy(),
            profiles.solution.point[profiles.problem],
            np.zeros(count),
            1 / self.se,
            np.zeros(count),
            np.zeros(count),
            np.zeros(count, bool),
        )
        self.direction = profiles.first_direction
        self.bend = np.zeros(count)  # of log(d value / d root), in the root
        self.drift = np.zeros(count)  # of the adjustment, in the root
        self.moves = np.zeros(count, int)
        self.failures = np.zeros(count, int)  # in a row
        self.blocked = np.zeros(count, int)  # how often the bracket has held a step back
        self.reach = np.full(count, np.inf)
        self.below, self.above = np.full(count, -np.inf), np.full(count, np.inf)
        self.floor, self.ceiling = own_bounds(profiles)
        self.ends = Ends(np.zeros(count, int), *np.full((2, count), np.nan), np.zeros(count), np.zeros(count, bool))

    @np.errstate(all="ignore")
    def run(self) -> Ends:
        tasks = np.arange(len(self.se))
        self._finish(tasks, ~(self.se > 0), Outcome.LOST)
        self._finish(
            tasks, (self.goals.destination < self.floor) | (self.goals.destination > self.ceiling), Outcome.BEYOND
        )
        for _ in range(MOST_STEPS):
            tasks = np.flatnonzero(self.ends.outcome == Outcome.WALKING)
            if not len(tasks):
                break
            values = self._proposal(tasks)
            steps = (values - self.anchor.value[tasks]) * (self.failures[tasks] == 0)
            found = self.profiles.at(tasks, values, self.anchor.point[tasks] + steps[:, None] * self.direction[tasks])
            self.ends.gain[tasks] = np.fmax(self.ends.gain[tasks], found.gain)
            sound = np.isfinite(found.root + found.adjustment)
            self._succeed(tasks[sound], take(found, sound))
            self._fail(tasks[~sound], take(found, ~sound))
        self.ends.outcome[self.ends.outcome == Outcome.WALKING] = Outcome.LOST
        return self.ends

    def _finish(self, tasks: Array, done: Array, outcome: Outcome, values: Array | None = None) -> None:
        done = done & (self.ends.outcome[tasks] == Outcome.WALKING)
        own = tasks[done]
        self.ends.outcome[own], self.ends.bounded[own] = outcome, self.anchor.bounded[own]
        self.ends.root[own] = self.anchor.root[own] + self.anchor.adjustment[own]
        if values is not None:
            self.ends.value[own] = values[done]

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
        longest = 3 * np.maximum(self.se[tasks], np.abs(anchor.value - self.profiles.estimate[tasks]))
        return np.where(anchor.slope > 0, np.clip(step, -longest, longest), np.sign(rise) * longest / 3)

    def _proposal(self, tasks: Array) -> Array:
        anchor, destination = take(self.anchor, tasks), self.goals.destination[tasks]
        step = np.where(self.moves[tasks] == 0, self.goals.guess[tasks] - anchor.value, self._newton(tasks, anchor))
        values = anchor.value + np.clip(step, -self.reach[tasks], self.reach[tasks])
        arriving = (np.abs(values - anchor.value) >= np.abs(destination - anchor.value)) | self._certain(tasks)
        values = np.where(self.seeks_value[tasks] & arriving, destination, values)
        # The far end of a bracket may have been a lesser local maximum, so now and then it is tried afresh.
        end = np.where(values > anchor.value, self.above[tasks], self.below[tasks])
        past = np.abs(values - anchor.value) >= np.abs(end - anchor.value)
        self.blocked[tasks] += past
        values = np.where(past, np.where(self.blocked[tasks] % 4 == 0, end, (anchor.value + end) / 2), values)
        margin = 1e-6 * self.se[tasks]
        return np.clip(values, self.floor[tasks] + margin, self.ceiling[tasks] - margin)

    def _certain(self, tasks: Array) -> Array:
        return self.seeks_value[tasks] & (np.abs(self.anchor.root[tasks] + self.anchor.adjustment[tasks]) > CERTAIN)

    def _succeed(self, tasks: Array, found: Roots) -> None:
        short, before = self._shortfall(tasks, found), take(self.anchor, tasks)
        values, aiming = found.value, ~self.seeks_value[tasks]
        low, high = aiming & (short > 0), aiming & (short < 0)
        self.above[tasks] = np.where(high, values, np.where(values >= self.above[tasks], np.inf, self.above[tasks]))
        self.below[tasks] = np.where(low, values, np.where(values <= self.below[tasks], -np.inf, self.below[tasks]))
        # A point far past the target only closes the bracket: the walk goes on from the inside.
        wild = (short * self.goals.target[tasks] < 0) & ((np.abs(short) > 1.5) | ~(found.slope > 0))
        wild &= (self.moves[tasks] > 0) | (np.abs(found.root) > np.abs(self.goals.target[tasks]))
        self._move(tasks[~wild], take(found, ~wild), take(before, ~wild))
        self.failures[tasks] = 0
        self.reach[tasks] *= 2.5

        anchor, se = take(self.anchor, tasks), self.se[tasks]
        correction = self._newton(tasks, anchor)
        close = aiming & ~wild & (np.abs(short) < CLOSE)
        self._finish(tasks, close, Outcome.FOUND, values + np.where(np.abs(correction) < 0.1 * se, correction, 0))
        self._finish(tasks, np.abs(values - self.goals.destination[tasks]) <= 2e-6 * se, Outcome.FOUND, values)
        # The root jumps across the target where the constrained maximum changes branch.
        self._finish(tasks, self.above[tasks] - self.below[tasks] < 1e-5 * se, Outcome.FOUND, values)
        self._finish(tasks, high & (values <= self.floor[tasks] + 2e-6 * se), Outcome.AT_BOUND, self.floor[tasks])
        self._finish(tasks, low & (values >= self.ceiling[tasks] - 2e-6 * se), Outcome.AT_BOUND, self.ceiling[tasks])
        self._finish(
            tasks, self._certain(tasks) & (self.goals.destination[tasks] == self.goals.lowest[tasks]), Outcome.BEYOND
        )
        self._finish_if_level(tasks, FAR)

    def _move(self, tasks: Array, found: Roots, before: Roots) -> None:
        rise, step = found.root - before.root, found.value - before.value
        clear = np.abs(rise) > 1e-5
        self.bend[tasks] = np.where(clear, np.nan_to_num(np.log(before.slope / found.slope) / rise), 0)
        drift = np.clip((found.adjustment - before.adjustment) / rise, -0.8, 20)
        self.drift[tasks] = np.where(clear & (self.moves[tasks] > 0), drift, self.drift[tasks])
        secant = (found.point - before.point) / step[:, None]
        self.direction[tasks] = np.where((np.abs(step) > 1e-3 * self.se[tasks])[:, None], secant, self.direction[tasks])
        self.moves[tasks] += 1
        put(self.anchor, tasks, found)

    def _finish_if_level(self, tasks: Array, far: float) -> None:
        """Far out, a profile that levels off does so as 1 / value, so its slope tells how much rise is left."""
        anchor = take(self.anchor, tasks)
        distance, short = anchor.value - self.profiles.estimate[tasks], self._shortfall(tasks, anchor)
        left = np.abs(distance * anchor.slope) * np.maximum(1 + self.drift[tasks], 1)
        open_ended = np.isinf(np.where(distance > 0, self.above[tasks], self.below[tasks])) & (short * distance > 0)
        level = (np.abs(distance) > far * self.se[tasks]) & (3 * left < np.abs(short)) & ~self.seeks_value[tasks]
        self._finish(tasks, open_ended & level, Outcome.INFINITE, np.sign(distance) * np.inf)

    def _fail(self, tasks: Array, found: Roots) -> None:
        here, se = self.anchor.value[tasks], self.se[tasks]
        step = np.abs(found.value - here)
        edge = np.where(found.value > here, self.goals.highest[tasks], self.goals.lowest[tasks])
        crossing = (edge - here) * (found.value - edge) >= 0
        self.failures[tasks] += 1
        self.reach[tasks] = np.where(crossing, np.minimum(0.8 * np.abs(edge - here), 0.8 * step), step / 3)
        self._finish(tasks, self._certain(tasks), Outcome.BEYOND)
        # Some profiles end at the edge of the range: a factor's variance reaches 0 only as its loadings run off.
        anchor = take(self.anchor, tasks)
        left = np.abs((edge - here) * anchor.slope)
        ending = (np.abs(edge - here) < 0.02 * se) & (
            3 * left < np.minimum(np.abs(self._shortfall(tasks, anchor)), 0.3)
        )
        self._finish(tasks, ending & np.isfinite(edge) & (self.moves[tasks] > 0), Outcome.AT_BOUND, edge)
        self._finish_if_level(tasks, FAR / 4)
        stuck = step < 1e-5 * se
        self._finish(tasks, stuck & found.bounded, Outcome.AT_BOUND, here)
        self._finish(tasks, stuck, Outcome.LOST)
