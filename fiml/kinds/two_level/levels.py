"""Finding a two-level table's blocks by their groups and levels."""

from fiml.model.blocks import Block
from fiml.model.table import ParameterTable


def block_at(table: ParameterTable, group: int, level: int) -> int:
    return table.blocks.index(Block(table.group_names[group], level))


def other_level(table: ParameterTable, block: int) -> int:
    """The same group's other block."""
    return next(place for place in table.blocks_beside(block) if place != block)


def blocks_at(table: ParameterTable, level: int) -> list[int]:
    """Each group's block at this level."""
    return [place for place, block in enumerate(table.blocks) if block.level == level]
