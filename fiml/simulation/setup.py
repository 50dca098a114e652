"""From a population, as syntax or as a fit, to a design."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from fiml.common import limits
from fiml.common.errors import FimlError, check_count, warn
from fiml.common.words import listing
from fiml.fitting.fitted import Fitted, fit_by
from fiml.fitting.prepare import AnyModel, describe, has_levels, specify
from fiml.fitting.search import Search, estimates_of
from fiml.fitting.settings import Settings, settings_from
from fiml.fitting.unit_variables import UnitVariables
from fiml.information.solution import Solution
from fiml.kinds.ordinal.preparation import ordinal_variables
from fiml.kinds.ordinal.table_rules import Responses
from fiml.model.dummies import expand_dummies
from fiml.model.function_model import FunctionModel
from fiml.model.specification import Specification
from fiml.model.syntax import Syntax
from fiml.simulation.design import Design
from fiml.simulation.disturbances import shapes_of
from fiml.simulation.mechanisms import Listwise, as_mechanisms
from fiml.simulation.population import Population, freed

Sizes = int | Sequence[int] | Mapping[str, int]
NO_PRODUCTS = "A product such as a:b cannot be simulated: its draws would not be the product of its parts."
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
    options = options or {}
    settings, (groups, sizes) = settings_from(options), groups_and_sizes(n, population)
    source, errors = _population(population, groups, settings), settings.errors
    if isinstance(population, Fitted) and model is None:
        specification, exact = _own_model(population, source, sizes, settings, options)
        errors = errors if "se" in options else population.solution.errors
    else:
        specification, exact = _fitted_model(population, source, sizes, model, _with_ordered(source, settings, options))
    mechanisms, shapes = as_mechanisms(missing), () if disturbances is None else shapes_of(disturbances, source.terms)
    if errors == "satorra_bentler" and mechanisms and not isinstance(mechanisms[-1], Listwise):
        raise FimlError('se="satorra_bentler" needs complete data. End the list in missing= with "listwise".')
    fields = source, sizes, mechanisms, specification, exact.coordinates, exact.point, errors, seed, skew, shapes
    if specification.is_normal:
        if source.responses and (skew or shapes):
            raise FimlError("With non-normal responses, the true moments of the categories' numbers are not known.")
        return Design(*fields), exact
    from fiml.kinds.ordinal.design import OrdinalDesign

    return OrdinalDesign(*fields, like=exact.likelihood, start=exact.maximum.point), exact


def _population(population: AnyModel | Fitted, groups: list[str], settings: Settings) -> Population:
    if isinstance(population, Fitted):
        check_fit(population)
        return Population.of_solution(population.solution)
    syntax = describe(population)
    if isinstance(syntax, FunctionModel):
        raise FimlError("To simulate from a MomentModel, fit it, and give the Fit as the population.")
    if syntax.products:
        raise FimlError(NO_PRODUCTS)
    return Population.of_syntax(syntax, groups, settings.defaults, settings.responses.parameterization)


def _with_ordered(source: Population, settings: Settings, options: Mapping[str, Any]) -> Settings:
    """What the population cuts is analysed as ordinal, unless ordered=False."""
    named = settings.ordered
    if named and not (source.ordered if isinstance(named, bool) else set(named) == set(source.ordered)):
        raise FimlError(
            f"ordered= must name the population's ordinal variables, which are {listing(source.ordered) or 'none'}. "
            "Thresholds make one, as in 'y | -0.5*t1 + 0.5*t2'."
        )
    if "ordered" in options and not named:
        return replace(settings, responses=Responses()) if source.ordered else settings
    return replace(settings, ordered=source.ordered)


def _own_model(
    fit: Fitted, source: Population, sizes: Sequence[int], settings: Settings, options: Mapping[str, Any]
) -> tuple[Specification, Solution]:
    specification = fit.search.specification
    if settings.defaults.chosen or {"ordered", "estimator", "parameterization"} & options.keys():
        raise FimlError("A Fit is refitted with its own model and options. To change them, give model= too.")
    if specification.table.absent:
        raise FimlError(_NO_BLOCKS)
    if specification.table.ordered:
        if {"derivatives", "se"} & options.keys():
            raise FimlError("To change derivatives= or se= for an ordinal Fit, fit it again with them.")
        return specification, fit.solution
    if "derivatives" in options:
        specification = replace(specification, autodiff=settings.derivatives == "autodiff")
    search = Search(specification, UnitVariables(source.as_sample(specification.table.observed, sizes)))
    return specification, search.climb(estimates_of(fit.solution))


def _fitted_model(
    population: AnyModel | Fitted, source: Population, sizes: Sequence[int], model: AnyModel | None, settings: Settings
) -> tuple[Specification, Solution]:
    analysed = describe(population if model is None else model)  # type: ignore[arg-type]
    if model is None and isinstance(analysed, Syntax):
        analysed = freed(analysed, settings.defaults, ordinal=bool(settings.ordered))
    if has_levels(analysed):
        raise FimlError("A model with level: blocks needs a two-level population.")
    dummies = population.sample.dummies if isinstance(population, Fitted) else {}
    if isinstance(analysed, Syntax) and set(ordinal_variables(analysed, settings)) & set(analysed.roles.observed):
        from fiml.kinds.ordinal.design import at_true_values, fit_to_many_rows

        analysed = expand_dummies(analysed, dummies)
        source.places([*analysed.roles.observed, *settings.defaults.auxiliary])
        if not set(analysed.roles.ordinal) <= set(source.ordered):
            raise FimlError("The model has thresholds for a variable that the population does not cut.")
        fitted = checked(fit_to_many_rows(source, sizes, analysed, settings), model is None)
        return fitted.search.specification, at_true_values(fitted, source)
    specification = specify(analysed, replace(settings, ordered=()), source.groups, dummies)
    if specification.table.absent:
        raise FimlError(_NO_BLOCKS)
    search = Search(specification, UnitVariables(source.as_sample(specification.table.observed, sizes)))
    return specification, search.climb(estimates_of(checked(fit_by(search), model is None).solution))


def checked(fitted: Fitted, was_freed: bool) -> Fitted:
    if fitted.sample.absent or (fitted.solution.table.absent and not fitted.solution.table.has_levels):
        raise FimlError(_NO_BLOCKS)
    if not (fitted.converged and fitted.identified):
        advice = "Its values were set free; keep those that identify it with model=, or with growth=True."
        problems = " ".join([*fitted.caveats, *([advice] if was_freed else [])])
        raise FimlError(f"The model cannot be fitted even to the population itself. {problems}")
    return fitted


def groups_and_sizes(n: Sizes | None, population: object) -> tuple[list[str], list[int]]:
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
        check_count("n", size, least=2, most=limits.REPEATS)
    return groups or list(sizes), [int(sizes[group]) for group in groups or sizes]


def check_fit(fit: Fitted) -> None:
    if not fit.converged:
        raise FimlError("The fit did not converge, so its estimates cannot serve as a population.")
    if fit.solution.errors == "cluster":
        raise FimlError(
            "Simulated rows are independent, so they say nothing of a fit to clustered rows without level: blocks."
        )
    if fit.sample.weights is not None:
        raise FimlError("Simulated rows have no weights, so they say nothing of a weighted fit.")
    if fit.sample.products:
        raise FimlError(NO_PRODUCTS)
    if not fit.admissible:
        warn("The fit is not admissible, so the population that is simulated could not really exist.")
