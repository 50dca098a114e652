"""Comparing factored models, whose likelihoods are conditional on their complete predictors."""

from fiml.common.errors import FimlError
from fiml.common.words import listing
from fiml.fitting.comparison import Comparison
from fiml.fitting.fitted import Fitted
from fiml.information.solution import Solution
from fiml.kinds.factored.uncertainty import integrand_of
from fiml.kinds.factored.variables import CATEGORICAL, COUNTS, GIVEN, Variable


class FactoredComparison(Comparison):
    way_to_nest = "To drop a predictor that has missing values, keep it and fix its slope at 0, as in 'y ~ 0*x'."

    def indices(self, solution: Solution) -> list[str]:
        return []

    def described(self, fit: Fitted) -> list[str]:
        return [column for variable in _observed(fit) if variable.family != GIVEN for column in variable.columns]

    def check_alike(self, one: Fitted, other: Fitted) -> None:
        if other.solution.kind is not one.solution.kind:
            raise FimlError(
                'Only one of the models has family= or exact products. Give the other products="exact", so that both '
                "likelihoods are conditional on the complete predictors."
            )
        first, second = ({variable.name: variable for variable in _observed(fit)} for fit in (one, other))
        if unlike := [name for name in first.keys() & second.keys() if _measure(first[name]) != _measure(second[name])]:
            raise FimlError(
                f"The models cannot be compared: {listing(sorted(unlike))} is discrete, censored or conditioned on in "
                "only one of them."
            )
        defaults = [{name: variable.default_on for name, variable in each.items()} for each in (first, second)]
        if unlike := [
            name for name, on in defaults[0].items() if on is not None and set(on) != set(defaults[1].get(name) or on)
        ]:
            raise FimlError(
                f"The default equation of {listing(unlike)} has other predictors in the two models, so the test would "
                "be of those too. To drop a predictor, keep it and fix its slope at 0, as in 'y ~ 0*x'."
            )


def _observed(fit: Fitted) -> list[Variable]:
    return [variable for variable in integrand_of(fit.solution).equations.variables if not variable.is_latent]


def _measure(variable: Variable) -> str:
    """What the variable's density is a density of. All discrete families give probabilities."""
    return "discrete" if variable.family in (*CATEGORICAL, *COUNTS) else variable.family
