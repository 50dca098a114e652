"""The words of a report: what was fitted to what, and how well."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from fiml import __version__
from fiml.assessment.advice import advice
from fiml.common.errors import warn
from fiml.common.progress import working
from fiml.common.words import counted, listing
from fiml.data.stacks import cluster_count
from fiml.fitting.fitted import Fitted
from fiml.information.uncertainty import uncertainty_of
from fiml.intervals.records import SHORT_NAMES
from fiml.report.document import Document, interval_phrase, methods_used
from fiml.report.sample_words import missing_line, rows_line, sample_sentences
from fiml.report.words import words_of

LARGEST_MEASURED = 70  # variables; beyond this the saturated fit would hold up the report
_ERRORS = {
    "observed": "from the observed information",
    "expected": "from the expected information",
    "robust": "robust (sandwich)",
    "satorra_bentler": "robust (Satorra-Bentler)",
}
_REDUCED = "with reduced bias; the standard errors, limits and p-values are those of maximum likelihood"
_ANCHORED = (
    "Sensitivity to values missing not at random was assessed by shifting their conditional means, with "
    "information-anchored standard errors (Cro, Carpenter and Kenward, 2019)."
)


def headline_measures(fit: Fitted, wanted: bool | None) -> dict[str, float]:
    """The tests of fit and what follows from them, unless there is nothing to test or it would be slow."""
    measures = fit.measures
    if wanted is False or (wanted is None and len(fit.sample.variables) > LARGEST_MEASURED):
        return dict(measures.likelihood)
    if measures.likelihood.get("df", 0) <= 0 or not fit.converged:
        return dict(measures.likelihood)
    with working("Tests of fit"):
        return {name: value for family in measures.headline for name, value in getattr(measures, family).items()}


def fit_document(
    fit: Fitted, measures: bool | None = None, sensitivity: pd.DataFrame | None = None, **options: Any
) -> Document:
    table, figures = fit.table(**options), headline_measures(fit, measures)
    advised, shifted, words = fit_advice(fit, table), _sensitivity_lines(sensitivity), words_of(fit)
    facts = [
        ("Rows", rows_line(fit.sample)),
        ("Missing", missing_line(fit.sample)),
        *words.about_data(table.attrs["level"]),
        ("Model", _model(fit, figures)),
        *words.about_model(),
        *(("Options", line) for line in _options(fit)),
        *(("Fit", line) for line in _fit(fit, figures)),
        *([("Estimates", _REDUCED)] if table.attrs.get("reduce_bias") else []),
        ("Errors", _errors(fit, table)),
        ("Intervals", interval_phrase(table)),
        *(("Advice", line) for line in advised),
        *(("Shifts", line) for line in shifted),
    ]
    title = words.method("after")
    title = title[0].upper() + title[1:] + words.title_suffix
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


def fit_advice(fit: Fitted, table: pd.DataFrame) -> list[str]:
    return advice(fit.solution, fit.sample, table) if fit.converged else []


def _model(fit: Fitted, figures: dict[str, float]) -> str:
    state = "converged" if fit.converged else "NO MAXIMUM" if fit.solution.has_no_maximum else "NOT CONVERGED"
    state += "" if fit.admissible or not fit.converged else ", NOT ADMISSIBLE"
    state += "" if fit.identified else ", NOT IDENTIFIED"
    loglik = f"log-likelihood {fit.loglik:.3f}; " if "logl" in figures else ""
    return f"{counted(int(figures['npar']), 'free parameter')}; {loglik}{state}"


def _fit(fit: Fitted, figures: dict[str, float]) -> Iterator[str]:
    if not fit.converged:
        return
    criteria = [f"AIC {figures['aic']:.1f}, BIC {figures['bic']:.1f}"] if "aic" in figures else []
    if "df" not in figures:
        yield "; ".join([f"there is no test of fit {words_of(fit).untested}", *criteria])
    elif not figures.keys() & {"chisq", "chisq.m2"}:
        df = "saturated (0 df), so there is no test" if figures["df"] <= 0 else f"{figures['df']} df"
        yield "; ".join([df, *criteria])
    else:
        yield from words_of(fit).tests(figures, "".join(criteria))


def _errors(fit: Fitted, table: pd.DataFrame) -> str:
    if table.attrs["interval"] == "jackknife":
        return "from the jackknife"
    some = ", or from the jackknife where it gives the limits" if "jackknife" in methods_used(table) else ""
    if fit.solution.is_clustered and fit.solution.is_robust:
        return f"cluster-robust, from {cluster_count(fit.solution.rows):,} clusters{some}"
    return _ERRORS[fit.solution.errors] + some


def _how_chosen(fit: Fitted, table: pd.DataFrame) -> str:
    """The rule of interval="auto", as it applies to this fit."""
    sources, by_likelihood = words_of(fit).sources, uncertainty_of(fit.solution).best_likelihood_interval
    by_t, has_rows = f"t intervals{sources.get('t', '')}", table.attrs["rows_checked"]
    if not by_likelihood:
        if not has_rows:
            return f"The rows were not at hand for the jackknife, which leaves {by_t}."
        return f"The rule takes {by_t} where the jackknife would agree, and otherwise the jackknife."
    name = SHORT_NAMES[by_likelihood]
    rule = f"{by_t} where {name} would agree, and otherwise {name}{sources.get(by_likelihood, '')}"
    if not has_rows:
        return f"The rule takes {rule}. The rows were not at hand, so the likelihood's assumptions were not checked."
    return f"The rule takes the jackknife where the data cast doubt on the likelihood's standard error; else {rule}."


def _options(fit: Fitted) -> Iterator[str]:
    defaults = fit.search.specification.defaults
    if defaults.auto is not None:
        yield f"auto: {', '.join(defaults.auto) or 'nothing'} is added to the model's lines"
    if defaults.orthogonal:
        yield "orthogonal: factors do not covary unless a line says so"


def _methods(fit: Fitted, table: pd.DataFrame) -> str:
    sample, model, defaults = fit.sample, fit.solution.table, fit.search.specification.defaults
    words = words_of(fit)
    sentences = [
        f"The model was estimated by {words.method('with')} in fiml {__version__}.",
        *words.sentences(),
        *sample_sentences(sample, words.assumption),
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
    source = words.sources.get(table.attrs["interval"], "")
    sentences.append(f"Standard errors are {_errors(fit, table)}, and limits are {interval_phrase(table)}{source}.")
    if table.attrs["interval"] == "auto":
        sentences.append(_how_chosen(fit, table))
    if table.attrs.get("reduce_bias"):
        sentences.append(
            "Each estimate's first-order bias was subtracted from it (Kosmidis and Lunardon, 2024); the standard "
            "errors, limits and p-values are those of the uncorrected estimates."
        )
    if fit.solution.has_no_maximum:
        sentences.append("The likelihood had its highest value at infinity, where only the profile gives limits.")
    elif not fit.converged:
        sentences.append("The estimation did not converge.")
    return " ".join(sentences)
