"""Refitting a model without each of its units in turn."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fiml.data.stacks import RowStack
from fiml.estimands.constraints import ModelConstraints
from fiml.estimands.estimand import Estimand, values_at
from fiml.information.influence import SamplingUnits
from fiml.intervals.admissible_refits import rescue
from fiml.likelihood.interface import Likelihood
from fiml.likelihood.quasi_newton import refit
from fiml.model.coordinates import Coordinates
from fiml.numerics.arrays import Array, quadratic, transpose
from fiml.numerics.batches import Runner, batch_size_for
from fiml.numerics.records import put

MOST_REFITS = 2_000
FEWEST_REFITS = 50
AFFORDABLE_CELLS = 20_000_000  # in one evaluation of all of a fit's refits
TOLERANCE = 1e-7  # Newton's last step is taken too, which leaves about this error in standard errors


@dataclass(frozen=True)
class LeftOut:
    """The leave-one-out refits.

    Where there are too many units to refit, the least influential get only Newton's first step.
    """

    units: SamplingUnits
    problem: Array  # (refits,)
    unit: Array  # (refits,)
    points: Array  # (refits, coordinates); NaN where the refit failed

    @property
    def failed(self) -> Array:
        return np.isnan(self.points[:, 0])

    def changes(self, estimands: Sequence[Estimand], values: Array, gradients: Array) -> tuple[Array, Array]:
        """How each estimand moves (batch, units, estimands), and in how many refits it has no value.

        The first step stands in for those refits. Dropping them would drop the units that matter most.
        """
        changes = self.units.moves @ transpose(gradients)
        refitted, lacking = np.full((len(self.unit), len(estimands)), np.nan), np.zeros(values.shape, int)
        refitted[~self.failed] = values_at(estimands, self.units.solution.coordinates, self.points[~self.failed])
        found, where = np.isfinite(refitted), (self.problem, self.unit)
        changes[where] = np.where(found, refitted - values[self.problem], changes[where])
        np.add.at(lacking, self.problem, ~found)
        return changes, lacking


def leave_one_out(units: SamplingUnits, runner: Runner) -> LeftOut:
    solution = units.solution
    problem, unit = np.nonzero(_worth_refitting(units))
    starts = solution.point[problem], units.moves[problem, unit]
    work = _Refits(
        solution.coordinates,
        solution.likelihood,
        solution.rows,
        units.of_rows,
        problem,
        unit,
        *starts,
        solution.nearby_cov,
    )
    size = batch_size_for(solution.cells, most=100 if runner.executor else 1024)
    return LeftOut(
        units, problem, unit, np.concatenate([starts[0][:0], *runner.run(work, len(unit), size, "Jackknife")])
    )


def _worth_refitting(units: SamplingUnits) -> Array:
    solution = units.solution
    filled = solution.likelihood.filled_cells
    affordable = np.clip(AFFORDABLE_CELLS // (2 * solution.point.shape[1] ** 2 + filled), FEWEST_REFITS, MOST_REFITS)
    count = np.where(units.present.sum(axis=1) <= affordable, affordable, np.maximum(affordable // 4, FEWEST_REFITS))
    influence = quadratic(units.moves, solution.observed_information)
    rank = np.argsort(np.argsort(-np.nan_to_num(influence), axis=1), axis=1)
    chosen = (rank < count[:, None]) | (units.present.sum(axis=1) <= count)[:, None]
    return chosen & units.present & np.isfinite(influence)


@dataclass(frozen=True)
class _Refits:
    """Runs a batch of leave-one-out refits. It is sent to the workers of an executor."""

    coordinates: Coordinates
    likelihood: Likelihood
    stacks: Sequence[RowStack]
    units_of_rows: Sequence[Array]
    problem: Array
    unit: Array
    estimates: Array
    first_steps: Array
    cov: Array  # of each problem

    def __call__(self, batch: range) -> Array:
        likelihood = self.likelihood.without(self.stacks, self.units_of_rows, self.problem[batch], self.unit[batch])
        constraints, start, cov = (
            ModelConstraints(self.coordinates),
            self.estimates[batch],
            self.cov[self.problem[batch]],
        )
        found = refit(likelihood, start + self.first_steps[batch], cov, constraints, TOLERANCE, 20)
        if len(failed := np.flatnonzero(~found.converged)):
            put(
                found,
                failed,
                refit(likelihood.take(failed), start[failed], cov[failed], constraints, TOLERANCE, 80, cold=True),
            )
        rescue(found, self.coordinates, likelihood, start, TOLERANCE)
        return found.point
