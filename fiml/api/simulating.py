"""`simulate`, and its use on a user's own fit."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fiml.api.fitting import run, settings_from
from fiml.api.imputing import check_imputation
from fiml.api.result import Fit
from fiml.common.annotated import annotated
from fiml.common.errors import FimlError, as_names, check_choice, check_count, check_options, warn
from fiml.estimands.derived import UserFunction, derived
from fiml.estimands.estimand import Estimand, evaluate, select
from fiml.estimands.standardized_solution import table_estimands
from fiml.fitting.prepare import AnyModel, describe, specify
from fiml.fitting.search import Search, estimates_of
from fiml.fitting.unit_variables import Standardized
from fiml.imputation.rules import check_enough_for_ml
from fiml.information.estimates import AT_BOUND, estimate
from fiml.information.solution import Solution
from fiml.intervals.methods import INTERVALS, NAME_COLUMNS
from fiml.intervals.records import Options
from fiml.model.custom import MomentModel
from fiml.numerics.batches import Runner, batch_size_for, resolve_seed
from fiml.simulation.design import Design
from fiml.simulation.disturbances import shapes_of
from fiml.simulation.fit_tests import Rejections, fit_p_values, has_tests
from fiml.simulation.mechanisms import KeptPatterns, as_mechanisms
from fiml.simulation.methods import IMPUTATIONS, Analysis, Results
from fiml.simulation.population import Population, freed
from fiml.simulation.tally import Tally

Sizes = int | Sequence[int] | Mapping[str, int]
_INTERVAL_OPTIONS = ("level", "df_complete", "df_rule", "draws", "resample", "bca")
_MODEL_OPTIONS = ("group_equal", "group_partial", "auxiliary", "std_lv", "growth", "se")


def simulate(
    population: AnyModel | Fit,
    n: Sizes | None = None,
    *,
    missing: Any = None,
    methods: str | Iterable[str] = ("z", "t"),
    replications: int = 1000,
    seed: int | None = None,
    model: AnyModel | None = None,
    rows: str | Iterable[str] | None = None,
    standardized: bool = False,
    derive: UserFunction | None = None,
    variances: str | Iterable[str] = (),
    m: int = 20,
    prior_df: float = 2,
    skew: float = 0.0,
    disturbances: Any = None,
    tests: bool = True,
    batch_size: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Draw data sets from a population, analyse each by several methods, and tabulate how the methods do.

    Args:
        population: A `Fit`, or syntax with a value on every path. Variances that are not given are 1, and
            covariances and intercepts 0.
        n: The number of rows; for groups, a list or a dict of them. By default, those of the `Fit`.
        missing: `MCAR`, `Threshold`, `Logistic` or `Dropout`; or a function of a complete DataFrame and a NumPy
            generator that returns it with NaN put in; or a list of these.
        methods: Any interval method of `Fit.table`, `"mi_posterior"` and `"mi_ml"`.
        replications: How many data sets to draw.
        seed: Makes the study repeatable, whatever the batch size or executor.
        model: The model to fit. By default it is the population's, with the values set free. True values are
            this model's fit to the population's moments.
        rows: Only these rows of the table.
        standardized: Study the standardized solution.
        derive: Further estimands, as `Fit.derive` takes them.
        variances: Which of those are variances.
        m: The number of imputations.
        prior_df: The prior of `"mi_posterior"`.
        skew: The skewness of the independent components that are mixed to make the data; 0 is normal.
        disturbances: The shape of each variable's own term, which is its residual if anything predicts it:
            `"normal"`, `"skewed"` (exponential), `"heavy"` (t on 5 df) or a distribution of `scipy.stats`; or a
            mapping from variables, latent ones too, to those. Unlike `skew`, it keeps the regressions linear.
        tests: Whether to make the tests of fit too, if the model has any df. They can take longer than the fits.
        batch_size: How many replications run at once; by default, as many as fit a fixed budget of memory.
        executor: A `concurrent.futures` executor to run the batches on.
        progress: Whether to show a bar. By default, long runs in a terminal or notebook do.
        **options: `level`, `df_complete`, `df_rule`, `draws`, `resample` and `bca`, as in `Fit.table`; and `std_lv`,
            `growth`, `auxiliary`, `group_equal`, `group_partial` and `se`, as in `fit`.

    Returns:
        A row for each estimand and method, with `bias`, `sd`, `rmse`, `coverage`, `length` and `power`, each with
            its Monte Carlo standard error (`_mcse`). They leave out the replications counted in `failed`, and
            coverage, length and power also those in `no_interval`. `attrs["tests"]` holds how often each test of fit
            rejected, at 1 - `level`; that is also printed beneath the table.
    """
    check_count("replications", replications)
    check_options(options, _INTERVAL_OPTIONS + _MODEL_OPTIONS)
    of_model = {name: options.pop(name) for name in _MODEL_OPTIONS if name in options}
    design, exact = build_design(population, n, missing, model, resolve_seed(seed), skew, of_model, disturbances)
    estimands = table_estimands(exact.table, standardized)
    if derive is not None:
        estimands += derived(derive, exact.coordinates, exact.point, {"variance": as_names(variances)})
    estimands, truth = varying(exact, estimands if rows is None else select(estimands, rows, exact.table.groups))
    analysis = Analysis(estimands, list(dict.fromkeys(as_names(methods))), Options(**options), m, prior_df)
    _check_methods(analysis, exact)
    if batch_size is None:
        copies = m if IMPUTATIONS.keys() & analysis.methods else 1
        batch_size = batch_size_for(design.cells * copies, most=1024 if {"z", "t"} >= set(analysis.methods) else 256)
    check_count("batch_size", batch_size)
    tallies = [Tally(truth) for _ in analysis.methods]
    rejections = Rejections(analysis.options.level, robust=design.errors != "observed")
    work = _Work(design, analysis, bool(tests) and has_tests(exact))
    for batch, p_values in Runner(executor, progress).run(work, replications, batch_size, "Simulation"):
        for tally, results in zip(tallies, batch, strict=True):
            tally.add(results)
        if p_values is not None:
            rejections.add(p_values)
    table = _tidy(analysis, tallies)
    table.attrs = {"seed": design.seed, "level": analysis.options.level}
    if work.tests:
        table.attrs["tests"] = rejections.summary()
    return annotated(table, rejections.sentence() if work.tests else "")


