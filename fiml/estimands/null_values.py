"""The `scale=` and `null=` that a user gives for some results: where limits are formed, and what is tested."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np

from fiml.common.errors import FimlError, check_choice
from fiml.common.words import suggestion
from fiml.estimands.wald_scales import SCALES

ScaleName = Literal["plain", "log", "logit"]
Scales = ScaleName | Mapping[str, ScaleName] | None
Nulls = float | Mapping[str, float] | None
USUAL_NULLS = {"plain": 0.0, "log": 1.0, "logit": 0.5}  # each is 0 on its scale


class Tested(NamedTuple):
    scale: str  # a key of SCALES
    null: float
    remark: str  # says what is tested, if that is not 0 and the user did not choose it


def tested_as(names: Sequence[Any], scale: Any, null: Any, declared: Sequence[str]) -> list[Tested]:
    """Each result's scale and null value. `declared` is "variance", "correlation" or empty for each."""
    scales, nulls = _for_each("scale", scale, names), _for_each("null", null, names)
    found = []
    for name, own, chosen, value in zip(names, declared, scales, nulls, strict=True):
        if chosen is not None:
            check_choice("scale", chosen, list(USUAL_NULLS))
            if own:
                raise FimlError(
                    f"Result {name!r} is a {own}, which has a scale of its own, so it cannot have "
                    f"scale={chosen!r} too. Give scale= as a mapping that names the other results."
                )
        chosen = chosen or own or "plain"
        if value is None:
            usual = USUAL_NULLS.get(chosen, 0.0)
            found.append(Tested(chosen, usual, f"tested against {usual:g}" if usual else ""))
        else:
            found.append(Tested(chosen, _checked(name, chosen, value), ""))
    return found


def _for_each(option: str, given: Any, names: Sequence[Any]) -> list[Any]:
    if hasattr(given, "keys"):  # a mapping, or a Series
        if unknown := [name for name in given.keys() if name not in names]:  # noqa: SIM118
            raise FimlError(
                f"{option}= names {unknown[0]!r}, which is not a result. {suggestion(str(unknown[0]), map(str, names))}"
            )
        return [given.get(name) for name in names]
    if isinstance(given, str) or not isinstance(given, Iterable):
        return [given] * len(names)
    if len(given := list(given)) != len(names):
        raise FimlError(f"{option}= must be one value, a mapping by name, or a list of {len(names)}: one a result.")
    return given


def _checked(name: Any, scale: str, null: Any) -> float:
    if not isinstance(null, Real) or isinstance(null, bool) or not np.isfinite(value := float(null)):
        raise FimlError(f"null must be a finite number, not {null!r}.")
    ends = SCALES[scale].lowest, SCALES[scale].highest
    if not ends[0] <= value <= ends[1] or (value in ends and scale in USUAL_NULLS):
        what = f"the {scale} scale" if scale in USUAL_NULLS else f"a {scale}"
        raise FimlError(
            f"null={value:g} for result {name!r} is outside the range of {what}, which runs from {ends[0]:g} to "
            f"{ends[1]:g}. Give it in the result's own units, as in null=1 for a ratio."
        )
    return value
