"""The values that a variable of a `DensityModel` can take."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from fiml.common.errors import FimlError
from fiml.common.words import listing
from fiml.data.cells import as_text
from fiml.numerics.arrays import Array

MOST_VALUES = 10_000
_NAMED = {
    "real": "any real number",
    "positive": "a number above 0",
    "unit": "a number strictly between 0 and 1",
    "count": "a whole number from 0 up",
}


@dataclass(frozen=True)
class Range:
    """A named range, or a list of values. A continuous range is integrated over on a scale that has no ends."""

    name: str  # a key of _NAMED, or "listed"
    values: tuple[float, ...] = ()
    words: tuple[str, ...] = ()  # if the listed values are text, which the density sees as its position in the list

    @classmethod
    def declared(cls, variable: str, declaration: Any) -> "Range":
        if isinstance(declaration, str) and declaration in _NAMED:
            return cls(declaration)
        if isinstance(declaration, str | Mapping) or not isinstance(declaration, Iterable):
            raise FimlError(
                f"The range of {variable!r} cannot be {declaration!r}. The choices are {listing(_NAMED)}, or a list of "
                "its values."
            )
        listed = list(declaration)
        is_text = all(isinstance(value, str) for value in listed)
        is_numbers = all(isinstance(value, Real | np.bool_) and np.isfinite(float(value)) for value in listed)
        if not 0 < len(listed) <= MOST_VALUES or not (is_text or is_numbers) or len(set(listed)) < len(listed):
            raise FimlError(
                f"The values of {variable!r} must be all numbers or all text, each listed once, and at most "
                f"{MOST_VALUES:,}. Leave out the code for a missing value."
            )
        if is_text:
            return cls("listed", tuple(map(float, range(len(listed)))), tuple(listed))
        return cls("listed", tuple(map(float, listed)))

    @property
    def is_continuous(self) -> bool:
        return self.name not in ("listed", "count")

    @property
    def is_whole(self) -> bool:
        return not self.is_continuous and all(value.is_integer() for value in self.values)

    @property
    def description(self) -> str:
        return _NAMED.get(self.name) or f"one of {listing(self.words or map(as_text, self.values))}"

    def holds(self, values: Array) -> Array:
        if self.name == "listed":
            return np.isin(values, self.values)
        if self.name == "count":
            return (values >= 0) & (values == np.round(values))
        return np.isfinite(self.unbounded(values))

    @np.errstate(all="ignore")
    def unbounded(self, values: Array) -> Array:
        return np.log(values) if self.name == "positive" else special.logit(values) if self.name == "unit" else values

    def natural(self, unbounded: Array) -> tuple[Array, Array | float]:
        """The values in their own range, and the log of that map's derivative."""
        if self.name == "positive":
            return np.exp(unbounded), unbounded
        if self.name == "unit":
            return special.expit(unbounded), special.log_expit(unbounded) + special.log_expit(-unbounded)
        return unbounded, 0.0
