"""What a report says of ordinal variables: their responses, the integration rule, and the tests of fit."""

import math
from collections.abc import Iterator
from typing import Any

from fiml.common.words import counted, listing
from fiml.fitting.fitted import Fitted
from fiml.kinds.ordinal.likelihood.likelihood import OrdinalLikelihood
from fiml.kinds.ordinal.preparation import OrdinalSpecification
from fiml.report.numbers import rmsea_phrase, rounded_up, test_phrase
from fiml.report.words import Fact, Words


class OrdinalWords(Words):
    """The report's wording for ordinal variables that is common to both estimators."""

    @property
    def specification(self) -> OrdinalSpecification:
        assert isinstance(self.fit.search.specification, OrdinalSpecification)
        return self.fit.search.specification

    def about_model(self) -> Iterator[Fact]:
        link = f"probit thresholds, {self.specification.parameterization} parameterization"
        yield "Ordinal", f"{listing(self.fit.solution.table.ordered)}; {link}"

    def sentences(self) -> Iterator[str]:
        yield (
            f"Ordinal variables ({listing(self.fit.solution.table.ordered, 60)}) were normal latent responses cut at "
            f"thresholds, in the {self.specification.parameterization} parameterization."
        )

    def for_json(self, level: float) -> dict[str, Any]:
        table = self.fit.solution.table
        return {
            "estimator": self.specification.estimator,
            "parameterization": self.specification.parameterization,
            "ordered": [
                {"variable": name, "group": table.group_names[group], "categories": names}
                for (name, group), names in table.categories.items()
            ],
            "integration": None,
        }


class FullInformationWords(OrdinalWords):
    def about_model(self) -> Iterator[Fact]:
        yield from super().about_model()
        rule = _integration(self.fit)
        moves = rule["drift"]
        check = (
            f"; a finer rule moves no estimate by more than {rounded_up(max(moves, 1e-4)):.1g} SE" if moves >= 0 else ""
        )
        yield "Integral", _rule_phrase(rule) + check * (rule["dimensions"] > 0)

    def tests(self, figures: dict[str, float], criteria: str) -> Iterator[str]:
        if failure := self.fit.measures.failure:
            yield f"there is no test of fit for this model, because {failure}"
        else:
            yield f"M2, from the one- and two-way margins, {test_phrase(figures, '.m2')}"
            yield f"RMSEA {rmsea_phrase(figures, '.m2')}, SRMSR {figures['srmsr']:.3f}"
        yield criteria

    def sentences(self) -> Iterator[str]:
        yield from super().sentences()
        if (rule := _integration(self.fit))["dimensions"]:
            yield f"The likelihood was integrated with {_rule_phrase(rule)}."

    def for_json(self, level: float) -> dict[str, Any]:
        return super().for_json(level) | {"integration": _integration(self.fit)}


def _integration(fit: Fitted) -> dict[str, Any]:
    """The dimensions, points and reach of the largest integration grid, and the estimates' drift on a finer one."""
    likelihood = fit.solution.likelihood
    assert isinstance(likelihood, OrdinalLikelihood)
    grid = max((grid for grid, _ in likelihood.grids()), key=lambda grid: (len(grid.points), sum(grid.points)))
    shape = {"dimensions": len(grid.points), "points": list(grid.points), "reach": grid.reach}
    return shape | {"drift": likelihood.drift.estimates}


def _rule_phrase(rule: dict[str, Any]) -> str:
    if not rule["dimensions"]:
        return "none is needed, since the items are independent given the continuous variables"
    if rule["reach"] == math.inf:
        return f"Plackett's line integrals over the correlations, with {rule['points'][0]} nodes each"
    points, dimensions = " x ".join(map(str, rule["points"])), counted(rule["dimensions"], "dimension")
    return f"an evenly spaced grid of {points} points in {dimensions}, to {rule['reach']:.1f} SDs"
