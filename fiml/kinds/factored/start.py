"""Starting values for a factored model: each equation is fitted alone, with means and scores for what is not known."""

from itertools import permutations

import numpy as np
from scipy import special

from fiml.kinds.factored.equations import Cell, Equations, cell_of
from fiml.kinds.factored.variables import CENSORED, COUNTS, NORMAL, Variable
from fiml.model.table import ParameterTable, Row
from fiml.numerics.arrays import Array

RELIABILITY = 0.6  # that a factor's score is taken to have
SHRINKING = 0.95  # of the residuals' correlations
LEAST_RESIDUAL = 0.05  # as a share of a variable's variance


def with_scores(table: ParameterTable, equations: Equations, values: Array) -> Array:
    """The values (rows, variables), with each factor's score in its own scale. What is missing stays NaN."""
    values = values.copy()
    rows = [row for row in table.rows if row.group == 0]
    for place, factor in reversed(list(enumerate(equations.variables))):
        if not factor.is_latent:
            continue
        loadings = [row for row in rows if row.op == "=~" and row.lhs == factor.name and row.fixed != 0]
        items = [np.nan_to_num(_working(equations, values, row.rhs)) for row in loadings]
        standard = np.array([item / (item.std() or 1) for item in items]).reshape(len(items), len(values))
        score = (
            np.sign(standard @ standard[:1].T + 1e-9).T @ standard if items else np.cos(np.arange(len(values)))[None]
        )
        score = score[0] / (score.std() or 1)
        marker = next((number for number, row in enumerate(loadings) if row.fixed), None)
        fixed = table.variances[factor.name, 0].fixed
        if fixed or marker is None:
            values[:, place] = score * np.sqrt(fixed or 1)
        else:
            values[:, place] = (
                score * (items[marker] @ score / len(score) or 1) / (loadings[marker].fixed or 1) * RELIABILITY**0.5
            )
    return values


def _working(equations: Equations, values: Array, target: str) -> Array:
    """An equation's outcome less its mean, on about the scale of its linear predictor."""
    place = equations.owner[target]
    variable, own = equations.variables[place], values[:, place]
    if np.isnan(own).all():
        return own
    if variable.values and variable.family != "ordinal":
        level = 1 + variable.targets.index(target)
        own = np.where((own == 0) | (own == level), own == level, np.nan)
        share = np.clip(np.nan_to_num(np.nansum(own) / np.isfinite(own).sum()), 0.05, 0.95)
        return (own - share) / (share * (1 - share))
    if variable.family in COUNTS:
        own = np.log(own + 0.5)
    own = own - np.nanmean(own)
    return own * 1.5 / (np.nanstd(own) or 1) if variable.family == "ordinal" else own


def _link_of_mean(variable: Variable, target: str, own: Array) -> float:
    if variable.family == "ordinal" or not len(own):
        return 0.0
    if variable.values:
        return float(np.log(((own == 1 + variable.targets.index(target)).sum() + 0.5) / ((own == 0).sum() + 0.5)))
    return float(np.log(own + 0.5).mean() if variable.family in COUNTS else own.mean())


@np.errstate(all="ignore")
def start_values(table: ParameterTable, equations: Equations, groups: list[Array], spread: Array) -> Array:
    """`groups` holds each group's values, from `with_scores`."""
    found: dict[int, list[float]] = {}
    for group, values in enumerate(groups):
        rows = [row for row in table.rows if row.group == group]
        cells, residuals = _of_group(equations, rows, values, spread)
        alone = [row for row in rows if row.fixed is None and len(table.parameters[row.free]) == 1]
        cells |= _covariances(equations, alone, residuals, cells)
        for row in (row for row in rows if row.fixed is None):
            start = cells.get(cell_of(row), 0.0) if row.start is None else row.start
            found.setdefault(row.free, []).append(float(np.clip(start, row.lower or -np.inf, row.upper or np.inf)))
    return np.array([np.mean(found[place]) for place in range(len(found))])


