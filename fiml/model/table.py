"""The parameter table: the one description of a model that everything else reads."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fiml.common.errors import FimlError
from fiml.common.words import suggestion
from fiml.model.blocks import BETWEEN, Block
from fiml.model.kind import Feature, Kind
from fiml.model.syntax import ORDINAL_OPERATORS, Formula
from fiml.numerics.arrays import Array, inverse, solve

SLOPES = ("~", "=~", "<~")  # the operators that draw an arrow from one variable to another


@dataclass(slots=True)
class Row:
    lhs: str
    op: str  # =~, <~, ~, ~~, ~1, |, ~*~, or := for a parameter of a MomentModel
    rhs: str
    group: int = 0  # the place of its block, which without levels is its group's number
    label: str = ""
    fixed: float | None = None
    free: int = -1  # the parameter's place in theta; rows that are held equal share it
    start: float | None = None
    lower: float | None = None
    upper: float | None = None
    hidden: bool = False
    remainder: bool = False  # neither fixed nor free: what is left of an ordinal variable's variance, under delta
    level: int = 0
    group_number: int = 0  # with levels, where `group` cannot say it
    slope: str = ""  # the variable of level 2 that stands for this path, which is then itself fixed at 0

    @property
    def key(self) -> str:
        return self.lhs if self.op == ":=" else f"{self.lhs}{self.op}{self.rhs}"

    @property
    def name(self) -> str:
        """lavaan's name for the row, as in `y~x`; in the second group `y~x.g2`, and at level 2 `y~x.l2`."""
        group = self.group_number if self.level else self.group
        return self.key + (f".g{group + 1}" if group else "") + (".l2" if self.level == BETWEEN else "")

    @property
    def is_variance(self) -> bool:
        return self.op == "~~" and self.lhs == self.rhs

    @property
    def target(self) -> str:
        """The variable whose equation holds this row."""
        return self.rhs if self.op == "=~" else self.lhs

    @property
    def source(self) -> str:
        return self.lhs if self.op == "=~" else "" if self.op in ORDINAL_OPERATORS else self.rhs


@dataclass(frozen=True)
class Cells:
    """Each row's place in the matrices of paths and covariances, where variable 0 is the constant."""

    group: Array
    target: Array
    source: Array
    is_path: Array
    is_covariance: Array  # thresholds and scale factors are neither
    free: Array
    fixed: Array


