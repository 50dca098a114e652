"""A block is one group at one level. In a two-level table, blocks stand where groups otherwise do."""

from collections.abc import Sequence
from typing import Self

WITHIN, BETWEEN = 1, 2
WITHIN_BLOCKS, BETWEEN_BLOCKS = slice(0, None, 2), slice(1, None, 2)
LEVEL_TITLES = {"1": "Level 1, within clusters", "2": "Level 2, between clusters"}


class Block(str):
    """As text it is the block's title, so that whatever is done for each group by name is done for each block."""

    group: str
    level: int

    def __new__(cls, group: str, level: int) -> Self:
        block = super().__new__(cls, f"{group}, level {level}" if group else f"level {level}")
        block.group, block.level = group, level
        return block

    def __getnewargs__(self) -> tuple[str, int]:  # type: ignore[override]
        return self.group, self.level


def blocks_of(groups: Sequence[str]) -> list[str]:
    return [Block(group, level) for group in groups for level in (WITHIN, BETWEEN)]


def block_at(group: int, level: int) -> int:
    return 2 * group + level - WITHIN


def group_and_level(block: int) -> tuple[int, int]:
    return block // 2, WITHIN + block % 2


def is_between(block: int) -> bool:
    return group_and_level(block)[1] == BETWEEN


def other_level(block: int) -> int:
    """The same group's other block."""
    return block ^ 1


def group_of(name: str) -> str:
    return name.group if isinstance(name, Block) else name


def level_of(name: str) -> str:
    """As a table's column has it."""
    return str(name.level) if isinstance(name, Block) else ""


def where(name: str) -> str:
    """For the end of a phrase; nothing, if there is one group and one level."""
    at_level = f" at level {name.level}" if isinstance(name, Block) else ""
    return at_level + (f" in group {group_of(name)!r}" if group_of(name) else "")
