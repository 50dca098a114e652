"""A saved fit's model and options. A model that is a function is described, and never stored."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from fiml import __version__
from fiml.common.errors import FimlError
from fiml.common.words import listing
from fiml.data.request import Request
from fiml.data.sample import Sample
from fiml.fitting.prepare import parsed
from fiml.fitting.search import estimates_of
from fiml.fitting.settings import OPTIONS
from fiml.information.solution import Solution
from fiml.model.function_model import FunctionModel
from fiml.model.syntax import Syntax
from fiml.saving.archive import require


def model_document(model: object, solution: Solution) -> dict[str, Any]:
    """The model as it was given, and every row of its table, so that a release with other defaults can rebuild it."""
    table, theta = solution.table, estimates_of(solution)
    values = table.values(theta) if table.has_paths else theta[[row.free for row in table.rows]]
    rows = [
        {"name": row.name, "parameter": table.names[row.free] if row.free >= 0 else None, "value": value}
        for row, value in zip(table.rows, values.tolist(), strict=True)
        if row.free >= 0 or not row.hidden
    ]
    if isinstance(model, FunctionModel):
        return {"function": _described(model), "table": rows}
    if not isinstance(model, str):
        raise FimlError("This fit does not have its model's text, so it cannot be saved. Give fit() the syntax.")
    return {"syntax": model, "table": rows}


def _described(model: FunctionModel) -> dict[str, Any]:
    shapes = {name: list(value.shape) for name, value in model.start.items()}
    return {"type": type(model).__name__, "variables": list(model.variables), "parameters": shapes}


def model_from(document: Mapping[str, Any], given: object, title: str) -> Syntax | FunctionModel:
    """The saved model, or the `given` one if it has the names of the function that could not be saved."""
    if "function" not in document:
        if given is not None:
            raise FimlError(f"{title} holds its model's syntax, so it takes no model=. Leave that out.")
        require(isinstance(document["syntax"], str), "its model is not text")
        return parsed(document["syntax"])  # the text is never taken for a file's path
    saved = document["function"]
    if not isinstance(given, FunctionModel):
        found = "" if given is None else f", and not a {type(given).__name__}"
        raise FimlError(
            f"{title} holds a fit of a {saved['type']}, whose function is never stored. Give model= the same "
            f"{saved['type']}{found}: it has the variables {listing(saved['variables'])} and the parameters "
            f"{listing(saved['parameters'])}."
        )
    here = _described(given)
    for what in ("variables", "parameters"):
        if problem := name_differences(saved[what], here[what]):
            raise FimlError(f"model= is not the model that {title} was fitted with: among its {what}, {problem}.")
    if other := [name for name, shape in here["parameters"].items() if shape != saved["parameters"][name]]:
        raise FimlError(f"model= is not the model that {title} was fitted with: {listing(other)} has another shape.")
    return given


def check_levels(request: Request, sample: Sample, title: str) -> None:
    """Refuse a model that lists a column's words otherwise, since the saved rows hold their places in that list."""
    saved = {coding.name: list(coding.scores) for coding in sample.codings}
    for name, levels in request.levels.items():
        if list(levels) != saved[name]:
            raise FimlError(
                f"model= is not the model that {title} was fitted with: it lists other values for {name!r}, or lists "
                f"them in another order. They were {listing(saved[name]) or 'numbers'}."
            )


def name_differences(saved: Iterable[str], here: Iterable[str]) -> str:
    """Say how the names here differ from the saved ones, or nothing if they differ only in order."""
    then, now = dict.fromkeys(saved), dict.fromkeys(here)
    lacking, added = [name for name in then if name not in now], [name for name in now if name not in then]
    return " and ".join(f"it {verb} {listing(names)}" for verb, names in (("lacks", lacking), ("adds", added)) if names)


def options_document(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that were chosen, and apart from them the defaults, which a later release might change."""
    defaults = {name: _as_json(value, name) for name, value in OPTIONS.items()}
    given = {name: _as_json(value, name) for name, value in options.items()}
    chosen = {name: value for name, value in given.items() if value != defaults[name]}
    return {"options": chosen, "defaults": {name: value for name, value in defaults.items() if name not in chosen}}


def _as_json(value: Any, option: str) -> Any:
    if callable(value):
        raise FimlError(f"The fit cannot be saved, because {option}= holds a function, and a saved fit holds no code.")
    if isinstance(value, Mapping):
        return {str(key): _as_json(part, option) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(part, option) for part in value]
    is_plain = value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value))
    return value if is_plain else str(value)


def options_from(document: Mapping[str, Any], title: str) -> dict[str, Any]:
    if unknown := [f"{name}=" for name in document["options"] if name not in OPTIONS]:
        raise FimlError(
            f"{title} was fitted with {' and '.join(unknown)} by a later release (fiml {document['fiml']}), and fiml "
            f"{__version__} has no such option. Upgrade fiml to open it."
        )
    defaults = {name: value for name, value in document["defaults"].items() if name in OPTIONS}
    return OPTIONS | defaults | document["options"]
