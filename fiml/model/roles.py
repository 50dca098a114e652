"""The part that each variable plays in a model, which decides its default parameters."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter

from fiml.common import limits
from fiml.common.errors import FimlError
from fiml.common.words import listing
from fiml.model.relation import Relation


def _unique(*names: Iterable[str], without: Iterable[str] = ()) -> list[str]:
    left_out = {"", *without}
    return list(dict.fromkeys(name for some in names for name in some if name not in left_out))


@dataclass(frozen=True)
class Roles:
    observed: list[str]
    latent: list[str]
    composites: list[str]  # the latent variables that `<~` defines
    indicators: list[str]
    predictors: list[str]  # observed, and never predicted
    exogenous: list[str]  # the predictors whose variance, covariances and mean the user has left alone
    free_factors: list[str]  # latent, and neither predicted nor an indicator
    outcomes: list[str]  # predicted, and neither a predictor nor an indicator
    ordinal: list[str]  # the variables whose thresholds a line of the model names
    lines: dict[str, int]

    @classmethod
    def of(cls, relations: list[Relation], phantoms: list[Relation]) -> Roles:
        def side(name: str, *ops: str) -> list[str]:
            return [getattr(relation, name) for relation in relations if relation.op in ops]

        latent = _unique(side("lhs", "=~", "<~"), (phantom.lhs for phantom in phantoms))
        indicators, dependent, sources = side("rhs", "=~"), side("lhs", "~"), side("rhs", "~", "<~")
        mentioned = _unique(side("lhs", "~~"), side("rhs", "~~"), side("lhs", "~1"))
        predictors = _unique(sources, without=[*latent, *indicators, *dependent])
        exogenous = _unique(predictors, without=mentioned)
        observed = _unique(indicators, dependent, predictors, mentioned, side("lhs", "|", "~*~"), without=latent)
        limits.check(len(observed), limits.OBSERVED_VARIABLES, "observed variables")
        limits.check(len(observed) + len(latent), limits.ALL_VARIABLES, "observed and latent variables")
        if not observed:
            raise FimlError("The model has no observed variables.")
        _refuse_circular_measurement(relations)
        ends = _unique(dependent, without=[*indicators, *sources])
        lines = {name: r.line for r in reversed(relations) for name in (r.lhs, r.lhs if r.op == "|" else r.rhs)}
        return cls(
            observed=observed,
            latent=latent,
            composites=_unique(side("lhs", "<~")),
            indicators=_unique(indicators),
            predictors=predictors,
            exogenous=exogenous,
            free_factors=_unique(latent, without=[*indicators, *dependent]),
            outcomes=_unique([name for name in latent if name in ends], ends),
            ordinal=_unique(side("lhs", "|")),
            lines=lines,
        )


def _refuse_circular_measurement(relations: list[Relation]) -> None:
    graph = TopologicalSorter[str]()
    for relation in relations:
        if relation.op == "=~":
            graph.add(relation.lhs, relation.rhs)
    try:
        graph.prepare()
    except CycleError as error:
        raise FimlError(
            f"The factors {listing(error.args[1][1:])} measure each other in a circle. Use '~' for a feedback loop."
        ) from None
