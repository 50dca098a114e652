"""The words of a report: what was fitted to what, and how well."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from fiml import __version__
from fiml.assessment.advice import advice
from fiml.common.errors import warn
from fiml.common.progress import working
from fiml.common.words import counted, listing
from fiml.data.stacks import cluster_count
from fiml.fitting.diagnosis import FEW_CLUSTERS
from fiml.fitting.fitted import Fitted
from fiml.kinds.normal.score_test import ScoreTests
from fiml.kinds.ordinal.words import ordinal_facts, ordinal_sentences, ordinal_tests
from fiml.kinds.two_level.words import level_facts, level_sentences, level_tests
from fiml.report.document import Document, interval_phrase
from fiml.report.numbers import rmsea_phrase, test_phrase
from fiml.report.sample_words import missing_line, rows_line, sample_sentences

LARGEST_MEASURED = 70  # variables; beyond this the saturated fit would hold up the report
_ERRORS = {
    "observed": "from the observed information",
    "expected": "from the expected information",
    "robust": "robust (sandwich)",
    "satorra_bentler": "robust (Satorra-Bentler)",
}
_ANCHORED = (
    "Sensitivity to values missing not at random was assessed by shifting their conditional means, with "
    "information-anchored standard errors (Cro, Carpenter and Kenward, 2019)."
)
_SOURCES = {
    "t": " (von Hippel, 2016)",
    "rstar": " (Barndorff-Nielsen, 1986; Skovgaard, 1996)",
}


def headline_measures(fit: Fitted, wanted: bool | None) -> dict[str, float]:
    """The tests of fit and what follows from them, unless there is nothing to test or it would be slow."""
    measures = fit.measures
    if wanted is False or (wanted is None and len(fit.sample.variables) > LARGEST_MEASURED):
        return dict(measures.likelihood)
    if measures.likelihood.get("df", 0) <= 0 or not fit.converged:
        return dict(measures.likelihood)
    with working("Tests of fit"):
        families = ("likelihood", "score", "standard", "scaled") if fit.solution.is_normal else measures.families
        return {name: value for family in families for name, value in getattr(measures, family).items()}


def fit_document(
    fit: Fitted, measures: bool | None = None, sensitivity: pd.DataFrame | None = None, **options: Any
) -> Document:
    table, figures = fit.table(**options), headline_measures(fit, measures)
    advised, shifted = fit_advice(fit, table), _sensitivity_lines(sensitivity)
    facts = [
        ("Rows", rows_line(fit.sample)),
        ("Missing", missing_line(fit.sample)),
        *(level_facts(fit, table.attrs["level"]) if fit.solution.table.has_levels else ()),
        ("Model", _model(fit, figures)),
        *(ordinal_facts(fit) if fit.solution.table.ordered else ()),
        *(("Options", line) for line in _options(fit)),
        *(("Fit", line) for line in _fit(fit, figures)),
        ("Errors", _errors(fit, table)),
        ("Intervals", interval_phrase(table)),
        *(("Advice", line) for line in advised),
        *(("Shifts", line) for line in shifted),
    ]
    title = _method(fit, "after")
    title = title[0].upper() + title[1:] + (", two levels" if fit.solution.table.has_levels else "")
    if options.get("standardized"):
        title += ", standardized solution"
    caveats = [*fit.caveats, *table.attrs.get("caveats", ())]
    if sensitivity is not None:
        from fiml.sensitivity.curve import foreign_curve_caveats

        for caveat in foreign_curve_caveats(sensitivity, fit):
            warn(caveat)
            caveats.append(caveat)
    methods = " ".join([_methods(fit, table), *([_ANCHORED, *shifted] if shifted else [])])
    return Document(title, facts, table, caveats, fit.notes, methods, advised)


def _sensitivity_lines(curve: pd.DataFrame | None) -> list[str]:
    if curve is None:
        return []
    from fiml.sensitivity.curve import about_curve, shift_sentence, tipping_sentences

    about = about_curve(curve)
    return [shift_sentence(about), *tipping_sentences(about, curve.attrs["level"])]


def _method(fit: Fitted, joining: str) -> str:
    least_squares = fit.solution.likelihood.is_least_squares
    name = "diagonally weighted least squares (WLSMV)" if least_squares else "maximum likelihood"
    if fit.sample.incomplete_rows is not None:
        return f"{name} {joining} listwise deletion"
    if least_squares:
        return f"{name} {joining} pairwise deletion" if fit.sample.missing_values.any() else name
    return f"full-information {name}"


def fit_advice(fit: Fitted, table: pd.DataFrame) -> list[str]:
    return advice(fit.solution, fit.sample, table) if fit.converged else []


def _model(fit: Fitted, figures: dict[str, float]) -> str:
    state = "converged" if fit.converged else "NOT CONVERGED"
    state += "" if fit.admissible or not fit.converged else ", NOT ADMISSIBLE"
    state += "" if fit.identified else ", NOT IDENTIFIED"
    loglik = f"log-likelihood {fit.loglik:.3f}; " if "logl" in figures else ""
    return f"{counted(int(figures['npar']), 'free parameter')}; {loglik}{state}"


def _fit(fit: Fitted, figures: dict[str, float]) -> Iterator[str]:
    if not fit.converged:
        return
    criteria = [f"AIC {figures['aic']:.1f}, BIC {figures['bic']:.1f}"] if "aic" in figures else []
    if "df" not in figures:
        kind = "with random slopes" if fit.solution.table.random_paths else "for this likelihood"
        yield "; ".join([f"there is no test of fit {kind}", *criteria])
    elif not figures.keys() & {"chisq", "chisq.m2"}:
        df = "saturated (0 df), so there is no test" if figures["df"] <= 0 else f"{figures['df']} df"
        yield "; ".join([df, *criteria])
    elif fit.solution.table.ordered:
        yield from (*ordinal_tests(fit, figures), *criteria)
    elif fit.solution.table.has_levels:
        yield from level_tests(fit, figures, criteria[0])
    else:
        yield from _normal_tests(fit, figures, criteria[0])


def _normal_tests(fit: Fitted, figures: dict[str, float], criteria: str) -> Iterator[str]:
    solution = fit.solution
    if scored := figures["chisq.score"] >= 0:
        weak = solution.errors == "cluster" and cluster_count(solution.rows) < FEW_CLUSTERS
        kind = "" if not solution.is_robust else "robust "
        power = "; with so few clusters it has little power" if weak else ""
        yield f"{kind}score test {test_phrase(figures, '.score')}{power}"
    elif obstacle := ScoreTests(solution).obstacle:
        yield f"no score test, because {obstacle}"
    if fit.measures.failure:
        yield f"{'other ' if scored else ''}measures are missing, because {fit.measures.failure}; {criteria}"
        return
    suffix = ".scaled" if figures.get("chisq.scaled", np.nan) >= 0 else ""
    yield f"likelihood-ratio {'scaled ' if suffix else ''}chi-square {test_phrase(figures, suffix)}; {criteria}"
    cfi, tli = figures["cfi" + suffix], figures["tli" + suffix]
    yield f"CFI {cfi:.3f}, TLI {tli:.3f}, RMSEA {rmsea_phrase(figures, suffix)}, SRMR {figures['srmr']:.3f}"
    if not suffix and (reason := fit.measures.scaling_failure):
        yield f"those are not scaled, because {reason}"
    if fit.measures.chisq_is_inflated:
        yield "in so small a sample the likelihood ratio and its indices are approximate, and too harsh"
        if figures.get("rmsea.score", np.nan) >= 0:
            yield f"by the score test, RMSEA {rmsea_phrase(figures, '.score')}"


def _errors(fit: Fitted, table: pd.DataFrame) -> str:
    if table.attrs["interval"] == "jackknife":
        return "from the jackknife"
    if fit.solution.is_clustered and fit.solution.is_robust:
        return f"cluster-robust, from {cluster_count(fit.solution.rows):,} clusters"
    return _ERRORS[fit.solution.errors]


def _options(fit: Fitted) -> Iterator[str]:
    defaults = fit.search.specification.defaults
    if defaults.auto is not None:
        yield f"auto: {', '.join(defaults.auto) or 'nothing'} is added to the model's lines"
    if defaults.orthogonal:
        yield "orthogonal: factors do not covary unless a line says so"


def _methods(fit: Fitted, table: pd.DataFrame) -> str:
    sample, model, defaults = fit.sample, fit.solution.table, fit.search.specification.defaults
    sentences = [
        f"The model was estimated by {_method(fit, 'with')} in fiml {__version__}.",
        *(ordinal_sentences(fit) if model.ordered else ()),
        *(level_sentences(fit) if model.has_levels else ()),
        *sample_sentences(sample, fit.solution),
    ]
    if model.auxiliary:
        sentences.append(f"Auxiliary variables ({listing(model.auxiliary)}) were included as saturated correlates.")
    if defaults.auto is not None:
        added = f"only {listing(defaults.auto)}" if defaults.auto else "none"
        sentences.append(f"Of lavaan's automatic additions to a model (auto), {added} applied.")
    if defaults.orthogonal:
        sentences.append("Factors were orthogonal, but for covariances that the model names.")
    if composites := list(dict.fromkeys(row.lhs for row in model.rows if row.op == "<~")):
        sentences.append(f"Composites ({listing(composites)}) were weighted sums of their indicators.")
    if sample.products:
        sentences.append(
            f"Products ({listing(sample.products)}) were uncentred, and treated as variables of their own."
        )
    source = "" if fit.solution.likelihood.is_least_squares else _SOURCES.get(table.attrs["interval"], "")
    sentences.append(f"Standard errors are {_errors(fit, table)}, and limits are {interval_phrase(table)}{source}.")
    if not fit.converged:
        sentences.append("The estimation did not converge.")
    return " ".join(sentences)
