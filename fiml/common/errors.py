"""The library's one error and one warning, and the checks of options that raise it."""

import importlib
import warnings
from collections.abc import Iterable, Sequence
from types import ModuleType

from fiml.common.words import listing, suggestion


class FimlError(ValueError):
    """The error that is raised for a model, data or option that cannot be used.

    Its message names the cause and a way out.

    Examples:
        >>> import fiml
        >>> data = fiml.datasets.load("nhanes")
        >>> try:
        ...     fiml.fit("chl ~ BMI", data)
        ... except fiml.FimlError as error:
        ...     print(error)
        'BMI' on line 1 is not a column of the data. Did you mean 'bmi'?
    """


class FimlWarning(UserWarning):
    """The warning that is issued when a result needs care. Those about a fit are also kept in `Fit.caveats`.

    Examples:
        To treat these warnings as errors:

        >>> import warnings
        >>> import fiml
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", fiml.FimlWarning)
        ...     fit = fiml.fit("chl ~ age", fiml.datasets.load("nhanes"))
        >>> fit.caveats
        []
    """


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
    """Raise an error for an unknown option.

    A correction is suggested only for a near miss, because the option is as likely to be another program's as a typing
    error.
    """
    if unknown := sorted(set(given).difference(known)):
        raise FimlError(f"{unknown[0]}= is not an option here. {suggestion(unknown[0], known, 0.75, most=40)}")


def check_count(option: str, value: object, least: int = 1, most: int | None = None) -> None:
    from numbers import Integral

    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise FimlError(f"{option} must be a whole number, {least} or more, not {value!r}.")
    if most is not None and int(value) > most:
        raise FimlError(f"{option} is {int(value):,}, and the limit is {most:,}.")


def is_flag(value: object) -> bool:
    """Whether the value is Python's or NumPy's True or False."""
    return isinstance(value, bool) or (getattr(value, "dtype", None) == "bool" and getattr(value, "ndim", 1) == 0)


def as_flag(option: str, value: object) -> bool:
    """The value as True or False. Text such as "FALSE" is refused, because Python would take it as true."""
    if isinstance(value, str) and value.strip().lower() in ("false", "f", "no", "none", "off", "0"):
        raise FimlError(f"{option} must be True or False, not the text {value!r}.")
    return bool(value)


def as_names(names: str | Iterable[str] | None) -> list[str]:
    """Return one name or several as a list, without splitting a single string into letters."""
    if names is None:
        return []
    if isinstance(names, str):
        return [names]
    try:
        return [str(name) for name in names]
    except TypeError:
        raise FimlError(f"Expected a name or a list of names, not {names!r}.") from None


def warn_of_no_effect(options: Iterable[str], reason: str) -> None:
    """Warn that these options had no effect. `reason` follows the word "because" in the message."""
    if names := [f"{option}=" for option in options]:
        warn(f"{' and '.join(names)} had no effect, because {reason}.")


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
