"""The library's one error and one warning, and the checks of options that raise it."""

import importlib
import warnings
from collections.abc import Iterable, Sequence
from types import ModuleType

from fiml.common.words import listing, suggestion


class FimlError(ValueError):
    """Input that cannot be used. The message names the cause and a way out."""


class FimlWarning(UserWarning):
    """A caveat about a result. Those about a fit are also kept in `Fit.caveats`."""


def warn(message: str) -> None:
    """Issue a caveat, attributed to the first caller outside this package."""
    import sys

    level, frame = 2, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "fiml":
        level, frame = level + 1, frame.f_back
    warnings.warn(message, FimlWarning, stacklevel=level)


def check_choice(option: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise FimlError(f"{option}={value!r} is not known. The choices are {listing(choices)}.")


def check_options(given: Iterable[str], known: Iterable[str]) -> None:
    if unknown := sorted(set(given).difference(known)):
        raise FimlError(f"{unknown[0]}= is not an option here. {suggestion(unknown[0], known)}")


def check_count(option: str, value: object, least: int = 1) -> None:
    from numbers import Integral

    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise FimlError(f"{option} must be a whole number, {least} or more, not {value!r}.")


def as_names(names: str | Iterable[str] | None) -> list[str]:
    """One name or several, as a list: a lone string must not be read letter by letter."""
    if names is None:
        return []
    return [names] if isinstance(names, str) else [str(name) for name in names]


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].replace("_", "-")
        raise FimlError(
            f"{purpose} needs {package}. Install it with: pip install {package} "
            f'(or, in a clone of fiml: pip install ".[{extra}]").'
        ) from error
