"""The data as the fit's E step completes them, with a shift added to some of the missing values."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fiml.assessment.rowwise import predictions
from fiml.common.errors import FimlError
from fiml.common.words import suggestion
from fiml.data.selection import Where, check_shiftable
from fiml.data.stacks import RowStack
from fiml.estimands.model_at import ModelAt
from fiml.fitting.fitted import Fitted
from fiml.kinds.two_level.likelihood.clusters import Clusters
from fiml.kinds.two_level.likelihood.draws import standardized_rows
from fiml.kinds.two_level.likelihood.likelihood import TwoLevelLikelihood, clusters_of
from fiml.likelihood.interface import Likelihood
from fiml.likelihood.normal.likelihood import NormalLikelihood
from fiml.likelihood.normal.patterns import Patterns
from fiml.likelihood.normal.scores import weighted_rows
from fiml.likelihood.normal.terms import NormalTerms
from fiml.numerics.arrays import Array


@dataclass(frozen=True)
class ShiftedData:
    likelihood_at: Callable[[Array], Likelihood]  # one problem for each shift
    count: int  # of the values that move
    sd: float  # the shift that moves them by one of their SDs, on average


def shifted_data(fit: Fitted, multiples: Mapping[str, float], where: Where) -> ShiftedData:
    _check_fit(fit)
    people = _people(fit)
    moves = _moves(fit, people, multiples, where)
    table = fit.solution.table
    counts = np.array([_count(fit, moves, group) for group in range(len(fit.sample.groups))])
    pairs = zip(*np.nonzero(counts), strict=True)
    sds = [_sd(fit, table.columns[place], group) / abs(multiples[table.columns[place]]) for group, place in pairs]
    at = _in_clusters(fit, moves) if table.has_levels else _in_rows(fit, people, moves)
    return ShiftedData(at, int(counts.sum()), float(np.average(sds, weights=counts[counts > 0])))


def _check_fit(fit: Fitted) -> None:
    fit.solution.refuse_ordinal("sensitivity()", "Impute with shift=, and pool.")
    if fit.sample.incomplete_rows is not None:
        raise FimlError('sensitivity() needs the incomplete rows, which missing="listwise" dropped.')
    if not (fit.converged and fit.identified):
        raise FimlError("sensitivity() needs a fit that converged and is identified.")


def _people(fit: Fitted) -> Array:
    """The rows that count. One with nothing observed adds nothing to the fit, and yet its values are missing."""
    if (original := fit.sample.original) is None:
        raise FimlError("sensitivity() needs the data's rows, and summary statistics have none.")
    rows = fit.sample.rows
    people = (rows.group >= 0) & ~_weightless(fit)
    return people & ~original.empty_lines(fit.sample.variables, len(people)) if (people & ~rows.used).any() else people


def _count(fit: Fitted, moves: Array, group: int) -> Array:
    """How many values of each column move in a group. A cluster's own value counts once."""
    rows, likelihood = fit.sample.rows, fit.solution.likelihood
    moved = moves[rows.group == group] != 0
    counts = moved.sum(axis=0)
    if isinstance(likelihood, TwoLevelLikelihood):
        variables, cluster = likelihood.coordinates.variables[group], np.asarray(rows.cluster)[rows.group == group]
        for place in variables.places(variables.of_clusters):
            counts[place] = len(np.unique(cluster[moved[:, place]]))
    return counts


def _moves(fit: Fitted, counted: Array, multiples: Mapping[str, float], where: Where) -> Array:
    """What a shift of 1 adds: (rows, columns)."""
    sample, names = fit.sample, fit.sample.variables
    for name in multiples:
        if name in sample.dummies or name in sample.products:
            raise FimlError(f"{name!r} is categorical or a product, and only a plain number can be shifted.")
        if name not in names:
            raise FimlError(f"{name!r} is not an observed variable of the model. {suggestion(name, names)}")
        if made := [product for product, parts in sample.products.items() if name in parts]:
            raise FimlError(f"{name!r} is part of {made[0]!r}, which would not follow its shift. Impute, and pool.")
    assert sample.original is not None
    rows, picked = sample.rows, sample.original.picked(where, len(sample.rows.values))
    if fit.solution.table.has_levels:
        if count := int((counted & picked & ~rows.used & (np.asarray(rows.cluster) >= 0)).sum()):
            raise FimlError(
                f"{count:,} of the clusters' rows have none of the model's variables, so they are not in the fit and "
                "cannot be shifted. Add a variable that they have, or drop them."
            )
        counted = rows.used
    missing = np.isnan(rows.values) & counted[:, None] & sample.modelled[rows.group]
    for name in multiples:
        check_shiftable(name, missing[:, names.index(name)], picked, where)
    return missing * picked[:, None] * np.array([multiples.get(name, 0.0) for name in names])


