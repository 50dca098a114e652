"""The table of a sensitivity analysis, and what it says in words."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fiml.common.annotated import annotated
from fiml.common.errors import FimlError, as_names, check_choice, warn
from fiml.common.progress import working
from fiml.common.words import counted, listing, percent
from fiml.data.selection import as_shifts, as_where, where_phrase
from fiml.estimands.estimand import Estimand
from fiml.fitting.fitted import Fitted
from fiml.intervals.methods import INTERVALS, as_table
from fiml.intervals.records import Options
from fiml.model.table import SLOPES
from fiml.numerics.arrays import Array
from fiml.sensitivity.anchored import Shifted, at_shifts
from fiml.sensitivity.other_intervals import Carried
from fiml.sensitivity.shifted_data import ShiftedData, shifted_data
from fiml.sensitivity.tipping import knots_for, tipping_points

DEFAULT_SHIFTS = 21  # from 2 SDs below to 2 above, in round numbers
MOST_SHIFTS = 1_000
MOST_TOLD = 8


@working("Sensitivity")
def sensitivity_curve(
    fit: Fitted, variables: Any, shifts: Any, picking: Any, estimands: list[Estimand], options: Options, named: bool
) -> pd.DataFrame:
    """The table of estimates and limits at each shift, with the tipping points in its attrs.

    If the rows were not `named`, only paths and defined quantities get tipping points, provided that there are any.
    """
    check_choice("interval", options.interval, list(INTERVALS))
    if options.reduce_bias:
        raise FimlError(
            "reduce_bias=True cannot go with sensitivity(), since the shifted data have no rows to find the bias "
            "from. It would not move the limits, or the tipping points."
        )
    multiples = as_shifts(
        "variables", variables if isinstance(variables, Mapping) else dict.fromkeys(as_names(variables), 1)
    )
    if 0 in multiples.values():
        raise FimlError("A variable's multiple of the shift cannot be 0. Leave that variable out.")
    data = shifted_data(fit, multiples, chosen := as_where(picking))
    asked = _asked(shifts, data.sd)
    knots = knots_for(asked, data.sd)
    options, carried = replace(options, name_unit=fit.sample.rows.unit_name), None
    if options.interval not in ("t", "z"):
        carried = Carried.of(fit.solution, estimands, options)
        for caveat in carried.by_method.caveats:
            warn(caveat)
    parts, ends, failed = {}, [], []
    for shift, (estimates, limits, converged) in zip(
        knots.tolist(), at_shifts(fit.solution, data, knots, estimands, options), strict=True
    ):
        if carried:
            limits = carried.limits(Shifted(estimates, limits, converged), is_anchor=shift == 0)
        ends.append(np.stack([limits.lower[0], limits.upper[0]], axis=1))
        failed += [] if converged else [shift]
        if shift == 0:
            varying = np.flatnonzero(estimates.se[0] > 0).tolist()
        if shift in asked:
            parts[shift] = as_table(fit.solution, estimates, limits, options)
    table = pd.concat([parts[shift] for shift in asked.tolist()], ignore_index=True)
    table.insert(0, "shift", np.repeat(asked, len(estimands)))

    def exact(others: Array, needed: Array) -> Array:
        found = at_shifts(fit.solution, data, others, [estimands[place] for place in needed], options)
        both = [
            carried.ends(one, needed) if carried else np.array([one.limits.lower, one.limits.upper]) for one in found
        ]
        return np.array(both)[:, :, 0].swapaxes(1, 2)

    places = varying if named else [place for place in varying if estimands[place].op in (*SLOPES, ":=")] or varying
    table.attrs["sensitivity"] = about = {
        "variables": multiples,
        "where": chosen,
        "values": data.count,
        "sd": data.sd,
        "range": [float(knots[0]), float(knots[-1])],
        "failed": failed,
        "tipping_points": list(
            _tipping_records(estimands, places, tipping_points(knots, np.array(ends), places, exact), data)
        ),
    }
    table.attrs["fit"] = _identity(fit)
    return annotated(table, shift_sentence(about), *tipping_sentences(about, options.level))


def _identity(fit: Fitted) -> dict[str, Any]:
    names, errors = fit.solution.table.names, fit.solution.errors
    return {"parameters": names, "n": fit.sample.n, "loglik": round(fit.loglik, 2), "se": errors}


def foreign_curve_caveats(curve: pd.DataFrame, fit: Fitted) -> list[str]:
    """A caveat if the table came from another fit's `sensitivity`."""
    if curve.attrs.get("fit", _identity(fit)) == _identity(fit):
        return []
    return ["The table in sensitivity= comes from another fit, so its shifts and tipping points are not this model's."]


