"""What a researcher must know before trusting a fit."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress

import numpy as np

from fiml.common.errors import FimlError
from fiml.common.words import counted, listing
from fiml.data.sample import Sample
from fiml.data.screening import Suspect, aliased_pairs, suspects
from fiml.estimands.model_at import ModelAt
from fiml.fitting.search import Found, Search
from fiml.fitting.zero_intercepts import zero_intercept_caveats
from fiml.information.solution import Solution
from fiml.likelihood.solver import Status
from fiml.model.blocks import BETWEEN, WITHIN, block_at
from fiml.model.path_moments import PathMoments
from fiml.model.table import ParameterTable, Row
from fiml.numerics.arrays import Array

FEW_CLUSTERS = 20
WEAK_MARKER = 0.01


@dataclass(frozen=True)
class Diagnosis:
    converged: bool
    admissible: bool
    unidentified: list[str]
    caveats: list[str]
    of_model: list[str]  # those of them that any other sample of this design would draw too


def screen(table: ParameterTable, sample: Sample) -> list[Suspect]:
    """Refuse variables that cannot have a variance of their own; return those that constraints may rescue."""

    def is_loose(row: Row) -> bool:
        return row.free >= 0 and len(table.parameters[row.free]) == 1 and row.lower is None

    every = suspects(sample.summaries, sample.variables, sample.groups)
    absent = sample.absent if table.has_levels else table.absent
    found = [suspect for suspect in every if (suspect.variables[0], suspect.group) not in absent]
    for suspect in found if table.has_paths and not table.constraints else ():
        blocks = (
            [block_at(suspect.group, level) for level in (WITHIN, BETWEEN)] if table.has_levels else [suspect.group]
        )
        rows = [table.variances[name, block] for block in blocks for name in table.present(suspect.variables, block)]
        cuts = table.thresholds.get((suspect.variables[0], suspect.group), []) * (len(suspect.variables) == 1)
        if all(map(is_loose, rows)) or any(map(is_loose, cuts)):
            raise _refusal(suspect, sample)
    return found


def _refusal(suspect: Suspect, sample: Sample) -> FimlError:
    """What reading the data showed may be the cause."""
    advice = "Remove it, or constrain its parameters so that the other data determine them."
    return FimlError(" ".join([f"{suspect.problem}, so the model cannot be estimated.", advice, *sample.caveats]))


def diagnose(found: Found, search: Search, doubtful: list[Suspect]) -> Diagnosis:
    solution, sample = found.solution, search.data.sample
    stationary = bool(solution.maximum.converged[0])
    unidentified = [solution.table.names[place] for place in np.flatnonzero(solution.undetermined)]
    if doubtful and (unidentified or not stationary):
        raise _refusal(doubtful[0], sample)
    if solution.table.ordered:
        from fiml.kinds.ordinal.diagnosis import refuse_separation

        refuse_separation(solution)
    unbounded = (_too_few_rows(solution.table, sample) or found.collapsing) if solution.is_normal else []
    caveats = []
    if unbounded:
        caveats.append(_unbounded(unbounded, sample, stationary))
    elif not stationary:
        caveats.append(_not_converged(solution))
    elif found.higher > 1e-3:
        caveats.append(
            f"This is a local maximum: from another start, the log-likelihood rose {found.higher:.3g} higher "
            "without converging. The data may be too few for this model."
        )
    if unidentified:
        caveats.append(_not_identified(unidentified, sample))
    if surplus := solution.table.surplus:
        counts = (
            "The model has {} free parameters, but the data only {} means, variances and covariances. If it was "
            "written "
            'for lavaan(), which adds nothing by itself, say what to add with auto=, such as auto=["int.ov.free"].'
        ).format(*surplus)
        caveats[:1] = [" ".join([*caveats[:1], counts])]
    if stationary:
        caveats += _further_caveats(solution)
    of_model = [
        *solution.table.caveats,
        *(_few_clusters(solution) if stationary else ()),
        *zero_intercept_caveats(solution, sample, search.specification.defaults.growth),
    ]
    return Diagnosis(stationary and not unbounded, not solution.improper, unidentified, caveats + of_model, of_model)


def _not_identified(names: list[str], sample: Sample) -> str:
    apart = [
        f"{sample.variables[i]!r} and {sample.variables[j]!r}"
        for summary in sample.summaries
        for i, j in zip(*np.nonzero(np.triu(summary.pair_counts == 0, 1)), strict=True)
    ]
    advice = f"{apart[0]} are never observed together." if apart else "Fix or constrain one of them, or add indicators."
    if not apart and (unvaried := next(_unvaried(sample), "")):
        advice = unvaried
    elif sample.ordered and not apart and any("~1" in name for name in names):
        advice = (
            "With ordinal items, a factor's free mean needs thresholds that are equal across waves, or across groups "
            'by group_equal="thresholds"; and one wave or group whose mean is 0.'
        )
    what = f"{listing(names)} is not estimable" if len(names) == 1 else f"{listing(names, 30)} cannot be told apart"
    return f"The model is not identified: {what}, so no estimate or standard error is given. {advice}"


def _unvaried(sample: Sample) -> Iterator[str]:
    """Variables that were observed only where others are constant, as a visit is that one arm never had."""
    for summary in sample.summaries:
        for i, j in aliased_pairs(
            summary.observed, summary.about(summary.mean, np.where(summary.sd > 0, summary.sd, 1))
        ):
            yield (
                f"In the rows that have {sample.variables[i]!r}, {sample.variables[j]!r} is constant, or follows from "
                "the other variables."
            )


def _rows_with(observed: Array, counts: Array, variables: Array) -> int:
    return round(counts[observed[:, variables].all(axis=1)].sum())


def _too_few_rows(table: ParameterTable, sample: Sample) -> list[str]:
    """k rows of k variables lie in a plane, and a saturated model can close in on it without limit."""
    size = len(table.observed)
    restricted = table.constraints or any(row.lower is not None for row in table.rows)
    if restricted or len(table.parameters) < len(table.groups) * size * (size + 3) // 2:
        return []
    for summary in sample.summaries:
        for mask in summary.observed[:200][summary.counts[:200] <= size]:
            variables = np.flatnonzero(mask)
            if _rows_with(summary.observed, summary.counts, variables) <= len(variables):
                for place in variables:
                    fewer = variables[variables != place]
                    if len(fewer) and _rows_with(summary.observed, summary.counts, fewer) <= len(fewer):
                        variables = fewer
                return [sample.variables[place] for place in variables]
    return []


def _unbounded(names: list[str], sample: Sample, stationary: bool) -> str:
    places = np.array([sample.variables.index(name) for name in names])
    rows = min(_rows_with(summary.observed, summary.counts, places) for summary in sample.summaries)
    cause = (
        f"too few rows ({rows}) have all of {listing(names)}"
        if rows <= len(names)
        else f"{listing(names)} fit an exact linear equation in the rows that have them all"
    )
    shown = "The figures are those of a local maximum." if stationary else "The figures are not estimates."
    return f"The likelihood is unbounded, so the fit has not converged: {cause}. {shown} Drop a variable, or add data."


def _not_converged(solution: Solution) -> str:
    restrictions, message = solution.restrictions, "The fit did not converge, so the figures are not estimates."
    distance = restrictions.value[0] / np.maximum(np.linalg.norm(restrictions.gradient[0], axis=1), 1e-300)
    broken = np.where(restrictions.equality, np.abs(distance), -distance) > 1e-4
    if broken.any():
        texts = listing(solution.constraints.texts[place] for place in np.flatnonzero(broken))
        return f"{message} It could not satisfy {texts}; check that the constraints can all hold."
    table, size = solution.table, np.abs(solution.point[0])
    running = [table.names[place] for place in np.argsort(-size)[:4] if size[place] > max(size.max() / 10, 5)]
    if running or solution.maximum.status[0] == Status.DIVERGED:
        message += f" {listing(running)} grew without limit."
    if weak := _weak_markers(solution):
        return (
            f"{message} {listing(weak)} barely loads on the factor whose scale it sets. Use std_lv=True, or put "
            "another indicator first."
        )
    return f"{message} The model may be too rich for these data: simplify it, or bound variances with lower(0)*."


def _weak_markers(solution: Solution) -> list[str]:
    """Indicators with a fixed loading, of whose variance their factor explains next to nothing."""
    table = solution.table
    markers = [row for row in table.rows if row.op == "=~" and row.fixed]
    scaled = [row for row in markers if table.variances[row.lhs, row.group].free >= 0]
    model = ModelAt(solution.coordinates, solution.point, 0)
    shares = {
        row.rhs: model.var(row.lhs, table.groups[row.group])
        * float(row.fixed or 0) ** 2
        / model.var(row.rhs, table.groups[row.group])
        for row in scaled
    }
    return [name for name, share in shares.items() if abs(share.value[0]) < WEAK_MARKER]


def _further_caveats(solution: Solution) -> Iterator[str]:
    if solution.improper:
        yield (
            f"The solution is not admissible: {'; '.join(solution.improper[:6])}. That can be chance in a small "
            "sample, or a sign of a wrong model."
        )
    constraints = solution.constraints
    binding, held = solution.maximum.active[0] & ~constraints.equality, "Standard errors treat"
    if bounds := list(compress(constraints.texts, binding & ~constraints.is_edge)):
        yield f"The estimates lie on the bound {listing(bounds)}. {held} an active bound as a fixed value."
    edges = list(compress(constraints.texts, binding & constraints.is_edge))
    if edges and solution.table.has_levels:
        yield (
            "The likelihood has no maximum if the covariances between clusters may be inadmissible, so they were kept "
            f"admissible, as mixed-model programs keep them. The estimates lie on the edge, at {listing(edges)}. "
            f'{held} the edge as fixed, and interval="profile" does not.'
        )
    elif edges:
        yield (
            f"The estimates lie on the edge of what is admissible, at {listing(edges)}: next to none of that "
            "variable's variance is its own. That can be chance in a small sample, or a sign of a wrong model. "
            f'{held} the edge as fixed, and interval="profile" does not.'
        )
    if solution.table.ordered:
        from fiml.kinds.ordinal.diagnosis import ordinal_caveats

        yield from ordinal_caveats(solution)
    implied = solution.normal.implied if solution.is_normal else []
    if any(isinstance(group, PathMoments) and group.explodes() for group in implied):
        yield "A feedback loop is unstable: effects grow each time round it, so total effects have no meaning."


def _few_clusters(solution: Solution) -> Iterator[str]:
    if not (solution.is_clustered and solution.is_robust):
        return
    if (count := min(len(stack.first_rows) for stack in solution.rows)) < FEW_CLUSTERS:
        where = " in a group" if len(solution.rows) > 1 else ""
        yield f"With only {counted(count, 'cluster')}{where}, cluster-robust standard errors tend to be too small."
