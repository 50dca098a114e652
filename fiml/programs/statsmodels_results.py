"""Matching the estimates in a statsmodels result to a parameter table."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fiml.common.errors import FimlError
from fiml.common.words import counted, listing
from fiml.data.sample import Sample
from fiml.model.blocks import BETWEEN
from fiml.model.table import ParameterTable, Row
from fiml.programs.formula_terms import CONSTANTS, expanded, product_of, unquoted
from fiml.programs.given import Given, row_named
from fiml.programs.statsmodels_models import (
    Equation,
    check_maximum_likelihood,
    equation_of,
    parameter_names,
    title_of,
)

Places = dict[tuple[str, ...], Row]  # the row of an equation that multiplies each product of variables


def statsmodels_estimates(result: Any, table: ParameterTable, sample: Sample) -> Given:
    check_maximum_likelihood(result)
    if len(table.group_names) > 1:
        raise FimlError("A statsmodels result has no groups. Leave out group=, or make the group a predictor.")
    errors = str(getattr(result, "cov_type", "")).lower()
    sandwich = "cluster" if errors == "cluster" else "robust" if errors.startswith(("hc", "hac")) else ""
    given = Given(rows=int(getattr(result, "nobs", 0)) or None, sandwich=sandwich)
    if not table.has_paths:
        return _by_name(result, table, given)
    equation, outcome = equation_of(result), _outcome(result, table)
    _check_alike(equation, title_of(result), outcome, table, sample)
    places = _places(outcome, table)
    if not _has_names(result.model.data.orig_exog):
        equation = _with_names(equation, result.model.exog, outcome, places, sample, given)
    for row, value in _estimates(equation, outcome, places, table, sample, given):
        given.add(row, value)
    return replace(given, is_conditional=True)


def _by_name(result: Any, table: ParameterTable, given: Given) -> Given:
    """Match a function's parameters by name or, if the result has just as many under other names, by their order."""
    names, values = parameter_names(result), np.ravel(result.params)
    rows = {name: rows[0] for name, rows in zip(table.names, table.parameters, strict=True)}
    constant = next((name for name in rows if name.casefold() in ("intercept", "const", "constant")), "")
    ours = [name if name in rows else constant if name in CONSTANTS else unquoted(name) for name in names]
    if len(names) != len(values) or not set(ours) <= rows.keys():
        in_order = all(name == own or name not in rows for name, own in zip(ours, rows, strict=False))
        if len(values) != len(rows) or not in_order:
            unknown = [name for name, own in zip(names, ours, strict=True) if own not in rows] or names
            raise FimlError(
                f"The result's {listing(unknown)} cannot be matched to the model's parameters, which are "
                f"{listing(rows)}. Use the same names in start, or give the estimates as a mapping from those."
            )
        ours = list(rows)
        given.notes.append(f"The result's {listing(names)} were taken as {listing(ours)}, in that order.")
    for name, value in zip(ours, values, strict=True):
        given.add(rows[name], float(value))
    return given


def _has_names(data: Any) -> bool:
    """Whether statsmodels was given named columns. For bare arrays it makes up y, x1 and x2."""
    names = getattr(data, "columns", [getattr(data, "name", None)])
    return any(isinstance(name, str) and name != "const" for name in names)


def _outcome(result: Any, table: ParameterTable) -> str:
    outcomes = [name for name in table.columns if any(row.lhs == name and row.op == "~" for row in table.rows)]
    if not _has_names(result.model.data.orig_endog):
        if len(outcomes or table.columns) != 1:
            raise FimlError("The result's outcome has no name, and the model has several. Fit it to named columns.")
        return (outcomes or table.columns)[0]
    name = unquoted(str(result.model.endog_names))
    if name not in table.columns:
        raise FimlError(f"The result's outcome is {name!r}, but the model's is {listing(outcomes or table.columns)}.")
    return name


def _check_alike(equation: Equation, title: str, outcome: str, table: ParameterTable, sample: Sample) -> None:
    problem = ""
    if equation.is_probit and outcome not in sample.ordered:
        problem = f"its outcome has categories. Add ordered=[{outcome!r}]"
    elif outcome in sample.ordered and not equation.is_probit:
        problem = f"its outcome is continuous. Leave {outcome!r} out of ordered="
    elif bool(equation.random_terms) != table.has_levels:
        problem = "it has random effects. Write the model in level: blocks, and give cluster="
        problem = (
            problem if equation.random_terms else "it has no random effects. Write the model without level: blocks"
        )
    elif equation.is_weighted and sample.weights is None:
        problem = "it has weights. Name their column in weights=, which takes them as sampling weights"
    elif equation.is_probit and (count := len(equation.thresholds) + 1) != len(table.categories[outcome, 0]):
        problem = f"its outcome has {count} categories, and {outcome!r} has {len(table.categories[outcome, 0])} here"
    if problem:
        raise FimlError(f"The result of statsmodels' {title} is not a fit of this model, since {problem}.")


