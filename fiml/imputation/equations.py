"""One incomplete column's equation: it draws its parameters given the other columns, and then the missing values."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fiml.imputation.cluster_effects import ClusterEffects
from fiml.imputation.columns import NOMINAL, NUMERIC
from fiml.imputation.conditionals import Conditional, CumulativeLogit, Linear, WeightedLinear
from fiml.imputation.matching import matched
from fiml.numerics.arrays import Array, times

SCALED, DUMMY, OF_CLUSTERS, BY_WEIGHT = range(4)  # the kinds of predictor
# A prior's SD for each kind: in residual SDs, and on the log odds.
LINEAR_PRIOR, LOGIT_PRIOR = np.array([30.0, 4.0, 3.0, 1.0]), np.array([2.5, 4.0, 2.5, 1.0])
FEW_PREDICTORS = 4  # with more, the log odds' priors narrow, so that their sum stays as wide
Draws = Callable[[Array | float], Array]  # maps a shift of the linear predictor to the imputed values


@dataclass(frozen=True)
class _Part:
    model: Conditional
    clusters: ClusterEffects | None


class Equation:
    """The imputation model of one column. A nominal column has a logit for each category, drawn given the others."""

    def __init__(
        self,
        values: Array,
        kind: str,
        predictors: Array,
        chains: int,
        prior_df: float,
        cluster: Array | None,
        shared: int,
        is_matched: bool = False,
        weights: Array | None = None,
    ) -> None:
        """`predictors` holds each predictor's kind. If `cluster` is given, the last `shared` are cluster-level."""
        self._missing, self._cluster, self._shared = np.isnan(values), cluster, shared
        y = values[~self._missing]
        self._donated = y if is_matched else None
        outcomes = [y == level for level in range(int(y.max()) + 1)] if kind == NOMINAL and y.max() > 1 else [y]
        precision = LINEAR_PRIOR[predictors] ** -2
        if kind != NUMERIC:
            # A difference of two categories' logits has twice the variance of each.
            precision = LOGIT_PRIOR[predictors] ** -2 * max(len(predictors) / FEW_PREDICTORS, 1) * min(len(outcomes), 2)

        def model(outcome: Array) -> Conditional:
            if kind != NUMERIC:
                return CumulativeLogit(outcome.astype(int), precision, chains)
            if weights is None:
                return Linear(y, precision, prior_df)
            return WeightedLinear(y, precision, prior_df, weights, self._missing)

        self._parts = [
            _Part(
                model(outcome),
                None
                if cluster is None
                else ClusterEffects(
                    cluster[~self._missing], cluster.max() + 1, chains, precision[len(precision) - shared :]
                ),
            )
            for outcome in outcomes
        ]
        self._first_rows = None if cluster is None else np.unique(cluster, return_index=True)[1]
        self._started = False

    def draw(self, x: Array, rng: np.random.Generator) -> Draws:
        """Draw the parameters given `x` (chains, rows, predictors), and return a function for the missing values."""
        seen, of_clusters = x[:, ~self._missing], x[:, :0]
        if self._first_rows is not None:
            of_clusters = x[:, self._first_rows, x.shape[2] - self._shared :]
        odds = self._log_odds(seen, ~self._missing) if len(self._parts) > 1 else None
        for place, part in enumerate(self._parts):
            offset = np.zeros(seen.shape[:2]) if odds is None else -np.logaddexp.reduce(np.delete(odds, place, axis=0))
            if part.clusters and self._started:
                part.clusters.draw(part.model, times(seen, part.model.slopes) + offset, of_clusters, rng)
            part.model.draw(seen, offset + self._effects(part, ~self._missing), rng)
            if odds is not None:
                odds[place] = self._log_odds(seen, ~self._missing, [part])[0]
        self._started = True

        unseen = x[:, self._missing]
        if odds is not None:
            odds = self._log_odds(unseen, self._missing)
            drawn = (odds + rng.gumbel(size=odds.shape)).argmax(axis=0)
            return lambda _: drawn
        (part,), uniform = self._parts, rng.random(unseen.shape[:2])
        predictor = times(unseen, part.model.slopes) + self._effects(part, self._missing)
        if self._donated is not None:
            of_donors = times(seen, part.model.slopes) + self._effects(part, ~self._missing)
            copied = np.array([matched(self._donated, *means, rng) for means in zip(of_donors, predictor, strict=True)])
            return lambda _: copied
        return lambda shift: part.model.values(predictor + shift, uniform)

    def _effects(self, part: _Part, rows: Array) -> Array | float:
        return 0.0 if part.clusters is None or self._cluster is None else part.clusters.effects[:, self._cluster[rows]]

    def _log_odds(self, x: Array, rows: Array, parts: list[_Part] | None = None) -> Array:
        """Each category's log odds, as (categories, chains, rows), up to a term that all categories share."""
        found = []
        for part in parts or self._parts:
            assert isinstance(part.model, CumulativeLogit)
            found.append(times(x, part.model.slopes) - part.model.thresholds + self._effects(part, rows))
        return np.array(found)
