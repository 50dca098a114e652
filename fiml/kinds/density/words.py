"""What a report says of a user's density, and of how it was integrated."""

from collections.abc import Iterator
from typing import Any, ClassVar

from fiml.common.words import counted, listing
from fiml.kinds.density.integral import rules
from fiml.kinds.density.integral.likelihood import integrated
from fiml.report.numbers import rounded_up
from fiml.report.words import Fact, Words


class IntegralWords(Words):
    """The wording for any likelihood whose missing values are summed or integrated out."""

    def _integration(self) -> dict[str, Any]:
        """The rule of the integral that has most dimensions, the longest sum, and what finer rules would change."""
        likelihood = integrated(self.fit.solution.likelihood)
        integrand, pieces = likelihood.integrand, [piece for group in likelihood.groups for piece in group.units.pieces]
        shape = max(piece.shape for piece in pieces)
        level = integrand.level(shape)
        return {
            "dimensions": shape.dimensions,
            "points": [rules.axis_points(shape.dimensions, level)] * shape.dimensions,
            "rule": ""
            if not shape.dimensions
            else "trapezoid"
            if rules.is_wide(shape.dimensions, level)
            else "Gauss-Hermite",
            "summed": max(piece.summed.shape[1] for piece in pieces),
            "drift": likelihood.drift.estimates,
        }

    def _rule_phrase(self) -> str:
        rule, parts = self._integration(), []
        if rule["summed"]:
            parts.append(f"sums over up to {counted(rule['summed'], 'discrete variable')}")
        if rule["dimensions"]:
            points, dimensions = " x ".join(map(str, rule["points"])), counted(rule["dimensions"], "dimension")
            parts.append(f"an adaptive {rule['rule']} rule of {points} points, in {dimensions}")
        return ", and ".join(parts)

    def about_model(self) -> Iterator[Fact]:
        likelihood = integrated(self.fit.solution.likelihood)
        if phrase := self._rule_phrase():
            moves = likelihood.drift.estimates
            if not likelihood.is_exact and moves >= 0:
                phrase += f"; a finer rule moves no estimate by more than {rounded_up(max(moves, 1e-4)):.1g} SE"
            yield "Integral", phrase

    def sentences(self) -> Iterator[str]:
        if phrase := self._rule_phrase():
            yield f"What each row lacked was integrated out by {phrase}."

    def for_json(self, level: float) -> dict[str, Any]:
        return {"integration": self._integration()}


class DensityWords(IntegralWords):
    assumption: ClassVar[str] = "missing at random, except as the density itself describes why they are missing"

    def _variables(self) -> str:
        integrand = integrated(self.fit.solution.likelihood).integrand
        columns = dict(zip(integrand.names[: integrand.columns], integrand.ranges, strict=False))
        text = listing((name for name, kind in columns.items() if kind), 30)
        if integrand.has_latent:
            text += f", with the latent {listing(integrand.names[integrand.columns :], 30)}"
        given = listing((name for name, kind in columns.items() if not kind), 30)
        return f"{text}, given {given}" if given else text

    def about_model(self) -> Iterator[Fact]:
        yield "Density", f"of {self._variables()}"
        yield from super().about_model()

    def sentences(self) -> Iterator[str]:
        yield f"The model was a joint density of {self._variables()}."
        yield from super().sentences()
