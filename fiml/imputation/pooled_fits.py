"""Fitting a model to each imputation."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fiml.common.errors import FimlError, warn
from fiml.common.progress import working
from fiml.common.words import listing
from fiml.data.sample import Sample
from fiml.estimands.admissibility import admissible
from fiml.estimands.constraints import ModelConstraints
from fiml.estimands.estimand import Estimand
from fiml.estimands.item_moments import Codes
from fiml.fitting.fitted import fit_by
from fiml.fitting.prepare import AnyModel, describe, preparation_of, search_for
from fiml.fitting.search import Search, estimates_of
from fiml.fitting.settings import Settings
from fiml.fitting.unit_variables import stacked_rows
from fiml.imputation.agreement import Mark, disagreements
from fiml.imputation.combine import pooled_limits
from fiml.imputation.departures import assumption
from fiml.imputation.rules import check_enough_for_ml, check_wald
from fiml.information.solution import Solution, solution_of
from fiml.intervals.inference import Inference
from fiml.intervals.methods import as_table
from fiml.intervals.records import Options
from fiml.numerics.arrays import quadratic
from fiml.numerics.records import put
from fiml.programs.long_imputations import as_list, mark_of

UNBOUNDED = ("poisson", "negative_binomial")  # the families that take nothing from the values that occur
RUN_OFF = 30.0  # a standard error, as a multiple of its least in any imputation
ASSUMED = 'The frames do not say how they were imputed, and were taken as posterior draws. If not, give method="ml".'


@dataclass(frozen=True)
class PooledFits(Inference):
    solution: Solution  # one problem for each imputation
    method: str
    floor: bool
    caveats: list[str]
    notes: list[str]
    categories: Codes

    @property
    def codes(self) -> Codes:
        return self.categories

    @property
    def m(self) -> int:
        return len(self.solution.point)

    @property
    def n(self) -> int:
        return round(self.solution.row_count)

    def infer(self, estimands: Sequence[Estimand], options: Options, solution: Solution | None = None) -> pd.DataFrame:
        check_wald(options)
        if options.reduce_bias:
            raise FimlError(
                "reduce_bias=True cannot go with a pooled analysis, which has no single likelihood. Use fiml.fit on "
                "the incomplete data."
            )
        solution = solution or self.solution
        estimates, limits = pooled_limits(solution, estimands, options, self.method, self.m, self.floor)
        return as_table(solution, estimates, limits, options)


@working("Fitting the imputations")
def pool_fits(model: AnyModel, imputations: Any, settings: Settings, method: str | None, floor: bool) -> PooledFits:
    if settings.listwise:
        raise FimlError('Imputations are complete, so missing="listwise" has no meaning for them.')
    described, request = describe(model), preparation_of(model, settings).request()
    frames, reading = as_list(imputations, settings.reading, request)
    marks, settings = [mark for frame in frames if (mark := mark_of(frame))], replace(settings, reading=reading)
    notes = [] if method is not None or marks else [ASSUMED]
    method = _method_of(marks, method)
    caveats = list(disagreements(frames[0], described, request, settings))
    try:
        search = search_for(model, frames[0], settings)
    except FimlError as error:  # a cluster's own variable that varies, say, which the caveats explain
        raise FimlError(" ".join([str(error), *caveats])) from None
    solution = _fit_each(search, _samples(model, frames, search, settings), caveats)
    if method == "ml":
        check_enough_for_ml(len(solution.point), int(solution.freedom.dimension.max()))
    for caveat in caveats:
        warn(caveat)
    notes += [*search.data.sample.notes, *solution.table.notes]
    notes += dict.fromkeys(assumption(mark["assumed"]) for mark in marks if mark.get("assumed"))
    return PooledFits(solution, method, floor, caveats, notes, search.data.sample.categories)


def _method_of(marks: list[Mark], method: str | None) -> str:
    made = {mark["method"] for mark in marks} | ({method} if method else set())
    if len(made) > 1:
        raise FimlError("Imputations must be pooled by the rules of the one method that made them all.")
    if len({str(mark.get("assumed") or {}) for mark in marks}) > 1:
        raise FimlError("These imputations were made under different assumptions, so they cannot be pooled together.")
    return str(min(made, default="posterior"))


def _samples(model: AnyModel, frames: list[Any], search: Search, settings: Settings) -> list[Sample]:
    preparation, first = preparation_of(model, settings), search.data.sample
    samples = [first]
    for number, frame in enumerate(frames[1:], 2):
        sample = preparation.sample_like(frame, search.specification.table)
        if sample.groups != first.groups or set(sample.variables) != set(first.variables):
            raise FimlError(f"Imputation {number} has other rows, groups or categories than the first.")
        _check_categories(sample, first, number)
        _check_families(sample, first, number, settings.family)
        samples.append(sample)
    for number, sample in enumerate(samples, 1):
        if sample.missing_values.any():
            names = listing(np.array(sample.variables)[sample.missing_values > 0])
            raise FimlError(f"Imputation {number} still has missing values in {names}. Impute those too.")
        if [summary.n for summary in sample.summaries] != [summary.n for summary in first.summaries]:
            raise FimlError(f"Imputation {number} has other rows, groups or categories than the first.")
        if (settings.cluster or settings.weights) and not all(
            np.array_equal(getattr(sample.rows, field), getattr(first.rows, field))
            for field in ("cluster", "group", "weight")
        ):
            raise FimlError(
                f"With clusters or weights, imputation {number} must have its rows in the same order as the first."
            )
    return samples


def _check_categories(sample: Sample, first: Sample, number: int) -> None:
    for (name, group), codes in first.categories.items():
        if not np.array_equal(codes, sample.categories.get((name, group), ())):
            raise FimlError(
                f"Imputation {number} has other categories of {name!r} than the first. If it was imputed as a number, "
                "name it in impute(ordered=); if a category is rare, merge it with the next."
            )


def _check_families(sample: Sample, first: Sample, number: int, family: Mapping[str, str]) -> None:
    """The first imputation gives the model its categories and its limits of censoring, so all must share them."""
    for name in (name for name in family if name in first.variables and family[name] not in UNBOUNDED):
        own, firsts = (np.unique(one.rows.values[one.rows.used, one.variables.index(name)]) for one in (sample, first))
        kept = {"censored_below": slice(1), "censored_above": slice(-1, None)}.get(family[name], slice(None))
        if not np.array_equal(own[kept], firsts[kept], equal_nan=True):
            what = "another limit of censoring" if family[name].startswith("censored") else "other categories"
            raise FimlError(
                f"Imputation {number} has {what} for {name!r} than the first, as it would if that had been imputed as "
                "normal. Give the analysis and its family= to fiml.impute(model=)."
            )


def _fit_each(search: Search, samples: list[Sample], caveats: list[str]) -> Solution:
    """Fit all the imputations as one batch, starting from the first one's estimates."""
    first = fit_by(search)
    coordinates, each = (
        first.solution.coordinates,
        [replace(search.data, sample=sample, given=search.data.units) for sample in samples],
    )
    problem, start = search.on_each(first.solution, each), np.repeat(first.solution.point, len(samples), axis=0)
    found = search.refit(problem, start, first.solution.constraints, cold=True)
    if not found.converged.all() and (held := coordinates.held_admissible()):
        coordinates, found = held, search.refit(problem, start, ModelConstraints(held), cold=True)
        caveats.append("Some imputations have no maximum unless level 2 is kept admissible, so it was in all.")
    for place in np.flatnonzero(~found.converged):
        theta = estimates_of(replace(search, data=replace(each[place], given=None)).run().solution)
        which = np.array([place])
        put(
            found,
            which,
            search.refit(problem.take(which), coordinates.point(theta)[None], ModelConstraints(coordinates)),
        )
    kept = np.flatnonzero(found.converged)
    if len(kept) < 2:
        raise FimlError(f"The model converged on fewer than two imputations. {' '.join(first.caveats)}".strip())
    caveats += first.caveats if not first.identified else [*first.sample.caveats, *first.model_caveats]
    if len(kept) < len(samples):
        caveats.append(f"The model did not converge on {len(samples) - len(kept)} imputations, which were left out.")
    if improper := int((~admissible(coordinates, found.point[kept])).sum()):
        caveats.append(f"The solution is not admissible in {improper} of {len(kept)} imputations, which were kept.")
    solution = solution_of(coordinates, problem, found, partial(stacked_rows, each), search.errors).take(kept)
    if solution.table.ratios:
        caveats += [*(() if first.converged else first.caveats), *_running_off(solution)]
    caveats[:] = dict.fromkeys(caveats)
    return solution


def _running_off(solution: Solution) -> Iterator[str]:
    """Yield a warning if some imputations leave a slope under a link without limit, where the search just stops."""
    jacobian = solution.jacobians[0][None].repeat(len(solution.point), axis=0)
    variances = quadratic(jacobian, solution.observed_cov)
    is_free = solution.freedom.undetermined(jacobian) | (variances > RUN_OFF**2 * variances.min(axis=0) + 1)
    is_free &= [any(row.target in solution.table.ratios for row in rows) for rows in solution.table.parameters]
    if count := int(is_free.any(axis=1).sum()):
        yield (
            f"In {count} of {len(is_free)} imputations the data set no limit to "
            f"{listing(np.array(solution.table.names)[is_free.any(axis=0)])}, as happens when a predictor separates an "
            "outcome's values. Those pooled figures are not estimates. Use fiml.fit on the incomplete data, or "
            "simplify the model."
        )
