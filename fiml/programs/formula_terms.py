"""The terms of a statsmodels design, such as `C(arm)[T.b]:dose`, written in the variables of a sample."""

import re
from collections import defaultdict

import numpy as np

from fiml.common.errors import FimlError
from fiml.common.words import listing
from fiml.data.cells import as_text, number
from fiml.data.coding import Coding
from fiml.data.sample import Sample
from fiml.data.selection import same_value

# The weight of each product of variables, which is named by its sorted parts. The empty product is the constant.
Polynomial = dict[tuple[str, ...], float]

CONSTANTS = ("Intercept", "const")
_QUOTED = re.compile(r"""Q\(\s*(["'])(.*)\1\s*\)""")
_CATEGORICAL = re.compile(r"""C\(\s*(Q\(.*?["']\s*\)|[^,()]+?)\s*(?:,(.*))?\)""")
_OTHER_CONTRASTS = re.compile(r"\b(?:Sum|Poly|Helmert|Diff)\b|\bcontr\.(?!treatment)")


def split_outside_brackets(text: str, mark: str) -> list[str]:
    parts, depth = [""], 0
    for letter in text:
        if letter == mark and not depth:
            parts.append("")
        else:
            parts[-1] += letter
        depth += (letter in "([") - (letter in ")]")
    return parts


def product_of(variable: str) -> tuple[str, ...]:
    return tuple(sorted(split_outside_brackets(variable, ":")))


def unquoted(name: str) -> str:
    quoted = _QUOTED.fullmatch(name)
    return quoted[2] if quoted else name.strip("`")


def expanded(term: str, sample: Sample) -> Polynomial:
    """The term in the sample's variables. A dummy of our reference level is 1 less the dummies of the other levels."""
    if term in sample.variables:
        return {product_of(term): 1.0}
    if term in CONSTANTS:
        return {(): 1.0}
    total: Polynomial = {(): 1.0}
    for factor in split_outside_brackets(term, ":"):
        before, total = total, defaultdict(float)
        for parts, weight in _factor(factor, sample).items():
            for earlier, earlier_weight in before.items():
                total[tuple(sorted(earlier + parts))] += earlier_weight * weight
    return {parts: weight for parts, weight in total.items() if weight}


def _factor(text: str, sample: Sample) -> Polynomial:
    codings = {coding.name: coding for coding in sample.codings}
    if (name := unquoted(text)) in codings:
        return {(name,): 1.0}
    column, *rest = split_outside_brackets(text, "[")
    level, categorical = "[".join(rest).removesuffix("]"), _CATEGORICAL.fullmatch(column)
    if rest and (name := unquoted(categorical[1] if categorical else column)) in codings:
        if categorical and _OTHER_CONTRASTS.search(categorical[2] or ""):
            raise FimlError(
                f"The term {text!r} is a contrast, and only treatment coding is read. Fit it with C({name})."
            )
        return _indicator(codings[name], level.removeprefix("T."), sample)
    for name, coding in codings.items():  # pandas.get_dummies writes arm_b
        if any(text == f"{name}_{level}" for level in coding.levels):
            return _indicator(coding, text.removeprefix(f"{name}_"), sample)
    return {(text,): 1.0}


def _indicator(coding: Coding, level: str, sample: Sample) -> Polynomial:
    """The function that is 1 in the rows that have this level, and 0 in the others."""
    name, level = coding.name, as_text(level)
    if coding.levels:
        places = [place for place, own in enumerate(coding.levels) if own == level]
        places = places or [place for place, own in enumerate(coding.levels) if same_value(own, level)]
        if not places:
            raise FimlError(
                f"The result has the level {level!r} of {name!r}, but the data have {listing(coding.levels)}."
            )
        dummies = coding.variables
        return {(dummies[places[0] - 1],): 1.0} if places[0] else {(): 1.0, **{(dummy,): -1.0 for dummy in dummies}}
    scores = (score for word, score in coding.scores.items() if same_value(word, level))
    value, (low, high) = next(scores, number(level)), sample.extremes[name]
    if value is None or not np.isclose(value, [low, high]).any() or not _is_binary(name, sample):
        raise FimlError(
            f"The result has a dummy for the level {level!r} of {name!r}, which is one number here, with one slope. "
            f"For dummies, type the column as a category with no order: data[{name!r}].astype('category')."
        )
    other = low if abs(value - high) < abs(value - low) else high
    return {(): -other / (value - other), (name,): 1 / (value - other)}


def _is_binary(name: str, sample: Sample) -> bool:
    return name in sample.variables and sample.has_two_values(name)
