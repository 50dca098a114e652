"""What the figures share. They are laid out in inches, so that the room a label takes is known in advance."""

import io
from collections.abc import Iterable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from fiml.common.words import one_line

FONT = 9.0
LONGEST_LABEL = 60
# User's text is never read as a formula, whatever matplotlib's settings are.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False, "fontsize": FONT}
_STYLES = {
    "z": ("0.6", "o", "white"),
    "t": ("0.35", "s", "0.6"),
    "profile": ("0.2", "^", "white"),
    "rstar": ("black", "D", "black"),
    "jackknife": ("0.1", "v", "0.45"),
    "auto": ("black", "o", "black"),
}


class Canvas(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        with io.BytesIO() as file:
            self.savefig(file, format="png", dpi=110)
            return file.getvalue()

    def panel(self, left: float, bottom: float, width: float, height: float) -> Axes:
        across, up = self.get_size_inches()
        axes = self.add_axes((left / across, bottom / up, width / across, height / up))
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=FONT - 1)
        return axes


def label(text: str) -> str:
    text = one_line(text)
    return text if len(text) <= LONGEST_LABEL else text[: LONGEST_LABEL - 3] + "..."


def text_width(texts: Iterable[str], size: float = FONT) -> float:
    """The width of the widest text, in inches."""
    font = FontProperties(size=size)
    return (
        max((text_to_path.get_text_width_height_descent(text, font, ismath=False)[0] for text in texts), default=0) / 72
    )


def method_style(method: str, place: int) -> dict[str, Any]:
    """A method's plotting style. Both shade and marker differ, so that a figure survives a photocopier."""
    colour, marker, face = _STYLES.get(method, ("0.25", "<>vP*X"[place % 6], "0.8"))
    name = "r*" if method == "rstar" else method
    return {"color": colour, "marker": marker, "markerfacecolor": face, "markersize": 4.5, "label": name}
