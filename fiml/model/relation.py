"""One path, covariance, intercept or threshold, as a line of the model states it."""

from dataclasses import dataclass, field

from fiml.model.modifiers import Modifiers


@dataclass(frozen=True)
class Relation:
    lhs: str
    op: str  # =~, <~, ~, ~~, ~1, | or ~*~
    rhs: str
    modifiers: Modifiers = field(default_factory=dict)
    line: int = 0
    block: int = 0
    level: int = 0  # 1 or 2, in a model with `level:` blocks

    @property
    def is_fixed_at_0(self) -> bool:
        """Whether the line fixes it at 0 in every group."""
        return set(self.modifiers.get("fixed", ())) == {0}
