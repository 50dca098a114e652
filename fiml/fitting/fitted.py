"""The record of a fit: all that reports, figures, comparisons and simulations know of it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from fiml.assessment.measure_series import measure_series
from fiml.assessment.measures import Measures, measures_of
from fiml.assessment.missingness import Missingness
from fiml.assessment.rowwise import Rowwise, rowwise_of
from fiml.common.errors import warn
from fiml.common.progress import working
from fiml.estimands.estimand import Estimand
from fiml.estimands.item_moments import Codes
from fiml.fitting.diagnosis import Diagnosis, diagnose, screen
from fiml.fitting.recipe import Recipe
from fiml.fitting.search import Search, estimates_of
from fiml.information.running_off import parameter_ends
from fiml.information.solution import Solution
from fiml.intervals.inference import Inference
from fiml.intervals.methods import infer
from fiml.intervals.records import Options
from fiml.numerics.batches import Runner


class Fitted(Inference):
    recipe: Recipe | None = None  # which a fit has if it is handed to the user, who may save it

    def __init__(
        self, search: Search, solution: Solution, diagnosis: Diagnosis, true_maximum: Solution | None = None
    ) -> None:
        """Record a fit. If its estimates were made elsewhere, `true_maximum` is the likelihood's own maximum."""
        self.search, self.sample, self.solution = search, search.data.sample, solution
        self.true_maximum = true_maximum or solution
        self.loglik = float(solution.loglik[0])
        self.converged, self.admissible = diagnosis.converged, diagnosis.admissible
        self.identified = not diagnosis.unidentified
        self.caveats = [*self.sample.caveats, *diagnosis.caveats]
        self.model_caveats = diagnosis.of_model
        self.notes = [*self.sample.notes, *solution.table.notes]

    def infer(self, estimands: Sequence[Estimand], options: Options, solution: Solution | None = None) -> pd.DataFrame:
        options = replace(options, name_unit=lambda group, place: self.sample.rows.unit_name(group, place))
        if solution is not None:
            return infer(solution, estimands, options)
        if options.reduce_bias:
            return infer(self.true_maximum, estimands, options)
        if self.true_maximum is self.solution or options.interval not in ("profile", "rstar", "jackknife", "auto"):
            return infer(self.solution, estimands, options)
        table, given = infer(self.true_maximum, estimands, options), infer(self.solution, estimands, Options())
        table["estimate"] = given["estimate"]
        return table

    @property
    def codes(self) -> Codes:
        return self.sample.categories

    @property
    def cluster_sizes(self) -> list[np.ndarray]:
        """The number of rows in each cluster, for each group."""
        return [np.bincount(stack.cluster_places) for stack in self.solution.rows]

    @property
    def params(self) -> pd.Series:
        values, table = np.where(self.solution.undetermined, np.nan, estimates_of(self.solution)), self.solution.table
        for place, end in parameter_ends(self.solution).items() if self.solution.has_ridge else ():
            values[place] = end
        if not table.has_means:
            values[[rows[0].op == "~1" for rows in table.parameters]] = np.nan
        return pd.Series(values, table.names, name="estimate")

    @property
    def vcov(self) -> pd.DataFrame:
        jacobian, names = self.solution.jacobians[0], self.solution.table.names
        cov = jacobian @ self.solution.cov[0] @ jacobian.T
        lacking = self.solution.undetermined | self.solution.running_off(jacobian[None])[0]
        cov[lacking] = cov[:, lacking] = np.nan
        return pd.DataFrame((cov + cov.T) / 2, names, names)

    @cached_property
    def measures(self) -> Measures:
        at_its_height = self.converged or self.solution.has_no_maximum
        return measures_of(self.solution, at_its_height, self.sample.incomplete_rows is not None)

    def measure_series(
        self, names: Sequence[str], draws: int = 0, seed: int | None = None, runner: Runner | None = None
    ) -> pd.Series:
        series, caveat = measure_series(self.measures, names, draws, seed, runner)
        if caveat:
            if caveat not in self.caveats:
                self.caveats.append(caveat)
            warn(caveat)
        return series

    @property
    def rowwise(self) -> Rowwise:
        return rowwise_of(self.solution, self.sample)

    @property
    def missingness(self) -> Missingness:
        return Missingness(self.sample, self.search.data.unweighted)


@working("Fitting")
def fit_by(search: Search) -> Fitted:
    doubtful = screen(search.specification.table, search.data.sample)
    found = search.run()
    fitted = Fitted(search, found.solution, diagnose(found, search, doubtful))
    if found.rivals:
        fitted.notes.append(
            f"Different starts reached {found.rivals + 1} different maxima of the likelihood, and the highest is "
            "reported. Another program may stop at a lesser one."
        )
    return fitted
