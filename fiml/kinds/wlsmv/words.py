"""What a report says of WLSMV."""

from collections.abc import Iterator, Mapping
from typing import ClassVar

from fiml.kinds.ordinal.words import OrdinalWords
from fiml.report.numbers import rmsea_phrase, test_phrase

NAME = "diagonally weighted least squares (WLSMV)"


class LeastSquaresWords(OrdinalWords):
    assumption = "missing completely at random"
    handling = "pairwise"
    sources: ClassVar[Mapping[str, str]] = {}  # the papers behind the intervals are about likelihoods

    def method(self, joining: str) -> str:
        if self.fit.sample.incomplete_rows is not None:
            return f"{NAME} {joining} listwise deletion"
        return f"{NAME} {joining} pairwise deletion" if self.fit.sample.missing_values.any() else NAME

    def tests(self, figures: dict[str, float], criteria: str) -> Iterator[str]:
        yield f"scaled and shifted chi-square {test_phrase(figures, '.scaled')}"
        indices = f"CFI {figures['cfi.scaled']:.3f}, TLI {figures['tli.scaled']:.3f}"
        yield f"scaled {indices}, RMSEA {rmsea_phrase(figures, '.scaled')}; SRMR {figures['srmr']:.3f}"
