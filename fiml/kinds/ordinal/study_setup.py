"""The true values of a simulation whose model has ordinal variables."""

from collections.abc import Sequence

from fiml.common.errors import FimlError
from fiml.fitting.fitted import Fitted
from fiml.fitting.prepare import Preparation
from fiml.fitting.settings import Settings
from fiml.information.solution import Solution
from fiml.kinds.ordinal.design import OrdinalDesign, at_true_values, fit_to_many_rows
from fiml.kinds.ordinal.population import CutPopulation
from fiml.model.dummies import expand_dummies
from fiml.simulation.design import Design
from fiml.simulation.population import Population
from fiml.simulation.setup import StudySetup, Truth, checked


class OrdinalStudySetup(StudySetup):
    def truth_of_fit(self, fit: Fitted, source: Population, sizes: Sequence[int], settings: Settings) -> Truth:
        if {"derivatives", "se"} & self.options.keys():
            raise FimlError("To change derivatives= or se= for an ordinal Fit, fit it again with them.")
        return fit.search.specification, fit.solution

    def truth_of_model(self, preparation: Preparation, source: Population, sizes: Sequence[int]) -> Truth:
        model, settings = expand_dummies(preparation.syntax, self.dummies), preparation.settings
        source.places([*model.roles.observed, *settings.defaults.auxiliary])
        if not (isinstance(source, CutPopulation) and set(model.roles.ordinal) <= set(source.ordered)):
            raise FimlError("The model has thresholds for a variable that the population does not cut.")
        fitted = checked(fit_to_many_rows(source, sizes, model, settings), self.model is None)
        return fitted.search.specification, at_true_values(fitted, source)

    def design(self, general: Design, exact: Solution) -> Design:
        return OrdinalDesign(**vars(general), like=exact.likelihood, start=exact.maximum.point)
