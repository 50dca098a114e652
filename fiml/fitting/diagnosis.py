"""What a researcher must know before trusting a fit."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import compress

import numpy as np

from fiml.common.errors import FimlError
from fiml.common.words import counted, listing
from fiml.data.sample import Sample
from fiml.data.screening import Suspect, aliased_pairs, suspects
from fiml.estimands.model_at import model_at
from fiml.fitting.search import Found, Search
from fiml.fitting.zero_intercepts import plainly_not_zero, zero_intercept_caveats
from fiml.information.solution import Solution
from fiml.likelihood.solver import Status
from fiml.model.kind import Feature
from fiml.model.table import ParameterTable, Row

FEW_CLUSTERS = 20
WEAK_MARKER = 0.01


@dataclass(frozen=True)
class Diagnosis:
    converged: bool
    admissible: bool
    unidentified: list[str]
    caveats: list[str]
    of_model: list[str]  # the caveats that any other sample of this design would get too


class Diagnostics:
    """The diagnostics that are particular to a kind of model. This base class gives the defaults."""

    def __init__(self, solution: Solution, sample: Sample) -> None:
        self.solution, self.sample = solution, sample

    def refuse_hopeless(self) -> None:
        """Raise an error if the data show that no estimates exist."""

    def unbounded(self, collapsing: list[str]) -> str:
        """A caveat if the likelihood grows without limit.

        `collapsing` names the variables along which the search saw it grow.
        """
        return ""

    def way_to_converge(self) -> str:
        """Advice on a fit that did not converge, where no more particular cause is known."""
        return "The model may be too rich for these data: simplify it, or bound variances with lower(0)*."

    def way_to_identify(self, names: list[str]) -> str:
        """Advice on parameters that the data do not determine, where the data's gaps are not the cause."""
        return "Fix or constrain one of them, or add indicators."

    def on_edges(self, edges: list[str]) -> str:
        """Why the estimates lie on these edges of what is admissible."""
        return (
            f"The estimates lie on the edge of what is admissible, at {listing(edges)}: that variable has almost "
            "no residual variance, given the others. That can be chance in a small sample, or a sign of a wrong model."
        )

    def caveats(self) -> Iterable[str]:
        """Any further caveats on a fit that converged."""
        return ()

    def nonzero_intercepts(self, held: list[tuple[str, int]]) -> list[str]:
        """Of the variables whose intercepts a default holds at 0, those whose data plainly say otherwise."""
        return list(plainly_not_zero(self.solution, self.sample, held, lambda rows: np.ones(len(rows))))


def screen(table: ParameterTable, sample: Sample) -> list[Suspect]:
    """Refuse variables that cannot have a variance of their own; return those that constraints may rescue."""

    def is_loose(row: Row) -> bool:
        return row.free >= 0 and len(table.parameters[row.free]) == 1 and row.lower is None

    every = suspects(sample.summaries, sample.variables, sample.groups)
    found = [suspect for suspect in every if table.has_variable(suspect.variables[0], suspect.group)]
    for suspect in found if table.has_paths and not table.constraints else ():
        blocks = table.blocks_of(suspect.group)
        keys = [(name, block) for block in blocks for name in table.present(suspect.variables, block)]
        rows = [table.variances[key] for key in keys if key in table.variances]  # what is conditioned on has none
        cuts = table.thresholds.get((suspect.variables[0], suspect.group), []) * (len(suspect.variables) == 1)
        if (len(rows) == len(keys) and all(map(is_loose, rows))) or any(map(is_loose, cuts)):
            raise _refusal(suspect, sample)
    return found


def _refusal(suspect: Suspect, sample: Sample) -> FimlError:
    """The error for a variable that cannot be estimated.

    It includes the caveats from reading the data, which may show the cause.
    """
    advice = "Remove it, or constrain its parameters so that the other data determine them."
    return FimlError(" ".join([f"{suspect.problem}, so the model cannot be estimated.", advice, *sample.caveats]))


