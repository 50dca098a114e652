"""From a factored population, as syntax or as a fit, to a design.

A model's rows depend on which predictors have missing values. So a large pilot sample is drawn, and loses values as the
replications will. It settles those rows, the rules of integration, and the starts of the default equations.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fiml.common.errors import FimlError
from fiml.data.cells import MissingCodes
from fiml.data.coding import Coding
from fiml.data.request import Request
from fiml.data.sample import Sample
from fiml.fitting.diagnosis import diagnose
from fiml.fitting.fitted import Fitted
from fiml.fitting.prepare import Preparation, describe
from fiml.fitting.samples import read_data
from fiml.fitting.search import Found, estimates_of
from fiml.fitting.settings import Settings, settings_from
from fiml.information.solution import Solution
from fiml.kinds.density.integral.likelihood import integrated
from fiml.kinds.factored.design import FactoredDesign, incomplete_rows
from fiml.kinds.factored.population import FactoredPopulation
from fiml.kinds.factored.population_syntax import own_model
from fiml.kinds.factored.preparation import FactoredPreparation, FactoredSpecification
from fiml.kinds.factored.search import FactoredSearch
from fiml.kinds.factored.true_values import check_constraints, true_values
from fiml.kinds.factored.uncertainty import integrand_of
from fiml.kinds.factored.variables import GIVEN, parents_in
from fiml.model.kind import Kind
from fiml.model.syntax import Syntax
from fiml.numerics.arrays import Array
from fiml.numerics.batches import Streams
from fiml.simulation.design import Design
from fiml.simulation.mechanisms import Mechanism, as_mechanisms
from fiml.simulation.population import Population
from fiml.simulation.setup import StudySetup, Truth, check_fit, checked, groups_and_sizes

PILOT_ROWS = 1_000  # at least, in each group
GROUP_COLUMN = "(group)"


class FactoredStudySetup(StudySetup):
    def build(self, kind: Kind) -> tuple[Design, Solution]:
        self._check_options(kind)
        (groups, sizes), mechanisms = groups_and_sizes(self.n, self.population), as_mechanisms(self.missing)
        population, preparation = self._population_and_model(groups, kind)
        specification, pilot = self._pilot(population, preparation, sizes, mechanisms)
        theta, search = true_values(specification, population), preparation.search_on(specification, pilot)
        assert isinstance(search, FactoredSearch)
        start = search.start(search.data.pairwise_moments())
        found = search.climb(np.where(np.isnan(theta), start, theta))
        coordinates = found.coordinates
        truth = coordinates.point(np.where(np.isnan(theta), estimates_of(found), theta)[None])
        check_constraints(coordinates, truth)
        checked(Fitted(search, found, diagnose(Found(found), search, [])), self.model is None)
        fields = population, sizes, mechanisms, specification, coordinates, truth, preparation.errors, self.seed
        like, second_start = integrated(found.likelihood), coordinates.point(start[None])
        design = FactoredDesign(*fields, like=like, start=second_start, may_be_steps=search.may_be_steps)
        return design, replace(found, maximum=replace(found.maximum, remainder=truth - found.maximum.point))

    def truth_of_model(self, preparation: Preparation, source: Population, sizes: Sequence[int]) -> Truth:
        raise FimlError(
            "A model with family= or exact products needs a population of that kind. Give the population as syntax, "
            'with products="exact", or as a Fit that has those options.'
        )

    @staticmethod
    def patterns_of(fit: Fitted) -> list[Array]:
        integrand = integrand_of(fit.solution)
        return [~np.isnan(integrand.values_of(stack))[:, ~integrand.is_latent] for stack in fit.solution.rows]

    def _check_options(self, kind: Kind) -> None:
        kind.require(*settings_from(self.options).features)
        if self.clusters is not None:
            raise FimlError("clusters= needs a two-level population, with level: blocks.")
        if self.skew or self.disturbances is not None:
            raise FimlError(
                f"{'skew' if self.skew else 'disturbances'}= cannot go with {kind.title}, whose true values are known "
                "only if each variable follows its own family."
            )
        if self.options.get("products") == "variable":
            raise FimlError('products="variable" cannot go with this population, whose products are exact.')

    def _population_and_model(self, groups: list[str], kind: Kind) -> tuple[FactoredPopulation, FactoredPreparation]:
        fit, settings = self.population, settings_from(self.options)
        if isinstance(fit, Fitted):
            check_fit(fit)
            assert fit.recipe
            population, own = FactoredPopulation.of_solution(fit.solution), settings_from(fit.recipe.options)
            if self.model is None:
                self.check_unchanged(fit, settings)
                changed = {name: getattr(settings, name) for name in ("se", "derivatives") if name in self.options}
                settings = replace(own, listwise=False, **changed)
            settings, model = replace(settings, family={**own.family, **settings.family}), describe(fit.recipe.model)
            named = settings_from(self.options).family
        else:
            syntax, named = describe(fit), {}
            assert isinstance(syntax, Syntax)
            model = own_model(syntax, settings.family, settings.defaults)
            FactoredPreparation(kind, model, settings).check_options()
            population = FactoredPopulation.of_syntax(syntax, groups, settings, kind)
        model = model if self.model is None else describe(self.model)
        if not isinstance(model, Syntax) or model.has_levels:
            raise FimlError(f"With {kind.title}, model= must be syntax, without level: blocks.")
        # The population may have families for variables that the model leaves out.
        family = {name: one for name, one in settings.family.items() if name in parents_in(model) or name in named}
        preparation = FactoredPreparation(kind, model, replace(settings, family=family))
        preparation.check_options()
        return population, preparation

    def _pilot(
        self,
        population: FactoredPopulation,
        preparation: FactoredPreparation,
        sizes: Sequence[int],
        mechanisms: Sequence[Mechanism],
    ) -> tuple[FactoredSpecification, Sample]:
        """The pilot sample, which is the same whatever the study's seed, and the model that `fit` would give it."""
        used = [population.observed[place] for place in population.places(preparation.request().variables)]
        columns = [column for variable in used for column in variable.columns]
        streams = Streams.seeded(0, range(-(-PILOT_ROWS // min(sizes))))
        frames = [
            pd.DataFrame(values.reshape(-1, len(columns)), columns=columns).assign(**{GROUP_COLUMN: name})
            for values, name in zip(
                incomplete_rows(population, sizes, mechanisms, columns, streams), population.groups, strict=True
            )
        ]
        request = Request(columns, group=None if population.groups == [""] else GROUP_COLUMN)
        sample = read_data(pd.concat(frames, ignore_index=True), request, Settings())
        text = {variable.name: variable for variable in used if variable.columns != (variable.name,)}
        if isinstance(self.population, Fitted):
            codings = list(self.population.sample.codings)
        else:
            codings = [
                *sample.codings,
                *(Coding(name, MissingCodes(()), levels=one.labels) for name, one in text.items()),
            ]
        dummies = {name: list(variable.columns) for name, variable in text.items()}
        specification, sample = preparation.matched(replace(sample, dummies=dummies, codings=codings, caveats=[]), None)
        assert isinstance(specification, FactoredSpecification)
        theirs = {variable.name: variable for variable in used}
        for ours in (one for one in specification.variables if one.name in theirs and one.family != GIVEN):
            if ours.family == theirs[ours.name].family and ours.values != theirs[ours.name].values:
                raise FimlError(f"A category of {ours.name!r} is too rare to be simulated.")
        variables = [one._replace(limit=theirs.get(one.name, one).limit) for one in specification.variables]
        return replace(specification, variables=variables), sample
