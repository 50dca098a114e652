"""Running a design's replications, and tabulating how each method did."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fiml.assessment.measures import measures_of
from fiml.common import limits
from fiml.common.annotated import annotated
from fiml.common.errors import FimlError, check_choice, check_count, warn_of_no_effect
from fiml.estimands.estimand import Estimand, evaluate
from fiml.fitting.fitted import Fitted
from fiml.imputation.frames import check_imputation
from fiml.imputation.rules import check_enough_for_ml
from fiml.information.estimates import AT_BOUND, estimate
from fiml.information.solution import ROBUST, Solution
from fiml.information.uncertainty import uncertainty_of
from fiml.intervals.methods import INTERVALS, NAME_COLUMNS, with_levels
from fiml.model.kind import Feature
from fiml.numerics.arrays import Array
from fiml.numerics.batches import Runner, batch_size_for
from fiml.numerics.records import put
from fiml.simulation.design import Design, Replications
from fiml.simulation.fit_tests import Rejections, fit_p_values
from fiml.simulation.mechanisms import KeptPatterns
from fiml.simulation.methods import IMPUTATIONS, Analysis, Results
from fiml.simulation.setup import StudySetup
from fiml.simulation.tally import Tally

_RUNS_OFF = (
    "The replications in runs_off had no finite estimate, as under separation. They are left out of mean, bias, sd and "
    "rmse, and count in coverage only where the method gave them an interval."
)


def run_study(
    design: Design,
    exact: Solution,
    analysis: Analysis,
    truth: Array,
    replications: int,
    tests: bool,
    batch_size: int | None,
    runner: Runner,
) -> pd.DataFrame:
    _check_methods(analysis, exact)
    cells = sum(design.sizes) * len(exact.table.observed)
    limits.check(cells, limits.DRAWN_CELLS, "values in one simulated data set")
    if batch_size is None:
        copies = analysis.m if IMPUTATIONS.keys() & analysis.methods else 1
        batch_size = batch_size_for(design.cells * copies, most=1024 if {"z", "t"} >= set(analysis.methods) else 256)
    check_count("batch_size", batch_size)
    nulls = np.array([estimand.null for estimand in analysis.estimands])
    tallies = [Tally(truth, nulls) for _ in analysis.methods]
    made = measures_of(exact, converged=True).tests_in_a_study(robust=design.errors in ROBUST) if tests else {}
    rejections, work = Rejections(analysis.options.level, made), _Work(design, analysis, list(made))
    for batch, p_values in runner.run(work, replications, batch_size, "Simulation"):
        for tally, results in zip(tallies, batch, strict=True):
            tally.add(results)
        if p_values is not None:
            rejections.add(p_values)
    blocks = (estimand.block for estimand in analysis.estimands for _ in analysis.methods)
    table = with_levels(_tidy(analysis, tallies), exact.table, blocks)
    runs_off = np.stack([tally.runs_off for tally in tallies], axis=1).ravel()
    if design.counts_running_off:
        table["runs_off"] = runs_off
    table.attrs = {"seed": design.seed, "level": analysis.options.level}
    if analysis.options.reduce_bias:
        table.attrs["reduce_bias"] = True
    if work.tests:
        table.attrs["tests"] = rejections.summary()
    return annotated(table, rejections.sentence() if work.tests else _RUNS_OFF * bool(runs_off.any()))


def varying(exact: Solution, estimands: Sequence[Estimand]) -> tuple[list[Estimand], np.ndarray]:
    """The estimands that are not constants, and their true values."""
    found = estimate(exact, estimands)
    # An indirect effect with both paths at 0 has no gradient at the truth, and yet it varies.
    nearby = np.abs(evaluate(estimands, exact.coordinates, exact.point + 0.01, order=1)[1][0]).max(axis=1)
    # A correlation with a factor whose variance is 0 is 0 / 0, which rounding turns into a number.
    moves = (nearby > 0) & (np.abs(found.gradient[0]).max(axis=1) < 1e4 * nearby)
    held = exact.freedom.pinned(found.gradient)[0] & (found.note[0] != AT_BOUND)
    kept = np.flatnonzero(np.isfinite(found.estimate[0]) & moves & ~held)
    if not len(kept):
        raise FimlError("There is nothing to study: the model fixes every row that was asked for.")
    truth = np.where(np.abs(found.estimate) < np.fmax(1e-7 * found.se, 1e-25), 0.0, found.estimate)[0]
    return [estimands[place] for place in kept.tolist()], truth[kept]


def _check_methods(analysis: Analysis, exact: Solution) -> None:
    for method in analysis.methods or [""]:
        check_choice("method", method, [*INTERVALS, *IMPUTATIONS])
        if method in IMPUTATIONS:
            exact.kind.require(Feature.SIMULATED_IMPUTATION)
            check_count("m", analysis.m, least=2)
            check_imputation(IMPUTATIONS[method], analysis.m, analysis.prior_df)
        if method == "mi_ml":
            check_enough_for_ml(analysis.m, int(exact.freedom.dimension[0]))
    analysis.options.warn_of_unused(analysis.methods)
    if analysis.options.reduce_bias and IMPUTATIONS.keys() >= set(analysis.methods):
        warn_of_no_effect(["reduce_bias"], "it corrects maximum likelihood, and every method is an imputation")
    if analysis.m != Analysis.m and not IMPUTATIONS.keys() & analysis.methods:
        warn_of_no_effect(["m"], 'the methods include neither "mi_posterior" nor "mi_ml"')
    if analysis.prior_df != Analysis.prior_df and "mi_posterior" not in analysis.methods:
        warn_of_no_effect(["prior_df"], 'the methods do not include "mi_posterior"')


@dataclass(frozen=True)
class _Work:
    design: Design
    analysis: Analysis
    tests: list[str]

    def __call__(self, batch: range) -> tuple[list[Results], np.ndarray | None]:
        drawn = self.design.draw(batch)
        results, p_values = self._analysed(drawn)
        if (fallback := self.design.fallback) and len(failed := np.flatnonzero(~drawn.solution.maximum.converged)):
            more, more_p_values = self._analysed(replace(drawn.take(failed), design=fallback))
            for pair in zip(results, more, strict=True):
                put(pair[0], failed, pair[1])
            if p_values is not None:
                p_values[failed] = more_p_values
        return results, p_values

    def _analysed(self, drawn: Replications) -> tuple[list[Results], np.ndarray | None]:
        return list(self.analysis.results(drawn)), fit_p_values(drawn.solution, self.tests) if self.tests else None


def _tidy(analysis: Analysis, tallies: Sequence[Tally]) -> pd.DataFrame:
    names = [(*estimand.cells, method) for estimand in analysis.estimands for method in analysis.methods]
    summaries = [tally.summary() for tally in tallies]
    figures = {name: np.stack([summary[name] for summary in summaries], axis=1).ravel() for name in summaries[0]}
    return pd.concat([pd.DataFrame(names, columns=[*NAME_COLUMNS, "method"]), pd.DataFrame(figures)], axis=1)


def like_fit(fit: Fitted, methods: str | Iterable[str] | None, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options of `simulate` that give data with the fit's own patterns, unless they say otherwise."""
    if methods is None:
        methods = tuple(filter(None, ("z", "t", uncertainty_of(fit.solution).best_likelihood_interval)))
    if "missing" in options:
        return {"methods": methods, **options}
    if options.keys() & {"n", "clusters"}:
        raise FimlError("The fit's own patterns belong to its own n. With another n, say what is missing=.")
    masks = fit.solution.kind.version_of(StudySetup).patterns_of(fit)
    return {"methods": methods, "missing": KeptPatterns(masks) if fit.sample.missing_values.any() else None, **options}
