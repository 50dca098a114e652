"""The normal likelihood's derivatives in a model's coordinates, in closed form."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add

import numpy as np

from fiml.data.stacks import RowStack
from fiml.likelihood.interface import Evaluation
from fiml.likelihood.normal.patterns import Patterns, Terms, completed_cross
from fiml.likelihood.normal.scores import row_logliks, row_scores
from fiml.likelihood.normal.trace_forms import trace_form
from fiml.model.structure import Implied, Structure
from fiml.numerics.arrays import Array, transpose, unpack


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
    def terms(self) -> list[Terms]:
        return [patterns.terms(own.moments) for own, patterns in zip(self.implied, self.groups, strict=True)]

    def _by_group(self) -> Iterator[tuple[Implied, Patterns, Terms]]:
        return zip(self.implied, self.groups, self.terms, strict=True)

    @cached_property
    def loglik(self) -> Array:
        return reduce(add, (terms.loglik for terms in self.terms))

    @cached_property
    def gradient(self) -> Array:
        return reduce(add, (own.tangents.pull_back(terms.gradient) for own, _, terms in self._by_group()))

    @cached_property
    def information(self) -> Array:
        """The observed information: the negative Hessian, by the chain rule split at the moments."""
        total = np.zeros(())
        for own, _, terms in self._by_group():
            total = total + trace_form(terms.inverse, terms.bend, own.tangents, own.tangents)
            total = total - own.curvature(terms.gradient)
        return (total + transpose(total)) / 2

    def complete_information(self) -> Array:
        """The same likelihood at the same points, handed one complete pattern from an E step."""
        groups = [
            Patterns.complete(completed_cross(implied.moments, terms.gradient, patterns.n))
            for implied, patterns, terms in self._by_group()
        ]
        return self.on(groups).information

    def expected_information(self) -> Array:
        """The information expected if each row keeps its pattern."""
        return self._expected(self.implied)

    def truth_derivatives(self, truth: Array) -> tuple[Array, Array]:
        directions, phi = self.structure.implied(truth), np.zeros(())
        for (implied, patterns, terms), true in zip(self._by_group(), directions, strict=True):
            weighted = (terms.inverse * patterns.counts[..., None]).sum(axis=1)
            phi = phi - true.tangents.pull_back(unpack(weighted, implied.moments.shape[-1])) / 2
        return phi, self._expected(directions)

    def _expected(self, directions: Sequence[Implied]) -> Array:
        total = np.zeros(())
        for (implied, patterns, terms), true in zip(self._by_group(), directions, strict=True):
            halves = terms.inverse * patterns.counts[..., None] / 2
            total = total + trace_form(terms.inverse, halves, true.tangents, implied.tangents)
        return total

    def row_logliks(self, group: int, rows: RowStack) -> Array:
        return row_logliks(self.implied[group].moments, self.terms[group].inverse, rows)

    def row_scores(self, group: int, rows: RowStack) -> Iterator[tuple[slice, Array]]:
        return row_scores(self.implied[group].tangents, self.terms[group].inverse, rows)
