"""A fit at estimates that were made elsewhere."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fiml.common.errors import FimlError
from fiml.common.progress import working
from fiml.common.words import counted, listing
from fiml.data.sample import Sample
from fiml.fitting.diagnosis import diagnose, screen
from fiml.fitting.fitted import Fitted
from fiml.fitting.search import Found, Search, estimates_of
from fiml.information.solution import Solution
from fiml.likelihood.solver import Status, maximize
from fiml.likelihood.step import Restrictions
from fiml.model.kind import Feature
from fiml.model.table import ParameterTable, Row
from fiml.numerics.arrays import Array, quadratic
from fiml.programs.given import Given

AT_MAXIMUM = 0.005  # in log-likelihood, which is a tenth of a standard error
SOLVERS_DIFFER = 0.02  # standard errors
# How far standard errors may differ: our own by rounding, and other programs' by their choice of information too.
OWN_ERRORS_DIFFER, ERRORS_DIFFER = 0.01, 0.1
PRINTED = 1e-3  # programs print three decimals


@working("Fitting")
def fit_at(search: Search, given: Given) -> Fitted:
    fitted = _checked_fit(search, given)
    fitted.notes += given.notes
    return fitted


def _checked_fit(search: Search, given: Given) -> Fitted:
    table, sample = search.specification.table, search.data.sample
    doubtful = screen(table, sample)
    theta, caveats = _parameters(table, given)
    printed = theta.copy()
    if len(absent := np.flatnonzero(np.isnan(theta))):
        if given.is_conditional:
            absent = absent[[not _is_incidental(table.parameters[place][0], table) for place in absent]]
        if names := listing((table.names[place] for place in absent), most=40):
            caveats.append(f"The estimates lack {names}. Those were estimated here, with the others held as given.")
        theta = _filled(search.run().solution, theta)
    solution = search.climb(theta, most_evaluations=1)
    defined = solution.maximum.status[0] != Status.BAD_START
    solution.maximum.status[:], solution.maximum.remainder[:] = Status.CONVERGED, 0
    true_maximum = search.climb(theta) if defined else search.run().solution
    gap = abs(float(true_maximum.maximum.loglik[0] - solution.maximum.loglik[0]))
    at_maximum = bool(true_maximum.maximum.converged[0]) and gap < AT_MAXIMUM
    if true_maximum.has_ridge and gap < AT_MAXIMUM:
        fitted = Fitted(search, true_maximum, diagnose(Found(true_maximum), search, doubtful))
        fitted.notes.append("The estimates stop short on a ridge of the likelihood, so its limit was used.")
        return fitted
    if not at_maximum and _rounds_to(true_maximum, printed):
        diagnosis = diagnose(Found(true_maximum), search, doubtful)
        caveats += _other_errors(true_maximum, given)
        fitted = Fitted(search, true_maximum, replace(diagnosis, caveats=[*caveats, *diagnosis.caveats]))
        fitted.notes.append(
            "The estimates had too few digits for standard errors, so the exact maximum near them was used."
        )
        return fitted
    if not defined:
        if Feature.MOMENTS in table.kind.offers:
            raise FimlError("The estimates imply a covariance matrix that is not positive definite. Check them.")
        raise FimlError("The log-likelihood is not finite at the estimates. Check them, and their names and scales.")
    if not at_maximum:
        caveats.append(
            f"The estimates are not at the maximum, whose log-likelihood differs by {gap:.3g}, so the standard "
            f"errors may mislead. {_way_to_the_maximum(given, sample)}"
        )
    else:
        caveats += _other_errors(true_maximum, given)
    diagnosis = diagnose(Found(solution), search, doubtful)
    diagnosis = replace(diagnosis, converged=diagnosis.converged and at_maximum, caveats=[*caveats, *diagnosis.caveats])
    return Fitted(search, solution, diagnosis, true_maximum)


def _is_incidental(row: Row, table: ParameterTable) -> bool:
    """Whether the row is a mean, a variance or a covariance of predictors, or is one that no table shows."""
    names = [row.lhs, row.rhs] if row.op == "~~" else [row.lhs]
    return row.hidden or (row.op in ("~1", "~~") and all((name, row.group) in table.exogenous for name in names))


def _way_to_the_maximum(given: Given, sample: Sample) -> str:
    if given.rows in (None, sample.n):
        return (
            "Check that the model and rows are the same, that the other program used full-information maximum "
            "likelihood, and that it printed enough digits."
        )
    if given.rows == sum(summary.counts[summary.observed.all(axis=1)].sum() for summary in sample.summaries):
        return (
            f"The other program used only the {given.rows:,} complete rows, and full information uses {sample.n:,}. "
            'For its own analysis, give missing="listwise"; to use every row, fit the model with fiml.fit().'
        )
    return (
        f"The other program used {counted(given.rows or 0, 'row')}, and this fit has {sample.n:,}. Give the same data."
    )


def _other_errors(solution: Solution, given: Given) -> Iterator[str]:
    """Yield a caveat if the standard errors that came with the estimates differ from ours.

    The estimates cannot show that a fit had clusters or robust errors, but its standard errors can.
    """
    if given.sandwich and not (solution.is_clustered if given.sandwich == "cluster" else solution.is_robust):
        kind, option = ("cluster-robust", "cluster=") if given.sandwich == "cluster" else ("robust", 'se="robust"')
        yield f"The result had {kind} standard errors, and those here are not. For the same kind, give {option}."
    free = [(row, se) for row, se in given.errors if row.free >= 0]
    if not free:
        return
    of_theta, theirs = solution.jacobians[0][[row.free for row, _ in free]], np.array([se for _, se in free])

    def gaps(cov: Array) -> Array:
        with np.errstate(all="ignore"):
            ours = np.sqrt(quadratic(of_theta, cov[0]))
            return np.nan_to_num((np.abs(ours - theirs) - PRINTED / 2 * (theirs == theirs.round(3))) / theirs)

    allowed, found = OWN_ERRORS_DIFFER if given.is_ours else ERRORS_DIFFER, gaps(solution.cov)
    if found.max() <= allowed:
        return
    # lavaan on complete data, and semopy, take the expected information unasked.
    if (
        not given.is_ours
        and solution.errors == "observed"
        and gaps(replace(solution, errors="expected").cov).max() <= allowed
    ):
        return
    row, se = free[worst := int(found.argmax())]
    yield (
        f"The standard errors here are not those that came with the estimates: that of {row.name!r} is "
        f"{np.sqrt(of_theta[worst] @ solution.cov[0] @ of_theta[worst]):.3g}, and was {se:.3g}. If that fit had "
        "cluster=, weights= or se=, give the same here; if its errors were from resampling, ask for that interval."
    )


def _rounds_to(solution: Solution, printed: Array) -> bool:
    """Whether these are the solution's estimates, to as many decimals as they all have."""
    known = ~np.isnan(printed)
    decimals = next((count for count in range(2, 9) if (printed[known].round(count) == printed[known]).all()), None)
    if decimals is None or not solution.maximum.converged[0]:
        return False
    se = np.sqrt(quadratic(solution.jacobians[0], solution.observed_cov[0]))
    allowed = 0.5 * 10.0**-decimals + SOLVERS_DIFFER * np.nan_to_num(se)
    return bool((np.abs(estimates_of(solution) - printed) <= allowed)[known].all())


