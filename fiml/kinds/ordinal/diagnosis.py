"""What can go wrong only with ordinal variables."""

from collections.abc import Iterator

import numpy as np

from fiml.common.errors import FimlError
from fiml.common.words import listing
from fiml.fitting.diagnosis import Diagnostics
from fiml.information.solution import Solution
from fiml.kinds.ordinal.likelihood.likelihood import OrdinalLikelihood
from fiml.model.table import ParameterTable, Row
from fiml.numerics.arrays import Array, diagonal

VISIBLE_DRIFT = 0.02  # standard errors
VAGUE = 25.0  # a variance, in the solver's units
ANY_MARGIN = 1e-6


class OrdinalDiagnostics(Diagnostics):
    def refuse_hopeless(self) -> None:
        _refuse_separation(self.solution)

    def way_to_identify(self, names: list[str]) -> str:
        if not any("~1" in name for name in names):
            return super().way_to_identify(names)
        return (
            "With ordinal items, a factor's free mean needs thresholds that are equal across waves, or across groups "
            'by group_equal="thresholds"; and one wave or group whose mean is 0.'
        )


class FullInformationDiagnostics(OrdinalDiagnostics):
    def caveats(self) -> Iterator[str]:
        likelihood = self.solution.likelihood
        assert isinstance(likelihood, OrdinalLikelihood)
        if likelihood.drift.estimates > VISIBLE_DRIFT and not self.solution.undetermined.any():
            yield (
                "The integration may be too coarse: a finer rule, which is too slow to fit, would move an estimate "
                f'by {likelihood.drift.estimates:.2g} standard errors. Check them against estimator="wlsmv".'
            )


def _refuse_separation(solution: Solution) -> None:
    """Raise an error if predictors separate an item's categories perfectly.

    The likelihood then has no maximum, and the fit stops at an edge or on a ridge, with figures that look sound.
    """
    table, at_an_edge = solution.table, (solution.maximum.active & solution.constraints.is_edge).any()
    sound = not at_an_edge and not solution.undetermined.any() and (diagonal(solution.observed_cov) < VAGUE).all()
    if sound or table.constraints:
        return
    for (name, group), thresholds in table.thresholds.items():
        slopes = [row for row in table.rows if (row.lhs, row.op, row.group) == (name, "~", group)]
        names = [
            row.rhs for row in slopes if _is_loose(table, row) and row.rhs in set(table.observed) - {*table.ordered}
        ]
        if names and all(_is_loose(table, row) for row in thresholds):
            stack, places = solution.rows[group], [table.position[one] for one in (name, *names)]
            values = stack.values[0][:, places][stack.present[0][:, places].all(axis=1)]
            weights = np.abs(_separating(values[:, 1:], values[:, 0].astype(int), len(thresholds)))
            if culprits := [one for one, weight in zip(names, weights, strict=True) if weight > ANY_MARGIN]:
                where = table.blocks[group].where
                raise FimlError(
                    f"The categories of {name!r} are separated by {listing(culprits)}{where}: some rows are predicted "
                    "perfectly, so a slope is infinite. Merge categories, drop a predictor, or bound its slope."
                )


def _is_loose(table: ParameterTable, row: Row) -> bool:
    return row.free >= 0 and len(table.parameters[row.free]) == 1 and (row.lower, row.upper) == (None, None)


def _separating(x: Array, categories: Array, count: int) -> Array:
    """Slopes along which no row's probability falls and some rise (Albert and Anderson 1984); or else zeros."""
    from scipy.optimize import linprog

    above, below, cuts = categories > 0, categories < count, np.eye(count)
    margins = np.vstack(
        [np.hstack([x[above], -cuts[categories[above] - 1]]), np.hstack([-x[below], cuts[categories[below]]])]
    )
    if len(np.unique(categories)) <= count:
        return np.zeros(x.shape[1])
    found = linprog(-margins.sum(axis=0), -margins, np.zeros(len(margins)), bounds=(-1, 1))
    return found.x[: x.shape[1]] if found.success and -found.fun > ANY_MARGIN else np.zeros(x.shape[1])
