"""Pooling the analyses of imputed data."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, overload

import numpy as np
import pandas as pd

from fiml.api.fitting import run, search_for, settings_from
from fiml.api.imputing import METHODS
from fiml.api.tables import Tables
from fiml.common.errors import FimlError, check_choice, check_options, listing, warn
from fiml.data.sample import Sample
from fiml.data.stacks import RowStack
from fiml.estimands.admissibility import admissible
from fiml.estimands.estimand import Estimand
from fiml.estimands.wald_scales import variance_edge
from fiml.fitting.prepare import AnyModel, Settings, describe, read_data, request_for
from fiml.fitting.search import Search, estimates_of
from fiml.fitting.unit_variables import Standardized
from fiml.imputation.combine import pooled_limits
from fiml.imputation.rules import Combined, check_enough_for_ml, rubin, within_between
from fiml.information.solution import Solution
from fiml.intervals.from_standard_errors import as_vectors, bare_table, rows_behind
from fiml.intervals.methods import as_table
from fiml.intervals.records import Options
from fiml.likelihood.normal.closed_forms import Problem
from fiml.likelihood.normal.patterns import Patterns
from fiml.likelihood.solver import maximize
from fiml.numerics.arrays import Array, diagonal
from fiml.numerics.records import put
from fiml.programs.long_imputations import as_list, mark_of

ASSUMED = 'The frames do not say how they were imputed, and were taken as posterior draws. If not, give method="ml".'


class Pooled(Tables):
    """What `fiml.pool` returns for a model. It has the tables of a `Fit`, with t and z intervals.

    Attributes:
        method (str): `"posterior"` for Rubin's rules, or `"ml"` for the within-between estimator.
        m (int): The imputations that were pooled.
        n (int): The rows in each.
        caveats (list[str]): Everything that was warned of.
        notes (list[str]): Choices that were made on the user's behalf.
    """

    def __init__(self, solution: Solution, method: str, floor: bool, caveats: list[str], notes: list[str]) -> None:
        self._solution, self._floor = solution, floor
        self.method, self.m, self.n = method, len(solution.point), round(solution.group_sizes[0].sum())
        self.caveats, self.notes = caveats, notes

    def _infer(self, estimands: Sequence[Estimand], options: Options) -> pd.DataFrame:
        _check_wald(options)
        estimates, limits = pooled_limits(self._solution, estimands, options, self.method, self.m, self._floor)
        return as_table(self._solution, estimates, limits, options)

    def __repr__(self) -> str:
        from fiml.report.entry import render_pooled

        return render_pooled(self)


@dataclass(frozen=True, repr=False)
class PooledFigures:
    """What `fiml.pool` returns for bare estimates and variances."""

    _combined: Combined
    _names: pd.Index | None
    _edge: Array  # that each estimate has if it is a variance

    def table(self, interval: str = "t", *, level: float = 0.95, variance: Any = False) -> pd.DataFrame:
        """The columns from `estimate` on. `variance` marks the estimates whose intervals use a cube root."""
        _check_wald(Options(interval, level))
        estimate, se, fmi, df = (own[0] for own in vars(self._combined).values())
        marked = as_vectors({"estimate": estimate, "variance": variance}, self._names)["variance"] > 0
        edge = np.where(marked, self._edge, np.nan)
        return bare_table(estimate, se, fmi, df + (np.inf if interval == "z" else 0), edge, level, self._names)

    def __repr__(self) -> str:
        return repr(self.table())


def _check_wald(options: Options) -> None:
    if options.interval not in ("t", "z") or options.df_rule != "general":
        raise FimlError(
            "Pooled analyses have t and z intervals only, with their rules' own df: they have no single likelihood "
            "to profile or to refit. For the other methods, use fiml.fit on the incomplete data."
        )


@overload
def pool(model: AnyModel, imputations: Iterable[Any], *, method: str | None = ..., **options: Any) -> Pooled: ...
@overload
def pool(*, estimates: Any, variances: Any, method: str | None = ..., **options: Any) -> PooledFigures: ...
def pool(
    model: Any = None, imputations: Any = None, *, method: str | None = None, floor: bool = True, **options: Any
) -> Pooled | PooledFigures:
    """Fit a model to each imputation and pool the results; or pool bare figures from any program.

    Args:
        model: As `fit` takes it.
        imputations: What `impute` returned, any list of completed frames or files, or one long frame or file
            whose `.imp` column numbers the imputations.
        method: How they were made, `"posterior"` or `"ml"`. Those from `impute` say so themselves; others are
            taken as posterior draws.
        floor: Whether Barnard and Rubin's df are kept at 3 or more.

    Keyword Args:
        estimates (array): In place of a model: one row for each imputation, and a column for each quantity.
        variances (array): Their squared standard errors or, best for `"ml"`, their covariance matrices.
        df_complete (float): With those, the df on complete data; infinite by default.
        **options: With a model, those of `fit`.
    """
    if method is not None:
        check_choice("method", method, METHODS)
    if model is None and imputations is None and {"estimates", "variances"} <= options.keys():
        check_options(options, ("estimates", "variances", "df_complete"))
        return _pool_figures(method or "posterior", floor, **options)
    if model is None or imputations is None:
        raise FimlError("Give pool() a model and its imputations, or else estimates= and variances=.")
    frames, settings = as_list(imputations), settings_from(options)
    search = search_for(model, frames[0], settings)
    known = method is not None or any(map(mark_of, frames))
    method, caveats = _method_and_caveats(frames, method, request_for(describe(model), settings).variables)
    solution = _fit_each(search, _samples(model, frames, search.data.sample, settings), caveats)
    if method == "ml":
        check_enough_for_ml(len(solution.point), int(solution.freedom.dimension.max()))
    for caveat in caveats:
        warn(caveat)
    return Pooled(solution, method, floor, caveats, [] if known else [ASSUMED])


def _method_and_caveats(frames: list[Any], method: str | None, variables: Sequence[str]) -> tuple[str, list[str]]:
    marks = [mark for frame in frames if (mark := mark_of(frame))]
    made = {mark["method"] for mark in marks} | ({method} if method else set())
    if len(made) > 1:
        raise FimlError("Imputations must be pooled by the rules of the one method that made them all.")
    outside = [name for name in variables if marks and name not in marks[0].get("variables", variables)]
    caveat = (
        f"{listing(outside)} took no part in the imputation, so its relations with imputed variables may be too weak."
    )
    return min(made, default="posterior"), [caveat] * bool(outside)


def _samples(model: AnyModel, frames: list[Any], first: Sample, settings: Settings) -> list[Sample]:
    request = request_for(describe(model), settings)
    samples = [first, *(read_data(frame, request, settings) for frame in frames[1:])]
    for number, sample in enumerate(samples, 1):
        incomplete = ~np.concatenate([summary.observed for summary in sample.summaries]).all(axis=0)
        if incomplete.any():
            names = listing(np.array(sample.variables)[incomplete])
            raise FimlError(f"Imputation {number} still has missing values in {names}. Impute those too.")
        sizes = [[own.n for own in each.summaries] for each in (sample, first)]
        if sizes[0] != sizes[1] or sample.groups != first.groups or set(sample.variables) != set(first.variables):
            raise FimlError(f"Imputation {number} has other rows, groups or categories than the first.")
        if settings.cluster and not all(
            np.array_equal(getattr(sample.rows, own), getattr(first.rows, own)) for own in ("cluster", "group")
        ):
            raise FimlError(f"With clusters, imputation {number} must have its rows in the same order as the first.")
    return [sample.reordered(first.variables) for sample in samples]


def _fit_each(search: Search, samples: list[Sample], caveats: list[str]) -> Solution:
    """All imputations as one batch, from the first one's estimates."""
    first = run(search)
    coordinates, units = first._solution.coordinates, search.data.units
    groups = [
        Patterns.complete(np.concatenate([own.summaries[group].about(center, scale) for own in samples]))
        for group, (center, scale) in enumerate(zip(units.center, units.scale, strict=True))
    ]
    problem, constraints = Problem(coordinates, groups), first._solution.constraints
    found = maximize(problem, np.repeat(first._solution.point, len(samples), axis=0), constraints, cold=True)
    for place in np.flatnonzero(~found.converged):
        own = estimates_of(replace(search, data=Standardized(samples[place])).run().solution)
        which = np.array([place])
        put(found, which, maximize(problem.take(which), coordinates.point(own)[None], constraints))
    kept = np.flatnonzero(found.converged)
    if len(kept) < 2:
        raise FimlError(f"The model converged on fewer than two imputations. {' '.join(first.caveats)}".strip())
    caveats += first.caveats if not first.identified else search.data.sample.caveats
    if len(kept) < len(samples):
        caveats.append(f"The model did not converge on {len(samples) - len(kept)} imputations, which were left out.")
    if improper := int((~admissible(coordinates, found.point[kept])).sum()):
        caveats.append(f"The solution is not admissible in {improper} of {len(kept)} imputations, which were kept.")
    return Solution(coordinates, problem, found, partial(_rows, search, samples), search.errors).take(kept)


