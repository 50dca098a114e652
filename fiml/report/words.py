"""The parts of a report whose wording depends on the kind of model."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from fiml.fitting.fitted import Fitted

Fact = tuple[str, str]  # a heading and its line


@dataclass(frozen=True)
class Words:
    """The default wording, which suits any likelihood. Each kind of model overrides what differs."""

    fit: Fitted
    title_suffix: ClassVar[str] = ""
    assumption: ClassVar[str] = "missing at random"  # completes "Values were assumed to be"
    untested: ClassVar[str] = "for this likelihood"  # completes "there is no test of fit"
    handling: ClassVar[str] = "fiml"  # of missing values, as the JSON report names it
    sources: ClassVar[Mapping[str, str]] = {
        "t": " (von Hippel, 2016)",
        "rstar": " (Barndorff-Nielsen, 1986; Skovgaard, 1996)",
    }

    def method(self, joining: str) -> str:
        """The estimator's name. `joining` is the word before "listwise deletion"."""
        if self.fit.sample.incomplete_rows is not None:
            return f"maximum likelihood {joining} listwise deletion"
        return "full-information maximum likelihood"

    def about_data(self, level: float) -> Iterable[Fact]:
        return ()

    def about_model(self) -> Iterable[Fact]:
        return ()

    def tests(self, figures: dict[str, float], criteria: str) -> Iterable[str]:
        """The lines on the tests of fit, for a model that has some. `criteria` holds the AIC and BIC."""
        return ()

    def sentences(self) -> Iterable[str]:
        """The sentences that this kind of model adds to the methods paragraph."""
        return ()

    def for_json(self, level: float) -> dict[str, Any]:
        return {}


def words_of(fit: Fitted) -> Words:
    return fit.solution.kind.version_of(Words)(fit)
