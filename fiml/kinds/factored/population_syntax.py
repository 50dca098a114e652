"""The variables of a population that is written in syntax, where no data can show their categories.

A binomial variable is 0 or 1, an ordinal one counts from 0, and a censored one is censored at 0. A multinomial one is
text, and the syntax names each of its levels but the first, as in `y[b]`.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fiml.common.errors import FimlError
from fiml.kinds.factored.variables import NORMAL, Variable, in_causal_order, parents_in
from fiml.model.defaults import Defaults
from fiml.model.relation import Relation
from fiml.model.syntax import Syntax
from fiml.simulation.population import freed

FIRST_LEVEL = "(first)"


def stated_variables(syntax: Syntax, family: Mapping[str, str]) -> list[Variable]:
    """The population's variables, each after its predictors. All of them have a distribution."""
    owners, found = _owners_of_levels(syntax, family), []
    for name in in_causal_order(parents_in(_without_levels(syntax, owners))):
        variable = Variable(name, family.get(name, NORMAL), (name,), (name,), is_latent=name in syntax.roles.latent)
        if variable.family == "multinomial":
            columns = tuple(column for column, owner in owners.items() if owner == name)
            dummies = tuple(map(tuple, np.eye(len(columns) + 1)[:, 1:].tolist()))
            labels = (FIRST_LEVEL, *(column[len(name) + 1 : -1] for column in columns))
            variable = variable._replace(columns=columns, targets=columns, values=dummies, labels=labels)
        elif variable.family in ("binomial", "ordinal"):
            codes = range(2 if variable.family == "binomial" else 1 + _threshold_count(syntax, name))
            variable = variable._replace(values=tuple((float(code),) for code in codes), labels=tuple(map(str, codes)))
        found.append(variable)
    return found


def own_model(syntax: Syntax, family: Mapping[str, str], defaults: Defaults) -> Syntax:
    """The population's model as a researcher would fit it, with nothing said of the predictors' distribution."""
    model = freed(_without_levels(syntax, _owners_of_levels(syntax, family), unvalued=True), defaults, ordinal=True)
    return replace(model, relations=[line for line in model.relations if line.op != "|" or line.modifiers])


def _threshold_count(syntax: Syntax, name: str) -> int:
    if not (count := len({line.rhs for line in syntax.relations if (line.lhs, line.op) == (name, "|")})):
        raise FimlError(f"The population gives the ordinal {name!r} no thresholds. Write '{name} | -1*t1 + 1*t2', say.")
    return count


def _owners_of_levels(syntax: Syntax, family: Mapping[str, str]) -> dict[str, str]:
    """The multinomial variable that each level belongs to, such as y for y[b]."""
    names, owners = list(parents_in(syntax)), dict[str, str]()
    for owner in (name for name, its_family in family.items() if its_family == "multinomial"):
        if owner in names:
            raise FimlError(
                f"Each level of the multinomial {owner!r} has values of its own. In the population, name every level "
                f"but the first, in backquotes, as in '`{owner}[b]` ~ 0.5*x; `{owner}[c]` ~ -0.5*x'."
            )
        owners |= {name: owner for name in names if name.startswith(f"{owner}[") and name.endswith("]")}
    return owners


def _without_levels(syntax: Syntax, owners: Mapping[str, str], unvalued: bool = False) -> Syntax:
    """The syntax with each level replaced by its variable. With `unvalued`, those lines lose their values."""
    parts = {name: tuple(owners.get(part, part) for part in own) for name, own in syntax.products.items()}
    names = {**owners, **{name: ":".join(own) for name, own in parts.items()}}
    relations: dict[tuple[str, str, str, int], Relation] = {}
    for line in syntax.relations:
        lhs, rhs = names.get(line.lhs, line.lhs), names.get(line.rhs, line.rhs)
        if unvalued and (lhs, rhs) != (line.lhs, line.rhs):
            if line.modifiers.keys() - {"fixed", "start"}:
                raise FimlError(
                    f"Line {line.line} of the population gives a level's path a label or a bound, which the fitted "
                    "model cannot keep. Give only its value, and choose it by its name in rows= or derive=."
                )
            line = replace(line, modifiers={})
        relations.setdefault((lhs, line.op, rhs, line.block), replace(line, lhs=lhs, rhs=rhs))
    return replace(syntax, relations=list(relations.values()), products={names[name]: parts[name] for name in parts})
