"""What a report says of a factored model: its families, its default equations and its integrals."""

from collections.abc import Iterator
from itertools import compress
from typing import Any, ClassVar

from fiml.common.words import listing
from fiml.kinds.density.words import IntegralWords
from fiml.kinds.factored.uncertainty import integrand_of
from fiml.kinds.factored.variables import CENSORED, GIVEN, NORMAL, Variable
from fiml.report.words import Fact

_PHRASES = {
    NORMAL: "normal",
    "binomial": "logistic",
    "ordinal": "ordinal, with cumulative logits",
    "multinomial": "multinomial logistic",
    "poisson": "Poisson, with a log link",
    "negative_binomial": "negative binomial, with a log link",
    "censored_below": "normal, censored below",
    "censored_above": "normal, censored above",
}


def _phrase(variable: Variable) -> str:
    phrase = _PHRASES[variable.family]
    if variable.family in CENSORED:
        return f"{phrase} at {variable.limit:.6g}"
    if variable.family == "binomial":
        return f"{phrase}, for {variable.labels[1]!r} against {variable.labels[0]!r}"
    return f"{phrase}, against {variable.labels[0]!r}" if variable.family == "multinomial" else phrase


class FactoredWords(IntegralWords):
    untested: ClassVar[str] = "for this likelihood, but compare() tests nested models"

    @property
    def _variables(self) -> tuple[Variable, ...]:
        return integrand_of(self.fit.solution).equations.variables

    def _outcomes(self) -> str:
        alike: dict[str, list[str]] = {}
        for variable in self._variables:
            if variable.family not in (GIVEN, NORMAL) and variable.default_on is None:
                alike.setdefault(_phrase(variable), []).append(variable.name)
        return "; ".join(f"{listing(names, 30)} {phrase}" for phrase, names in alike.items())

    def _default_equations(self) -> str:
        alike: dict[tuple[str, tuple[str, ...]], list[str]] = {}
        for variable in self._variables:
            if variable.default_on is not None:
                alike.setdefault((variable.family, variable.default_on), []).append(variable.name)
        phrases, separated = [], self._separated()
        for (family, on), names in alike.items():
            law = f"jointly {family}" if len(names) > 1 else _PHRASES[family]
            phrases.append(f"{listing(names, 30)} {law}" + (f" on {listing(on, 30)}" if on else ""))
            phrases[-1] += ", by which some of its values are certain" * bool(separated.intersection(names))
        return "; ".join(phrases)

    def _separated(self) -> set[str]:
        """The variables in whose equations some parameter runs off."""
        solution = self.fit.solution
        moving, owner = solution.running_off(solution.jacobians[0][None])[0], integrand_of(solution).equations.owner
        return {self._variables[owner[rows[0].target]].name for rows in compress(solution.table.parameters, moving)}

    def about_model(self) -> Iterator[Fact]:
        if outcomes := self._outcomes():
            yield "Family", outcomes
        if products := self.fit.solution.table.products:
            yield "Products", f"{listing(products)}; exact, and uncentred"
        if equations := self._default_equations():
            yield "Defaults", f"for predictors with missing values: {equations}"
        yield from super().about_model()

    def sentences(self) -> Iterator[str]:
        yield "Each variable had an equation of its own, given the complete predictors (Ibrahim, 1990)."
        if outcomes := self._outcomes():
            yield f"These outcomes were not normal: {outcomes}."
        if products := self.fit.solution.table.products:
            yield f"Products ({listing(products)}) were uncentred, and exact also where their parts were unknown."
        if equations := self._default_equations():
            yield f"Predictors with missing values were modelled too: {equations}."
        yield from super().sentences()

    def for_json(self, level: float) -> dict[str, Any]:
        families = [
            {"variable": one.name, "family": one.family, "categories": list(one.labels), "default_on": one.default_on}
            for one in self._variables
            if one.family != GIVEN and not one.is_latent
        ]
        return super().for_json(level) | {"families": families}
