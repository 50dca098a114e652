"""Sums of products of tensors, two at a time and each pair by one matrix product. It serves NumPy and JAX alike.

Unlike `einsum`, it forms outer products where they make a large matrix product, and it shares partial results between
the many sums that one set of tensors is asked for.

On ordinal fits to bfi with 2 to 4 factors, opt_einsum's default took 1.2 to 2.4 times as long over these sums. Its
dynamic programming with outer products comes close on plain factor models, but took twice as long with residual
covariances, where the sums are most of the fit.
"""

import math
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from functools import lru_cache
from itertools import combinations
from typing import Any, NamedTuple

Axes = tuple[int, ...]
Sizes = tuple[tuple[int, int], ...]  # each axis, with the length that a plan assumes

DEAR, MOST_ORDERED = 5e6, 8
COPIES = 4  # a partial result is written, and then rearranged, which is slower
MOST_REMEMBERED = 20_000_000  # numbers
FLOPS_A_CELL = 25  # multiplications that a matrix product makes in the time that writing one number takes


class Tensor(NamedTuple):
    name: Hashable  # tensors with one name must be equal
    axes: Axes
    array: Any


class Plan(NamedTuple):
    steps: list[tuple[int, int, frozenset[int]]]  # two tensors, and the axes of their result, which joins the list
    cost: float  # in numbers written
    largest: int


@lru_cache(maxsize=4096)
def plan(scopes: tuple[Axes, ...], kept: Axes, sizes: Sizes) -> Plan:
    """Plan a contraction greedily, taking the cheapest pair at each step.

    This is quick, and also estimates the cost.
    """
    length, steps, total, largest = dict(sizes), list[tuple[int, int, frozenset[int]]](), 0.0, 1
    left = {place: frozenset(axes) for place, axes in enumerate(scopes)}

    def cells(axes: frozenset[int]) -> int:
        return math.prod(length[axis] for axis in axes)

    while len(left) > 1:
        uses, options = Counter(axis for axes in (*left.values(), kept) for axis in axes), []
        for (i, first), (j, second) in combinations(left.items(), 2):
            result = frozenset(axis for axis in first | second if uses[axis] > (axis in first) + (axis in second))
            options.append((cells(result) + cells(first | second) / FLOPS_A_CELL, i, j, result))
        cost, i, j, result = min(options, key=lambda option: option[:3])
        total, largest = total + cost + cells(left.pop(i)) + cells(left.pop(j)), max(largest, cells(result))
        left[len(scopes) + len(steps)] = result
        steps.append((i, j, result))
    return Plan(steps, total, largest)


@lru_cache(maxsize=4096)
def _best_steps(scopes: tuple[Axes, ...], kept: Axes, sizes: Sizes) -> list[tuple[int, int, frozenset[int]]]:
    """Return the steps of a contraction: the best of all orders if it is costly and has few tensors, else greedy ones.

    The search represents a set of tensors as a bit mask.
    """
    greedy, length, everything = plan(scopes, kept, sizes), dict(sizes), 2 ** len(scopes) - 1
    if greedy.cost < DEAR or len(scopes) > MOST_ORDERED:
        return greedy.steps
    spans = [frozenset[int]()]
    for scope in scopes:
        spans += [span | {*scope} for span in spans]
    axes = [span & (spans[everything - mask] | {*kept}) for mask, span in enumerate(spans)]
    cells = [math.prod(length[axis] for axis in some) for some in axes]
    best = {1 << place: (0.0, 0) for place in range(len(scopes))}  # the cost, and one of the two parts

    def cost(first: int, second: int) -> float:
        flops = math.prod(length[axis] for axis in axes[first] | axes[second])
        return best[first][0] + best[second][0] + COPIES * (cells[first] + cells[second]) + flops / FLOPS_A_CELL

    for mask in range(1, everything + 1):
        if mask not in best:
            best[mask] = min((cost(part, mask - part), part) for part in range(1, mask // 2 + 1) if part & mask == part)
    steps: list[tuple[int, int, frozenset[int]]] = []

    def place_of(mask: int) -> int:
        if not (part := best[mask][1]):
            return mask.bit_length() - 1
        steps.append((place_of(part), place_of(mask - part), axes[mask]))
        return len(scopes) + len(steps) - 1

    place_of(everything)
    return steps


def contract(
    tensors: Sequence[Tensor], kept: Axes, sizes: Mapping[int, int], known: dict[Hashable, Tensor] | None = None
) -> Any:
    """The product of the tensors, summed over all axes but those kept. `known` remembers partial results."""
    known = {} if known is None else known
    steps = _best_steps(tuple(tensor.axes for tensor in tensors), kept, tuple(sizes.items()))
    found, leaves = list(tensors), [frozenset([tensor.name]) for tensor in tensors]
    for i, j, axes in steps:
        leaves.append(leaves[i] | leaves[j])
        name = leaves[-1], axes
        found.append(known.get(name) or Tensor(name, *_product(found[i], found[j], axes)))
        found[i] = found[j] = tensors[0]  # drop the references to the two operands, to free their memory
        if sum(tensor.array.size for tensor in known.values()) + found[-1].array.size < MOST_REMEMBERED:
            known[name] = found[-1]
    return _arranged(found[-1], [[axis] for axis in kept])


def _product(first: Tensor, second: Tensor, kept: frozenset[int]) -> tuple[Axes, Any]:
    shared = [axis for axis in first.axes if axis in second.axes]
    batch, summed = [axis for axis in shared if axis in kept], [axis for axis in shared if axis not in kept]
    rows, columns = ([axis for axis in one.axes if axis in kept and axis not in shared] for one in (first, second))
    left, right = _arranged(first, [batch, rows, summed]), _arranged(second, [batch, summed, columns])
    length = dict(zip(first.axes + second.axes, first.array.shape + second.array.shape, strict=True))
    axes = (*batch, *rows, *columns)
    return axes, (left @ right if summed else left * right).reshape([length[axis] for axis in axes])


def _arranged(tensor: Tensor, groups: list[list[int]]) -> Any:
    """Transpose and reshape a tensor to one axis for each group of axes. Axes in no group are summed over."""
    wanted, array = [axis for group in groups for axis in group], tensor.array
    length = dict(zip(tensor.axes, array.shape, strict=True))
    if len(wanted) < len(length):
        array = array.sum(axis=tuple(place for place, axis in enumerate(tensor.axes) if axis not in wanted))
    remaining = [axis for axis in tensor.axes if axis in wanted]
    shape = [math.prod(length[axis] for axis in group) for group in groups]
    return array.transpose([remaining.index(axis) for axis in wanted]).reshape(shape)
