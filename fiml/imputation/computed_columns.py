"""The columns that `derived=` declares: kept out of the imputation, and worked out from their imputed parts."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fiml.common.errors import FimlError, warn
from fiml.common.words import counted, listing, suggestion
from fiml.data.cells import MissingCodes, number
from fiml.data.coding import floats, is_numeric, labels
from fiml.data.source import column_names
from fiml.imputation.choosing import Naming
from fiml.imputation.formulas import Formula
from fiml.imputation.matching import nearest
from fiml.numerics.arrays import Array

ROUNDING = 0.1  # in a column's SDs: by how much a recorded value may differ from its formula's
SAME = 1e-6  # likewise, by how much a part that was solved for may differ from the observed value that it is


class ComputedColumns:
    def __init__(self, formulas: Sequence[Formula], tidy: pd.DataFrame, naming: Naming) -> None:
        self._formulas, self._given = formulas, _numbers_behind(formulas, tidy)
        self._categorical = {*naming.ordered, *naming.categorical}
        self._categorical |= {name for name, column in _by_name(tidy).items() if not is_numeric(column)}
        self._known = dict(self._given)
        self._work_out(checked=True)
        for formula in reversed(formulas):
            for part in formula.parts:
                self._known[part] = self._solved(formula, part)
        self._work_out(checked=False)
        # A formula of complete columns is just one more complete column. The others must wait for the imputation.
        self.waiting = [one for one in formulas if any(np.isnan(self._known[name]).any() for name in one.sources)]

    def _work_out(self, checked: bool) -> None:
        for formula in self._formulas:
            own, found = self._known[formula.name], formula.at(self._known)
            if checked:
                _check_agreement(formula, own, found)
            self._known[formula.name] = np.where(np.isnan(own), found, own)

    def _solved(self, formula: Formula, part: str) -> Array:
        before, found = self._known[part], formula.solved_for(part, self._known)
        seen, new = before[~np.isnan(before)], np.isnan(before) & ~np.isnan(found)
        if not new.any():
            return before
        closest = nearest(seen, found[new])
        otherwise = np.nan if part in self._categorical else found[new]
        found[new] = np.where(np.abs(closest - found[new]) <= SAME * seen.std(), closest, otherwise)
        beyond = (found[new] < seen.min()) | (found[new] > seen.max()) | np.isnan(found[new])
        if beyond.mean() > 0.5:
            warn(
                f"Where {formula.name!r} is known and {part!r} is not, the formula mostly gives {part!r} a value "
                f"unlike any that was observed. If {formula.name!r} was computed from the other parts alone there, "
                "drop that column from the data, and derived= makes it anew."
            )
        return found

    def filled_in(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The frame with the derived columns, and with every value that the formulas determine."""
        frame = frame.copy() if self._formulas else frame
        for name, known in self._known.items():
            new, column = np.isnan(self._given[name]) & ~np.isnan(known), _by_name(frame).get(name)
            if column is None or (new.any() and (name not in self._categorical or self._is_derived(name))):
                _put(frame, name, known)
            elif new.any():  # a category is copied from a row that has it, to keep the dtype
                distinct, donors = np.unique(np.nan_to_num(self._given[name], nan=np.inf), return_index=True)
                source = np.arange(len(known))
                source[new] = donors[np.searchsorted(distinct, known[new])]
                _put(frame, name, column.take(source).set_axis(column.index))
        return frame

    def _is_derived(self, name: str) -> bool:
        return any(formula.name == name for formula in self._formulas)

    def for_imputation(self, tidy: pd.DataFrame, naming: Naming, design: Sequence[str]) -> tuple[pd.DataFrame, Naming]:
        """The columns to choose from, and the naming, with each waiting column's sources in its place."""
        waiting = [formula.name for formula in self.waiting]
        for option, names in (vars(naming) | {"variables": (), "group=, cluster= or weights": design}).items():
            if both := [name for name in names if name in waiting]:
                raise FimlError(f"{both[0]!r} is worked out by derived=, so it cannot be in {option}= too.")
        sources = [name for formula in self.waiting for name in formula.sources if name not in design]
        variables = [name for name in dict.fromkeys([*naming.variables, *sources]) if name not in waiting]
        idle = [one.name for one in self._formulas if one.degree == 1 and one.name not in (*naming.named, *design)]
        filled = self.filled_in(tidy)
        kept = ~np.isin(column_names(filled.columns), [*waiting, *idle])
        return filled.loc[:, kept], replace(naming, variables=variables) if naming.variables or naming.model else naming

    def mark(self, variables: Sequence[str]) -> dict[str, Any]:
        """What `pool` should know of the derived columns, given the `variables` that took part in the imputation."""
        covered = [one.name for one in self._formulas if one.name not in variables and {*one.sources} <= {*variables}]
        nonlinear = {formula.name: formula.multiplied for formula in self.waiting if formula.degree != 1}
        return {"variables": [*variables, *covered], "nonlinear": nonlinear}

    def complete(self, frames: Sequence[pd.DataFrame]) -> None:
        """Work out the waiting columns in each of these imputations, in place."""
        undefined = {formula.name: 0 for formula in self._formulas}
        for frame in frames if self._formulas else ():
            values, columns = dict(self._known), _by_name(frame)
            for name in {name for formula in self.waiting for name in formula.sources}:
                if (holes := np.isnan(values[name])).any():
                    values[name] = values[name].copy()
                    values[name][holes] = _numbers(name, columns[name][holes])
            for formula in self._formulas:
                if (holes := np.isnan(own := values[formula.name])).any():
                    values[formula.name] = np.where(holes, formula.at(values), own)
                    has_parts = ~np.isnan([values[part] for part in formula.parts]).any(axis=0)
                    undefined[formula.name] += int((np.isnan(values[formula.name]) & has_parts).sum())
                    _put(frame, formula.name, values[formula.name])
        for name, count in undefined.items():
            if count:
                warn(
                    f"The formula of {name!r} gives no number for {counted(count, 'value')} in all the imputations, "
                    "as with the logarithm of a negative number, and those stay missing. To impute only values that "
                    "occur, name its parts in matching=."
                )

    def caveats(self) -> Iterator[str]:
        for formula in self.waiting:
            lacking = np.isnan([self._known[part] for part in formula.parts]).any(axis=0)
            if count := int((lacking & ~np.isnan(self._given[formula.name])).sum()):
                yield (
                    f"In {counted(count, 'row')} {formula.name!r} is known, but does not determine its missing parts. "
                    "It was kept there, and its parts' imputed values do not give it."
                )

    def notes(self) -> Iterator[str]:
        for formula in self._formulas:
            solved = {part: np.isnan(self._given[part]) & ~np.isnan(self._known[part]) for part in formula.sources}
            count = int(np.any([*solved.values()], axis=0)[~np.isnan(self._given[formula.name])].sum())
            more = f" In {counted(count, 'row')}, its known value gave a missing part." if count else ""
            yield f"{formula.name!r} was worked out from {listing(formula.parts)}.{more}"