def build_design(
    population: AnyModel | Fit,
    n: Sizes | None,
    missing: Any,
    model: AnyModel | None,
    seed: int,
    skew: float = 0.0,
    options: Mapping[str, Any] | None = None,
    disturbances: Any = None,
) -> tuple[Design, Solution]:
    """The design, and the model's fit to the population itself."""
    settings = settings_from(options or {})
    groups, sizes = _groups_and_sizes(n, population)
    errors, start = settings.errors, None
    if isinstance(population, Fit):
        _check_fit(population)
        source = Population.of_solution(population._solution)
        if model is None:
            if any(vars(settings.defaults).values()):
                raise FimlError("A Fit is refitted with its own model and options. To change them, give model= too.")
            specification, start = population._search.specification, estimates_of(population._solution)
            errors = errors if "se" in (options or {}) else population._solution.errors
        else:
            specification = specify(describe(model), settings.defaults, groups, population._sample.dummies)
    else:
        syntax = describe(population)
        if isinstance(syntax, MomentModel):
            raise FimlError("To simulate from a MomentModel, fit it, and give the Fit as the population.")
        source = Population.of_syntax(syntax, groups, settings.defaults)
        analysed = freed(syntax, settings.defaults) if model is None else describe(model)
        specification = specify(analysed, settings.defaults, groups, {})
    search = Search(specification, Standardized(source.as_sample(specification.table.observed, sizes)))
    if start is None:
        fitted = run(search)
        if not (fitted.converged and fitted.identified):
            advice = "Its values were set free; keep those that identify it with model=, or with growth=True."
            problems = " ".join([*fitted.caveats, *[advice] * (model is None)])
            raise FimlError(f"The model cannot be fitted even to the population itself. {problems}")
        start = estimates_of(fitted._solution)
    exact = search.climb(start)
    if skew and disturbances is not None:
        raise FimlError("skew= and disturbances= are two ways to make the data non-normal. Give one of them.")
    mechanisms, shapes = as_mechanisms(missing), () if disturbances is None else shapes_of(disturbances, source.terms)
    design = Design(
        source, sizes, mechanisms, specification, exact.coordinates, exact.point, errors, seed, skew, shapes
    )
    return design, exact


