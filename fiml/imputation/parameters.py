"""The parameters behind each imputation: the ML estimates, or draws from the posterior."""

from dataclasses import dataclass

import numpy as np

from fiml.data.stacks import RowStack
from fiml.imputation.draws import (
    Regressions,
    draw_missing,
    is_monotone,
    monitored,
    monotone_regressions,
    most_observed_first,
    reordered,
)
from fiml.likelihood.normal.patterns import Patterns
from fiml.likelihood.normal.saturated import SINGULAR, fit_saturated
from fiml.numerics.arrays import Array, positive_definite, transpose
from fiml.numerics.batches import Streams

LEFT_OVER = 0.01  # the autocorrelation allowed between successive imputations
STEPS_BETWEEN = (5, 300)
BURN_IN = 2  # in gaps between imputations


@dataclass(frozen=True)
class Parameters:
    moments: Array  # (batch, imputations, d, d); the identity where a data set is not usable
    usable: Array  # (batch,)
    steps_between: Array  # (batch,) 0 where no chain was needed
    trace: list[Array]  # what `monitored` gives at each step after the burn-in, if asked for


@np.errstate(all="ignore")
def imputation_parameters(
    stack: RowStack, patterns: Patterns, method: str, m: int, prior_df: float, streams: Streams, traced: bool = False
) -> Parameters:
    batch, _, size = stack.values.shape
    found = Parameters(np.zeros((batch, m, size, size)), np.zeros(batch, bool), np.zeros(batch, int), [])
    exact = is_monotone(patterns) & (method == "posterior")
    if len(chosen := np.flatnonzero(exact)):
        part, their_streams = patterns.take(chosen), streams.take(chosen)
        regressions, back = monotone_regressions(part), np.argsort(most_observed_first(part), axis=1)
        found.usable[chosen] = regressions.possible(prior_df).all(axis=1)
        for place in range(m):
            found.moments[chosen, place] = reordered(regressions.draw(prior_df, their_streams), back)
    if len(chosen := np.flatnonzero(~exact)):
        saturated = fit_saturated(patterns.take(chosen))
        found.moments[chosen], found.usable[chosen] = saturated.moments[:, None], saturated.converged
        if method == "posterior":
            # A chain's autocorrelation decays at the rate at which EM converges.
            steps = np.ceil(np.log(LEFT_OVER) / np.log(np.clip(saturated.rate, 1e-3, 0.999)))
            found.steps_between[chosen] = np.clip(steps, *STEPS_BETWEEN)
            _augment(found, chosen[saturated.converged], stack, patterns, prior_df, streams, traced)
    found.usable[:] &= np.isfinite(found.moments).all(axis=(1, 2, 3))
    found.moments[~found.usable] = np.eye(size)
    return found


def _augment(
    found: Parameters,
    running: Array,
    stack: RowStack,
    patterns: Patterns,
    prior_df: float,
    streams: Streams,
    traced: bool,
) -> None:
    """Data augmentation (Tanner and Wong 1987) from the ML estimates, with one chain for each data set."""
    order, moments, step = most_observed_first(patterns), found.moments[running, 0], 0
    while len(running):
        step += 1
        rows, its_streams = stack.take(running), streams.take(running)
        completed = draw_missing(moments, rows, patterns.take(running), its_streams) * rows.values[..., :1]
        regressions = Regressions([reordered(transpose(completed) @ completed, order[running])])
        moments = reordered(regressions.draw(prior_df, its_streams), np.argsort(order[running], axis=1))
        sound = regressions.possible(prior_df).all(axis=1) & positive_definite(moments, SINGULAR)
        found.usable[running] &= sound
        gaps, within = np.divmod(step, found.steps_between[running])
        kept = (within == 0) & (gaps > BURN_IN)
        found.moments[running[kept], gaps[kept] - BURN_IN - 1] = moments[kept]
        if traced and (gaps >= BURN_IN).all():
            found.trace.append(monitored(moments))
        going = sound & (gaps < BURN_IN + found.moments.shape[1])
        running, moments = running[going], moments[going]


def split_r_hat(trace: Array) -> Array:
    """Gelman and Rubin's diagnostic, on halves of chains (steps, chains, quantities). Near 1 is good."""
    half = len(trace) // 2
    halves = np.concatenate([trace[:half], trace[-half:]], axis=1)
    within, between = halves.var(axis=0, ddof=1).mean(axis=0), halves.mean(axis=0).var(axis=0, ddof=1)
    return np.sqrt((half - 1) / half + between / within)
