"""A factored model's true values, which are the population's own if the model holds there.

Those of a wrong model have no closed form, and a large sample would give them only roughly, so it is refused.
"""

from collections.abc import Sequence

import numpy as np

from fiml.common.errors import FimlError
from fiml.estimands.constraints import ModelConstraints
from fiml.kinds.factored.equations import Cell, cell_of
from fiml.kinds.factored.population import FactoredPopulation
from fiml.kinds.factored.preparation import FactoredSpecification
from fiml.kinds.factored.variables import GIVEN, Variable
from fiml.model.coordinates import Coordinates
from fiml.numerics.arrays import Array

SAME = 1e-6


def true_values(specification: FactoredSpecification, population: FactoredPopulation) -> Array:
    """The free parameters' values. Those of the default equations, which are only a device, are NaN."""
    table, equations = specification.table, population.equations
    described = _described(specification.variables, population)
    theta = np.full(len(table.parameters), np.nan)
    for group, inputs in enumerate(population.inputs):
        left = {
            _key(cell): value
            for cell, value in zip(equations.cells, inputs.tolist(), strict=True)
            if value and described & {equations.owner[name] for name in cell[1 : 3 if cell[0] == "~~" else 2]}
        }
        for row in (row for row in table.rows if row.group == group and not row.hidden):
            value, held = left.pop(_key(cell_of(row)), 0.0), theta[row.free] if row.fixed is None else row.fixed
            if abs(value - held) > SAME * abs(value):
                raise _wrong(f"it holds {row.name!r} at {held:.4g}, where the population has {value:.4g}")
            if row.fixed is None:
                theta[row.free] = value
        for kind, first, second in (cell for cell in equations.cells if _key(cell) in left):
            raise _wrong(f"it lacks the population's '{first} {'~' if kind == 'path' else kind} {second or 1}'")
    return theta


def check_constraints(coordinates: Coordinates, truth: Array) -> None:
    """Refuse constraints and bounds that do not hold at the true point (1, coordinates)."""
    constraints = ModelConstraints(coordinates)
    gaps = constraints(truth).value[0]
    broken = (np.where(constraints.equality, np.abs(gaps), -gaps) > SAME) & ~constraints.is_edge
    if broken.any():
        raise _wrong(f"the population does not satisfy {constraints.texts[int(broken.argmax())]!r}")


def _described(variables: Sequence[Variable], population: FactoredPopulation) -> set[int]:
    """The places in the population of the variables that have an equation in the model's own lines."""
    equations, described, predictors = population.equations, set(), []
    places = {variable.name: place for place, variable in enumerate(equations.variables)}
    for variable in variables:
        if (place := places.get(variable.name)) is None or equations.variables[place].is_latent != variable.is_latent:
            raise _wrong(f"the population has no factor {variable.name!r}")
        theirs = equations.variables[place]
        if variable.family == GIVEN or variable.default_on is not None:
            predictors.append((variable.name, place))
        elif theirs.family != variable.family:
            law = "has no distribution" if theirs.family == GIVEN else f"is {theirs.family}"
            raise _wrong(f"it takes {variable.name!r} as {variable.family}, which in the population {law}")
        else:
            described.add(place)
    # A predictor that depends on an outcome says more of it than the outcome's own equation does.
    for name, place in predictors:
        ancestors = [place]
        for later in ancestors:  # the list grows
            ancestors += {part for term in equations.sources[later] for part in term} - set(ancestors)
        if outcomes := described.intersection(ancestors):
            outcome = equations.variables[min(outcomes)].name
            raise _wrong(f"it takes {name!r} as a predictor, which in the population depends on {outcome!r}")
    return described


def _key(cell: Cell) -> Cell:
    """The cell, whatever the order of a covariance's variables or of a product's parts."""
    kind, first, second = cell
    if kind == "~~":
        return kind, min(first, second), max(first, second)
    return kind, first, ":".join(sorted(second.split(":")))


def _wrong(reason: str) -> FimlError:
    return FimlError(
        f"The model to be fitted does not hold in the population: {reason}. With family= or exact products, only such "
        "a model has known true values. Give a model= that has all of the population's paths to its outcomes."
    )
