"""A block is one group at one level. A parameter table has a set of rows, and implied moments, for each."""

from dataclasses import dataclass

WITHIN, BETWEEN = 1, 2
LEVEL_TITLES = {WITHIN: "Level 1, within clusters", BETWEEN: "Level 2, between clusters"}


@dataclass(frozen=True, slots=True)
class Block:
    group: str = ""  # empty if the data have no groups
    level: int = 0  # 0 if the model has no levels

    @property
    def title(self) -> str:
        return ", ".join(filter(None, [self.group, f"level {self.level}" if self.level else ""]))

    @property
    def level_text(self) -> str:
        """The level as text for a table's column, which is empty if the model has no levels."""
        return str(self.level or "")

    @property
    def where(self) -> str:
        """A phrase such as " at level 2 in group 'girls'" for a message, or "" if there is only one block."""
        return (f" at level {self.level}" if self.level else "") + (f" in group {self.group!r}" if self.group else "")
