"""Plain text within 100 columns, and Markdown."""

import re
import textwrap
from collections.abc import Iterator

from fiml.common.words import one_line
from fiml.report.document import Document
from fiml.report.numbers import width

WIDTH = 100


def _wrapped(text: str, first: str = "", hanging: int | None = None) -> list[str]:
    indent = " " * (len(first) if hanging is None else hanging)
    room = WIDTH - min(width(text) - len(text), WIDTH // 2)
    return textwrap.wrap(one_line(text), room, initial_indent=first, subsequent_indent=indent, break_on_hyphens=False)


def as_text(document: Document) -> str:
    lines, previous = [document.title, ""], ""
    for name, fact in document.facts:
        lines += _wrapped(fact, f"{name if name != previous else '':<11}")
        previous = name
    for caveat in document.caveats:
        lines += ["", *_wrapped(caveat, "Caveat: ", 2)]
    lines += ["", *_table(document)]
    if document.footnotes:
        lines.append("")
    lines += [line for note, mark in document.footnotes.items() for line in _wrapped(note, f"{mark} ")]
    for note in document.notes:
        lines += ["", *_wrapped(note, "Note: ", 2)]
    if document.methods:
        lines += ["", *_wrapped(document.methods, "Methods: ", 2)]
    return "\n".join(line.rstrip() for line in lines)


def _table(document: Document) -> Iterator[str]:
    sections = document.sections
    lines = [line for section in sections.values() for line in section]
    columns = list(zip(*(line.figures + line.words for line in lines), strict=True))
    widths = [max(len(heading), *map(len, column)) for heading, column in zip(document.headings, columns, strict=False)]
    marks = max((len(line.mark) + 1 for line in lines if line.mark), default=0)
    gap = " " * (2 if sum(widths) + marks < 66 else 1)
    room = WIDTH - sum(widths) - len(gap) * len(widths) - marks
    room = max(min(room, 2 + max((width(line.name) for line in lines), default=0)), 0)

    def figures(cells: list[str]) -> str:
        return "".join(gap + cell.rjust(size) for cell, size in zip(cells, widths, strict=False))

    yield " " * room + figures(document.headings)
    for title, section in sections.items():
        yield from _wrapped(title)
        for line in section:
            name = f"  {one_line(line.name)}"
            if width(name) > room:  # a long name gets lines of its own, so that the figures stay in place
                yield from _wrapped(line.name, "  ", 4)
                name = ""
            yield f"{name}{' ' * (room - width(name))}{figures(line.figures + line.words)} {line.mark}"


def _literal(text: str) -> str:
    return (
        re.sub(r"([\\`*_\[\]|~$#!])", r"\\\1", one_line(text))
        .replace("&", "&amp;")
        .replace("<", "&lt;")
        .replace(">", "&gt;")
    )


def as_markdown(document: Document) -> str:
    lines = [f"## {document.title}", "", *(f"- **{name}:** {_literal(fact)}" for name, fact in document.facts), ""]
    lines += [f"> **Caveat:** {_literal(caveat)}\n" for caveat in document.caveats]
    lines += [f"| Parameter | {' | '.join(document.headings)} |", "|:--|" + "--:|" * len(document.headings)]
    for title, section in document.sections.items():
        lines.append(f"| **{_literal(title)}** |" + " |" * len(document.headings))
        for line in section:
            cells = [f"{line.name} {line.mark}".strip(), *map(str.rstrip, line.figures), *line.words]
            lines.append(f"| {' | '.join(map(_literal, cells))} |")
    lines += [f"\n{_literal(mark)} {_literal(note)}" for note, mark in document.footnotes.items()]
    lines += [f"\n**Note:** {_literal(note)}" for note in document.notes]
    return "\n".join([*lines, f"\n**Methods.** {_literal(document.methods)}"])
