"""A model and its data: the log-likelihood as a function of the coordinates."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from operator import add

import numpy as np

from fiml.likelihood.normal.patterns import Patterns, Terms, completed_cross
from fiml.likelihood.normal.trace_forms import trace_form
from fiml.model.structure import Implied, Structure
from fiml.numerics.arrays import Array, transpose, unpack


@dataclass(frozen=True)
class Problem:
    structure: Structure
    groups: Sequence[Patterns]
    # The solver's last evaluation is the one that inference needs next.
    _latest: dict[bytes, Evaluation] = field(default_factory=dict, init=False, repr=False)

    def take(self, which: Array) -> Problem:
        return Problem(self.structure, [patterns.take(which) for patterns in self.groups])

    def at(self, points: Array) -> Evaluation:
        key = points.tobytes()
        evaluation = self._latest.get(key) or Evaluation(self.structure.implied(points), self.groups)
        self._latest.clear()
        self._latest[key] = evaluation
        return evaluation


@dataclass(frozen=True)
class Evaluation:
    """The likelihood at a batch of points. Each derivative is computed when first asked for."""

    implied: Sequence[Implied]
    groups: Sequence[Patterns]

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

    def completed(self) -> Evaluation:
        """The same likelihood at the same points, handed one complete pattern from an E step."""
        return Evaluation(
            self.implied,
            [
                Patterns.complete(completed_cross(own.moments, terms.gradient, patterns.n))
                for own, patterns, terms in self._by_group()
            ],
        )

    def expected_information(self, directions: Sequence[Implied] | None = None) -> Array:
        """The information expected if each row keeps its pattern.

        With `directions` from another point, the rows follow that point's tangents; that is r*'s matrix P.
        """
        total = np.zeros(())
        for (own, patterns, terms), other in zip(self._by_group(), directions or self.implied, strict=True):
            halves = terms.inverse * patterns.counts[..., None] / 2
            total = total + trace_form(terms.inverse, halves, other.tangents, own.tangents)
        return total

    def canonical(self, directions: Sequence[Implied]) -> Array:
        """r*'s phi: how the expected log-likelihood here moves as the truth moves along `directions`."""
        total = np.zeros(())
        for (own, patterns, terms), other in zip(self._by_group(), directions, strict=True):
            weighted = (terms.inverse * patterns.counts[..., None]).sum(axis=1)
            total = total - other.tangents.pull_back(unpack(weighted, own.moments.shape[-1])) / 2
        return total