def diagnose(found: Found, search: Search, doubtful: list[Suspect]) -> Diagnosis:
    solution, sample = found.solution, search.data.sample
    stationary = bool(solution.maximum.converged[0])
    unidentified = [solution.table.names[place] for place in np.flatnonzero(solution.undetermined)]
    if doubtful and (unidentified or not stationary):
        raise _refusal(doubtful[0], sample)
    of_kind = solution.table.kind.version_of(Diagnostics)(solution, sample)
    of_kind.refuse_hopeless()
    caveats = []
    if unbounded := of_kind.unbounded(found.collapsing):
        caveats.append(unbounded)
    elif not stationary:
        caveats.append(_not_converged(solution, of_kind))
    elif found.higher > 1e-3:
        caveats.append(
            f"This is a local maximum: from another start, the log-likelihood rose {found.higher:.3g} higher "
            "without converging. The data may be too few for this model."
        )
    if unidentified:
        caveats.append(_not_identified(unidentified, sample, of_kind))
    if surplus := solution.table.surplus:
        counts = (
            "The model has {} free parameters, but the data only {} means, variances and covariances. If it was "
            "written for lavaan(), which adds nothing by itself, say what to add with auto=, such as "
            'auto=["int.ov.free"].'
        ).format(*surplus)
        caveats[:1] = [" ".join([*caveats[:1], counts])]
    if stationary:
        caveats += [*_further_caveats(solution, of_kind), *of_kind.caveats()]
    of_model = [
        *solution.table.caveats,
        *(_few_clusters(solution) if stationary else ()),
        *zero_intercept_caveats(
            solution.table, sample, search.specification.defaults.growth, of_kind.nonzero_intercepts
        ),
    ]
    return Diagnosis(stationary and not unbounded, not solution.improper, unidentified, caveats + of_model, of_model)


def _not_identified(names: list[str], sample: Sample, of_kind: Diagnostics) -> str:
    apart = [
        f"{sample.variables[i]!r} and {sample.variables[j]!r}"
        for summary in sample.summaries
        for i, j in zip(*np.nonzero(np.triu(summary.pair_counts == 0, 1)), strict=True)
    ]
    advice = (
        f"{apart[0]} are never observed together." if apart else next(_unvaried(sample), of_kind.way_to_identify(names))
    )
    what = f"{listing(names)} is not estimable" if len(names) == 1 else f"{listing(names, 30)} cannot be told apart"
    return f"The model is not identified: {what}, so no estimate or standard error is given. {advice}"


def _unvaried(sample: Sample) -> Iterator[str]:
    """Describe each variable that was observed only where another is constant or follows from the rest.

    An example is a visit that one arm of a trial never had.
    """
    for summary in sample.summaries:
        for i, j in aliased_pairs(
            summary.observed, summary.about(summary.mean, np.where(summary.sd > 0, summary.sd, 1))
        ):
            yield (
                f"In the rows that have {sample.variables[i]!r}, {sample.variables[j]!r} is constant, or follows from "
                "the other variables."
            )


def _not_converged(solution: Solution, of_kind: Diagnostics) -> str:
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
    return f"{message} {of_kind.way_to_converge()}"


def _weak_markers(solution: Solution) -> list[str]:
    """Indicators with a fixed loading, of whose variance their factor explains next to nothing."""
    table = solution.table
    if Feature.MOMENTS not in table.kind.offers:
        return []
    markers = [row for row in table.rows if row.op == "=~" and row.fixed]
    scaled = [row for row in markers if table.variances[row.lhs, row.group].free >= 0]
    model = model_at(solution.coordinates, solution.point, 0)
    shares = {
        row.rhs: model.var(row.lhs, table.blocks[row.group])
        * float(row.fixed or 0) ** 2
        / model.var(row.rhs, table.blocks[row.group])
        for row in scaled
    }
    return [name for name, share in shares.items() if abs(share.value[0]) < WEAK_MARKER]


def _further_caveats(solution: Solution, of_kind: Diagnostics) -> Iterator[str]:
    if solution.improper:
        yield (
            f"The solution is not admissible: {'; '.join(solution.improper[:6])}. That can be chance in a small "
            "sample, or a sign of a wrong model."
        )
    constraints = solution.constraints
    binding, held = solution.maximum.active[0] & ~constraints.equality, "Standard errors treat"
    if bounds := list(compress(constraints.texts, binding & ~constraints.is_edge)):
        yield f"The estimates lie on the bound {listing(bounds)}. {held} an active bound as a fixed value."
    if edges := list(compress(constraints.texts, binding & constraints.is_edge)):
        yield f'{of_kind.on_edges(edges)} {held} the edge as fixed, and interval="profile" does not.'


def _few_clusters(solution: Solution) -> Iterator[str]:
    if not (solution.is_clustered and solution.is_robust):
        return
    if (count := min(len(stack.first_rows) for stack in solution.rows)) < FEW_CLUSTERS:
        where = " in a group" if len(solution.rows) > 1 else ""
        yield f"With only {counted(count, 'cluster')}{where}, cluster-robust standard errors tend to be too small."
