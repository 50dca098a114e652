"""A LaTeX table. It needs only the booktabs package; a long one continues in further floats."""

from fiml.common.words import one_line
from fiml.report.document import Document
from fiml.report.numbers import digits_and_padding

LINES_ON_A_PAGE = 36
LONGEST_UNWRAPPED = 24
_ESCAPES = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"$\sim$", "|": r"\textbar{}", "*": "{*}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "`": r"\textasciigrave{}", '"': "''"}
)


def _literal(text: str) -> str:
    return one_line(text).translate(_ESCAPES)


def _number(cell: str) -> str:
    digits, padding = digits_and_padding(cell)
    shown = (
        digits.replace("inf", r"\infty")
        .replace("e", r"\mathrm{e}")
        .replace("-", "{-}")
        .replace("+", "{+}")
        .replace("<", "{<}")
    )
    return (f"${shown}$" if digits else "") + (rf"\phantom{{{padding}}}" if padding else "")


def as_latex(document: Document) -> str:
    sections, count = document.sections, len(document.headings)
    head = [r"\toprule", " & ".join(["Parameter", *document.headings]) + r" \\", r"\midrule"]
    body: list[str] = []
    for title, section in sections.items():
        body += ([r"\addlinespace"] if body else []) + [
            rf"\multicolumn{{{count + 1}}}{{l}}{{\emph{{{_literal(title)}}}}} \\"
        ]
        for line in section:
            name = rf"\raggedright\quad {_literal(line.name)}" + (
                rf"\textsuperscript{{{line.mark[1:-1]}}}" if line.mark else ""
            )
            body.append(" & ".join([name, *map(_number, line.figures), *map(_literal, line.words)]) + r" \\")
    remarks = [
        _literal(paragraph) for paragraph in (document.methods, *document.caveats, *document.advice, *document.notes)
    ]
    remarks += [rf"\textsuperscript{{{mark[1:-1]}}}{_literal(note)}." for note, mark in document.footnotes.items()]
    note = [r"\par\smallskip", rf"{{\footnotesize\raggedright\noindent\emph{{Note.}} {' '.join(remarks)}\par}}"]
    wraps = any(len(line.name) > LONGEST_UNWRAPPED for section in sections.values() for line in section)
    columns, caption = (r"p{0.3\linewidth}" if wraps else "l") + "r" * count, rf"\caption{{{_literal(document.title)}}}"
    lines = [r"% Needs \usepackage{booktabs}"]
    for first in range(0, len(body), LINES_ON_A_PAGE):
        end = first + LINES_ON_A_PAGE
        lines += _float("" if first else caption, columns, [*head, *body[first:end]], note * (end >= len(body)))
    return "\n".join(lines)


def _float(caption: str, columns: str, rows: list[str], note: list[str]) -> list[str]:
    tabular = [rf"\begin{{tabular}}{{{columns}}}", *rows, r"\bottomrule", r"\end{tabular}"]
    return [
        r"\begin{table}[!htbp]",
        r"\centering\small\setlength{\tabcolsep}{4pt}",
        caption or r"\emph{Continued}\par\smallskip",
        *tabular,
        *note,
        r"\end{table}",
    ]
