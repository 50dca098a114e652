"""Tests of measurement invariance, by a sequence of ever more restricted models."""

from dataclasses import replace
from typing import Any

import pandas as pd

from fiml.common.errors import FimlError, warn
from fiml.fitting.comparison import Comparison, nested_tests
from fiml.fitting.fitted import Fitted, fit_by
from fiml.fitting.known_kinds import kind_of
from fiml.fitting.prepare import AnyModel, describe, search_for
from fiml.fitting.settings import Settings


def invariance_tests(model: AnyModel, data: Any, settings: Settings) -> pd.DataFrame:
    if settings.defaults.group_equal:
        raise FimlError("invariance() sets group_equal itself, at each step.")
    if getattr(describe(model), "blocks", None):
        raise FimlError(
            "invariance() needs one model for all groups, without group: blocks, which free no factor's mean. Write "
            "differences with c(...) or group_partial, or fit each step yourself and use compare()."
        )
    fits: dict[str, Fitted] = {}
    of_kind = kind_of(describe(model), settings).version_of(Comparison)()
    for name, equal in of_kind.ladder.items():
        search = search_for(model, data, _at_step(settings, equal))
        table = search.specification.table
        if len(search.data.sample.groups) < 2 or not table.latent:
            raise FimlError("Measurement invariance needs a model with factors, and two groups or more (group=).")
        if name in of_kind.optional_steps and len(table.parameters) >= len([*fits.values()][-1].params):
            continue
        fits[name] = fit_by(search)
        for caveat in fits[name].caveats:
            warn(f"In the {name} model: {caveat}")
    return nested_tests(fits, of_kind.indices(fits["configural"].solution))


def _at_step(settings: Settings, equal: list[str]) -> Settings:
    return replace(
        settings, defaults=replace(settings.defaults, group_equal=equal), free_origins="intercepts" not in equal
    )
