"""The variables of a factored model: each one's family, its categories, and the default equations."""

from collections.abc import Iterator, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import numpy as np

from fiml.common import limits
from fiml.common.errors import FimlError
from fiml.common.words import counted, listing
from fiml.data.cells import as_text
from fiml.data.coding import Coding
from fiml.data.sample import Sample
from fiml.model.syntax import Syntax
from fiml.model.table import SLOPES
from fiml.numerics.arrays import Array, distinct_rows

GIVEN, NORMAL = "given", "normal"
CATEGORICAL = ("binomial", "ordinal", "multinomial")
COUNTS = ("poisson", "negative_binomial")
CENSORED = ("censored_below", "censored_above")
RATIOS = dict.fromkeys(CATEGORICAL, "odds ratio") | dict.fromkeys(COUNTS, "rate ratio")


class Variable(NamedTuple):
    name: str
    family: str  # one of `family=`, NORMAL, or GIVEN for a predictor that is conditioned on
    columns: tuple[str, ...]  # by which it enters an equation: itself, or its dummies
    targets: tuple[str, ...] = ()  # the left-hand side of each of its equations
    values: tuple[tuple[float, ...], ...] = ()  # of its columns, in each category
    labels: tuple[str, ...] = ()  # of its categories
    limit: float = 0.0  # at which it is censored
    is_latent: bool = False
    default_on: tuple[str, ...] | None = None  # the variables in its default equation, if it has one

    @property
    def has_variance(self) -> bool:
        """Whether it has a `~~` row: a residual variance, or a negative binomial's dispersion."""
        return self.family in (NORMAL, "negative_binomial", *CENSORED)


def parents_in(syntax: Syntax) -> dict[str, list[str]]:
    """Each variable's predictors, the parts of products among them. Variables come in the order of first naming."""
    parents: dict[str, list[str]] = {}
    for line in syntax.relations:
        target, source = (line.rhs, line.lhs) if line.op == "=~" else (line.lhs, line.rhs)
        for name in (line.lhs, line.rhs if line.op in (*SLOPES, "~~") else line.lhs):
            for part in syntax.products.get(name, [name]):
                parents.setdefault(part, [])
        if line.op in SLOPES:
            parents.setdefault(target, []).extend(syntax.products.get(source, [source]))
    return {name: parents.get(name, []) for name in dict.fromkeys([*parents, *syntax.roles.latent])}


def in_causal_order(parents: Mapping[str, list[str]]) -> list[str]:
    try:
        return list(TopologicalSorter(parents).static_order())
    except CycleError as error:
        raise FimlError(
            f"The equations of {listing(error.args[1][1:])} form a loop. With family= or exact products, no variable "
            "may predict itself, directly or through others. Remove one of those paths."
        ) from None


def variables_of(syntax: Syntax, family: Mapping[str, str], sample: Sample) -> list[Variable]:
    """The model's variables, each after its predictors."""
    parents, latent = parents_in(syntax), syntax.roles.latent
    stated = {line.lhs for line in syntax.relations if line.op != "=~"}
    stated |= {line.rhs for line in syntax.relations if line.op in ("=~", "~~")}
    predictors = [name for name in parents if name not in stated and name not in latent]
    complete = [name for name in predictors if not np.isnan(_values(sample, name)).any()]
    found = [_given(name, sample) for name in complete]
    found += _with_default_equations([name for name in predictors if name not in complete], complete, family, sample)
    for name in in_causal_order(parents):
        if name in latent:
            found.append(Variable(name, NORMAL, (name,), (name,), is_latent=True))
        elif name in stated:
            found.append(_modelled(name, family.get(name, NORMAL), sample))
    return found


def _with_default_equations(
    names: list[str], complete: list[str], family: Mapping[str, str], sample: Sample
) -> Iterator[Variable]:
    """Incomplete predictors: first the categorical ones, each on those before it, and then the jointly normal ones."""
    families = {name: family.get(name) or _usual_family(sample, name) for name in names}
    before = list(complete)
    for name in sorted(names, key=lambda name: (families[name] not in CATEGORICAL) + (families[name] == NORMAL)):
        yield _modelled(name, families[name], sample)._replace(default_on=tuple(before))
        before += [name] * (families[name] != NORMAL)