def _places(outcome: str, table: ParameterTable) -> Places:
    """The rows of the outcome's equation. A random slope's own equation gives its mean, and its products."""
    random = {row.slope: product_of(row.rhs) for row in table.random_paths if row.lhs == outcome}
    places: Places = {}
    for row in table.rows:
        if row.op in ("~", "~1") and row.lhs in (outcome, *random) and not (row.slope or row.hidden):
            parts = tuple(sorted(random.get(row.lhs, ()) + (product_of(row.rhs) if row.rhs else ())))
            if parts and parts in places:
                raise FimlError(
                    f"The model has slopes on {':'.join(parts)!r} at both levels, and MixedLM has only one. Name it at "
                    "one level."
                )
            places[parts] = row  # of an outcome's two intercepts, the later is that of level 2
    return places


def _with_names(
    equation: Equation, design: Any, outcome: str, places: Places, sample: Sample, given: Given
) -> Equation:
    """Name the columns of a bare array: after the predictors whose values they hold, or else in the model's order."""
    predictors = [":".join(parts) if row.lhs != outcome else row.rhs for parts, row in places.items() if parts]
    unnamed = {place: term for place, term in enumerate(equation.terms) if term not in CONSTANTS}
    if len(unnamed) != len(predictors):
        raise FimlError(
            f"The result has {counted(len(unnamed), 'predictor')} with no names, and the model has {len(predictors)}. "
            "Fit it to named columns, or with a formula."
        )
    found = [_holding(design, place, [outcome, *predictors], sample) for place in unnamed]
    if sorted(found) != sorted(predictors):
        found = predictors
        if len(predictors) > 1:
            given.notes.append(
                f"The result's columns have no names, and were taken as {listing(found)}, in that order."
            )
    names = dict(zip(unnamed.values(), found, strict=True))
    terms, random_terms = ([names.get(term, term) for term in some] for some in (equation.terms, equation.random_terms))
    return replace(equation, terms=terms, random_terms=random_terms)


def _holding(design: Any, place: int, variables: list[str], sample: Sample) -> str:
    """The variable whose values, in the rows that have all these variables, are the design's column, if any."""
    if not sample.rows_at_hand or not set(variables) <= set(sample.variables):
        return ""
    values = sample.rows.values[:, [sample.variables.index(name) for name in variables]]
    values, column = values[~np.isnan(values).any(axis=1)], np.asarray(design, float)[:, place]
    pairs = zip(variables, values.T, strict=True) if len(values) == len(column) else ()
    return next((name for name, own in pairs if np.allclose(own, column, rtol=1e-6, atol=0)), "")


def _estimates(
    equation: Equation, outcome: str, places: Places, table: ParameterTable, sample: Sample, given: Given
) -> Iterator[tuple[Row, float]]:
    totals: dict[tuple[str, ...], float] = defaultdict(float)
    for term, coefficient in zip(equation.terms, equation.coefficients, strict=True):
        for parts, weight in expanded(term, sample).items():
            if parts and parts not in places:
                raise FimlError(
                    f"The result has the term {term!r}, which the model's equation for {outcome!r} lacks. Give both "
                    "the same predictors, and make any transformed one a column of the data."
                )
            totals[parts] += weight * coefficient
    if equation.is_probit:
        shift = totals.pop((), 0.0)
        yield from zip(table.thresholds[outcome, 0], np.subtract(equation.thresholds, shift).tolist(), strict=True)
    elif () not in totals and () in places and places[()].free >= 0:
        raise FimlError(
            f"The result has no intercept, and the model has one. Use statsmodels' add_constant(), or write "
            f"'{outcome} ~ 0*1'."
        )
    yield from ((places[parts], value) for parts, value in totals.items() if parts in places)
    if equation.variance is not None:
        yield table.variances[outcome, 0], float(equation.variance)
    if equation.random_cov is not None:
        effects = [_effect(term, outcome, table, sample) for term in equation.random_terms]
        for i, j in zip(*np.triu_indices(len(effects)), strict=True):
            if row := row_named(table, effects[i], "~~", effects[j], level=BETWEEN):
                yield row, float(equation.random_cov[i, j])
            elif equation.random_cov[i, j]:
                given.unknown.append(f"{effects[i]}~~{effects[j]}.l2")


def _effect(term: str, outcome: str, table: ParameterTable, sample: Sample) -> str:
    """The variable of level 2 that stands for a random effect: the outcome for the intercept, or else a slope."""
    slopes = {product_of(row.rhs): row.slope for row in table.random_paths if row.lhs == outcome}
    for parts, name in {(): outcome, **slopes}.items():
        if expanded(term, sample) == {parts: 1.0}:
            return name
    raise FimlError(f"The result has a random slope on {term!r}, and the model has none. Write it with rv().")
