"""A whole fit to a file, and back."""

import os
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from fiml import __version__
from fiml.common.errors import FimlError
from fiml.common.progress import working
from fiml.fitting.diagnosis import Diagnosis
from fiml.fitting.fitted import Fitted
from fiml.fitting.prepare import preparation_of
from fiml.fitting.recipe import Recipe
from fiml.fitting.search import Search
from fiml.fitting.settings import OPTIONS, settings_from
from fiml.information.solution import Solution
from fiml.model.function_model import FunctionModel
from fiml.model.kind import Feature
from fiml.saving.archive import damage_named, read_archive, texts, write_archive
from fiml.saving.models import (
    check_levels,
    model_document,
    model_from,
    name_differences,
    options_document,
    options_from,
)
from fiml.saving.samples import sample_document, sample_from, statistics_document, statistics_from
from fiml.saving.solutions import SavedSolution, objective_of, solution_document


@working("Saving")
def save_fit(fit: Fitted, path: str | os.PathLike[str], columns: Sequence[str] | None) -> None:
    recipe, solution = fit.recipe, fit.solution
    assert recipe is not None
    unidentified = [solution.table.names[place] for place in np.flatnonzero(solution.undetermined)]
    document = {
        "model": model_document(recipe.model, solution),
        **options_document(recipe.options),
        "result": {
            "n": fit.sample.n,
            "loglik": fit.loglik,
            "converged": fit.converged,
            "admissible": fit.admissible,
            "unidentified": unidentified,
            "caveats": fit.caveats,
            "model_caveats": fit.model_caveats,
            "notes": fit.notes,
        },
        "solution": solution_document(fit.search, solution),
        "maximum": None if fit.true_maximum is solution else solution_document(fit.search, fit.true_maximum),
        "data": _data_document(fit, recipe, columns),
    }
    write_archive(path, document)


def _data_document(fit: Fitted, recipe: Recipe, columns: Sequence[str] | None) -> dict[str, Any]:
    if recipe.statistics is None:
        return sample_document(recipe.sample, OPTIONS | recipe.options, columns, _can_be_shifted(fit))
    if columns:
        raise FimlError("columns= needs the data's rows, but the model was fitted to summary statistics.")
    variables = recipe.sample.variables
    return {"variables": variables, "statistics": statistics_document(recipe.statistics, variables)}


def _can_be_shifted(fit: Fitted) -> bool:
    """Whether the fit has a sensitivity analysis, which is the only use for columns outside the model."""
    sample = fit.sample
    has_holes = sample.incomplete_rows is None and bool(sample.empty_rows or sample.missing_values.any())
    return has_holes and fit.converged and fit.identified and Feature.SENSITIVITY in fit.solution.kind.offers


@working("Loading")
def load_fit(path: str | os.PathLike[str], given: object) -> Fitted:
    title = repr(os.fspath(path))
    document = read_archive(path, title)
    with damage_named(title):
        options, model = options_from(document, title), model_from(document["model"], given, title)
        settings, data, result = settings_from(options), document["data"], document["result"]
        statistics = statistics_from(data) if "statistics" in data else None
        preparation = preparation_of(model, settings)
        sample = preparation.sample_of(statistics) if statistics else sample_from(data, options, settings.reading)
        check_levels(preparation.request(), sample, title)
        saved = [SavedSolution.of(document[part]) for part in ("solution", "maximum") if document[part] is not None]
        diagnosis, notes = _diagnosis_from(result), texts(result["notes"], "the notes")
        source = model if isinstance(model, FunctionModel) else document["model"]["syntax"]
        blame = _blame(title, document["fiml"], isinstance(model, FunctionModel))
    # An error in the user's own function is no damage to the file.
    with nullcontext() if isinstance(model, FunctionModel) else damage_named(title):
        search = preparation.search(statistics, sample)
        solution, *maximum = (_rebuilt(one, search, blame) for one in saved)
    fitted = Fitted(search, solution, diagnosis, *maximum)
    fitted.caveats, fitted.notes = diagnosis.caveats, notes
    fitted.recipe = Recipe(source, options, sample, statistics)
    return fitted


def _diagnosis_from(result: Mapping[str, Any]) -> Diagnosis:
    lists = (texts(result[name], f"the {name}") for name in ("unidentified", "caveats", "model_caveats"))
    return Diagnosis(bool(result["converged"]), bool(result["admissible"]), *lists)


def _blame(title: str, release: str, is_function: bool) -> str:
    """How a message starts if the model does not reproduce what was saved."""
    if is_function:
        return f"model= is not the model that {title} was fitted with"
    if release == __version__:
        return f"{title} is damaged or was edited, since its model and data do not give its results"
    return f"{title} was saved by fiml {release}, and fiml {__version__} does not reproduce its model"


def _rebuilt(saved: SavedSolution, search: Search, blame: str) -> Solution:
    if problem := name_differences(saved.estimates, search.specification.table.names):
        raise FimlError(f"{blame}: among the free parameters, {problem}.")
    solution = saved.rebuilt(search)
    if solution is None or not saved.agrees_with(solution):
        found = "not defined" if solution is None else f"{objective_of(solution):.6f}"
        raise FimlError(
            f"{blame}: at the saved estimates the log-likelihood is {found}, and was {saved.objective:.6f}."
        )
    return solution
