"""Jackknife intervals: t intervals whose standard error and df come from leaving out each row, or each cluster."""

from dataclasses import replace
from functools import partial

import numpy as np

from fiml.information.estimates import AT_BOUND, Estimates
from fiml.information.f_test import Sampling
from fiml.information.influence import SamplingUnits
from fiml.information.missing_information import MIN_DF, t_quantile
from fiml.information.notes import add_note
from fiml.information.solution import Solution
from fiml.intervals.leave_one_out import LeftOut, leave_one_out
from fiml.intervals.r_squared import fit_parts, with_shares
from fiml.intervals.records import Limits, Options
from fiml.intervals.wald import two_sided_p, wald_limits
from fiml.numerics.arrays import Array
from fiml.numerics.batches import Runner

SMALLEST_RATIO = 0.02  # of a refit's shifted variance to the fit's, so that its log exists
MOST_NAMED = 10


@np.errstate(all="ignore")
def jackknife_limits(solution: Solution, estimates: Estimates, options: Options) -> Limits:
    left_out = leave_one_out(SamplingUnits.of(solution), Runner(options.executor, options.progress))
    changes, lacking = left_out.changes(estimates.estimands, estimates.estimate, estimates.gradient)
    # A variance is jackknifed as log(variance - edge), rescaled so that small changes keep the variance's units.
    span = np.where(estimates.scales == "variance", estimates.estimate - estimates.edge, np.nan)
    logged = span[:, None] * np.log(np.maximum(1 + changes / span[:, None], SMALLEST_RATIO))
    spread = left_out.units.spread(np.where(span[:, None] > 0, logged, changes))
    varies, hopeless = estimates.se > 0, 2 * lacking > np.bincount(left_out.problem, minlength=len(lacking))[:, None]
    se = np.where(varies, np.where(hopeless, np.nan, np.sqrt(spread.variances)), estimates.se)
    df = np.maximum(np.minimum(estimates.df, spread.df), MIN_DF)
    df = np.where(se > 0, np.where(spread.most_df < MIN_DF, spread.most_df, df), np.nan)

    limits = wald_limits(estimates.estimate, se, df, estimates.scales, options.level, estimates.edge, estimates.nulls)
    _on_the_log(limits, estimates, span, se, df, np.clip(spread.bias, -se, se), options.level)
    with_shares(limits, replace(estimates, se=se, df=df), fit_parts(solution, partial(_sampling, left_out)), options)
    at_bound = estimates.note == AT_BOUND
    limits.lower[at_bound] = limits.upper[at_bound] = np.nan
    add_note(limits.note, varies & hopeless, "no limits: most refits gave no value")
    add_note(limits.note, varies & ~hopeless & (lacking > 0), "limits may be too short: some refits gave no value")
    _describe(limits, left_out, options)
    return replace(limits, se=se, df=df)


def _on_the_log(
    limits: Limits, estimates: Estimates, span: Array, se: Array, df: Array, bias: Array, level: float
) -> None:
    logged, half = (span > 0) & (se > 0), t_quantile(df, level) * se
    limits.lower[logged] = (estimates.edge + span * np.exp((-bias - half) / span))[logged]
    limits.upper[logged] = (estimates.edge + span * np.exp((-bias + half) / span))[logged]
    statistic = (-bias - span * np.log(np.abs(estimates.nulls - estimates.edge) / span)) / se
    limits.p_value[logged] = two_sided_p(statistic, df)[logged]
    limits.statistic[logged] = np.where(np.isinf(statistic), np.nan, statistic)[logged]


def _sampling(left_out: LeftOut, estimates: Estimates) -> Sampling:
    changes, _ = left_out.changes(estimates.estimands, estimates.estimate, estimates.gradient)
    spread = left_out.units.spread(changes)
    return Sampling(spread.cov, spread.joint_df, biased=False)


def _describe(limits: Limits, left_out: LeftOut, options: Options) -> None:
    units, failed = left_out.units, left_out.unit[left_out.failed]
    kind = "cluster" if units.solution.is_clustered else "row"
    limits.details.update(
        unit=f"block of {kind}s" if units.blocked else kind,
        units=int(units.present[0].sum()),
        refits=len(left_out.unit),
        failed=len(failed),
    )
    if not len(failed) or options.name_unit is None:
        return
    members = [
        next(
            (group, int(rows[0]))
            for group, row_units in enumerate(units.of_rows)
            if len(rows := np.flatnonzero(row_units == unit))
        )
        for unit in failed
    ]
    names = [("the block of " if units.blocked else "") + options.name_unit(*member) for member in members]
    limits.details["failed_without"] = names
    shown = ", ".join(names[:MOST_NAMED]) + (f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else "")
    limits.caveats.append(
        f"{len(failed):,} of {len(left_out.unit):,} jackknife refits did not converge: those without {shown}. One "
        "Newton step stands in for each, so the limits may be too short. The estimates lean on those data."
    )
