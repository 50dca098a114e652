"""What `ordered=`, `estimator=` and `parameterization=` mean for a model."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fiml.common.errors import FimlError
from fiml.common.words import listing
from fiml.data.sample import Sample
from fiml.fitting.diagnosis import screen
from fiml.fitting.settings import Settings
from fiml.model.specification import Specification
from fiml.model.syntax import Syntax
from fiml.model.ties import fix_rows

PAIRWISE = (
    "WLSMV deletes missing values pair by pair, which assumes that they are missing completely at random, given the "
    'predictors. If other answers foretell them, it is biased, and estimator="ml" is not.'
)


def ordinal_variables(model: Syntax, settings: Settings) -> list[str]:
    """As in lavaan, a line of thresholds makes its variable ordinal too."""
    roles = model.roles
    if isinstance(settings.ordered, bool):
        named = [name for name in roles.observed if settings.ordered and name not in roles.predictors]
    else:
        named = list(settings.ordered)
    named = list(dict.fromkeys([*named, *roles.ordinal]))
    if latent := [name for name in named if name in roles.latent]:
        raise FimlError(f"{latent[0]!r} is latent, and only a column of the data can be ordinal.")
    for product, parts in model.products.items():
        if {product, *parts} & set(named):
            raise FimlError(
                f"The product {product!r} cannot hold an ordinal variable, whose response is not observed. Make the "
                "product as a column of the data, or leave its parts out of ordered=."
            )
    return named


def refuse_idle_options(settings: Settings) -> None:
    given = {
        "ordered=": bool(settings.ordered),
        'estimator="wlsmv"': settings.estimator == "wlsmv",
        'parameterization="theta"': settings.responses.parameterization == "theta",
    }
    if not settings.responses.categories and (idle := [name for name, is_given in given.items() if is_given]):
        raise FimlError(f"{idle[0]} needs a path model with ordinal variables, and ordered= names none that it has.")


def ordinal_notes(model: Syntax, named: Sequence[str], ordered: Sequence[str]) -> Iterator[str]:
    if unused := [name for name in named if name not in ordered]:
        yield f"ordered= also names {listing(unused)}, which the model does not have."
    if predictors := [name for name in ordered if name in model.roles.predictors]:
        yield (
            f"The slopes on {listing(predictors)} are on the normal response behind the categories. For slopes on the "
            "codes, which lavaan gives, leave it out of ordered=."
        )


def given_predictors(specification: Specification, sample: Sample) -> Specification:
    """For least squares, the continuous predictors' moments are no parameters, but are fixed at the sample's."""
    table, rows, values = specification.table, sample.rows, {}
    screen(table, sample)
    for group in range(len(table.groups)):
        names = [name for name in table.predictors(group) if name not in table.ordered]
        members = rows.used & (rows.group == group)
        x = rows.values[np.ix_(members, np.array([sample.variables.index(name) for name in names], int))]
        weights = np.ones(len(x)) if rows.weight is None else rows.weight[members] / rows.weight[members].mean()
        mean = weights @ x / len(x)
        cov = ((x - mean).T * weights) @ (x - mean) / (len(x) - 1)
        for row in table.rows:
            if row.group == group and row.lhs in names and row.op == "~1":
                values[row.name] = float(mean[names.index(row.lhs)])
            elif row.group == group and row.lhs in names and row.op == "~~" and row.rhs in names:
                values[row.name] = float(cov[names.index(row.lhs), names.index(row.rhs)])
    fix_rows(table.rows, values)
    return replace(specification, table=replace(table))  # a new table, which has worked nothing out yet
