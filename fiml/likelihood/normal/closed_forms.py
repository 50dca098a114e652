"""The normal likelihood's derivatives in a model's coordinates, in closed form."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add

from fiml.data.stacks import RowStack
from fiml.likelihood.interface import Evaluation
from fiml.likelihood.normal.patterns import Patterns
from fiml.likelihood.normal.scores import row_logliks, row_scores
from fiml.likelihood.normal.terms import NormalTerms
from fiml.likelihood.normal.trace_forms import complete_form, expected_form, observed_form
from fiml.model.structure import Implied, Structure, Tangents
from fiml.numerics.arrays import Array, transpose


@dataclass(frozen=True)
class ClosedForms(Evaluation):
    structure: Structure
    points: Array
    groups: Sequence[Patterns]

    @cached_property
    def implied(self) -> Sequence[Implied]:
        return self.structure.implied(self.points)

    def on(self, groups: Sequence[Patterns]) -> ClosedForms:
        """The same points with other data."""
        other = ClosedForms(self.structure, self.points, groups)
        vars(other)["implied"] = self.implied
        return other

    @cached_property
    def terms(self) -> list[NormalTerms]:
        return [
            NormalTerms(patterns, implied.moments) for implied, patterns in zip(self.implied, self.groups, strict=True)
        ]

    @property
    def _by_group(self) -> Iterator[tuple[Implied, NormalTerms]]:
        return zip(self.implied, self.terms, strict=True)

    @cached_property
    def loglik(self) -> Array:
        return reduce(add, (terms.loglik for terms in self.terms))

    @cached_property
    def gradient(self) -> Array:
        return reduce(add, (implied.tangents.pull_back(terms.gradient) for implied, terms in self._by_group))

    @cached_property
    def information(self) -> Array:
        return self._through_the_model(observed_form)

    def complete_information(self) -> Array:
        """By Fisher's identity the E step's data have the same gradient here, so the model bends them alike."""
        return self._through_the_model(complete_form)

    def _through_the_model(self, form: Callable[[NormalTerms, Tangents], Array]) -> Array:
        """The chain rule, split at the moments."""
        total = reduce(add, (form(terms, implied.tangents) for implied, terms in self._by_group)) - self._curvature
        return (total + transpose(total)) / 2

    @cached_property
    def _curvature(self) -> Array:
        return reduce(add, (implied.curvature(terms.gradient) for implied, terms in self._by_group))

    def expected_information(self) -> Array:
        """The information expected if each row keeps its pattern."""
        return reduce(add, (expected_form(terms, here.tangents, here.tangents) for here, terms in self._by_group))

    def truth_derivatives(self, truth: Array) -> tuple[Array, Array]:
        pairs = list(zip(self.terms, self.implied, self.structure.implied(truth), strict=True))
        phi = reduce(add, (true.tangents.pull_back(terms.summed_inverse) / -2 for terms, _, true in pairs))
        return phi, reduce(add, (expected_form(terms, true.tangents, here.tangents) for terms, here, true in pairs))

    def row_logliks(self, group: int, rows: RowStack) -> Array:
        return row_logliks(self.implied[group].moments, self.terms[group].inverse, rows)

    def row_scores(self, group: int, rows: RowStack) -> Iterator[tuple[slice, Array]]:
        return row_scores(self.implied[group].tangents, self.terms[group].inverse, rows)
