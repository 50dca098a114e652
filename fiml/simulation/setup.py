"""From a population, as syntax or as a fit, to a design."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from fiml.common.errors import FimlError, check_count, warn
from fiml.fitting.fitted import Fitted, fit_by
from fiml.fitting.prepare import AnyModel, describe, specify
from fiml.fitting.search import Search, estimates_of
from fiml.fitting.settings import settings_from
from fiml.fitting.unit_variables import UnitVariables
from fiml.information.solution import Solution
from fiml.model.function_model import FunctionModel
from fiml.simulation.design import Design
from fiml.simulation.disturbances import shapes_of
from fiml.simulation.mechanisms import Listwise, as_mechanisms
from fiml.simulation.population import Population, freed

Sizes = int | Sequence[int] | Mapping[str, int]
_NO_PRODUCTS = "A product such as a:b cannot be simulated: its draws would not be the product of its parts."
_NO_BLOCKS = "Blocks that hold different variables cannot be simulated."


def build_design(
    population: AnyModel | Fitted,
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
    if isinstance(population, Fitted):
        _check_fit(population)
        source = Population.of_solution(population.solution)
        if model is None:
            if settings.defaults.chosen:
                raise FimlError("A Fit is refitted with its own model and options. To change them, give model= too.")
            specification, start = population.search.specification, estimates_of(population.solution)
            if "derivatives" in (options or {}):
                specification = replace(specification, autodiff=settings.derivatives == "autodiff")
            errors = errors if "se" in (options or {}) else population.solution.errors
        else:
            specification = specify(describe(model), settings, groups, population.sample.dummies)
    else:
        syntax = describe(population)
        if isinstance(syntax, FunctionModel):
            raise FimlError("To simulate from a MomentModel, fit it, and give the Fit as the population.")
        if syntax.products:
            raise FimlError(_NO_PRODUCTS)
        source = Population.of_syntax(syntax, groups, settings.defaults)
        analysed = freed(syntax, settings.defaults) if model is None else describe(model)
        specification = specify(analysed, settings, groups, {})
    if specification.table.absent:
        raise FimlError(_NO_BLOCKS)
    search = Search(specification, UnitVariables(source.as_sample(specification.table.observed, sizes)))
    if start is None:
        fitted = fit_by(search)
        if not (fitted.converged and fitted.identified):
            advice = "Its values were set free; keep those that identify it with model=, or with growth=True."
            problems = " ".join([*fitted.caveats, *([advice] if model is None else [])])
            raise FimlError(f"The model cannot be fitted even to the population itself. {problems}")
        start = estimates_of(fitted.solution)
    exact = search.climb(start)
    if skew and disturbances is not None:
        raise FimlError("skew= and disturbances= are two ways to make the data non-normal. Give one of them.")
    mechanisms, shapes = as_mechanisms(missing), () if disturbances is None else shapes_of(disturbances, source.terms)
    if errors == "satorra_bentler" and mechanisms and not isinstance(mechanisms[-1], Listwise):
        raise FimlError('se="satorra_bentler" needs complete data. End the list in missing= with "listwise".')
    design = Design(
        source, sizes, mechanisms, specification, exact.coordinates, exact.point, errors, seed, skew, shapes
    )
    return design, exact


def _groups_and_sizes(n: Sizes | None, population: object) -> tuple[list[str], list[int]]:
    groups = population.sample.groups if isinstance(population, Fitted) else None
    if n is None:
        if not isinstance(population, Fitted):
            raise FimlError("Give n, the number of rows in each data set.")
        return population.sample.groups, [summary.n for summary in population.sample.summaries]
    if isinstance(n, Mapping):
        sizes = {str(group): size for group, size in n.items()}
    elif isinstance(n, Sequence) and not isinstance(n, str):
        sizes = dict(
            zip(groups if groups and len(groups) == len(n) else map(str, range(1, len(n) + 1)), n, strict=True)
        )
    else:
        sizes = {"": n}
    if groups and set(groups) != set(sizes):
        raise FimlError(f"n must give one size for each of the fit's {len(groups)} groups.")
    for size in sizes.values():
        check_count("n", size, least=2)
    return groups or list(sizes), [int(sizes[group]) for group in groups or sizes]


def _check_fit(fit: Fitted) -> None:
    if not fit.converged:
        raise FimlError("The fit did not converge, so its estimates cannot serve as a population.")
    if fit.solution.errors == "cluster":
        raise FimlError("Simulated rows are independent, so they say nothing of a fit to clustered rows.")
    if fit.sample.weights is not None:
        raise FimlError("Simulated rows have no weights, so they say nothing of a weighted fit.")
    if fit.sample.products:
        raise FimlError(_NO_PRODUCTS)
    if not fit.admissible:
        warn("The fit is not admissible, so the population that is simulated could not really exist.")
