"""What a report says of ordinal variables: their responses, the integration rule, and the tests of fit."""

import math
from collections.abc import Iterator
from typing import Any

from fiml.common.words import counted, listing
from fiml.fitting.fitted import Fitted
from fiml.report.numbers import rmsea_phrase, test_phrase


def ordinal_facts(fit: Fitted) -> Iterator[tuple[str, str]]:
    link = f"probit thresholds, {fit.search.specification.responses.parameterization} parameterization"
    yield "Ordinal", f"{listing(fit.solution.table.ordered)}; {link}"
    if rule := integration(fit):
        moves = rule["drift"]
        check = f"; a finer rule moves no estimate by more than {max(moves, 1e-4):.1g} SE" if moves >= 0 else ""
        yield "Integral", _rule_phrase(rule) + check * (rule["dimensions"] > 0)


def integration(fit: Fitted) -> dict[str, Any] | None:
    """The largest of the patterns' grids."""
    from fiml.kinds.ordinal.likelihood.likelihood import OrdinalLikelihood

    likelihood = fit.solution.likelihood
    if not isinstance(likelihood, OrdinalLikelihood):
        return None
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


def ordinal_tests(fit: Fitted, figures: dict[str, float]) -> Iterator[str]:
    if "chisq.scaled" in figures:
        yield f"scaled and shifted chi-square {test_phrase(figures, '.scaled')}"
        indices = f"CFI {figures['cfi.scaled']:.3f}, TLI {figures['tli.scaled']:.3f}"
        yield f"scaled {indices}, RMSEA {rmsea_phrase(figures, '.scaled')}; SRMR {figures['srmr']:.3f}"
    elif fit.measures.failure:
        yield f"there is no test of fit for this model, because {fit.measures.failure}"
    else:
        yield f"M2, from the one- and two-way margins, {test_phrase(figures, '.m2')}"
        yield f"RMSEA {rmsea_phrase(figures, '.m2')}, SRMSR {figures['srmsr']:.3f}"


def ordinal_sentences(fit: Fitted) -> Iterator[str]:
    """For the methods paragraph."""
    yield (
        f"Ordinal variables ({listing(fit.solution.table.ordered, 60)}) were normal latent responses cut at "
        f"thresholds, in the {fit.search.specification.responses.parameterization} parameterization."
    )
    if (rule := integration(fit)) and rule["dimensions"]:
        yield f"The likelihood was integrated with {_rule_phrase(rule)}."
