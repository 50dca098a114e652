"""A likelihood that nears its highest value only as some parameters run off to infinity, as under separation.

A point far enough out stands for the limit. The likelihood is level there in some directions, and in the others it has
an ordinary maximum (Geyer 2009). So whatever does not depend on the level directions keeps its estimate and interval.
"""

from dataclasses import dataclass, field

from fiml.numerics.arrays import Array


@dataclass(frozen=True)
class Ridge:
    """One problem's way to infinity, in the solver's coordinates."""

    directions: Array  # (count, coordinates) which span all those that are level in the limit
    heading: Array  # (coordinates,) one among them, along which the likelihood rises to its limit
    home: Array  # (coordinates,) a point of moderate values, from which a refit can start
    axes: Array  # (coordinates, coordinates) columns that are uncorrelated there, for a refit to step along
    # The limits of the linear functions that have been asked for, by their gradients' bytes. Each takes a refit.
    ends: dict[bytes, float | None] = field(default_factory=dict, compare=False)
