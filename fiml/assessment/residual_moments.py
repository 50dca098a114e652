"""Where a model misses: the saturated model's moments less the implied ones."""

import numpy as np
import pandas as pd

from fiml.assessment.measures import Measures
from fiml.common.errors import FimlError
from fiml.common.progress import working
from fiml.intervals.methods import with_levels
from fiml.model.kind import Feature


@working("Fitting the saturated model")
def residual_table(measures: Measures) -> pd.DataFrame:
    measures.solution.kind.require(Feature.RESIDUALS)
    if measures.failure:
        raise FimlError(f"There are no residual moments, because {measures.failure}.")
    table, units, records = measures.solution.table, measures.solution.coordinates.units, []
    places = [table.position[name] for name in table.observed if name not in table.auxiliary]
    cells = [(i, j) for i in places for j in places if i <= j] + [(0, j) for j in places if table.has_means]
    names, blocks = list(table.position), []
    for group, block in enumerate(table.blocks):
        observed, implied, sds = measures.residuals(group)
        scale = np.append(1, units.scale[group])
        for i, j in cells:
            if {(names[i], group), (names[j], group)} & table.absent:
                continue
            name = (names[i], "~~", names[j]) if i else (names[j], "~1", "")
            unit, offset, gap = (
                scale[i] * scale[j],
                0 if i else units.center[group, j - 1],
                observed[i, j] - implied[i, j],
            )
            figures = observed[i, j] * unit + offset, implied[i, j] * unit + offset, gap * unit, gap / sds[i, j]
            records.append((*name, block.group, *figures))
            blocks.append(block)
    found = pd.DataFrame(
        records, columns=["lhs", "op", "rhs", "group", "observed", "implied", "residual", "standardized"]
    )
    return with_levels(found, table, blocks)
