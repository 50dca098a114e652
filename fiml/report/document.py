"""The content of a report, independent of its output format."""

from dataclasses import dataclass, field

import pandas as pd

from fiml.common.words import counted, percent
from fiml.intervals.records import SHORT_NAMES
from fiml.model.blocks import LEVEL_TITLES
from fiml.report.numbers import decimals_for, figure, on_the_point, p_value

INTERVAL_NAMES = {
    "t": "t intervals, with degrees of freedom that allow for the missing information",
    "z": "z intervals",
    "profile": "profile-likelihood intervals",
    "rstar": "r* intervals, from the modified likelihood root",
    "jackknife": "jackknife intervals",
    "bootstrap": "bootstrap intervals",
    "montecarlo": "Monte Carlo intervals",
}
_IN_A_CELL = {"rstar": "r*"}
_SECTIONS = {
    "=~": "Loadings",
    "<~": "Weights of composites",
    "~": "Regressions",
    "~~": "Covariances",
    "variance": "Variances",
    "|": "Thresholds",
    "~*~": "Scale factors",
    "~1": "Intercepts and means",
    "parameter": "Parameters",
    ":=": "Defined quantities",
}
_UNSHOWN = {"~1": 0, "~*~": 1}


@dataclass(frozen=True)
class Line:
    name: str
    figures: list[str]  # padded, so that each column's decimal points line up
    mark: str  # refers to a footnote
    words: list[str]  # the cells after the figures: the row's own interval method, if the rows differ in that


@dataclass(frozen=True)
class Document:
    title: str
    facts: list[tuple[str, str]]
    table: pd.DataFrame
    caveats: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    methods: str = ""
    advice: list[str] = field(default_factory=list)  # it is among the facts too

    @property
    def headings(self) -> list[str]:
        return ["Estimate", "SE", "FMI", "df", "p", "Lower", "Upper", *(["Interval"] * ("interval" in self.table))]

    @property
    def footnotes(self) -> dict[str, str]:
        """Each distinct note of the table, with its mark."""
        notes = dict.fromkeys(note for note in self.table["note"] if note)
        return {note: f"[{place}]" for place, note in enumerate(notes, 1)}

    @property
    def sections(self) -> dict[str, list[Line]]:
        """The lines by group, level and kind. Means that are fixed at 0 are left out, and scale factors at 1."""
        found: dict[tuple[int, str, int, str], list[Line]] = {}
        groups, marks = [*dict.fromkeys(filter(None, self.table["group"])), ""], self.footnotes
        for row in self.table.itertuples():
            level, is_default = getattr(row, "level", ""), row.estimate == _UNSHOWN.get(row.op) and row.se == 0
            if is_default and not row.note and (len(groups) < 3 or level == "1"):
                continue
            kind = "variance" if row.op == "~~" and row.lhs == row.rhs else row.op
            kind = "parameter" if kind == ":=" and not row.rhs else kind
            title = f"{LEVEL_TITLES[int(level)]}: {_SECTIONS[kind].lower()}" if level else _SECTIONS[kind]
            title += f", group {row.group}" if row.group else ""
            name = row.lhs if row.op == ":=" else f"{row.lhs} {row.op.replace('~1', '~ 1')} {row.rhs}".strip()
            name += f" ({row.label})" if row.label and row.op != ":=" and not row.label.startswith(".p") else ""
            decimals = decimals_for(row.estimate, row.se)
            estimate, se, lower, upper = (
                figure(value, decimals) for value in (row.estimate, row.se, row.lower, row.upper)
            )
            df = figure(row.df, 1 if row.df < 1000 else 0)
            figures = [estimate, se, figure(row.fmi, 2), df, p_value(row.p_value), lower, upper]
            words = [_IN_A_CELL.get(row.interval, row.interval)] if "interval" in self.table else []
            if row.se == 0 and not row.note:
                figures, words = [estimate, *[""] * 6], [""] * len(words)
            key = groups.index(row.group), level or "last", list(_SECTIONS).index(kind), title
            found.setdefault(key, []).append(Line(name, figures, marks.get(row.note, ""), words))
        lines = [line for section in found.values() for line in section]
        columns = map(on_the_point, zip(*(line.figures for line in lines), strict=True))
        for line, cells in zip(lines, zip(*columns, strict=True), strict=True):
            line.figures[:] = cells
        return {key[-1]: found[key] for key in sorted(found)}


def methods_used(table: pd.DataFrame) -> dict[str, int]:
    """How many rows have limits by each method."""
    if "interval" not in table:
        return {table.attrs["interval"]: len(table)}
    counts = table["interval"][table["lower"] != table["upper"]].value_counts()
    return {method: int(counts[method]) for method in SHORT_NAMES if method in counts}


def interval_phrase(table: pd.DataFrame) -> str:
    attrs = table.attrs
    phrase = f"{percent(attrs['level'])} {INTERVAL_NAMES.get(attrs['interval'], attrs['interval'] + ' intervals')}"
    if attrs["interval"] == "auto":
        used = [f"{SHORT_NAMES[method]} for {counted(count, 'row')}" for method, count in methods_used(table).items()]
        phrase = f"{percent(attrs['level'])} intervals by a method chosen for each row: {', '.join(used) or 'none'}"
    if attrs["interval"] == "t" and table["fmi"].isna().all() and table["df"].notna().any():
        return f"{percent(attrs['level'])} t intervals"
    if attrs["interval"] == "bootstrap" and "draws" in attrs:
        source = "parametric samples with the same patterns" if attrs["resample"] == "parametric" else "resamples"
        phrase += (
            f" ({'BCa' if attrs['bca'] else 'percentile'}, from {attrs['draws']:,} {source}; seed {attrs['seed']})"
        )
    elif "refits" in attrs:
        units = f"{attrs['units']:,} " + (
            attrs["unit"].replace("block", "blocks") if " " in attrs["unit"] else attrs["unit"] + "s"
        )
        stepped = (
            f"; {attrs['refits']:,} by a refit, the rest by one Newton step" if attrs["refits"] < attrs["units"] else ""
        )
        phrase += f" (leaving out each of {units}{stepped})"
    elif "draws" in attrs:
        phrase += f" (from {attrs['draws']:,} draws; seed {attrs['seed']})"
    return phrase
