"""Score tests for releasing a model's equalities, one at a time and all together."""

from dataclasses import replace
from itertools import count

import numpy as np
import pandas as pd
from scipy import special

from fiml.common.annotated import annotated
from fiml.common.errors import FimlError
from fiml.common.progress import working
from fiml.estimands.constraints import ModelConstraints
from fiml.information.freedom import Freedom
from fiml.information.solution import Solution
from fiml.kinds.normal.score_test import ScoreTests
from fiml.likelihood.normal.closed_forms import ClosedForms
from fiml.model.coordinates import Coordinates, Units
from fiml.model.path_coordinates import PathCoordinates
from fiml.numerics.arrays import Array, dot, quadratic

COLUMNS = ["lhs", "op", "rhs", "chisq", "df", "p_value"]
NO_INFORMATION = 1e-9  # as a share of what a direction would have if nothing else were free


@working("Score tests")
@np.errstate(all="ignore")
def release_table(solution: Solution) -> pd.DataFrame:
    """The table of score tests. `chisq` uses the expected information, as in lavaan, and `p_value` `ScoreTests`."""
    if not solution.maximum.converged[0]:
        raise FimlError("There are no score tests, because the fit did not converge.")
    coordinates, names, released, held = _untied(solution)
    here = ClosedForms(coordinates, np.zeros((1, released.shape[1])), solution.normal.groups)
    information = here.expected_information()
    normals = np.concatenate([released, held]) / np.linalg.norm(np.concatenate([released, held]), axis=1, keepdims=True)
    directions = np.linalg.pinv(normals)[:, : len(names)]  # each breaks one equality, and keeps the others
    narrow, wide = (
        Freedom.of(information, kept[None], lambda _: information) for kept in (normals, normals[len(names) :])
    )
    alone = dot(directions.T @ information[0], directions.T)
    left = alone - quadratic(directions.T @ information[0], narrow.invert(information)[0])
    testable = (left > NO_INFORMATION * alone) & (np.abs(dot(normals[: len(names)], directions.T) - 1) < 1e-6)
    gains = [quadratic(here.gradient, freedom.invert(information)[0])[0] for freedom in (wide, narrow)]
    chisq = np.append(
        max(gains[0] - gains[1], 0), np.where(testable, (here.gradient[0] @ directions) ** 2 / left, np.nan)
    )
    rank, tests = int(wide.dimension[0] - narrow.dimension[0]), ScoreTests(solution)
    if tests.obstacle:
        p_values = special.chdtrc([rank, *[1] * len(names)], chisq)
    else:
        tangents = [group.tangents for group in here.implied]
        singly = tests.singly({group: replace(one, basis=one.basis @ directions) for group, one in enumerate(tangents)})
        p_values = np.append(tests.against(tangents, wide, rank).p_value, np.where(testable, singly[0], np.nan))
    labels = [("all", "", ""), *((lhs, "==", rhs) for lhs, rhs in names)]
    figures = zip(labels, chisq, [len(names), *[1] * len(names)], p_values, strict=True)
    table = pd.DataFrame([(*label, *rest) for label, *rest in figures], columns=COLUMNS)
    table.attrs["rank"] = rank
    return annotated(
        table,
        f"The p-value of 'all' is on {rank} df: the other {len(names) - rank} equalities only identify the model, or "
        "repeat others."
        if rank < len(names)
        else "",
        "Each p-value holds for an equality that was chosen beforehand, not for the largest statistic.",
        f"The p-values are the ordinary ones, and not robust, because {tests.obstacle}." if tests.obstacle else "",
    )


def _untied(solution: Solution) -> tuple[Coordinates, list[tuple[str, str]], Array, Array]:
    """The model with a parameter for each row, its equalities' names and gradients, and those of binding bounds."""
    table = solution.table
    ties = [(rows[0], row) for rows in table.parameters for row in rows[1:]]
    lines = [line for line in table.constraints if line.op == "=="]
    if not ties and not lines:
        raise FimlError("The model has no equalities to release. For fixed parameters, see modification_indices().")
    places = count()
    copies = {id(row): replace(row, free=next(places) if row.free >= 0 else -1) for row in table.rows}
    theta = table.values(solution.coordinates.theta(solution.point)[0])[table.cells.free >= 0]
    units, size = solution.coordinates.units, len(table.observed)
    coordinates = PathCoordinates(
        replace(table, rows=list(copies.values())), theta, Units(units.center[:, :size], units.scale[:, :size])
    )
    origin = np.zeros((1, len(theta)))
    jacobian = coordinates.jacobians(origin)[0]
    gaps = np.array([jacobian[copies[id(a)].free] - jacobian[copies[id(b)].free] for a, b in ties]).reshape(
        -1, len(theta)
    )
    constraints = ModelConstraints(coordinates)
    at = constraints(origin)
    touching = ~at.equality & (np.abs(at.value[0]) < 1e-6 * np.linalg.norm(at.gradient[0], axis=1))
    names = [*((a.name, b.name) for a, b in ties), *((line.lhs, line.rhs) for line in lines)]
    return coordinates, names, np.concatenate([gaps, at.gradient[0, at.equality]]), at.gradient[0, touching]
