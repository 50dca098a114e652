"""Ways in which values go missing. Each rule looks at the complete data, before any other has acted."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from fiml.common.errors import FimlError, as_names
from fiml.common.words import suggestion
from fiml.numerics.arrays import Array
from fiml.numerics.batches import Streams

Names = str | Iterable[str]


@dataclass(frozen=True)
class Complete:
    """One group's complete data, in each replication of a batch."""

    values: Array  # (batch, n, variables)
    names: Sequence[str]
    mean: Array  # in the population
    sd: Array
    group: int
    streams: Streams

    def places(self, names: Iterable[str]) -> list[int]:
        if unknown := [name for name in names if name not in self.names]:
            hint = suggestion(unknown[0], self.names)
            raise FimlError(f"{unknown[0]!r} is not an observed variable of the population. {hint}")
        return [self.names.index(name) for name in names]

    def mask(self, names: Sequence[str], chance: Array | float) -> Array:
        """Each value of these variables goes missing with this chance, independently."""
        missing = np.zeros(self.values.shape, bool)
        missing[..., self.places(names)] = self.streams.uniform(self.values.shape[1], len(names)) < chance
        return missing


class Mechanism(ABC):
    @abstractmethod
    def missing(self, data: Complete) -> Array:
        """True where a value is missing."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in vars(self).items())})"


def _checked_rate(rate: float) -> float:
    if not isinstance(rate, Real) or not 0 <= rate <= 1:
        raise FimlError(f"rate must lie between 0 and 1, not {rate!r}.")
    return float(rate)


class MCAR(Mechanism):
    """A rule for `simulate` that deletes values completely at random, each independently of the others.

    Args:
        rate: The probability that a value is missing.
        variables: The variables that lose values. By default, all do.

    Examples:
        >>> import fiml
        >>> missing = fiml.MCAR(0.3, "y")
        >>> study = fiml.simulate("y ~ 0.5*x", 50, missing=missing, rows="y ~ x", seed=1)
        >>> study[["method", "coverage"]].round(3)
          method  coverage
        0      z     0.932
        1      t     0.941
    """

    def __init__(self, rate: float, variables: Names | None = None) -> None:
        self.rate, self.variables = _checked_rate(rate), as_names(variables)

    def missing(self, data: Complete) -> Array:
        return data.mask(self.variables or data.names, self.rate)


class Threshold(Mechanism):
    """A rule for `simulate` that deletes values in the rows where a variable lies beyond a cutoff.

    Args:
        variables: The variables that lose values.
        on: The variable that decides. Its values are taken before any are deleted.
        below: Values are deleted where `on` is less than this.
        above: Values are deleted where `on` is greater than this. Give `below`, `above` or both.
        rate: The probability that a value in such a row is deleted.

    Examples:
        >>> import fiml
        >>> missing = fiml.Threshold("y", on="x", below=0)
        >>> study = fiml.simulate("y ~ 0.5*x", 50, missing=missing, rows="y ~ x", seed=1)
        >>> study[["method", "coverage"]].round(3)
          method  coverage
        0      z     0.915
        1      t     0.960
    """

    def __init__(
        self, variables: Names, on: str, *, below: float = -np.inf, above: float = np.inf, rate: float = 1.0
    ) -> None:
        if np.isinf(below) and np.isinf(above):
            raise FimlError("A Threshold needs below= or above=.")
        self.variables, self.on, self.below, self.above = as_names(variables), on, below, above
        self.rate = _checked_rate(rate)

    def missing(self, data: Complete) -> Array:
        cause = data.values[..., data.places([self.on])]
        return data.mask(self.variables, self.rate * ((cause < self.below) | (cause > self.above)))


class Logistic(Mechanism):
    """A rule for `simulate` that deletes values with a probability that follows a logistic regression.

    Args:
        variables: The variables that lose values.
        on: A mapping from the variables that predict missingness to their slopes, in log odds per unit.
        intercept: The log odds that a value is missing where all those predictors are 0.

    Examples:
        >>> import fiml
        >>> missing = fiml.Logistic("y", on={"x": 1.5}, intercept=-1)
        >>> study = fiml.simulate("y ~ 0.5*x", 50, missing=missing, rows="y ~ x", seed=1)
        >>> study[["method", "coverage"]].round(3)
          method  coverage
        0      z     0.927
        1      t     0.940
    """

    def __init__(self, variables: Names, on: Mapping[str, float], intercept: float = 0.0) -> None:
        if not isinstance(on, Mapping):
            raise FimlError('on must map variables to their slopes, such as {"x": 1.5}.')
        self.variables, self.on, self.intercept = as_names(variables), dict(on), intercept

    def missing(self, data: Complete) -> Array:
        log_odds = self.intercept + data.values[..., data.places(self.on)] @ np.array(list(self.on.values()), float)
        return data.mask(self.variables, special.expit(log_odds)[..., None])


class Dropout(Mechanism):
    """A rule for `simulate` under which a row that misses one wave of a longitudinal study misses all later ones.

    Args:
        waves: The repeated measures, in time order. The first loses no values.
        rate: The probability of dropping out at each later wave, for a row that was at the mean of the wave before.
        slope: How much the log odds of dropping out rise for each standard deviation of the wave before.

    Examples:
        >>> import fiml
        >>> missing = fiml.Dropout(["x", "y"], rate=0.2, slope=1.0)
        >>> study = fiml.simulate("y ~ 0.5*x", 50, missing=missing, rows="y ~ x", seed=1)
        >>> study[["method", "coverage"]].round(3)
          method  coverage
        0      z     0.924
        1      t     0.933
    """

    def __init__(self, waves: Names, rate: float, slope: float = 0.0) -> None:
        self.waves, self.rate, self.slope = as_names(waves), _checked_rate(rate), slope

    def missing(self, data: Complete) -> Array:
        places = data.places(self.waves)
        previous = ((data.values - data.mean) / data.sd)[..., places[:-1]]
        missing = data.mask(self.waves[1:], special.expit(special.logit(self.rate) + self.slope * previous))
        missing[..., places] = np.logical_or.accumulate(missing[..., places], axis=2)
        return missing


class KeptPatterns(Mechanism):
    def __init__(self, observed: Sequence[Array]) -> None:
        self.observed = observed  # each group's (n, variables)

    def missing(self, data: Complete) -> Array:
        return np.broadcast_to(~self.observed[data.group], data.values.shape)


class Listwise(Mechanism):
    """A marker for listwise deletion in the analysis. It deletes nothing itself: the design drops incomplete rows."""

    def missing(self, data: Complete) -> Array:
        return np.zeros(data.values.shape, bool)


class UserRule(Mechanism):
    def __init__(self, function: Callable[[pd.DataFrame, np.random.Generator], Any]) -> None:
        self.function = function

    def missing(self, data: Complete) -> Array:
        pairs = zip(data.values, data.streams.generators, strict=True)
        return np.stack(
            [self._one(data, pd.DataFrame(values.copy(), columns=data.names), rng) for values, rng in pairs]
        )

    def _one(self, data: Complete, frame: pd.DataFrame, rng: np.random.Generator) -> Array:
        result, missing = self.function(frame, rng), np.zeros(data.values.shape[1:], bool)
        if isinstance(result, Mapping):
            result = pd.DataFrame(dict(result))
        places = data.places(result.columns) if isinstance(result, pd.DataFrame) else list(range(len(data.names)))
        cells = np.asarray(result)
        if cells.shape != (len(missing), len(places)) or cells.dtype.kind not in "bf":
            raise FimlError(
                "The missingness function must return the frame with NaN put in, or a frame or array of its shape "
                "that is True where a value is missing."
            )
        missing[:, places] = cells if cells.dtype == bool else np.isnan(cells)
        return missing


def as_mechanisms(missing: Any) -> list[Mechanism]:
    rules = [] if missing is None else list(missing) if isinstance(missing, list | tuple) else [missing]
    if rules and isinstance(rules[-1], str) and rules[-1] == "listwise":
        rules[-1] = Listwise()
    if not all(isinstance(rule, Mechanism) or callable(rule) for rule in rules):
        raise FimlError(
            "missing must be fiml.MCAR, Threshold, Logistic or Dropout, a function, or a list of these, "
            'which may end with "listwise".'
        )
    return [rule if isinstance(rule, Mechanism) else UserRule(rule) for rule in rules]
