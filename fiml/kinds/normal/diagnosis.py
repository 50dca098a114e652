"""What can go wrong with a normal likelihood in particular."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from fiml.common.words import listing
from fiml.data.sample import Sample
from fiml.fitting.diagnosis import Diagnostics
from fiml.fitting.zero_intercepts import plainly_not_zero
from fiml.model.path_moments import PathMoments
from fiml.model.table import ParameterTable
from fiml.numerics.arrays import Array


class NormalDiagnostics(Diagnostics):
    def unbounded(self, collapsing: list[str]) -> str:
        names = _too_few_rows(self.solution.table, self.sample) or collapsing
        return _unbounded(names, self.sample, bool(self.solution.maximum.converged[0])) if names else ""

    def caveats(self) -> Iterator[str]:
        if any(isinstance(group, PathMoments) and group.explodes() for group in self.solution.normal.implied):
            yield "A feedback loop is unstable: effects grow each time round it, so total effects have no meaning."

    def nonzero_intercepts(self, held: list[tuple[str, int]]) -> list[str]:
        from fiml.kinds.normal.local_fit import index_p_values

        if not self.solution.maximum.converged[0]:
            return super().nonzero_intercepts(held)
        return list(plainly_not_zero(self.solution, self.sample, held, partial(index_p_values, self.solution)))


def _rows_with(observed: Array, counts: Array, variables: Array) -> int:
    return round(counts[observed[:, variables].all(axis=1)].sum())


def _too_few_rows(table: ParameterTable, sample: Sample) -> list[str]:
    """Variables that are observed together in too few rows for a saturated model, if there are any.

    Any k rows of k variables lie in a plane, and the likelihood grows without limit as the model closes in on it.
    """
    size = len(table.observed)
    restricted = table.constraints or any(row.lower is not None for row in table.rows)
    if restricted or len(table.parameters) < len(table.blocks) * size * (size + 3) // 2:
        return []
    for summary in sample.summaries:
        for mask in summary.observed[:200][summary.counts[:200] <= size]:
            variables = np.flatnonzero(mask)
            if _rows_with(summary.observed, summary.counts, variables) <= len(variables):
                for place in variables:
                    fewer = variables[variables != place]
                    if len(fewer) and _rows_with(summary.observed, summary.counts, fewer) <= len(fewer):
                        variables = fewer
                return [sample.variables[place] for place in variables]
    return []


def _unbounded(names: list[str], sample: Sample, stationary: bool) -> str:
    places = np.array([sample.variables.index(name) for name in names])
    rows = min(_rows_with(summary.observed, summary.counts, places) for summary in sample.summaries)
    cause = (
        f"too few rows ({rows}) have all of {listing(names)}"
        if rows <= len(names)
        else f"{listing(names)} fit an exact linear equation in the rows that have them all"
    )
    shown = "The figures are those of a local maximum." if stationary else "The figures are not estimates."
    return f"The likelihood is unbounded, so the fit has not converged: {cause}. {shown} Drop a variable, or add data."
