"""Wording that messages, reports and figures share."""

import re
from collections.abc import Iterable


def listing(names: Iterable[object], most: int = 12) -> str:
    """Quoted names in a sentence: 'a', 'b' and 'c'."""
    quoted = [repr(str(name)) for name in names]
    if len(quoted) > most:
        quoted = [*quoted[:most], f"{len(quoted) - most} more"]
    return " and ".join(filter(None, [", ".join(quoted[:-1]), *quoted[-1:]]))


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def percent(share: float) -> str:
    return f"{100 * share:.4g}%"


def one_line(text: str) -> str:
    """Replace control characters with spaces, so that a user's text cannot disturb a terminal or break a table."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


def suggestion(name: str, known: Iterable[object], likeness: float = 0.5, most: int = 12) -> str:
    """Return a sentence that suggests the nearest known name, or lists the names if none is similar enough."""
    import difflib

    folded = {str(candidate).casefold(): str(candidate) for candidate in known}
    close = difflib.get_close_matches(name.casefold()[:200], folded, n=1, cutoff=likeness)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    return f"The choices are {listing(folded.values(), most)}." if folded else ""
