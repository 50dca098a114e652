"""Imputing numeric columns from a multivariate normal model."""

import numpy as np

from fiml.common.errors import FimlError, warn
from fiml.common.words import counted, listing
from fiml.data.sample import Sample
from fiml.data.stacks import RowStack
from fiml.imputation.draws import draw_missing, is_monotone
from fiml.imputation.parameters import imputation_parameters, split_r_hat
from fiml.likelihood.normal.patterns import Patterns
from fiml.likelihood.normal.saturated import collapsing_variables, fit_saturated
from fiml.numerics.arrays import Array
from fiml.numerics.batches import Streams

CHAINS = 4
LEAST_DRAWS = 25  # in each chain, for the diagnostic's sake


def impute_group(
    sample: Sample, group: int, method: str, m: int, prior_df: float, seed: int
) -> tuple[Array, list[tuple[str, float, int]]]:
    summary = sample.summaries[group]
    if len(apart := np.argwhere(summary.pair_counts == 0)):
        warn(
            f"{listing(sample.variables[place] for place in apart[0])} are never observed together, so the data say "
            "nothing of their partial correlation. Trust no imputed result that depends on it."
        )
    stack = RowStack.of((sample.rows.values[None, sample.rows.group == group] - summary.mean) / summary.sd)
    patterns = Patterns(stack.observed, stack.cross())
    chains = CHAINS if method == "posterior" and not is_monotone(patterns)[0] else 1
    each, copies = (max(-(-m // chains), LEAST_DRAWS) if chains > 1 else m), np.zeros(chains, int)
    repeated = Patterns(patterns.observed[copies], patterns.cross[copies])
    streams = Streams.seeded(seed, range(chains), purpose=2 * group)
    found = imputation_parameters(stack.take(copies), repeated, method, each, prior_df, streams, traced=True)
    if not found.usable.all():
        involved = [sample.variables[place] for place in collapsing_variables(fit_saturated(patterns).moments[0])]
        raise FimlError(
            f"The imputation model cannot be estimated from {counted(summary.n, 'row')}: too few have all of "
            f"{listing(involved or sample.variables)}, or one is a linear function of the others. "
            "Name fewer variables" + (", or raise prior_df." if method == "posterior" else ".")
        )
    streams = Streams.seeded(seed, [0], purpose=2 * group + 1)
    draws = found.moments.swapaxes(0, 1).reshape(-1, 1, *found.moments.shape[2:])[:m]
    filled = np.concatenate([draw_missing(moments, stack, patterns, streams)[..., 1:] for moments in draws])
    r_hat = split_r_hat(np.array(found.trace)).reshape(2, -1).max(axis=0) if chains > 1 else []
    return filled * summary.sd + summary.mean, [
        (name, float(value), int(found.steps_between[0])) for name, value in zip(sample.variables, r_hat, strict=False)
    ]