def _parameters(table: ParameterTable, given: Given) -> tuple[Array, list[str]]:
    theta, differing = np.full(len(table.parameters), np.nan), []
    for row, value in given.matched:
        if np.isinf(value):
            raise FimlError(f"The estimate of {row.name!r} is infinite.")
        if row.remainder:  # the other estimates determine it
            continue
        known = theta[row.free] if row.fixed is None else row.fixed
        if abs(value - known) > PRINTED * max(1, abs(known)):
            differing.append(row.name)
        elif row.fixed is None and np.isnan(known):
            theta[row.free] = value
    if np.isnan(theta).all():
        raise FimlError(f"None of the estimates is a free parameter of the model, which has {listing(table.names)}.")
    caveats = [f"The model has no place for the estimates of {listing(given.unknown)}."] if given.unknown else []
    if differing:
        caveats.append(f"The model fixes or ties {listing(differing)}, but the estimates differ from that.")
    return theta, caveats


def _filled(solution: Solution, theta: Array) -> Array:
    known, coordinates = ~np.isnan(theta), solution.coordinates

    def held(points: Array, which: Array) -> Restrictions:
        gap = coordinates.theta(points)[:, known] - theta[known]
        return Restrictions(gap, coordinates.jacobians(points)[0][None, known], np.empty(0), np.ones(known.sum(), bool))

    found = maximize(solution.likelihood, solution.point, held)
    return np.where(known, theta, coordinates.theta(found.point)[0] if found.converged[0] else estimates_of(solution))