def _filled_terms(equations: Equations, values: Array) -> dict[str, Array]:
    """Each term's values, with the mean of a column where its variable is missing."""
    unknown = np.isnan(values[:, [equations.owner[name] for name in equations.columns[1:]]])
    columns = np.ma.masked_array(equations.column_values(np, np.nan_to_num(values)), np.pad(unknown, ((0, 0), (1, 0))))
    filled = np.where(columns.mask, columns.mean(axis=0).filled(0), columns.data)
    return dict(zip(equations.terms, equations.term_values(np, filled).T, strict=True))


def _of_group(
    equations: Equations, rows: list[Row], values: Array, spread: Array
) -> tuple[dict[Cell, float], dict[str, Array]]:
    """Each cell's start, and the residuals of the normal and the censored variables."""
    terms, found = _filled_terms(equations, values), dict[Cell, float]()
    residuals: dict[str, Array] = {}
    for target in equations.targets:
        place = equations.owner[target]
        variable, outcome = equations.variables[place], _working(equations, values, target)
        seen, own = ~np.isnan(outcome), values[~np.isnan(values[:, place]), place]
        paths = [row for row in rows if cell_of(row)[:2] == ("path", target) and row.fixed != 0]
        free, offset = (
            [row for row in paths if row.fixed is None],
            sum(row.fixed * terms[row.source] for row in paths if row.fixed),
        )
        if variable.family == "ordinal":
            free.append(Row(target, "~1", ""))
        design = np.array([terms[row.source] for row in free]).reshape(len(free), len(values)).T[seen]
        left = (outcome + _link_of_mean(variable, target, own) - offset)[seen]
        size = np.where(design.any(axis=0), np.abs(design).max(axis=0, initial=0), 1)
        slopes = np.linalg.lstsq(design / size, left, rcond=1e-8)[0] / size if len(left) else np.zeros(len(free))
        found |= {cell_of(row): slope for row, slope in zip(free, slopes.tolist(), strict=True)}
        if variable.family == "ordinal":
            counts = np.bincount(own.astype(int), minlength=len(variable.values)) + 0.5
            cuts = special.logit(counts.cumsum()[:-1] / counts.sum()) - slopes[-1]
            found |= {("|", target, f"t{k}"): cut for k, cut in enumerate(cuts.tolist(), 1)}
        elif variable.family in (NORMAL, *CENSORED):
            has_factors = any(equations.variables[part].is_latent for term in equations.sources[place] for part in term)
            residuals[target] = np.zeros(len(values))
            residuals[target][seen] = np.nan_to_num(left - design @ slopes)
            residual = (residuals[target] ** 2).sum() / max(len(left), 1)
            found["~~", target, target] = max(residual, (0.25 if has_factors else LEAST_RESIDUAL) * spread[place] ** 2)
        elif variable.has_variance:
            found["~~", target, target] = 0.5
    return found, residuals


def _covariances(
    equations: Equations, rows: list[Row], residuals: dict[str, Array], found: dict[Cell, float]
) -> dict[Cell, float]:
    """Start the covariances of each set of normal variables in which all are among the untied `rows`.

    Only then is their matrix sure to be positive definite.
    """
    free = {cell_of(row) for row in rows if row.op == "~~" and row.start is row.lower is row.upper is None}
    starts = {}
    for linked in {frozenset(equations.linked[place]) for place in equations.normal[: equations.covarying]}:
        names = [equations.variables[place].name for place in linked]
        if all({("~~", a, b), ("~~", b, a)} & free for a in names for b in names):
            scaled = {name: residuals[name] / (np.linalg.norm(residuals[name]) or 1) for name in names}
            for a, b in permutations(names, 2):
                starts["~~", a, b] = SHRINKING * scaled[a] @ scaled[b] * np.sqrt(found["~~", a, a] * found["~~", b, b])
    return starts
