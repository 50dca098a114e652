"""Remarks on estimands whose meaning a product term changes."""

from collections.abc import Iterable

from fiml.common.words import listing
from fiml.model.table import ParameterTable, Row


def _is_part(variable: str, part: str) -> bool:
    """Whether the variable is this part of a product, or one of its dummies if the part is categorical."""
    return variable == part or variable.startswith(f"{part}[")


def products_with(table: ParameterTable, variable: str, predictors: Iterable[str]) -> list[str]:
    """Those of an equation's predictors that are products, and are this variable or have it as a part."""
    products = [name for name in predictors if name in table.products]
    if variable in table.products:
        return [name for name in products if name == variable]
    return [name for name in products if any(_is_part(variable, part) for part in table.products[name])]


def products_beside(table: ParameterTable, path: Row) -> list[str]:
    """The products in a slope's equation that involve its predictor, leaving out terms that are fixed at 0."""
    if not table.products or path.op != "~":
        return []
    equation = (row for row in table.rows if (row.lhs, row.op, row.group) == (path.lhs, "~", path.group))
    return products_with(table, path.rhs, (row.rhs for row in equation if row.fixed != 0))


def conditional_remark(table: ParameterTable, paths: Iterable[Row]) -> str:
    """The remark that an effect along these paths holds only where its moderators are 0 or at their reference level.

    It is empty if no path is moderated.
    """
    products, conditions = dict[str, None](), dict[str, None]()
    for path in paths:
        for product in products_beside(table, path) if path.rhs not in table.products else ():
            parts = list(table.products[product])
            parts.remove(next(part for part in parts if _is_part(path.rhs, part)))
            products[product] = None
            for part in parts:
                conditions[f"{part} is {'at its reference level' if f'{part}[' in product else '0'}"] = None
    return f"only where {' and '.join(conditions)}: the product {listing(products)} changes it" if products else ""


def standardized_remark(products: Iterable[str]) -> str:
    if not (names := list(dict.fromkeys(products))):
        return ""
    return (
        f"not the slope of z-scored variables: the product {listing(names)} is standardized as a variable of its own. "
        "z-score the columns first, and read the raw estimates"
    )