@dataclass(frozen=True)
class ParameterTable:
    rows: list[Row]
    observed: list[str]
    latent: list[str] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=lambda: [Block()])  # each group's, from its lowest level up
    definitions: dict[str, Formula] = field(default_factory=dict)
    constraints: list[Formula] = field(default_factory=list)
    exogenous: set[tuple[str, int]] = field(default_factory=set)  # by name and group, as the next two are
    absent: set[tuple[str, int]] = field(default_factory=set)  # variables that a block lacks, held by hidden rows
    zero_intercepts: list[tuple[str, int]] = field(default_factory=list)  # fixed at 0 by default, not by the user
    auxiliary: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)
    products: dict[str, tuple[str, ...]] = field(default_factory=dict)  # each with the columns that it multiplies
    has_means: bool = True  # False if the data came without means, so that the intercepts say nothing
    categories: dict[tuple[str, int], list[str]] = field(default_factory=dict)  # of ordinal variables, in order
    has_paths: bool = True  # False if a function gives the parameters their meaning, so that the rows are only names
    terms: list[str] = field(default_factory=list)  # what rows name besides variables: exact products, and levels
    ratios: dict[str, str] = field(default_factory=dict)  # what exp(slope) is called, under a log or logit link
    kind: Kind = field(kw_only=True)

    @cached_property
    def variables(self) -> list[str]:
        return [*self.observed, *self.latent]

    @property
    def has_levels(self) -> bool:
        return self.blocks[0].level > 0

    @cached_property
    def group_names(self) -> list[str]:
        """The names of the groups, as they appear in the data."""
        return list(dict.fromkeys(block.group for block in self.blocks))

    @cached_property
    def random_paths(self) -> list[Row]:
        return [row for row in self.rows if row.slope]

    @cached_property
    def columns(self) -> list[str]:
        """The observed variables without the random slopes, which come last in `observed`."""
        slopes = {row.slope for row in self.random_paths}
        return [name for name in self.observed if name not in slopes]

    @cached_property
    def position(self) -> dict[str, int]:
        """Where each variable stands in the moments; the constant, named '', is first."""
        return {name: index for index, name in enumerate(["", *self.variables, *self.terms])}

    @cached_property
    def parameters(self) -> list[list[Row]]:
        """The rows that share each free parameter."""
        shared: dict[int, list[Row]] = {}
        for row in self.rows:
            if row.free >= 0:
                shared.setdefault(row.free, []).append(row)
        return [shared[index] for index in range(len(shared))]

    @cached_property
    def names(self) -> list[str]:
        user_labels = (rows[0].label if not rows[0].label.startswith(".p") else "" for rows in self.parameters)
        return [label or rows[0].name for label, rows in zip(user_labels, self.parameters, strict=True)]

    @cached_property
    def variances(self) -> dict[tuple[str, int], Row]:
        """Each variable's (residual) variance, by its name and group."""
        return {(row.lhs, row.group): row for row in self.rows if row.is_variance}

    @cached_property
    def ordered(self) -> list[str]:
        names = {name for name, _ in self.categories}
        return [name for name in self.observed if name in names]

    @cached_property
    def thresholds(self) -> dict[tuple[str, int], list[Row]]:
        """Each ordinal variable's threshold rows, lowest first, by its name and group."""
        rows = {(row.lhs, row.group, row.rhs): row for row in self.rows if row.op == "|"}
        return {
            (name, group): [rows[name, group, f"t{place}"] for place in range(1, len(categories))]
            for (name, group), categories in self.categories.items()
        }

    def items(self, group: int) -> list[str]:
        """The ordinal variables that a group has."""
        return self.present(self.ordered, group)

    def predictors(self, group: int) -> list[str]:
        return [name for name in self.observed if (name, group) in self.exogenous]

    def remainders(self, group: int) -> list[tuple[int, int]]:
        """Return the index of each remainder row (`Row.remainder`) in a group, paired with its scale factor's."""
        return self._remainders.get(group, [])

    @cached_property
    def _remainders(self) -> dict[int, list[tuple[int, int]]]:
        scales = {(row.lhs, row.group): place for place, row in enumerate(self.rows) if row.op == "~*~"}
        found: dict[int, list[tuple[int, int]]] = {}
        for place, row in enumerate(self.rows):
            if row.remainder:
                found.setdefault(row.group, []).append((place, scales[row.lhs, row.group]))
        return found

    @cached_property
    def cells(self) -> Cells:
        position, rows = self.position, self.rows
        return Cells(
            np.array([row.group for row in rows]),
            np.array([position[row.target] for row in rows]),
            np.array([position[row.source] for row in rows]),
            np.array([row.op not in ("~~", *ORDINAL_OPERATORS) for row in rows]),
            np.array([row.op == "~~" for row in rows]),
            np.array([row.free for row in rows]),
            np.array([row.fixed or 0.0 for row in rows]),
        )

    def values(self, theta: Array) -> Array:
        """Every row's value."""
        values = np.where(self.cells.free >= 0, np.append(theta, 0.0)[self.cells.free], self.cells.fixed)
        for group, pairs in self._remainders.items():
            (places, scales), given = np.array(pairs).T, [self.position[name] for name in self.predictors(group)]
            paths, covariances = self.matrices(values, group)
            covariances[given] = covariances[:, given] = 0
            items = self.cells.target[places]
            reach = inverse(np.eye(len(paths)) - paths)[items]
            left = values[scales] ** -2 - (reach @ covariances * reach).sum(axis=1)
            values[places] = solve(reach[:, items] ** 2, left[:, None])[:, 0]
        return values

    def matrices(self, values: Array, group: int) -> tuple[Array, Array]:
        """One group's paths (intercepts are paths from the constant) and residual covariances."""
        cells, size = self.cells, len(self.position)
        paths, covariances = np.zeros((2, size, size))
        path, other = ((cells.group == group) & kind for kind in (cells.is_path, cells.is_covariance))
        paths[cells.target[path], cells.source[path]] = values[path]
        covariances[cells.target[other], cells.source[other]] = values[other]
        covariances[cells.source[other], cells.target[other]] = values[other]
        return paths, covariances

    @cached_property
    def by_label(self) -> dict[str, Row]:
        numbered = {f".p{index + 1}.": row for index, row in enumerate(self.rows)}
        return numbered | {row.label: row for row in reversed(self.rows) if row.label}

    @cached_property
    def by_name(self) -> dict[str, Row]:
        """Rows by name without spaces or backquotes; a covariance stands in both orders."""
        rows = [row for row in self.rows if not (row.level and row.hidden)]  # those only hold places
        found = {squeeze(row.name): row for row in rows}
        for row in rows:
            if row.op == "~~":
                found.setdefault(squeeze(replace(row, lhs=row.rhs, rhs=row.lhs).name), row)
        return found

    def find(self, name: str, group: int = 0) -> Row:
        key = squeeze(name) + (f".g{group + 1}" if group else "")
        row = self.by_label.get(name) or (self._at_a_level(key) if self.has_levels else self.by_name.get(key))
        if row is None:
            known = [*self.definitions, *(row.label for row in self.rows if row.label), *self.by_name]
            raise FimlError(f"{name!r} is not a parameter of the model. {suggestion(name, known)}")
        return row

    def _at_a_level(self, key: str) -> Row | None:
        """Look up a row of a two-level model by name.

        A name without a level means level 1, unless only level 2 has that row, or it is an intercept that is fixed at 0
        at level 1.
        """
        key = re.sub(r"\.g1(?=(\.l[12])?$)", "", key)
        if path := next((row for row in self.random_paths if squeeze(row.name) == key.removesuffix(".l1")), None):
            raise FimlError(f"{path.key!r} is the random slope {path.slope!r}. Name its intercept, '{path.slope}~1'.")
        if key.endswith((".l1", ".l2")):
            return self.by_name.get(key.removesuffix(".l1"))
        within, between = self.by_name.get(key), self.by_name.get(f"{key}.l2")
        return between if between and (not within or (within.op == "~1" and within.fixed == 0)) else within

    def variable(self, name: str) -> int:
        if not name or name not in self.position:
            raise FimlError(f"{name!r} is not a variable of the model. {suggestion(str(name), self.variables)}")
        return self.position[name]

    @property
    def surplus(self) -> tuple[int, int] | None:
        """The numbers of free parameters and of moments if the parameters outnumber the moments, and otherwise None."""
        if Feature.MOMENTS not in self.kind.offers:  # then the likelihood sees more of the data than their moments
            return None
        parameters = len(self.parameters) - sum(line.op == "==" for line in self.constraints)
        return (parameters, self.moment_count) if parameters > self.moment_count else None

    @property
    def moment_count(self) -> int:
        """The number of sample moments. An ordinal variable has thresholds in place of a mean and a variance."""
        present = [set(self.present(self.observed, group)) for group in range(len(self.blocks))]
        count = sum(len(names) * (len(names) + 3) // 2 for names in present)
        if len(present) > len(self.group_names):  # a variable has one mean in a group, whichever blocks have it
            groups = map(self.blocks_of, range(len(self.group_names)))
            count -= sum(map(len, present)) - sum(
                len(set().union(*(present[block] for block in blocks))) for blocks in groups
            )
        return count + sum(len(names) - 3 for names in self.categories.values())

    def blocks_of(self, group: int) -> list[int]:
        """Return the indices of a group's blocks: a single one, or one for each level from the lowest up."""
        return self._places_by_group[self.group_names[group]]

    def blocks_beside(self, block: int) -> list[int]:
        """Return the indices of all blocks in the same group as this block, including itself."""
        return self._places_by_group[self.blocks[block].group]

    @cached_property
    def _places_by_group(self) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for place, block in enumerate(self.blocks):
            places.setdefault(block.group, []).append(place)
        return places

    def has_variable(self, name: str, group: int) -> bool:
        """Whether any of the group's blocks has this variable."""
        return any((name, block) not in self.absent for block in self.blocks_of(group))

    def present(self, names: Iterable[str], group: int) -> list[str]:
        return [name for name in names if (name, group) not in self.absent]

    def group_number(self, group: object) -> int:
        """Return the index in `blocks` of a block or a named group. A group's name stands for its lowest level."""
        if isinstance(group, Block):
            return self.blocks.index(group)
        names = self.group_names
        if group is None and len(names) == 1:
            return 0
        if str(group) not in names:
            problem = "Say which group is meant." if group is None else f"There is no group {group!r}."
            raise FimlError(f"{problem} {suggestion(str(group or ''), filter(None, names))}".strip())
        return self._places_by_group[str(group)][0]


def squeeze(name: str) -> str:
    """A parameter's name without backquotes, or spaces around its operator."""
    return re.sub(r"\s*(=~|<~|~\*~|~~|~|\|)\s*", r"\1", name.replace("`", "").strip())
