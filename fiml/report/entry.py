"""Choosing a format, and writing the result."""

import importlib.util
import io
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from fiml import __version__
from fiml.common.errors import FimlError, as_names, check_choice
from fiml.common.front import Front
from fiml.common.output import write_whole
from fiml.common.words import listing
from fiml.fitting.fitted import Fitted
from fiml.model.kind import Feature
from fiml.report import EXTENSIONS, FORMATS
from fiml.report.content import fit_document, headline_measures
from fiml.report.document import Document
from fiml.report.html import as_fragment, as_page
from fiml.report.latex import as_latex
from fiml.report.machine import as_csv, as_json
from fiml.report.text import as_markdown, as_text
from fiml.report.words import words_of

MOST_DRAWN = 45  # variables in a path diagram, or rows in a forest plot, that a report still shows


def render(fit: Fitted, format: str, measures: bool | None = None, **options: Any) -> str:
    check_choice("format", format, FORMATS)
    if format == "xlsx":
        raise FimlError('A workbook is not text. Write it with fit.save("table.xlsx"), or with --output table.xlsx.')
    curve = options.get("sensitivity")
    if curve is not None and format in ("dot", "csv"):
        raise FimlError(f"The {format} format has no place for sensitivity=. Save that table by its own to_csv().")
    options = {name: value for name, value in options.items() if name != "sensitivity"}
    if format == "dot":
        return _dot(fit, **options)
    if format == "csv":
        return as_csv(fit.table(**options))
    document, standardized = fit_document(fit, measures, curve, **options), bool(options.get("standardized"))
    if format == "json":
        shifted = {} if curve is None else _about_shifts(curve)
        return as_json(_everything(fit, document, measures, standardized) | shifted)
    if format == "html":
        if importlib.util.find_spec("matplotlib"):
            return as_page(document, _figures(fit, document, standardized, curve))
        advice = "This report has no figures, because matplotlib is not installed (pip install matplotlib)."
        return as_page(replace(document, notes=[*document.notes, advice]), {})
    return {"text": as_text, "markdown": as_markdown, "latex": as_latex}[format](document)


def save(fit: Fitted, path: str | os.PathLike[str], format: str | None, columns: Any = None, **options: Any) -> None:
    extensions, suffix = {".fiml": "fiml", **EXTENSIONS}, Path(path).suffix.lower()
    format = format or extensions.get(suffix)
    if format is None:
        raise FimlError(f"The format of {str(path)!r} is not known. Give format=, or one of {listing(extensions)}.")
    if format == "fiml":
        _save_fit(fit, path, columns, options)
    elif suffix == ".fiml":
        raise FimlError(f"A .fiml file holds a fit, and not a report in format={format!r}. Choose another extension.")
    elif columns is not None:
        raise FimlError("columns= chooses the data that a .fiml file keeps, and a report keeps none. Leave it out.")
    else:
        write_whole(path, _workbook(fit, **options) if format == "xlsx" else render(fit, format, **options) + "\n")


def _save_fit(fit: Fitted, path: str | os.PathLike[str], columns: Any, options: dict[str, Any]) -> None:
    from fiml.saving.fits import save_fit

    if options:
        raise FimlError(
            f"A .fiml file holds the fit and no report, so it takes no {next(iter(options))}=. Give a report's options "
            "to the loaded fit's report() or table()."
        )
    save_fit(fit, path, None if columns is None else as_names(columns))


def _workbook(fit: Fitted, measures: bool | None = None, **options: Any) -> bytes:
    from fiml.report.workbook import as_workbook

    document = fit_document(fit, measures, **options)
    remarks = [*(("Caveat", caveat) for caveat in document.caveats), *(("Note", note) for note in document.notes)]
    return as_workbook(
        document.table, [("Title", document.title), *document.facts, *remarks, ("Methods", document.methods)]
    )


def _dot(fit: Fitted, interval: str = "t", rows: Any = None, **options: Any) -> str:
    from fiml.model.diagram import Diagram
    from fiml.report.dot import as_dot

    if interval != "t" or rows is not None:
        raise FimlError("A path diagram shows every estimate and no interval, so it takes neither rows= nor interval=.")
    table, estimates = fit.solution.table, fit.table(**options)["estimate"]
    return as_dot({block.title: Diagram.of(table, place, estimates) for place, block in enumerate(table.blocks)})


def notebook_html(fit: Fitted) -> str:
    return as_fragment(fit_document(fit))


def _everything(fit: Fitted, document: Document, measures: bool | None, standardized: bool) -> dict[str, Any]:
    sample, words = fit.sample, words_of(fit)
    return {
        "fiml": __version__,
        "n": sample.n,
        "dropped": sample.dropped,
        "missing": "listwise" if sample.incomplete_rows is not None else words.handling,
        **words.for_json(document.table.attrs["level"]),
        "weights": sample.weights,
        "auto": fit.search.specification.defaults.auto,
        "orthogonal": fit.search.specification.defaults.orthogonal,
        "groups": {name: summary.n for name, summary in zip(sample.groups, sample.summaries, strict=True) if name},
        "loglik": fit.loglik,
        "converged": fit.converged,
        "admissible": fit.admissible,
        "identified": fit.identified,
        "se": fit.solution.errors,
        "standardized": standardized,
        "interval": {name: value for name, value in document.table.attrs.items() if name != "caveats"},
        "parameters": document.table.to_dict("records"),
        "measures": {name: float(value) for name, value in headline_measures(fit, measures).items()},
        "caveats": document.caveats,
        "advice": document.advice,
        "notes": document.notes,
        "methods": document.methods,
    }


def _about_shifts(curve: Any) -> dict[str, Any]:
    from fiml.sensitivity.curve import about_curve

    return {"sensitivity": {**about_curve(curve), "table": curve.to_dict("records")}}


def _figures(fit: Fitted, document: Document, standardized: bool, curve: Any) -> dict[str, bytes]:
    from fiml.plot.categories import category_curves, items_with_curves
    from fiml.plot.intervals import forest_of, main_rows
    from fiml.plot.missing import patterns
    from fiml.plot.paths import path_diagram
    from fiml.plot.shifts import sensitivity
    from fiml.sensitivity.curve import about_curve

    table, figures, rows = fit.solution.table, {}, main_rows(document.table)
    if Feature.PATH_DIAGRAM in table.kind.offers and len(table.variables) <= MOST_DRAWN:
        for group in table.group_names[:6]:
            title = "Path diagram" + (f", group {group}" if group else "")
            figures[title] = path_diagram(
                Front(fit),
                standardized=standardized,
                group=group,
                reduce_bias=bool(document.table.attrs.get("reduce_bias")),
            )
    if 0 < len(rows) <= MOST_DRAWN:
        figures["Intervals"] = forest_of({document.table.attrs["interval"]: rows})
    if fit.converged and fit.admissible and fit.identified and 0 < len(items_with_curves(table, 0)) <= MOST_DRAWN:
        title = "Category curves" + (f", group {table.group_names[0]}" if table.group_names[0] else "")
        figures[title] = category_curves(Front(fit), group=table.group_names[0])
    if not all(summary.observed.all() for summary in fit.sample.summaries):
        figures["Missing values"] = patterns(fit.missingness)
    if curve is not None and about_curve(curve)["tipping_points"]:
        figures["Sensitivity"] = sensitivity(curve)
    drawn = {}
    for title, figure in figures.items():
        with io.BytesIO() as file:
            figure.savefig(file, format="svg", metadata={"Date": None})
            drawn[title] = file.getvalue()
    return drawn