def _weightless(fit: Fitted) -> Array:
    rows = fit.sample.rows
    return np.zeros(len(rows.values), bool) if rows.weight is None else ~(rows.weight > 0)


def _sd(fit: Fitted, name: str, group: int) -> float:
    """As the model implies it; with two levels, of both together."""
    table, model = fit.solution.table, ModelAt(fit.solution.coordinates, fit.solution.point, 0)
    first = table.group_number(table.group_names[group])
    if not table.has_levels or (name, first) in table.absent:
        return float(model.sd(name, table.groups[first + table.has_levels]).value[0])
    total = model.var(name, table.groups[first]) + model.variance_of_cluster_means(name, table.groups[first])
    return float(total.value[0] ** 0.5)


def _in_rows(fit: Fitted, people: Array, moves: Array) -> Callable[[Array], Likelihood]:
    """The completed cross-products are quadratic in the shift."""
    solution, rows, units, parts = fit.solution, fit.sample.rows, fit.solution.coordinates.units, []
    weights = np.ones(len(moves)) if rows.weight is None else np.nan_to_num(rows.weight / rows.weight[rows.used].mean())
    for group, (implied, terms) in enumerate(zip(solution.normal.implied, solution.normal.terms, strict=True)):
        center, scale = (unit[group, : moves.shape[1]] for unit in (units.center, units.scale))
        members = people & (rows.group == group)
        whole = terms.completed + weights[members & ~rows.used].sum() * implied.moments
        chosen = members & moves.any(axis=1)
        move = np.pad(moves[chosen] / scale, ((0, 0), (1, 0)))
        mixed = (move.T * weights[chosen]) @ _expected_rows((rows.values[chosen] - center) / scale, implied.moments)
        parts.append((whole, mixed + mixed.T, (move.T * weights[chosen]) @ move))

    def at(shifts: Array) -> Likelihood:
        shift = shifts[:, None, None]
        groups = [Patterns.complete(whole + shift * mixed + shift**2 * square) for whole, mixed, square in parts]
        return NormalLikelihood(solution.coordinates, groups)

    return at


def _expected_rows(values: Array, moments: Array) -> Array:
    """(rows, 1 + variables), with each missing value at its conditional mean."""
    if not len(values):
        return np.zeros((0, len(moments[0])))
    stack = RowStack.of(values[None])
    stack.values[..., 0] = 1
    inverses = NormalTerms(Patterns(stack.observed, stack.cross()), moments).inverse
    return np.concatenate([weighted[0] @ moments[0] for _, _, weighted in weighted_rows(inverses, stack)])


def _in_clusters(fit: Fitted, moves: Array) -> Callable[[Array], Likelihood]:
    """A shift changes the completed clusters by as much as it changes those of the rows' conditional means."""
    solution, rows, table = fit.solution, fit.sample.rows, fit.solution.table
    likelihood = solution.likelihood
    assert isinstance(likelihood, TwoLevelLikelihood)
    coordinates, complete = likelihood.coordinates, likelihood.completed(solution.maximum.point)
    expected = np.nan_to_num(predictions(solution, fit.sample, table.columns)[table.columns].to_numpy())
    for variables, stack in zip(coordinates.variables, solution.rows, strict=True):
        own = moves[rows.used & (rows.group == variables.group)][:, variables.places(variables.of_clusters)]
        cluster = stack.cluster_places
        if (own != own[stack.first_rows][cluster]).any():
            raise FimlError(
                "A cluster's own variable can be shifted only in whole clusters, and where= picks part of one."
            )

    def at(shifts: Array) -> Likelihood:
        groups = []
        for variables, stack, blocks in zip(coordinates.variables, solution.rows, complete.groups, strict=True):
            members = rows.used & (rows.group == variables.group)
            values = expected[members] + np.append(0, shifts)[:, None, None] * moves[members]
            plain = clusters_of(
                variables, standardized_rows(coordinates, variables.group, values, np.asarray(stack.cluster))
            )
            groups.append(list(_moved(blocks, plain)))
        return replace(likelihood, groups=groups)

    return at


def _moved(blocks: Sequence[Clusters], plain: Sequence[Clusters]) -> Iterator[Clusters]:
    """`plain` has no shift in its first problem."""
    ends = np.cumsum([block.weights.shape[1] for block in blocks])[:-1]
    joined = (np.concatenate([getattr(part, name) for part in plain], axis=1) for name in ("sums", "squares", "own"))
    changes = (np.split(array[1:] - array[:1], ends, axis=1) for array in joined)
    for block, sums, squares, own in zip(blocks, *changes, strict=True):
        first = np.eye(block.own.shape[2], 1)
        sums, own = block.sums + sums * first[..., None, None], block.own + own * first
        yield replace(block, sums=sums, squares=block.squares + squares, own=own)
