"""Telling model syntax from the path of a file that holds it."""

import os
import re
from pathlib import Path

from fiml.common import limits
from fiml.common.encoding import decode
from fiml.common.errors import FimlError
from fiml.model.builder import Model

ModelText = str | os.PathLike[str] | Model


def model_text(model: ModelText) -> str:
    if isinstance(model, Model):
        return str(model)
    if not isinstance(model, str | os.PathLike):
        raise FimlError(
            f"The model must be syntax, a file's path, a Model or a MomentModel, not a {type(model).__name__}. "
            "The model comes first, then the data."
        )
    if isinstance(model, str) and not _names_a_file(model):
        return model
    try:
        with Path(model).expanduser().open("rb") as file:
            content = file.read(4 * limits.MODEL_CHARACTERS + 8)
    except (OSError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise FimlError(f"Could not read the model file {os.fspath(model)!r}: {reason}.") from None
    return decode(content)


def _names_a_file(text: str) -> bool:
    if "\n" in text or len(text) > 1000:
        return False
    if re.fullmatch(r"(~/)?[\w ./\\:-]*[/\\.][A-Za-z][\w.-]*", text):
        return True
    try:
        return Path(text).is_file()
    except (OSError, ValueError):
        return False
