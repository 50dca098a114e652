"""The data of a saved fit: its rows as the model read them, or else the summaries that were all it had."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import numpy as np

from fiml.common import limits
from fiml.common.errors import FimlError
from fiml.data.coding import Coding
from fiml.data.request import Reading
from fiml.data.sample import Rows, Sample
from fiml.data.selection import Original
from fiml.data.statistics import SummaryStatistics, places_of
from fiml.data.summary import PatternSummary, summarise
from fiml.saving.archive import coded, require, shaped, texts
from fiml.saving.columns import columns_document, saved_columns
from fiml.saving.index import index_document, index_from


def statistics_document(groups: Mapping[str, SummaryStatistics], variables: Sequence[str]) -> list[dict[str, Any]]:
    """Each group's statistics, for the model's variables alone. The covariances are divided by n."""
    found = []
    for group, statistics in groups.items():
        places = places_of(variables, statistics)
        means = None if statistics.means is None else statistics.means[places]
        found.append({"group": group, "n": statistics.n, "means": means, "cov": statistics.cov[np.ix_(places, places)]})
    return found


def statistics_from(data: Mapping[str, Any]) -> dict[str, SummaryStatistics]:
    names = texts(data["variables"], "the variables' names")
    require(data["statistics"], "it has no summary statistics")
    return {
        one["group"]: SummaryStatistics(one["cov"], one["n"], one["means"], names=names, unbiased=False)
        for one in data["statistics"]
    }


def has_too_many_rows(sample: Sample) -> bool:
    """Whether the fit was made from summaries of more rows than it could ever hold."""
    return not sample.rows_at_hand and (sample.n + sample.dropped) * len(sample.variables) > limits.RELOADED_CELLS


def sample_document(sample: Sample, options: Mapping[str, Any], columns: Sequence[str] | None, picks: bool) -> Any:
    """Describe a sample as it was read. `picks` says whether the fit can pick rows by other columns, with `where=`."""
    document = {
        "variables": sample.variables,
        "groups": sample.groups,
        "coding": [_coding_document(coding, sample) for coding in sample.codings],
        "dummies": sample.dummies,
        "products": sample.products,
        "ranges": sample.extremes,
        "weights": sample.weights,
        "left_out": {
            "empty": sample.empty_rows,
            "no_group": sample.ungrouped_rows,
            "no_weight": sample.weightless_rows,
        },
        "rows_in_memory": sample.rows_at_hand,
    }
    if has_too_many_rows(sample):
        if columns:
            raise FimlError("columns= needs the data's rows, and they are too many to save. Leave out columns=.")
        parts = ({"center": one.center, "observed": one.observed, "cross": one.cross} for one in sample.summaries)
        return document | {"summaries": list(parts)}
    rows, design = (
        _unchanged_rows(sample),
        [options[name] for name in ("group", "cluster") if options[name] is not None],
    )
    blank = np.zeros(0, int)
    if picks and sample.original and ((rows.group >= 0) & ~rows.used).any():
        blank = np.flatnonzero(sample.original.empty_lines(sample.variables, len(rows.values)))
    document["rows"] = {
        "values": rows.values,
        "group": rows.group,
        "cluster": rows.cluster,
        "cluster_names": rows.cluster_names,
        "weight": rows.weight,
        "index": index_document(rows.index),
        "blank_lines": blank,
        "columns": columns_document(sample, design, columns) if picks or columns else [],
    }
    return document


def _coding_document(coding: Coding, sample: Sample) -> dict[str, Any]:
    categories = sample.level_names.get(coding.name)
    return {
        "column": coding.name,
        "decimal": coding.decimal,
        "levels": coding.levels,
        "scores": list(coding.scores.items()),
        "categories": None if categories is None else list(categories.items()),
    }


def _unchanged_rows(sample: Sample) -> Rows:
    """The sample's rows. If they had to be read again, they must still give the summaries that were fitted."""
    try:
        rows = sample.rows
    except FimlError as error:
        raise FimlError(f"Saving a fit needs its rows, which had to be read again. {error}") from error
    for then, now in () if sample.rows_at_hand else zip(sample.summaries, _summaries(rows, sample.groups), strict=True):
        scale = np.where(then.sd > 0, then.sd, 1)
        fitted, found = (one.about(then.mean, scale) / then.n for one in (then, now))
        if not (np.array_equal(then.observed, now.observed) and np.allclose(fitted, found, rtol=1e-8, atol=1e-8)):
            raise FimlError("The data have changed since the model was fitted, so it cannot be saved. Fit it again.")
    return rows


