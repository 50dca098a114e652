"""The variances and covariances of the items that a scale sums, as they are recorded."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from fiml.estimands.model_at import ModelAt
from fiml.model.blocks import Block
from fiml.numerics.arrays import Array
from fiml.numerics.jets import Jet

Codes = Mapping[tuple[str, int], Array]  # the values of each ordinal variable's categories, by its name and group


@dataclass(frozen=True)
class ItemMoments:
    """The moments of one group's items, where the recorded items are the model's variables themselves."""

    q: ModelAt
    group: Block
    codes: Codes

    def variance(self, name: str) -> Any:
        return self.q.var(name, self.group)

    def covariance(self, first: str, second: str, of_responses: Jet) -> Any:
        """The covariance of two recorded items, if the model's variables behind them had covariance `of_responses`."""
        return of_responses

    def explained(self, loadings: Mapping[str, Any], variance: Any) -> Any:
        """The part of the sum's variance that is due to a factor with these loadings and this variance."""
        return sum(loadings.values()) ** 2 * variance

    def extracted(self, name: str, loading: Any) -> tuple[Any, Any]:
        """An item's terms in the numerator and the denominator of the average variance extracted."""
        return loading**2, self.q.var(name, self.group)
