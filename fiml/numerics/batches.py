"""Running many seeded replications in batches, here or on an executor."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from fiml.common.errors import check_count
from fiml.common.progress import PATIENCE, is_interactive
from fiml.numerics.arrays import Array

Result = TypeVar("Result")

BATCH_CELLS = 2_000_000
MOST_IN_FLIGHT = 512


def resolve_seed(seed: int | None) -> int:
    """The seed itself, or a fresh one that can be reported."""
    if seed is None:
        return int(np.random.default_rng().integers(2**32))
    check_count("seed", seed, least=0)
    return int(seed)


@dataclass(frozen=True)
class Streams:
    """One random stream for each replication, so that no draw depends on how replications are batched."""

    generators: Sequence[np.random.Generator]

    @classmethod
    def seeded(cls, seed: int, replications: Sequence[int], purpose: int = 0) -> "Streams":
        keys = (np.random.SeedSequence(seed, spawn_key=(purpose, int(index))) for index in replications)
        return cls([np.random.Generator(np.random.PCG64(key)) for key in keys])

    def take(self, which: Array) -> "Streams":
        return Streams([self.generators[index] for index in which])

    def normal(self, *shape: int) -> Array:
        return np.stack([generator.standard_normal(shape) for generator in self.generators])

    def uniform(self, *shape: int) -> Array:
        return np.stack([generator.random(shape) for generator in self.generators])

    def chi_square(self, df: Array) -> Array:
        """Draws shaped like `df`, whose first axis runs over the replications."""
        return 2 * np.stack([rng.standard_gamma(freedom / 2) for rng, freedom in zip(self.generators, df, strict=True)])


def batch_size_for(cells_each: int, most: int = 1024) -> int:
    """How many replications fit the memory budget together."""
    return int(np.clip(BATCH_CELLS // max(cells_each, 1), 1, most))


@dataclass(frozen=True)
class Runner:
    """Runs batches of replications, in this process or on an executor, and yields their results in order."""

    executor: Executor | None = None
    progress: bool | None = None  # None shows a bar on a terminal or in a notebook

    def run(self, work: Callable[[range], Result], total: int, size: int, title: str) -> Iterator[Result]:
        batches = [range(start, min(start + size, total)) for start in range(0, total, size)]
        results = map(work, batches) if self.executor is None else _submit(self.executor, work, batches)
        if not self._shows_bar:
            yield from results
            return
        from tqdm import tqdm

        with tqdm(total=total, desc=title, delay=0 if self.progress else PATIENCE, leave=False) as bar:
            for batch, result in zip(batches, results, strict=True):
                bar.update(len(batch))
                yield result

    @cached_property
    def _shows_bar(self) -> bool:
        if self.progress is not None:
            return self.progress
        return is_interactive()


def _submit(executor: Executor, work: Callable[[range], Result], batches: list[range]) -> Iterator[Result]:
    pending: deque[Future[Result]] = deque()
    try:
        for batch in batches:
            pending.append(executor.submit(work, batch))
            if len(pending) >= MOST_IN_FLIGHT:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
