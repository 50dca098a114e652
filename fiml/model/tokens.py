"""Cutting model text into statements of tokens."""

import re
import unicodedata
from dataclasses import dataclass
from typing import NamedTuple

from fiml.common import limits
from fiml.common.errors import FimlError

# Word processors and web pages substitute these.
_PLAIN = str.maketrans(
    {"\ufeff": " ", "\u200b": " ", "\u2212": "-", "\u2013": "-", "\u223c": "~", "\u02dc": "~", "\uff5e": "~"}
    | {"\u201c": '"', "\u201d": '"', "\u2018": "'", "\u2019": "'"}
)
# All but white space, control characters and ASCII punctuation other than the dot and the underscore.
_LETTER = r"[^\s\x00-\-/:-@\[-^`{-\x7f]"
_NUMBER = r"(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?"
_TOKEN = re.compile(
    rf"""(?P<skip>[^\S\n]+|[#!][^\n]*)|(?P<end>[\n;])|(?P<number>{_NUMBER}(?!{_LETTER}))|(?P<name>{_LETTER}+)
    |`(?P<quoted>[^`\n]+)`|(?P<text>"[^"\n]*"|'[^'\n]*')
    |(?P<operator>~\*~|=[ ]*~|<~|~[ ]*~|:=|==|<=|>=|[~<>|])|(?P<symbol>\*\*|[-+*/^(),?:=])""",
    re.VERBOSE,
)


class Token(NamedTuple):
    kind: str  # number, name, quoted, text, operator, symbol or end
    text: str
    offset: int
    line: int


@dataclass
class Statement:
    """One statement's tokens, closed by one of kind `end`, and a cursor over them."""

    source: str
    tokens: list[Token]
    position: int = 0

    def peek(self, ahead: int = 0) -> Token:
        return self.tokens[min(self.position + ahead, len(self.tokens) - 1)]

    def next(self) -> Token:
        token = self.peek()
        self.position += 1
        return token

    def sees(self, *symbols: str, ahead: int = 0) -> bool:
        token = self.peek(ahead)
        return token.kind == "symbol" and token.text in symbols

    def accept(self, *symbols: str) -> str:
        """Pass over one of these symbols if it is next, and return it."""
        return self.next().text if self.sees(*symbols) else ""

    def expect(self, symbol: str) -> None:
        if not self.accept(symbol):
            raise self.error(f"expected {symbol!r}")

    def error(self, problem: str, token: Token | None = None) -> FimlError:
        return _syntax_error(self.source, (token or self.peek()).offset, problem)


def _syntax_error(source: str, offset: int, problem: str) -> FimlError:
    start = max(source.rfind("\n", 0, offset) + 1, offset - 70)
    shown = source[start : offset + 30].split("\n")[0].replace("\t", " ")
    width = sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in source[start:offset])
    line = source.count("\n", 0, offset) + 1
    return FimlError(f"Syntax error on line {line} of the model: {problem}.\n  {shown}\n  {' ' * width}^")


def statements(text: str) -> list[Statement]:
    limits.check(len(text), limits.MODEL_CHARACTERS, "characters in the model")
    original = re.sub(r"\r\n?", "\n", text.removeprefix("\ufeff"))
    source = original.translate(_PLAIN)
    found: list[list[Token]] = []
    offset, line, depth, ended = 0, 1, 0, ";"
    while offset < len(source):
        match = _TOKEN.match(source, offset)
        if match is None:
            problem = f"unexpected {source[offset]!r}; put `backquotes` around a name that holds it"
            raise _syntax_error(source, offset, "this quote is not closed" if source[offset] in "`'\"" else problem)
        kind = str(match.lastgroup)
        if kind == "end":
            line += match[0] == "\n"
            ended = ";" if ";" in (ended, match[0]) else "\n"
        elif kind != "skip":
            word = original[match.start(kind) : match.end(kind)] if kind == "quoted" else match[kind]
            token = Token(kind, word.replace(" ", "") if kind == "operator" else word, offset, line)
            if ended == ";" or (ended and depth <= 0 and not _continues(found[-1][-1], token)):
                found.append([])
                depth = 0
            found[-1].append(token)
            depth += (token[:2] == ("symbol", "(")) - (token[:2] == ("symbol", ")"))
            ended = ""
        offset = match.end()
    return [Statement(source, [*tokens, _end(tokens[-1])]) for tokens in found]


def _continues(last: Token, first: Token) -> bool:
    """A line break ends a statement unless the text on either side of it is incomplete."""
    dangling = last.kind == "operator" or (last.kind == "symbol" and last.text not in "):")
    return dangling or first.kind == "operator" or (first.kind == "symbol" and first.text in "+*/^")


def _end(last: Token) -> Token:
    return Token("end", "", last.offset + len(last.text) + 2 * (last.kind == "quoted"), last.line)


def quote(name: str) -> str:
    """A name as it must be written in syntax."""
    if not name or "`" in name or "\n" in name or "\r" in name:
        raise FimlError(f"The name {name!r} cannot be used in a model: it is empty or holds a backquote or line break.")
    match = _TOKEN.fullmatch(name)
    plain = match and match.lastgroup == "name" and name != "NA" and name == name.translate(_PLAIN)
    return name if plain else f"`{name}`"