def _asked(shifts: Any, sd: float) -> Array:
    if shifts is None:
        step = float(f"{4 * sd / (DEFAULT_SHIFTS - 1):.1g}")
        return np.array([float(f"{step * place:.12g}") for place in np.arange(DEFAULT_SHIFTS) - DEFAULT_SHIFTS // 2])
    try:
        asked = np.atleast_1d(np.asarray(shifts, float))
    except (TypeError, ValueError):
        asked = np.empty(0)
    if asked.ndim > 1 or not 0 < len(asked) <= MOST_SHIFTS or not np.isfinite(asked).all():
        raise FimlError(f"shifts must be 1 to {MOST_SHIFTS:,} finite numbers, such as [0, -1, -2].")
    return asked


def _tipping_records(
    estimands: Sequence[Estimand], places: Sequence[int], crossings: Sequence[Any], data: ShiftedData
) -> Iterator[dict[str, Any]]:
    """Yield a record for each tipping point. A row that has none gets one record, whose shift is NaN."""
    for place in places:
        one = estimands[place]
        row = {"row": one.name + one.block.where, "lhs": one.lhs, "op": one.op, "rhs": one.rhs}
        row |= {"group": one.block.group, "level": one.block.level_text}
        found = [
            (crossing.shift, ("lower", "upper")[crossing.side]) for crossing in crossings if crossing.estimand == place
        ]
        for shift, limit in found or [(np.nan, "")]:
            yield row | {"shift": shift, "shift_in_sds": shift / data.sd, "limit": limit}


def shift_sentence(about: Mapping[str, Any]) -> str:
    names = [name if multiple == 1 else f"{name} (times {multiple:g})" for name, multiple in about["variables"].items()]
    low, high = about["range"]
    return (
        f"The {counted(about['values'], 'missing value')} of {listing(names, 30)}{where_phrase(about['where'])} were "
        f"shifted by {low:.4g} to {high:.4g} from what missing at random implies; one SD is {about['sd']:.4g}."
    )


def tipping_sentences(about: Mapping[str, Any], level: float) -> Iterator[str]:
    points = about["tipping_points"]
    tipped = sorted((point for point in points if point["limit"]), key=lambda point: abs(point["shift"]))
    for point in tipped[:MOST_TOLD]:
        yield (
            f"The tipping point of {point['row']} is a shift of {point['shift']:.4g}, or {point['shift_in_sds']:.2f} "
            f"SD: there its {point['limit']} {percent(level)} limit is 0."
        )
    if len(tipped) > MOST_TOLD:
        yield f'attrs["sensitivity"] has {len(tipped) - MOST_TOLD} more tipping points.'
    if steady := [point["row"] for point in points if not point["limit"]]:
        yield f"There is no tipping point in that range for {listing(steady, MOST_TOLD)}."
    if about["failed"]:
        yield f"The fit did not converge at {counted(len(about['failed']), 'shift')}, where one may have been missed."


def about_curve(curve: object) -> dict[str, Any]:
    if not isinstance(curve, pd.DataFrame) or "sensitivity" not in curve.attrs:
        raise FimlError("This takes the table that Fit.sensitivity() returns.")
    return dict(curve.attrs["sensitivity"])


def rows_of(curve: pd.DataFrame) -> dict[str, tuple[pd.DataFrame, list[dict[str, Any]]]]:
    """Each row whose tipping points were sought, with its part of the table and those points; the nearest first."""
    keys, found = [key for key in ("lhs", "op", "rhs", "group", "level") if key in curve], {}
    points = sorted(
        about_curve(curve)["tipping_points"], key=lambda point: np.nan_to_num(abs(point["shift"]), nan=np.inf)
    )
    for name, point in {point["row"]: point for point in points}.items():
        part = curve[(curve[keys] == [point[key] for key in keys]).all(axis=1)].sort_values("shift")
        found[name] = part, [point for point in points if point["row"] == name and point["limit"]]
    return found