def _summaries(rows: Rows, groups: Sequence[str]) -> list[PatternSummary]:
    if list(groups) == [""] and rows.weight is None:
        return [summarise(rows.values)]
    return [summarise(rows.values[rows.group == group]) for group in range(len(groups))]


def sample_from(data: Mapping[str, Any], options: Mapping[str, Any], reading: Reading) -> Sample:
    variables, groups = texts(data["variables"], "the variables' names"), texts(data["groups"], "the groups' names")
    limits.check(len(variables), limits.OBSERVED_VARIABLES, "observed variables")
    limits.check(len(groups), limits.GROUPS, "groups")
    sample = Sample(
        variables,
        groups,
        [_summary_from(one, len(variables)) for one in data.get("summaries", ())],
        _not_saved,
        empty_rows=int(data["left_out"]["empty"]),
        ungrouped_rows=int(data["left_out"]["no_group"]),
        weightless_rows=int(data["left_out"]["no_weight"]),
        dummies={name: texts(several, "the dummies' names") for name, several in data["dummies"].items()},
        rows_at_hand=bool(data["rows_in_memory"]),
        products={name: tuple(parts) for name, parts in data["products"].items()},
        weights=data["weights"],
        level_names={one["column"]: dict(one["categories"]) for one in data["coding"] if one["categories"] is not None},
        original=Original(),
        extremes={name: np.array(ends, float).tolist() for name, ends in data["ranges"].items()},
        codings=[
            Coding(name, reading.missing(name), one["decimal"], dict(one["scores"]), tuple(one["levels"]))
            for one in data["coding"]
            for name in [one["column"]]
        ],
    )
    if "summaries" not in data:
        rows = _rows_from(data["rows"], len(variables), len(groups))
        require((rows.cluster is None) == (options["cluster"] is None), "its clusters do not match its options")
        blank = np.zeros(len(rows.values), bool)
        blank[shaped(data["rows"]["blank_lines"], "the blank lines", "i", None)] = True
        original = saved_columns(data["rows"]["columns"], sample, rows, options, blank)
        sample = replace(sample, summaries=_summaries(rows, groups), load_rows=partial(_given, rows), original=original)
    require(len(sample.summaries) == len(groups) > 0 and all(one.n for one in sample.summaries), "a group has no rows")
    return sample


def _rows_from(document: Mapping[str, Any], variables: int, groups: int) -> Rows:
    values = shaped(document["values"], "the data's values", "f", None, variables).astype(float, copy=False)
    count, names = len(values), texts(document["cluster_names"], "the clusters' names")
    index, cluster, weight = index_from(document["index"], count), document["cluster"], document["weight"]
    require(len(index) == count, "its index and its data differ in length")
    return Rows(
        values,
        coded(document["group"], "the rows' groups", count, groups),
        None if cluster is None else coded(cluster, "the rows' clusters", count, len(names)),
        index,
        names,
        None if weight is None else shaped(weight, "the weights", "f", count),
    )


def _summary_from(document: Mapping[str, Any], variables: int) -> PatternSummary:
    observed = shaped(document["observed"], "the patterns", "b", None, variables)
    cross = shaped(document["cross"], "the cross-products", "f", len(observed), variables + 1, variables + 1)
    return PatternSummary(shaped(document["center"], "the centres", "f", variables), observed, cross)


def _given(rows: Rows) -> Rows:
    return rows


def _not_saved() -> NoReturn:
    raise FimlError(
        f"This needs the data's rows, which were past the limit of {limits.RELOADED_CELLS:,} values and were not "
        "saved. Tables, fit measures, and profile, r*, Monte Carlo and parametric bootstrap intervals need only the "
        "summaries."
    )
