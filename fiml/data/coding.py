"""How each column becomes numbers: as it is, by its codes, or as dummy variables."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import compress, count

import numpy as np
import pandas as pd

from fiml.common import limits
from fiml.common.errors import FimlError
from fiml.common.words import listing
from fiml.data.cells import MissingCodes, as_text, choose_decimal, number, parse_cells
from fiml.data.missing_codes import no_answer_caveats
from fiml.data.source import Chunk
from fiml.data.spellings import FirstSpellings, are_nested_codes, first_padded, label_key, nearly_alike
from fiml.numerics.arrays import Array

_WITH_UNIT = re.compile(r"[-+]?[$€£¥]\s*[-0-9.,]+|[-+0-9.,]+\s*[%$€£¥]")
_DATE = re.compile(r"[0-9]{1,4}([-/.])[0-9]{1,2}\1[0-9]{2,4}([ T][0-9].*)?")
AS_ORDINAL = "To model categories, use ordered= (--ordered)."
SAMPLED = 5_000  # cells, in which to look for signs that numerals are codes
_TRUTH = {"false": 0.0, "true": 1.0}


@dataclass(frozen=True)
class Coding:
    name: str
    missing: MissingCodes
    decimal: str = "."
    scores: dict[str, float] = field(default_factory=dict)  # a number for each word
    levels: tuple[str, ...] = ()  # of a dummy-coded column; the first is the reference
    note: str = ""
    caveat: str = ""

    @property
    def variables(self) -> list[str]:
        return [f"{self.name}[{level}]" for level in self.levels[1:]] or [self.name]

    def numbers(self, chunk: Chunk, column: pd.Series) -> list[Array]:
        """One array for each of `variables`, with NaN for missing values."""
        if self.levels or self.scores:
            codes, words = labels(column, self.missing)
            scores = self.scores or {level: float(place) for place, level in enumerate(self.levels)}
            scores, words = {label_key(word): score for word, score in scores.items()}, list(map(label_key, words))
            if unknown := [place for place, word in enumerate(words) if word not in scores]:
                raise self._stray(chunk, column, int(np.isin(codes, unknown).argmax()))
            values = np.array([*map(scores.get, words), np.nan])[codes]
            dummies = [np.where(codes < 0, np.nan, values == place) for place in range(1, len(self.levels))]
            return dummies or [values]
        if is_numeric(column):
            return [self.missing.blank(floats(column))]
        values, strays = parse_cells(cells_of(column), self.decimal, self.missing)
        if len(strays):
            raise self._stray(chunk, column, strays[0])
        return [values]

    def _stray(self, chunk: Chunk, column: pd.Series, position: int) -> FimlError:
        expected = f"one of {listing(self.scores)}" if self.scores else "a number"
        return FimlError(
            f"Column {self.name!r} holds {as_text(column.iloc[position])[:60]!r} in {chunk.place(position)}, "
            f"which is not {expected}. Correct it or, if it means a missing value, name it in na_values."
        )


def is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "fiu"


def floats(column: pd.Series) -> Array:
    if isinstance(column.dtype, np.dtype):
        return np.asarray(column.to_numpy(), float)
    return column.to_numpy(float, na_value=np.nan)


def cells_of(column: pd.Series) -> list[object]:
    return column.to_numpy(object, na_value=None).tolist()


def labels(column: pd.Series, missing: MissingCodes) -> tuple[Array, list[str]]:
    """Return an integer code for each row, and the distinct values as text in order of appearance.

    The code of a missing value is -1.
    """
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):  # cells that hold lists
        codes, distinct = pd.factorize(column.map(str))
    spelt = FirstSpellings()
    texts = [spelt(as_text(value)) for value in distinct]
    kept = [text for text in texts if not missing.covers(text)]
    if missing.numbers:
        kept = list(compress(kept, ~missing.among(np.array([number(text) for text in kept], float))))
    place = {text: index for index, text in enumerate(dict.fromkeys(kept))}
    return np.array([*(place.get(text, -1) for text in texts), -1])[codes], list(place)


def choose_coding(
    name: str,
    chunks: Iterable[tuple[Chunk, pd.Series]],
    missing: MissingCodes,
    *,
    is_predictor: bool,
    is_ordinal: bool = False,
    decimal: str | None,
    file_mark: str,
    is_typed: bool = False,
) -> Coding:
    """Decide how a column becomes numbers, reading as few chunks as possible.

    The first chunk with a number settles a numeric column, but the levels of a text column need all of it.
    """
    words: dict[str, None] = {}
    rows, order, example = 0, None, ""
    blanked, spelt = set[str](), FirstSpellings()
    for chunk, column in chunks:
        if is_numeric(column):
            return Coding(name, missing)
        if column.dtype.kind in "mMc":
            raise FimlError(f"Column {name!r} is of type {column.dtype}. Convert it to real numbers first.")
        typed = isinstance(column.dtype, pd.CategoricalDtype)
        ordered = typed and column.cat.ordered
        if ordered and (coding := _ordered_coding(name, column, missing, is_ordinal)):
            chosen = set(labels(column, missing)[1])
            doubts = no_answer_caveats(name, [level for level in coding.scores if level in chosen])
            return replace(coding, caveat=next(doubts, ""))
        if typed:
            order = [as_text(level) for level in column.cat.categories]
        if not words and not (typed and is_predictor and not ordered and not is_ordinal):
            cells = cells_of(column)
            mark = decimal or choose_decimal(name, cells, file_mark)
            if not np.isnan(parse_cells(cells, mark, missing)[0]).all():
                note = f"{name!r} is ordered, and its numeric codes are treated as continuous. {AS_ORDINAL}"
                coding = Coding(name, missing, mark, note=note if ordered else "")
                if not is_predictor or is_ordinal or ordered:
                    return coding
                numerals = [
                    cell.strip() for cell in dict.fromkeys(cell for cell in cells[:SAMPLED] if isinstance(cell, str))
                ]
                if not are_nested_codes(numerals := [cell for cell in numerals if not missing.covers(cell)]):
                    return _numerals_as_numbers(coding, numerals, is_typed)
        codes, found = labels(column, missing)
        blanked |= set(map(as_text, column[codes < 0].dropna().unique())) - {"", *missing.declared}
        if found and not example:
            example = f"{found[0][:60]!r} in {chunk.place(int((codes == 0).argmax()))}"
        words |= dict.fromkeys(map(spelt, found))
        rows += int((codes >= 0).sum())
        if len(words) > limits.DUMMY_LEVELS:
            break
    if not words:
        return Coding(name, missing, decimal or file_mark or ".")
    if all(word.lower() in _TRUTH for word in words):
        note = f"{name!r} is coded 1 for true and 0 for false, so False is the reference level."
        return Coding(
            name, missing, scores={word: _TRUTH[word.lower()] for word in words}, note="" if is_ordinal else note
        )
    if is_ordinal:
        raise FimlError(
            f"The ordinal variable {name!r} holds text with no order, such as {example}. Recode it as numbers, or type "
            "it as an ordered category."
        )
    if problem := next(_problems_with_words(list(words), rows, is_predictor, typed=order is not None), ""):
        raise FimlError(f"Column {name!r} holds text, such as {example}. {problem}")
    rank = {level: place for place, level in enumerate(order or [])}
    levels = sorted(words, key=lambda word: (rank.get(word, len(rank)), word.casefold(), word))
    note = f"{name!r} is dummy-coded, with {levels[0]!r} as the reference level."
    if blanked:
        note += f" Its cells that hold {listing(sorted(blanked))} count as missing."
    return Coding(name, missing, levels=tuple(levels), note=note)


def _numerals_as_numbers(coding: Coding, numerals: list[str], is_typed: bool) -> Coding:
    """A predictor that is written in numerals gets one slope. Say so where they may be the codes of categories."""
    taken = "and was taken as a number, with one slope. For a dummy for each code, type the column as a category"
    if len(numerals) > 2 and (padded := first_padded(numerals)):
        remark = f"{coding.name!r} holds codes with leading zeros, such as {padded!r}, {taken} or put a letter "
        remark += "before each code."
        return replace(coding, caveat=remark) if len(numerals) <= limits.DUMMY_LEVELS else replace(coding, note=remark)
    if is_typed and 2 < len(numerals) <= limits.DUMMY_LEVELS:
        return replace(coding, note=f"{coding.name!r} holds numerals as text, {taken}.")
    return coding


def _ordered_coding(name: str, column: pd.Series, missing: MissingCodes, is_ordinal: bool) -> Coding | None:
    """Code the levels of an ordered categorical as 1, 2, ... in their order.

    An ordinal variable keeps numeric levels that increase. For any other variable whose levels are all numbers, no
    coding is needed and the result is None.
    """
    levels = [text for text in map(as_text, column.cat.categories) if not missing.covers(text)]
    if is_ordinal:
        levels = list(compress(levels, ~missing.among(np.array([number(level) for level in levels], float))))
        codes = np.array([number(level) for level in levels], float)
        rising = np.isfinite(codes).all() and (np.diff(codes) > 0).all()
        return Coding(name, missing, scores=dict(zip(levels, codes if rising else count(1.0), strict=False)))
    if all(number(level) is not None for level in levels):
        return None
    note = (
        f"{name!r} is ordered; {listing(levels)} are coded 1 to {len(levels)} and treated as continuous. {AS_ORDINAL}"
    )
    return Coding(name, missing, scores={level: place + 1.0 for place, level in enumerate(levels)}, note=note)


def _problems_with_words(words: list[str], rows: int, is_predictor: bool, typed: bool) -> Iterator[str]:
    if not typed and all(_WITH_UNIT.fullmatch(word) for word in words):
        yield "Remove the units, so that the cells are plain numbers."
    if not typed and all(_DATE.fullmatch(word) for word in words):
        yield "Convert the dates to numbers, such as days since a start."
    if not is_predictor:
        yield "Only a predictor can be categorical. Recode it as numbers, or type it as an ordered category."
    if len(words) == 1:
        yield "It has no other value, so it is constant. Remove it from the model."
    if len(words) > limits.DUMMY_LEVELS or len(words) > max(5, rows / 2):
        yield (
            f"It has too many different values to be dummy-coded (the limit is {limits.DUMMY_LEVELS}, "
            "and half the rows). If they are meant as numbers, make them plain numbers."
        )
    if (spellings := nearly_alike(words)) and not typed:
        yield (
            f"{listing(spellings)} differ only in letter case, letter width or a full stop. Spell each level in one "
            "way or, if they do differ, type the column as a category."
        )