def _groups_and_sizes(n: Sizes | None, population: object) -> tuple[list[str], list[int]]:
    own = population._sample.groups if isinstance(population, Fit) else None
    if n is None:
        if not isinstance(population, Fit):
            raise FimlError("Give n, the number of rows in each data set.")
        return population._sample.groups, [summary.n for summary in population._sample.summaries]
    if isinstance(n, Mapping):
        sizes = {str(group): size for group, size in n.items()}
    elif isinstance(n, Sequence) and not isinstance(n, str):
        sizes = dict(zip(own if own and len(own) == len(n) else map(str, range(1, len(n) + 1)), n, strict=True))
    else:
        sizes = {"": n}
    if own and set(own) != set(sizes):
        raise FimlError(f"n must give one size for each of the fit's {len(own)} groups.")
    for size in sizes.values():
        check_count("n", size, least=2)
    return own or list(sizes), [int(sizes[group]) for group in own or sizes]


def _check_fit(fit: Fit) -> None:
    if not fit.converged:
        raise FimlError("The fit did not converge, so its estimates cannot serve as a population.")
    if fit._solution.errors == "cluster":
        raise FimlError("Simulated rows are independent, so they say nothing of a fit to clustered rows.")
    if not fit.admissible:
        warn("The fit is not admissible, so the population that is simulated could not really exist.")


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
            check_count("m", analysis.m, least=2)
            check_imputation(IMPUTATIONS[method], analysis.m, analysis.prior_df)
        if method == "mi_ml":
            check_enough_for_ml(analysis.m, int(exact.freedom.dimension[0]))


@dataclass(frozen=True)
class _Work:
    design: Design
    analysis: Analysis
    tests: bool

    def __call__(self, batch: range) -> tuple[list[Results], np.ndarray | None]:
        drawn = self.design.draw(batch)
        return list(self.analysis.results(drawn)), fit_p_values(drawn.solution) if self.tests else None


def _tidy(analysis: Analysis, tallies: Sequence[Tally]) -> pd.DataFrame:
    names = [(*own[: len(NAME_COLUMNS)], method) for own in analysis.estimands for method in analysis.methods]
    summaries = [tally.summary() for tally in tallies]
    figures = {name: np.stack([own[name] for own in summaries], axis=1).ravel() for name in summaries[0]}
    return pd.concat([pd.DataFrame(names, columns=[*NAME_COLUMNS, "method"]), pd.DataFrame(figures)], axis=1)


def check_coverage(fit: Fit, methods: str | Iterable[str] | None, **options: Any) -> pd.DataFrame:
    if "missing" not in options:
        if "n" in options:
            raise FimlError("The fit's own patterns belong to its own n. With another n, say what is missing=.")
        summaries = fit._sample.summaries
        options["missing"] = KeptPatterns(
            [own.observed.repeat(own.counts.round().astype(int), axis=0) for own in summaries]
        )
    if methods is None:
        methods = ("z", "t", "rstar") if fit._solution.errors == "observed" else ("z", "t")
    return simulate(fit, methods=methods, **options)
