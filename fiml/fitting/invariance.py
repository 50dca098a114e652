"""The ladder of measurement invariance."""

from dataclasses import replace
from typing import Any

import pandas as pd

from fiml.common.errors import FimlError, warn
from fiml.fitting.comparison import nested_tests
from fiml.fitting.fitted import fit_by
from fiml.fitting.prepare import AnyModel, describe, search_for
from fiml.fitting.settings import Settings
from fiml.information.solution import ROBUST

LADDER = {
    "configural": [],
    "metric": ["loadings"],
    "scalar": ["loadings", "intercepts"],
    "strict": ["loadings", "intercepts", "residuals"],
}


def invariance_tests(model: AnyModel, data: Any, settings: Settings) -> pd.DataFrame:
    if settings.defaults.group_equal:
        raise FimlError("invariance() sets group_equal itself, at each step.")
    if getattr(describe(model), "blocks", None):
        raise FimlError(
            "invariance() needs one model for all groups, without group: blocks, which free no factor's mean. Write "
            "differences with c(...) or group_partial, or fit each step yourself and use compare()."
        )
    fits = {}
    for name, equal in LADDER.items():
        search = search_for(model, data, replace(settings, defaults=replace(settings.defaults, group_equal=equal)))
        if len(search.data.sample.groups) < 2 or not search.specification.table.latent:
            raise FimlError("Measurement invariance needs a model with factors, and two groups or more (group=).")
        fits[name] = fit_by(search)
        for caveat in fits[name].caveats:
            warn(f"In the {name} model: {caveat}")
    suffix = ".scaled" if settings.errors in ROBUST else ""
    return nested_tests(fits, [f"cfi{suffix}", f"rmsea{suffix}", "srmr"])
