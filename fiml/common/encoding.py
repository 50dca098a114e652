"""Working out how a text file is encoded."""

import codecs
import contextlib

LEGACY = "cp1252"
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def detect_encoding(head: bytes) -> str:
    """From a file's first bytes: its mark, else UTF-16 by its zero bytes, else UTF-8, else Windows-1252."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return LEGACY
    return "utf-8"


def decode(content: bytes) -> str:
    return content.decode(detect_encoding(content), errors="replace")


def decode_label(content: bytes, encoding: str = "utf-8") -> str:
    """Text in this encoding, or else in the likeliest other. Latin-1 comes last, so that no two labels become one."""
    for candidate in (encoding, "utf-8", LEGACY):
        with contextlib.suppress(UnicodeError, LookupError):
            return content.decode(candidate)
    return content.decode("latin-1")
