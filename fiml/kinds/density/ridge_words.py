"""How a caveat names the parameters that run off."""

import numpy as np

from fiml.common.words import listing
from fiml.information.running_off import parameter_ends
from fiml.information.solution import Solution


def no_maximum(solution: Solution, cause: str) -> str:
    """The caveat on a fit that ends on a ridge; or '', if the table shows none of the parameters that run off."""
    if not solution.has_no_maximum:
        return ""
    table = solution.table
    ends = {place: end for place, end in parameter_ends(solution).items() if not table.parameters[place][0].hidden}
    infinite = [f"{table.names[place]!r} goes to {end:+}" for place, end in ends.items() if np.isinf(end)]
    free = [table.names[place] for place, end in ends.items() if np.isnan(end)]
    parts = [f"it rises for ever as {' and '.join(infinite)}"] * bool(infinite)
    parts += [f"it levels off in {listing(free, 30)}, which the data leave undetermined"] * bool(free)
    advice = "" if solution.is_robust or not infinite else ' interval="profile" gives the one limit that exists.'
    others = " The other rows are estimates as usual." * any(
        row.free >= 0 and row.free not in ends and not row.hidden for row in table.rows
    )
    return f"The likelihood has no maximum: {', and '.join(parts)}. {cause}{advice}{others}"