def _by_name(frame: pd.DataFrame) -> dict[str, pd.Series]:
    return {name: frame.iloc[:, place] for place, name in enumerate(column_names(frame.columns))}


def _put(frame: pd.DataFrame, name: str, values: Array | pd.Series) -> None:
    if name in (names := column_names(frame.columns)):
        frame.isetitem(names.index(name), values)
    else:
        frame[name] = values


def _numbers_behind(formulas: Sequence[Formula], tidy: pd.DataFrame) -> dict[str, Array]:
    """The values of the formulas' columns and of their parts. A column that the data lack is wholly missing."""
    columns, names = _by_name(tidy), column_names(tidy.columns)
    found = {formula.name: np.full(len(tidy), np.nan) for formula in formulas}
    for formula in formulas:
        for name in (formula.name, *formula.parts):
            if names.count(name) > 1:
                raise FimlError(f"{name!r} in derived= is the name of several columns. Rename all but one.")
            if name in columns:
                found[name] = _numbers(name, columns[name])
            elif name not in found:
                hint = suggestion(name, names)
                raise FimlError(f"{name!r} in the formula of {formula.name!r} is not a column of the data. {hint}")
    return found


def _numbers(name: str, column: pd.Series) -> Array:
    if is_numeric(column):
        return floats(column)
    codes, texts = labels(column, MissingCodes())
    values = [{"true": 1.0, "false": 0.0}.get(text.lower(), number(text)) for text in texts]
    if None in values:
        raise FimlError(f"{name!r} in derived= holds text, such as {texts[values.index(None)][:60]!r}. Use numbers.")
    return np.array([*values, np.nan])[codes]


def _check_agreement(formula: Formula, recorded: Array, found: Array) -> None:
    rows = np.flatnonzero(~np.isnan(recorded) & ~np.isnan(found))
    if not len(rows):
        return
    was_rounded = (recorded[rows] % 1 == 0).all()
    allowed = max(ROUNDING * recorded[rows].std(), 0.5 * was_rounded) + 1e-9 * np.abs(recorded[rows]).max()
    if not len(wrong := rows[np.abs(recorded[rows] - found[rows]) > allowed]):
        return
    text = (
        f"{formula.name!r} is not {formula.expression.text} in {len(wrong):,} of the {counted(len(rows), 'row')} that "
        f"have them all: in row {wrong[0] + 1:,} it is {recorded[wrong[0]]:.6g}, and the formula gives "
        f"{found[wrong[0]]:.6g}."
    )
    if len(wrong) > len(rows) / 4:
        raise FimlError(f"{text} Correct the formula, or drop the column so that derived= makes it anew.")
    warn(f"{text} The recorded values were kept.")
