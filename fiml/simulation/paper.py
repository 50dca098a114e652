"""The simulation study of von Hippel (2016): its five tables, with true RMSE and r* added."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from fiml import bivariate
from fiml.estimands import implied
from fiml.estimands.estimand import Estimand, parameters, select
from fiml.imputation.rules import rubin
from fiml.information.estimates import estimate
from fiml.intervals.methods import INTERVALS
from fiml.intervals.records import Options
from fiml.intervals.wald import wald_limits
from fiml.model.table import ParameterTable
from fiml.numerics.arrays import Array
from fiml.numerics.batches import Runner
from fiml.simulation.design import Design, Replications
from fiml.simulation.mechanisms import MCAR, Threshold
from fiml.simulation.methods import Results
from fiml.simulation.setup import build_design
from fiml.simulation.tally import Tally

POPULATION = "y ~ 0.5*x; y ~~ 0.75*y"
TRUTH = np.array([0, 0.5, 0.75, 0, 1, 0.5, 0, 0.5, 0.75])
PATTERNS = {"MXN": Threshold("y", on="x", below=0), "MCAR": MCAR(0.5, "y")}
POINT_REPLICATIONS = {25: 160_000, 100: 40_000}
INTERVAL_REPLICATIONS = 8_000
PRIOR_DFS = (-2, 0, 2, 7)
IMPUTATIONS = 5
FEWEST_COMPLETE = 5
COLUMNS = ["table", "estimator", "prior_df", "n", "pattern", "estimand", "statistic", "value"]
_SCALES = np.where(np.char.startswith(bivariate.ESTIMANDS, "var"), "variance", "plain")
# Which part of the study (0 for point estimates, else its table), the estimator, and its prior_df.
_Key = tuple[int, str, int | None]


@dataclass(frozen=True)
class Study:
    figures: pd.DataFrame
    counts: pd.DataFrame  # for each cell: the samples drawn, those skipped, and the most that any method failed on


def run_paper(replications: int | None, seed: int, runner: Runner) -> Study:
    """Run the study. If `replications` is None, each cell has as many as in the paper."""
    records, counts = [], []
    for cell, (n, pattern) in enumerate(product(POINT_REPLICATIONS, PATTERNS)):
        design, exact = build_design(POPULATION, n, PATTERNS[pattern], None, seed + cell)
        total = replications or POINT_REPLICATIONS[n]
        work = _Cell(design, _nine_estimands(exact.table), min(total, INTERVAL_REPLICATIONS))
        tallies: dict[_Key, Tally] = {}
        for batch in runner.run(work, total, 2000, f"n = {n}, {pattern}"):
            for key, results in batch:
                tallies.setdefault(key, Tally(TRUTH)).add(results)
        summaries = {key: tally.summary() for key, tally in tallies.items()}
        for (part, estimator, prior_df), summary in summaries.items():
            for table, statistic, values in _statistics(part, estimator, prior_df, summary):
                pairs = zip(bivariate.ESTIMANDS, values, strict=True)
                records += [(table, estimator, prior_df, n, pattern, name, statistic, value) for name, value in pairs]
        failed = max(
            (
                int((summary["failed"] + summary["no_interval"] * (key[0] > 0)).max())
                for key, summary in summaries.items()
            ),
            default=0,
        )
        used = summaries[0, "ML", None]["replications"][0] if summaries else 0
        counts.append((n, pattern, total, total - used, failed))
    figures = pd.DataFrame(records, columns=COLUMNS).astype({"prior_df": "Int64"})
    figures = figures.sort_values("table", kind="stable", ignore_index=True)
    return Study(figures, pd.DataFrame(counts, columns=["n", "pattern", "samples", "skipped", "failed"]))


def _statistics(
    part: int, estimator: str, prior_df: int | None, summary: dict[str, Array]
) -> Iterator[tuple[int, str, Array]]:
    if part:
        yield part, "length", summary["length"]
        yield part, "coverage", 100 * summary["coverage"]
        return
    for table in ([1] if prior_df in (None, 0) else []) + ([2] if estimator == "PDMI" else []):
        yield table, "mean", summary["mean"]
        yield table, "sd", summary["sd"]
    yield 3, "rms_about_zero", np.sqrt(summary["rmse"] ** 2 - summary["bias"] ** 2 + summary["mean"] ** 2)
    yield 3, "rmse", summary["rmse"]


def _nine_estimands(table: ParameterTable) -> list[Estimand]:
    nine = [
        *select(parameters(table), ["y ~ 1", "y ~ x", "y ~~ y"], table.blocks),
        *select(implied.moments(table, (), None, False), ["y ~ 1", "y ~~ y", "x ~~ y"], table.blocks),
        *select(implied.regression(table, "x", ["y"], None, False), ["x ~ 1", "x ~ y", "x ~~ x"], table.blocks),
    ]
    return [estimand._replace(coefficients=2) for estimand in nine]


@dataclass(frozen=True)
class _Cell:
    design: Design
    estimands: Sequence[Estimand]
    with_intervals: int  # only this many first replications go into Tables 4 and 5

    def __call__(self, batch: range) -> list[tuple[_Key, Results]]:
        drawn = self.design.draw(batch)
        complete_rows = (~np.isnan(drawn.values[0]).any(axis=2)).sum(axis=1)
        kept = drawn.take(np.flatnonzero(complete_rows >= FEWEST_COMPLETE))
        if not len(kept.numbers):
            return []
        intervals = batch.start < self.with_intervals
        found = [*self._maximum_likelihood(kept, intervals), *self._imputation(kept, None, False)]
        return found + [result for prior_df in PRIOR_DFS for result in self._imputation(kept, prior_df, intervals)]

    def _maximum_likelihood(self, replications: Replications, intervals: bool) -> Iterator[tuple[_Key, Results]]:
        solution = replications.solution
        estimates = estimate(solution, self.estimands, df_rule="effective_n")
        values = np.where(solution.maximum.converged[:, None], estimates.estimate, np.nan)
        yield (0, "ML", None), _results(values)
        for table, estimator, method in [(4, "ML", "z"), (5, "ML", "t"), (5, "ML r*", "rstar")] if intervals else []:
            limits = INTERVALS[method](solution, estimates, Options(method, p_values=False, progress=False))
            yield (table, estimator, None), _results(values, limits.lower, limits.upper)

    def _imputation(
        self, replications: Replications, prior_df: int | None, intervals: bool
    ) -> Iterator[tuple[_Key, Results]]:
        """Yield the results of multiple imputation, with each completed data set analysed in closed form."""
        (completed,), usable = replications.imputed(
            "ml" if prior_df is None else "posterior", IMPUTATIONS, prior_df or 0
        )
        completed[~usable] = np.nan
        x, y = (completed[..., place] for place in self.design.population.places(["x", "y"]))
        n = x.shape[-1]
        with np.errstate(all="ignore"):
            values, variances = (
                _stacked(closed_form(x, y)) for closed_form in (bivariate.estimates, bivariate.variances)
            )
        # The paper's point estimates divide sums of squares by their df; its intervals, by n.
        divisors = np.array([n, n, n - 2, n, n - 1, n - 1, n, n, n - 2])
        yield (0, "MLMI" if prior_df is None else "PDMI", prior_df), _results(values.mean(axis=1) * n / divisors)
        for table in [4, 5] if intervals else []:
            pooled = rubin(values, variances, np.array(n - 2), floor=table == 5)
            limits = wald_limits(pooled.estimate, pooled.se, pooled.df, _SCALES, 0.95)
            yield (table, "PDMI", prior_df), _results(pooled.estimate, limits.lower, limits.upper)


def _stacked(by_name: dict[str, Array]) -> Array:
    return np.stack([by_name[name] for name in bivariate.ESTIMANDS], axis=-1)


def _results(values: Array, lower: Array | None = None, upper: Array | None = None) -> Results:
    if lower is None or upper is None:
        lower = upper = np.full(values.shape, np.nan)
    return Results(values, lower, upper, np.zeros(len(values), bool), np.zeros(values.shape, bool))