def _rows(search: Search, samples: list[Sample]) -> list[RowStack]:
    stacks, units = [], search.data.units
    for group, first in enumerate(search.data.rows()):
        values = np.array([own.rows.values[own.rows.used & (own.rows.group == group)] for own in samples])
        stacks.append(replace(RowStack.of((values - units.center[group]) / units.scale[group]), cluster=first.cluster))
    return stacks


def _aligned(estimates: Any, variances: Any) -> tuple[Any, Any, pd.Index | None]:
    """Figures that carry pandas labels are matched by those, and not by position."""
    if isinstance(estimates, list | tuple) and all(isinstance(own, pd.Series) for own in estimates):
        estimates = pd.DataFrame(list(estimates))
    if not isinstance(estimates, pd.DataFrame):
        return estimates, variances, None
    names = estimates.columns

    def by_label(own: Any) -> Any:
        if isinstance(own, pd.Series) and set(own.index) == set(names):
            return own[names]
        return own.loc[names, names] if isinstance(own, pd.DataFrame) and set(own.index) == set(names) else own

    if isinstance(variances, pd.DataFrame):
        return estimates, variances[names] if set(variances.columns) == set(names) else variances, names
    return estimates, list(map(by_label, variances)), names


def _pool_figures(method: str, floor: bool, estimates: Any, variances: Any, df_complete: Any = np.inf) -> PooledFigures:
    estimates, variances, names = _aligned(estimates, variances)
    try:
        values, spread = np.asarray(estimates, float), np.asarray(variances, float)
    except (TypeError, ValueError):
        raise FimlError("estimates and variances must be arrays of numbers.") from None
    if (
        values.ndim not in (1, 2)
        or len(values) < 2
        or spread.shape not in (values.shape, values.shape + values.shape[1:])
    ):
        raise FimlError(
            "estimates needs a row for each of two or more imputations, and variances the same shape or a matrix "
            f"for each row; but their shapes are {values.shape} and {spread.shape}."
        )
    values = values.reshape(len(values), -1)
    own = diagonal(spread) if spread.ndim == 3 else spread.reshape(values.shape)
    df = as_vectors({"estimates": values[0], "df_complete": df_complete}, names)["df_complete"][None]
    if not (np.isfinite(values).all() and np.isfinite(spread).all() and (own >= 0).all() and (df > 0).all()):
        raise FimlError("Estimates must be finite, variances finite and not negative, and df_complete positive.")
    edge = variance_edge(values, np.sqrt(own * rows_behind(df))).mean(axis=0)
    if method == "posterior":
        return PooledFigures(rubin(values[None], own[None], df, floor), names, edge)
    if spread.ndim == 3:
        together = within_between(values[None], np.eye(len(df[0]))[None], values[None], spread[None], df)
        return PooledFigures(together, names, edge)
    # Without covariances, each quantity is pooled as a model of its own.
    each: Array = values.T[..., None]
    alone = within_between(each, np.ones((len(each), 1, 1)), each, own.T[..., None, None], df.T)
    return PooledFigures(Combined(*(part.T for part in vars(alone).values())), names, edge)
