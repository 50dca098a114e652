"""The ladder of measurement invariance."""

from dataclasses import replace
from typing import Any

import pandas as pd

from fiml.common.errors import FimlError, warn
from fiml.fitting.comparison import nested_tests
from fiml.fitting.fitted import Fitted, fit_by
from fiml.fitting.prepare import AnyModel, describe, search_for
from fiml.fitting.settings import Settings
from fiml.information.solution import Solution
from fiml.kinds.ordinal.preparation import ordinal_variables
from fiml.model.syntax import Syntax

LADDER = {
    "configural": [],
    "metric": ["loadings"],
    "scalar": ["loadings", "intercepts"],
    "strict": ["loadings", "intercepts", "residuals"],
}
# Wu and Estabrook (2016): equal thresholds first give each later group's responses an origin and a scale.
ORDINAL_LADDER = {"configural": [], "thresholds": ["thresholds"]} | {
    name: ["thresholds", *equal] for name, equal in LADDER.items() if equal
}
MAY_TEST_NOTHING = ("thresholds", "metric")  # with three categories, and with two


def invariance_tests(model: AnyModel, data: Any, settings: Settings) -> pd.DataFrame:
    if settings.defaults.group_equal:
        raise FimlError("invariance() sets group_equal itself, at each step.")
    if getattr(describe(model), "blocks", None):
        raise FimlError(
            "invariance() needs one model for all groups, without group: blocks, which free no factor's mean. Write "
            "differences with c(...) or group_partial, or fit each step yourself and use compare()."
        )
    fits: dict[str, Fitted] = {}
    described = describe(model)
    is_ordinal = isinstance(described, Syntax) and ordinal_variables(described, settings)
    for name, equal in (ORDINAL_LADDER if is_ordinal else LADDER).items():
        search = search_for(model, data, _at_step(settings, equal))
        table = search.specification.table
        if len(search.data.sample.groups) < 2 or not table.latent:
            raise FimlError("Measurement invariance needs a model with factors, and two groups or more (group=).")
        if is_ordinal and name in MAY_TEST_NOTHING and len(table.parameters) >= len([*fits.values()][-1].params):
            continue
        fits[name] = fit_by(search)
        for caveat in fits[name].caveats:
            warn(f"In the {name} model: {caveat}")
    return nested_tests(fits, _indices(fits["configural"].solution))


def _at_step(settings: Settings, equal: list[str]) -> Settings:
    responses = replace(settings.responses, free_origins="intercepts" not in equal)
    return replace(settings, defaults=replace(settings.defaults, group_equal=equal), responses=responses)


def _indices(solution: Solution) -> list[str]:
    if solution.table.ordered and not solution.likelihood.is_least_squares:
        return ["rmsea.m2", "srmsr"]
    suffix = ".scaled" if solution.is_robust else ""
    return [f"cfi{suffix}", f"rmsea{suffix}", "srmr"]
