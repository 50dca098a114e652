"""From a two-level population, as syntax or as a fit, to a design."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from fiml.common.errors import FimlError, check_count
from fiml.fitting.fitted import Fitted, fit_by
from fiml.fitting.prepare import AnyModel, Preparation, describe, search_for
from fiml.fitting.search import estimates_of
from fiml.fitting.settings import Settings, settings_from
from fiml.information.solution import Solution
from fiml.kinds.two_level.design import ClusterDesign
from fiml.kinds.two_level.exact_clusters import exact_clusters
from fiml.kinds.two_level.likelihood.draws import ClusterSource
from fiml.kinds.two_level.table_rules import LevelRules
from fiml.model.blocks import BETWEEN, WITHIN
from fiml.model.dummies import expand_dummies
from fiml.model.kind import Kind
from fiml.model.syntax import Syntax
from fiml.numerics.arrays import Array
from fiml.simulation.design import Design
from fiml.simulation.disturbances import Terms
from fiml.simulation.mechanisms import as_mechanisms
from fiml.simulation.population import Population, freed, given_values
from fiml.simulation.setup import (
    NO_PRODUCTS,
    Clusters,
    Sizes,
    StudySetup,
    Truth,
    check_fit,
    checked,
    groups_and_sizes,
)

GROUP_COLUMN, CLUSTER_COLUMN = "(group)", "(cluster)"


class LevelStudySetup(StudySetup):
    def build(self, kind: Kind) -> tuple[Design, Solution]:
        design, truth = _cluster_design(self, kind)
        return replace(design, shapes=self.shapes(design.population)), truth

    def truth_of_model(self, preparation: Preparation, source: Population, sizes: Sequence[int]) -> Truth:
        raise FimlError("A model with level: blocks needs a two-level population.")

    @staticmethod
    def patterns_of(fit: Fitted) -> list[Array]:
        return [
            stack.present[0, np.argsort(np.asarray(stack.cluster), kind="stable"), 1:] for stack in fit.solution.rows
        ]


def _cluster_design(setup: StudySetup, kind: Kind) -> tuple[ClusterDesign, Solution]:
    """The design, and the model's fit to the population itself."""
    population, model, settings = setup.population, setup.model, settings_from(setup.options)
    kind.require(*settings.features)
    groups, sizes = _cluster_sizes(population, setup.n, setup.clusters)
    sources = _sources(population, groups, settings, kind)
    analysed, settings = _analysed(population, model, settings, setup.options)
    predictors = [line.rhs for line in analysed.relations if "rv" in line.modifiers]
    exact = [exact_clusters(*pair, predictors) for pair in zip(sources, sizes, strict=True)]
    names = sources[0].variables.table.columns
    moments = (
        np.array([rows.mean(axis=0) for rows, _ in exact]),
        np.array([np.atleast_2d(np.cov(rows.T, ddof=0)) for rows, _ in exact]),
    )
    source = Population(names, groups, *moments, Terms.of(sources[0].variables.table, sources[0].values))
    source.places(analysed.columns)
    frames = (
        pd.DataFrame(rows, columns=names).assign(**{GROUP_COLUMN: name, CLUSTER_COLUMN: cluster * len(groups) + group})
        for group, (name, (rows, cluster)) in enumerate(zip(groups, exact, strict=True))
    )
    settings = replace(settings, group=None if groups == [""] else GROUP_COLUMN, cluster=CLUSTER_COLUMN)
    search = search_for(analysed, pd.concat(frames, ignore_index=True), settings)
    truth = search.climb(estimates_of(checked(fit_by(search), model is None).solution))
    of_rows = [np.repeat(np.arange(len(of_group)), of_group) for of_group in sizes]
    fields = (
        source,
        list(map(len, of_rows)),
        as_mechanisms(setup.missing),
        search.specification,
        truth.coordinates,
        truth.point,
    )
    return ClusterDesign(*fields, settings.se, setup.seed, setup.skew, sources=sources, clusters=of_rows), truth


def _cluster_sizes(population: object, n: Sizes | None, clusters: Clusters) -> tuple[list[str], list[Array]]:
    if clusters is None:
        if not isinstance(population, Fitted) or n is not None:
            raise FimlError("A two-level population needs clusters=: how many there are, or a list of their sizes.")
        return population.sample.groups, population.cluster_sizes
    if isinstance(clusters, Integral):
        check_count("clusters", count := int(clusters), least=2)
        groups, rows = groups_and_sizes(n, population)
        if min(rows) <= count:
            raise FimlError(f"n counts the rows, so it must exceed the {count:,} clusters.")
        return groups, [size // count + (np.arange(count) < size % count) for size in rows]
    sizes = list(clusters) if isinstance(clusters, Iterable) else [clusters]
    for size in sizes:
        check_count("Each size in clusters", size)
    check_count("The number of clusters", len(sizes), least=2)
    if n is None:
        n = dict.fromkeys(population.sample.groups, sum(sizes)) if isinstance(population, Fitted) else sum(sizes)
    groups, rows = groups_and_sizes(n, population)
    if set(rows) != {sum(sizes)}:
        raise FimlError(
            f"A list in clusters= holds each group's cluster sizes. They add up to {sum(sizes):,}, and n does not."
        )
    return groups, [np.array(sizes)] * len(groups)


def _sources(population: AnyModel | Fitted, groups: list[str], settings: Settings, kind: Kind) -> list[ClusterSource]:
    if isinstance(population, Fitted):
        check_fit(population)
        table = population.solution.table
        return ClusterSource.each(table, table.values(estimates_of(population.solution)))
    syntax = describe(population)
    assert isinstance(syntax, Syntax)
    if syntax.products:
        raise FimlError(NO_PRODUCTS)
    return ClusterSource.each(*given_values(syntax, groups, settings.defaults, kind, LevelRules(syntax.slopes)))


def _analysed(
    population: AnyModel | Fitted, model: AnyModel | None, settings: Settings, options: Mapping[str, Any]
) -> tuple[Syntax, Settings]:
    if model is None and isinstance(population, Fitted):
        if settings.defaults.chosen:
            raise FimlError("A Fit is refitted with its own model and options. To change them, give model= too.")
        fitted = population.search.specification
        assert fitted.syntax
        return fitted.syntax, replace(
            settings, defaults=fitted.defaults, se=options.get("se", population.solution.errors)
        )
    syntax = describe(population if model is None else model)  # type: ignore[arg-type]
    if not (isinstance(syntax, Syntax) and syntax.has_levels):
        raise FimlError("A two-level population needs a model with level: blocks.")
    if model is None:
        levels = [
            freed(syntax.level(level), settings.defaults, ordinal=False)
            for level in (WITHIN, BETWEEN)
            if syntax.level(level).relations
        ]
        return replace(syntax, relations=[line for level in levels for line in level.relations]), settings
    return expand_dummies(syntax, population.sample.dummies if isinstance(population, Fitted) else {}), settings
