"""Predictions and the standardized solution of a factored fit, which both average over the sample's predictors."""

from dataclasses import replace
from functools import cached_property
from numbers import Real
from operator import methodcaller
from typing import Any

import numpy as np

from fiml.common.errors import FimlError
from fiml.common.words import listing, suggestion
from fiml.data.cells import as_text
from fiml.estimands.estimand import Estimand
from fiml.estimands.null_values import tested_as
from fiml.intervals.questions import Questions, Setting
from fiml.kinds.density.integral.likelihood import integrated
from fiml.kinds.factored.course import Course
from fiml.kinds.factored.course_rows import DRAWS, rows_for
from fiml.kinds.factored.equations import Equations
from fiml.kinds.factored.model_at import Sums
from fiml.kinds.factored.standardized import Standardization
from fiml.kinds.factored.uncertainty import integrand_of
from fiml.kinds.factored.variables import CENSORED, COUNTS, GIVEN, Variable
from fiml.model.blocks import Block
from fiml.numerics.arrays import Array

FAR_OUTSIDE = 0.25  # of a variable's observed range


class FactoredQuestions(Questions):
    @cached_property
    def _equations(self) -> Equations:
        return integrand_of(self.solution).equations

    def _observed(self, group: int) -> tuple[Array, Array]:
        """The values and weights of a group's rows; of several imputations, those of them all."""
        rows = integrated(self.solution.likelihood).groups[group].rows
        return integrand_of(self.solution).values_of(rows), np.broadcast_to(rows.weights, rows.pattern.shape).ravel()

    @cached_property
    def _completed(self) -> list[tuple[Array, Array]]:
        """Each group's rows, with what they lack drawn from its distribution given the row."""
        solution, found = self.solution, []
        integrand = replace(integrand_of(solution), completed_points=DRAWS)
        for integrals in integrated(solution.likelihood).integrals_at(solution.point):
            parts = [part for _, part in replace(integrals, integrand=integrand).completed()]
            values = np.hstack([part.units.points[: len(self._equations.variables)] for part in parts]).T
            found.append((values, np.hstack([part.weights[0] for part in parts])))
        return found

    def _sums(self, group: int, outcome: int | None, values: Array, weights: Array, follows: Array) -> Sums:
        inputs = self.solution.coordinates.inputs(self.solution.point[:1])[group].array[0]
        rows = rows_for(self._equations, inputs, values[weights > 0], weights[weights > 0], follows)
        return Sums(Course(self._equations, outcome), rows, group)

    def standardized(self) -> list[Estimand]:
        return self._standardization().estimands()

    def r_squared(self) -> list[Estimand]:
        return self._standardization().r_squared()

    def _standardization(self) -> Standardization:
        equations, table = self._equations, self.solution.table
        # A discrete variable that predicts nothing needs no values, since its linear predictor is its response.
        follows = np.array([not (one.values or one.family in COUNTS) for one in equations.variables])
        follows[[part for terms in equations.sources for term in terms for part in term]] = True
        follows &= equations.is_modelled
        groups = []
        for group in range(len(table.blocks)):
            values, weights = self._observed(group)
            groups.append(self._sums(group, None, np.where(equations.is_modelled, 0, values), weights, follows))
        return Standardization(table, equations, groups)

    def predictions(self, outcome: str, setting: Setting, block: Block) -> list[Estimand]:
        variables, group = self._equations.variables, self.solution.table.group_number(block)
        variable = variables[place := self._place(outcome, "The outcome")]
        if variable.family == GIVEN or variable.default_on is not None or outcome in setting:
            why = "is set by at=" if outcome in setting else "is a predictor, with no equation in the model"
            raise FimlError(f"{outcome!r} {why}, so it cannot be the outcome.")
        chosen = {self._place(name, "The variable in at="): value for name, value in setting.items()}
        chosen = {one: _as_number(variables[one], value) for one, value in chosen.items()}
        follows, sampled = self._behind(place, set(chosen))
        values, weights = self._observed(group)
        remarks = [_if_far_outside(variables[one], value, values[:, one]) for one, value in chosen.items()]
        if np.isnan(values[:, sampled]).any():
            values, weights = self._completed[group]
        values = np.where(sampled, values, 0)
        values[:, list(chosen)] = list(chosen.values())
        sums = self._sums(group, place, values, weights, follows)
        labels = variable.labels[1:] if variable.family == "binomial" else variable.labels or ("",)
        scale = "logit" if variable.values else "log" if variable.family in COUNTS else "plain"
        ((_, null, tested),) = tested_as([outcome], scale, None, [""])
        common = {"scale": scale, "null": null, "remark": "; ".join(filter(None, [tested, *remarks]))}
        return [
            Estimand(outcome, "mean", label, block, "", methodcaller("figure", sums, number), **common)  # type: ignore[arg-type]
            for number, label in enumerate(labels)
        ]

    def _place(self, name: Any, role: str) -> int:
        if name not in (names := [variable.name for variable in self._equations.variables]):
            raise FimlError(f"{role}, {name!r}, is not a variable of the model. {suggestion(str(name), names)}".strip())
        return names.index(name)

    def _behind(self, outcome: int, chosen: set[int]) -> Array:
        """Flag the variables on which the outcome still depends: those that follow an equation, and the predictors."""
        equations, reached = self._equations, [outcome]
        found = np.zeros((2, len(equations.variables)), bool)
        for place in reached:  # the list grows
            for part in {part for term in equations.sources[place] for part in term} - chosen - set(reached):
                variable = equations.variables[part]
                is_predictor = variable.family == GIVEN or variable.default_on is not None
                found[int(is_predictor), part] = True
                reached += [part] * (not is_predictor)
        return found


def _as_number(variable: Variable, value: Any) -> float:
    """A value in `at`, as a point holds it."""
    is_number = isinstance(value, Real | np.bool_) and np.isfinite(float(value))
    if not variable.labels:
        if not is_number:
            raise FimlError(f"{variable.name!r} holds numbers, so at= cannot set it to {value!r}.")
        if (
            variable.family in CENSORED
            and (value < variable.limit, value > variable.limit)[CENSORED.index(variable.family)]
        ):
            raise FimlError(f"{variable.name!r} is censored at {variable.limit:g}, so at= cannot set it to {value!r}.")
        return float(value)
    if as_text(value) in variable.labels:
        return variable.labels.index(as_text(value))
    if is_number and variable.columns == (variable.name,) and (float(value),) in variable.values:
        return variable.values.index((float(value),))
    raise FimlError(f"{variable.name!r} has no value {value!r}. Its values are {listing(variable.labels)}.")


def _if_far_outside(variable: Variable, value: float, observed: Array) -> str:
    if variable.values or not len(seen := observed[~np.isnan(observed)]):
        return ""
    is_far = max(seen.min() - value, value - seen.max()) > FAR_OUTSIDE * np.ptp(seen)
    return f"{variable.name} was seen only from {seen.min():.4g} to {seen.max():.4g}" if is_far else ""
