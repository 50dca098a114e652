"""What a `MomentModel` offers: all that rests on normal moments, and nothing that needs paths."""

from typing import Any

from fiml.kinds.moment_function.model import MomentModel
from fiml.kinds.normal import kind as normal
from fiml.model.kind import Feature, Kind, in_folder


def _takes(model: Any, settings: Any) -> bool:
    return isinstance(model, MomentModel)


KIND = Kind(
    "a MomentModel",
    _takes,
    normal.OF_NORMAL_MOMENTS,
    {
        **normal.KIND.versions,
        **in_folder("fiml.kinds.moment_function", Preparation="preparation.MomentPreparation"),
    },
    {
        Feature.AUXILIARY: "Add such variables to the MomentModel's own, with their moments.",
        Feature.MODIFICATION_INDICES: "It has no paths to add, and so no modification indices.",
        Feature.SCORE_TEST: "It has no equalities to release. Fit the fuller model too, and use compare().",
    },
)
