"""Numbers as text, with sensible digits at any scale."""

import math
import unicodedata
from collections.abc import Sequence


def decimals_for(estimate: float, se: float) -> int | None:
    """The decimals that show two digits of the standard error, by default 3. None means scientific notation."""
    size = se if se > 0 else abs(estimate)
    if not 0 < size < math.inf:
        return 3
    if size < 1e-5 or size >= 1e7:
        return None
    magnitude = math.floor(math.log10(size))
    return max(3, 1 - magnitude) if magnitude < 1 else max(0, 3 - magnitude)


def figure(value: float, decimals: int | None) -> str:
    if math.isnan(value):
        return ""
    if math.isinf(value):
        return "inf" if value > 0 else "-inf"
    if decimals is None or abs(value) >= 1e12:
        return f"{value:.2e}"
    return f"{value:z.{decimals}f}"


def p_value(value: float) -> str:
    return "" if math.isnan(value) else "<.001" if value < 0.001 else f"{value:.3f}".removeprefix("0")


def p_phrase(value: float) -> str:
    return "p < .001" if value < 0.001 else f"p = {p_value(value)}"


def on_the_point(cells: Sequence[str]) -> list[str]:
    """Pad the ends of numbers, so that their decimal points line up once they are set flush right."""
    tails = [len(cell) - cell.index(".") if "." in cell else 0 for cell in cells]
    return [cell and cell + " " * (max(tails) - tail) for cell, tail in zip(cells, tails, strict=True)]


def digits_and_padding(cell: str) -> tuple[str, str]:
    """Split a cell from `on_the_point` into its digits and its padding.

    The padding is given as the characters whose width it must take up in a proportional font.
    """
    digits = cell.rstrip()
    spare = len(cell) - len(digits)
    return digits, "0" * spare if "." in digits else ".000000000"[:spare]


def width(text: str) -> int:
    """The text's width in terminal columns, where East Asian letters take two."""
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def test_phrase(figures: dict[str, float], suffix: str) -> str:
    df = figures.get("df" + suffix, figures["df"])
    return f"{figures['chisq' + suffix]:.2f} on {df:.0f} df, {p_phrase(figures['pvalue' + suffix])}"


def rmsea_phrase(figures: dict[str, float], suffix: str) -> str:
    rmsea, lower, upper = (figures[f"rmsea{part}{suffix}"] for part in ("", ".ci.lower", ".ci.upper"))
    return f"{rmsea:.3f} (90%: {lower:.3f} to {upper:.3f})"


def rounded_up(bound: float) -> float:
    """The bound with one significant digit, never smaller than it was."""
    unit = 10.0 ** math.floor(math.log10(bound))
    return math.ceil(bound / unit - 1e-9) * unit
