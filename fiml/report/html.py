"""HTML for a notebook, or as one file that needs nothing else."""

import base64
from collections.abc import Mapping
from html import escape

from fiml.report.document import Document
from fiml.report.numbers import digits_and_padding

# Colours are inherited or translucent, so that a notebook's dark theme reads as well as a light one.
_STYLE = """
.fiml { font: 14px/1.45 system-ui, sans-serif; max-width: 56rem; }
.fiml h2 { font-size: 1.3em; margin: 0 0 .6em; }
.fiml h3 { font-size: 1.05em; margin: 1.5em 0 .4em; }
.fiml dl { display: grid; grid-template-columns: max-content 1fr; gap: .15em 1.2em; margin: 0 0 1em; }
.fiml dt { font-weight: 600; float: none; width: auto; padding: 0; }
.fiml dd { margin: 0; float: none; width: auto; padding: 0; }
.fiml .scroll { overflow-x: auto; }
.fiml table { border-collapse: collapse; font-variant-numeric: tabular-nums; border-bottom: 2px solid; }
.fiml thead th { border-top: 2px solid; border-bottom: 1px solid; }
.fiml th, .fiml td { padding: .18em .7em; text-align: right; white-space: nowrap; }
.fiml tr > :first-child { text-align: left; white-space: normal; }
.fiml tbody th[scope=row] { font-weight: 400; padding-left: 1.5em; }
.fiml tbody th[colspan] { padding-top: .7em; }
.fiml tbody tr:hover { background: #8882; }
.fiml .pad { visibility: hidden; }
.fiml .caveat { border-left: 4px solid #c77700; background: #c7770022; padding: .5em .8em; }
.fiml .note { font-size: .92em; margin: .4em 0; }
.fiml img { max-width: 100%; background: white; }
"""


def _number(cell: str) -> str:
    digits, padding = digits_and_padding(cell)
    return escape(digits) + (f'<span class="pad" aria-hidden="true">{padding}</span>' if padding else "")


def _table(document: Document) -> str:
    sections = document.sections
    headings = "".join(f'<th scope="col">{heading}</th>' for heading in ["Parameter", *document.headings])
    rows = []
    for title, section in sections.items():
        rows.append(f'<tr><th colspan="{len(document.headings) + 1}">{escape(title)}</th></tr>')
        for line in section:
            name = escape(line.name) + (f" <sup>{line.mark}</sup>" if line.mark else "")
            cells = "".join(f"<td>{cell}</td>" for cell in (*map(_number, line.figures), *map(escape, line.words)))
            rows.append(f'<tr><th scope="row">{name}</th>{cells}</tr>')
    body = "\n".join(rows)
    return f'<div class="scroll"><table>\n<thead><tr>{headings}</tr></thead>\n<tbody>\n{body}\n</tbody></table></div>'


def as_fragment(document: Document, figures: Mapping[str, bytes] | None = None) -> str:
    """The report as an HTML fragment. `figures` maps titles to SVG, embedded as images so that no script can run."""
    names = [name for name, _ in document.facts]
    facts = "".join(
        f"<dt>{name * (names.index(name) == place)}</dt><dd>{escape(fact)}</dd>"
        for place, (name, fact) in enumerate(document.facts)
    )
    parts = [f"<h2>{escape(document.title)}</h2>", f"<dl>{facts}</dl>"]
    parts += [f'<p class="caveat"><strong>Caveat:</strong> {escape(caveat)}</p>' for caveat in document.caveats]
    parts += [
        _table(document),
        *(f'<p class="note">{mark} {escape(note)}</p>' for note, mark in document.footnotes.items()),
    ]
    parts.append(
        '<p class="note">FMI is the fraction of missing information. A row with only an estimate is fixed.</p>'
    )
    parts += [f'<p class="note"><strong>Note:</strong> {escape(note)}</p>' for note in document.notes]
    for title, svg in (figures or {}).items():
        source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
        parts += [f"<h3>{escape(title)}</h3>", f'<img alt="{escape(title)}" src="{source}">']
    if document.methods:
        parts += ["<h3>Methods</h3>", f"<p>{escape(document.methods)}</p>"]
    # The two extra classes keep a notebook from reading $...$ in a name as a formula.
    return "\n".join([f"<style>{_STYLE}</style>", '<div class="fiml tex2jax_ignore mathjax_ignore">', *parts, "</div>"])


def as_page(document: Document, figures: Mapping[str, bytes]) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(document.title)}</title>\n</head>\n"
        '<body style="margin: 2rem auto; padding: 0 1rem; max-width: 56rem">\n'
        f"{as_fragment(document, figures)}\n</body>\n</html>"
    )