def _given(name: str, sample: Sample) -> Variable:
    variable, coding = Variable(name, GIVEN, _columns(sample, name)), _coding(sample, name)
    if not (coding.levels or coding.scores):
        return variable
    values = np.eye(len(coding.levels))[:, 1:] if coding.levels else np.unique([*coding.scores.values()])[:, None]
    return variable._replace(values=tuple(map(tuple, values.tolist())), labels=_labels(sample, name, values))


def _coding(sample: Sample, name: str) -> Coding:
    return next(coding for coding in sample.codings if coding.name == name)


def _usual_family(sample: Sample, name: str) -> str:
    if len(_columns(sample, name)) > 1:
        return "multinomial"
    values = _values(sample, name)
    return "binomial" if len(np.unique(values[~np.isnan(values)])) == 2 else NORMAL


def _columns(sample: Sample, name: str) -> tuple[str, ...]:
    return tuple(sample.dummies.get(name, [name]))


def _values(sample: Sample, name: str) -> Array:
    """The variable's columns in the rows that are used."""
    return sample.rows.values[:, [sample.variables.index(column) for column in _columns(sample, name)]][
        sample.rows.used
    ]


def _modelled(name: str, family: str, sample: Sample) -> Variable:
    values, variable = _values(sample, name), Variable(name, family, _columns(sample, name), (name,))
    seen = distinct_rows(values[~np.isnan(values[:, 0])])[0]
    if name in sample.dummies and family not in ("binomial", "multinomial"):
        raise FimlError(f'{name!r} holds text, so an equation of its own needs the family "binomial" or "multinomial".')
    if family != NORMAL and len(seen) < 2:
        has = f"has only the value {_labels(sample, name, seen)[0]!r}" if len(seen) else "is wholly missing"
        raise FimlError(f"{name!r} {has}, so its {family} equation cannot be estimated. Remove it from the model.")
    if family in COUNTS:
        _check_counts(sample, name)
    if family in CENSORED:
        return variable._replace(limit=float(seen.min() if family == "censored_below" else seen.max()))
    if family not in CATEGORICAL:
        return variable
    labels, most = _labels(sample, name, seen), 2 if family == "binomial" else limits.CATEGORIES
    if len(seen) > most:
        other = (
            'Recode it, or use the family "ordinal" or "multinomial".'
            if most == 2
            else "Merge some, or leave it normal."
        )
        values_text = f"{len(seen):,} values ({listing(labels, 6)})"
        raise FimlError(f"{name!r} has {values_text}, and the family {family!r} takes at most {most}. {other}")
    targets = tuple(f"{name}[{label}]" for label in labels[1:]) if family == "multinomial" else (name,)
    return variable._replace(targets=targets, values=tuple(map(tuple, seen.tolist())), labels=labels)


def _labels(sample: Sample, name: str, values: Array) -> tuple[str, ...]:
    """The data's own words or numbers for these rows of a variable's columns."""
    coding = _coding(sample, name)
    if coding.levels:
        return tuple(coding.levels[int(row @ np.arange(1, len(row) + 1))] for row in values)
    words = {score: word for word, score in coding.scores.items()}
    return tuple(words.get(value) or as_text(value) for value in values[:, 0].tolist())


def _check_counts(sample: Sample, name: str) -> None:
    rows = sample.rows
    column = rows.values[:, sample.variables.index(name)]
    if (wrong := rows.used & ((column < 0) | (column % 1 > 0))).any():
        first = int(wrong.argmax())
        what, advice = "fractional", "For a rate, model the count, with the log of the exposure as in 'y ~ 1*log_time'."
        if column[first] < 0:
            what, advice = "negative", "Correct it or, if it means a missing value, name it in na_values."
        raise FimlError(
            f"The count {name!r} is {what} in row {first + 1:,} (index {rows.index[first]}), where it is "
            f"{column[first]:.10g}; it is no count in {counted(int(wrong.sum()), 'row')}. {advice}"
        )
