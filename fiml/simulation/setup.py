"""From a population, as syntax or as a fit, to a design."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from fiml.common import limits
from fiml.common.errors import FimlError, check_count, warn
from fiml.fitting.fitted import Fitted, fit_by
from fiml.fitting.known_kinds import kind_of
from fiml.fitting.prepare import AnyModel, Preparation, describe, preparation_of
from fiml.fitting.search import Search, estimates_of
from fiml.fitting.settings import Settings, settings_from
from fiml.fitting.unit_variables import UnitVariables
from fiml.information.solution import Solution
from fiml.model.kind import Feature, Kind
from fiml.model.specification import Specification
from fiml.model.syntax import Syntax
from fiml.numerics.arrays import Array
from fiml.simulation.design import Design
from fiml.simulation.disturbances import shapes_of
from fiml.simulation.mechanisms import Listwise, as_mechanisms
from fiml.simulation.population import Population, freed

Sizes = int | Sequence[int] | Mapping[str, int]
Clusters = int | Iterable[int] | None
Truth = tuple[Specification, Solution]  # a model, and its fit to the population itself
NO_PRODUCTS = (
    "A product such as a:b cannot be simulated as a variable of its own: its draws would not be the product of its "
    'parts. In a model with one level, give products="exact".'
)
_OF_THE_KIND = {"ordered", "estimator", "parameterization", "family", "products"}
_NO_BLOCKS = "Blocks that hold different variables cannot be simulated."


@dataclass(frozen=True)
class StudySetup:
    """A study of independent rows. The population's kind builds it, and the analysis's kind finds its true values."""

    population: AnyModel | Fitted
    n: Sizes | None
    missing: Any
    model: AnyModel | None
    seed: int
    skew: float
    options: Mapping[str, Any]
    disturbances: Any
    clusters: Clusters

    def as_kind(self, kind: Kind) -> "StudySetup":
        kind.require(Feature.SIMULATE)
        return kind.version_of(StudySetup)(**vars(self))

    def build(self, kind: Kind) -> tuple[Design, Solution]:
        """The design, and the model's fit to the population itself."""
        if self.clusters is not None:
            raise FimlError("clusters= needs a two-level population, with level: blocks.")
        settings, (groups, sizes) = settings_from(self.options), groups_and_sizes(self.n, self.population)
        source = _population(self.population, groups, settings, kind)
        if isinstance(fit := self.population, Fitted) and self.model is None:
            self.check_unchanged(fit, settings)
            analysis, errors = self, settings.se if "se" in self.options else fit.solution.errors
            specification, exact = self.truth_of_fit(fit, source, sizes, settings)
        else:
            settings = source.analysed_with(settings, self.options)
            preparation = preparation_of(self._analysed(settings), settings)
            analysis, errors = self.as_kind(preparation.kind), preparation.errors
            specification, exact = analysis.truth_of_model(preparation, source, sizes)
        mechanisms = as_mechanisms(self.missing)
        if errors == "satorra_bentler" and mechanisms and not isinstance(mechanisms[-1], Listwise):
            raise FimlError('se="satorra_bentler" needs complete data. End the list in missing= with "listwise".')
        fields = source, sizes, mechanisms, specification, exact.coordinates, exact.point, errors, self.seed, self.skew
        return analysis.design(Design(*fields, self.shapes(source)), exact), exact

    def shapes(self, source: Population) -> Sequence[Any]:
        return () if self.disturbances is None else shapes_of(self.disturbances, source.terms)

    @property
    def dummies(self) -> dict[str, list[str]]:
        return self.population.sample.dummies if isinstance(self.population, Fitted) else {}

    def check_unchanged(self, fit: Fitted, settings: Settings) -> None:
        if settings.defaults.chosen or _OF_THE_KIND & self.options.keys():
            raise FimlError("A Fit is refitted with its own model and options. To change them, give model= too.")
        if fit.search.specification.table.absent:
            raise FimlError(_NO_BLOCKS)

    def _analysed(self, settings: Settings) -> AnyModel:
        if self.model is not None:
            return self.model
        syntax = describe(self.population)  # type: ignore[arg-type]
        assert isinstance(syntax, Syntax)
        return freed(syntax, settings.defaults, ordinal=bool(settings.ordered))

    def truth_of_fit(self, fit: Fitted, source: Population, sizes: Sequence[int], settings: Settings) -> Truth:
        """The model and its true values, when one fit is both the population and the model."""
        specification = fit.search.specification
        if "derivatives" in self.options:
            specification = replace(specification, autodiff=settings.derivatives == "autodiff")
        return specification, _search_of(specification, source, sizes).climb(estimates_of(fit.solution))

    def truth_of_model(self, preparation: Preparation, source: Population, sizes: Sequence[int]) -> Truth:
        """The model and its true values, found by a fit to complete data with exactly the population's moments."""
        preparation = preparation_of(preparation.model, replace(preparation.settings, ordered=()))
        preparation.check_options()
        specification = preparation.specify(source.groups, self.dummies)
        if specification.table.absent:
            raise FimlError(_NO_BLOCKS)
        search = _search_of(specification, source, sizes)
        return specification, search.climb(estimates_of(checked(fit_by(search), self.model is None).solution))

    def design(self, general: Design, exact: Solution) -> Design:
        if general.skew or general.shapes:
            general.population.check_moments_known()
        return general

    @staticmethod
    def patterns_of(fit: Fitted) -> list[Array]:
        """For each group, which values each simulated row has, if the data are to be as incomplete as the fit's."""
        return [summary.observed.repeat(summary.counts.round().astype(int), axis=0) for summary in fit.sample.summaries]


def build_design(
    population: AnyModel | Fitted,
    n: Sizes | None,
    missing: Any,
    model: AnyModel | None,
    seed: int,
    skew: float = 0.0,
    options: Mapping[str, Any] | None = None,
    disturbances: Any = None,
    clusters: Clusters = None,
) -> tuple[Design, Solution]:
    """The design, and the model's fit to the population itself."""
    if skew and disturbances is not None:
        raise FimlError("skew= and disturbances= are two ways to make the data non-normal. Give one of them.")
    if isinstance(population, Fitted):
        kind = population.solution.kind
    else:  # of the options, only these two say how the data are drawn
        settings = settings_from(options or {})
        kind = kind_of(describe(population), Settings(family=settings.family, products=settings.products))
    setup = StudySetup(population, n, missing, model, seed, skew, options or {}, disturbances, clusters)
    return setup.as_kind(kind).build(kind)


def _population(population: AnyModel | Fitted, groups: list[str], settings: Settings, kind: Kind) -> Population:
    if isinstance(population, Fitted):
        check_fit(population)
        return kind.version_of(Population).of_solution(population.solution)
    syntax = describe(population)
    if not isinstance(syntax, Syntax):
        raise FimlError("To simulate from a MomentModel, fit it, and give the Fit as the population.")
    if syntax.products:
        raise FimlError(NO_PRODUCTS)
    return kind.version_of(Population).of_syntax(syntax, groups, settings, kind)


def _search_of(specification: Specification, source: Population, sizes: Sequence[int]) -> Search:
    data = UnitVariables(source.as_sample(specification.table.observed, sizes))
    return specification.table.kind.version_of(Search)(specification, data)


def checked(fitted: Fitted, was_freed: bool) -> Fitted:
    if fitted.sample.absent:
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
