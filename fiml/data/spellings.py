"""Telling when two labels are one, and when text that looks like numbers is really a set of codes."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable

from fiml.data.cells import number

_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u2060\ufeff]")
_NESTED = re.compile(r"[0-9]+[.,]([1-9][0-9]*)")
_PADDED = re.compile(r"0[0-9]+")


def label_key(label: str) -> str:
    """Return a key that is equal for labels that look the same, ignoring extra spaces and invisible characters."""
    return " ".join((label if label.isascii() else _INVISIBLE.sub("", label)).split())


class FirstSpellings(dict[str, str]):
    """A callable that maps each label to the first spelling of it that was seen."""

    def __call__(self, label: str) -> str:
        return self.setdefault(label_key(label), label)


def _sharing_a_key(keyed: Iterable[tuple[object, str]]) -> list[str]:
    sets = defaultdict(list)
    for key, label in keyed:
        sets[key].append(label)
    return next((labels for labels in sets.values() if len(labels) > 1), [])


def nearly_alike(labels: Iterable[str]) -> list[str]:
    """The first set of labels that differ only in letter case, letter width or a closing full stop."""
    return _sharing_a_key((unicodedata.normalize("NFKC", label).casefold().rstrip("."), label) for label in labels)


def same_number(labels: Iterable[str]) -> list[str]:
    """The first set of labels that spell one number in different ways, as 1.1 and 1.10 do."""
    values = ((number(label) if number(label) is not None else number(label, ","), label) for label in labels)
    # Whole numbers of over 15 digits may round to one float, and yet differ.
    return _sharing_a_key((value, label) for value, label in values if value is not None and abs(value) < 1e15)


def may_be_nested_codes(labels: Collection[str]) -> bool:
    """Whether all labels look like unit.part codes, such as 1.1 to 1.12, and some would merge as numbers."""
    return all(map(_NESTED.fullmatch, labels)) and bool(same_number(labels))


def are_nested_codes(labels: Collection[str]) -> bool:
    """Whether `may_be_nested_codes` holds and the parts count upward with few gaps, as measured decimals seldom do."""
    if not may_be_nested_codes(labels):
        return False
    parts = {int(re.split("[.,]", label)[1]) for label in labels}
    return 2 * len(parts) >= max(parts)


def first_padded(labels: Iterable[str]) -> str:
    """The first whole number that is written with leading zeros, such as 007; or else nothing."""
    return next(filter(_PADDED.fullmatch, labels), "")
