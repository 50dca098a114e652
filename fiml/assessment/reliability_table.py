"""The table of reliabilities: omega and AVE from the model's fit, and alpha from the saturated one."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fiml.assessment.measures import measures_of
from fiml.estimands.estimand import Estimand
from fiml.estimands.model_at import model_at
from fiml.estimands.reliability import loadings, reliabilities, routes_to_items
from fiml.information.notes import add_note
from fiml.information.solution import Solution
from fiml.intervals.inference import Inference, Names
from fiml.intervals.records import Keywords, Options
from fiml.numerics.batches import resolve_seed

UNTESTED = "no test: 0 is the edge of its range"
REVERSED = "some items load negatively: reverse them before they are summed"


def reliability_table(record: Inference, rows: Names, interval: str, keywords: Keywords) -> pd.DataFrame:
    estimands, options = record.chosen(reliabilities(record.solution.table, record.codes), rows, interval, keywords)
    options = replace(options, seed=resolve_seed(options.seed))
    is_alpha = np.array([estimand.op == "alpha" for estimand in estimands])
    parts = []
    if of_model := [estimand for estimand in estimands if estimand.op != "alpha"]:
        part = record.infer(of_model, replace(options, p_values=False)).assign(statistic=np.nan, p_value=np.nan)
        parts.append(_noted(part, part["se"] > 0, UNTESTED).set_axis(np.flatnonzero(~is_alpha)))
    if alphas := [estimand for estimand in estimands if estimand.op == "alpha"]:
        parts.append(_alphas(record, alphas, options).set_axis(np.flatnonzero(is_alpha)))
    table = pd.concat(parts).sort_index().reset_index(drop=True)
    table.attrs = parts[-1].attrs | parts[0].attrs
    return _noted(
        table,
        [estimand.op != "ave" and _has_mixed_signs(record.solution, estimand) for estimand in estimands],
        REVERSED,
    )


def _alphas(record: Inference, alphas: list[Estimand], options: Options) -> pd.DataFrame:
    source, note = measures_of(record.solution, converged=True).source_of_alpha(options.progress is not False)
    if source is record.solution:
        part = record.infer(alphas, replace(options, p_values=False)).assign(statistic=np.nan, p_value=np.nan)
        return _noted(part, part["se"] > 0, note)
    if source is not None:
        return record.infer(alphas, options, source)
    blank = record.infer(alphas, Options())
    blank.loc[:, "estimate":"upper"], blank["note"] = np.nan, note
    blank.attrs["interval"] = options.interval
    if options.interval == "auto":
        blank["interval"] = "t"
    return blank


def _has_mixed_signs(solution: Solution, estimand: Estimand) -> bool:
    routes = routes_to_items(solution.table, estimand.lhs, solution.table.blocks.index(estimand.block))
    values = [loading.value[0] for loading in loadings(routes, model_at(solution.coordinates, solution.point[:1], 0))]
    return bool(min(values) < 0 < max(values))


def _noted(table: pd.DataFrame, where: Any, text: str) -> pd.DataFrame:
    notes = table["note"].to_numpy(object, copy=True)
    add_note(notes, np.asarray(where), text)
    return table.assign(note=notes.tolist())
