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
    """Guess a file's encoding from its first bytes.

    A byte-order mark decides. Without one, the guess is UTF-16 if zero bytes alternate with others, then UTF-8 if the
    bytes are valid in it, and otherwise Windows-1252.
    """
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
    """Decode a label in this encoding, falling back on UTF-8 and then Windows-1252.

    The last resort is Latin-1, which decodes every byte, so that two different labels never become the same.
    """
    for candidate in (encoding, "utf-8", LEGACY):
        with contextlib.suppress(UnicodeError, LookupError):
            return content.decode(candidate)
    return content.decode("latin-1")
