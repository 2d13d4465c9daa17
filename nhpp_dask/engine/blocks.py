"""Blocks that stay on the workers."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from nhpp_dask.engine.executor import Executor, machine_memory
from nhpp_dask.errors import InputError
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.block import Block, LocalBlocks, join

FAN_IN = 16
TASKS_A_ROUND = 125  # beyond which blocks are joined, since each task costs the driver and the scheduler a millisecond
MOST_JOINED = 8
ROWS_FETCHED = 2**17


def add_up(parts: list[Any]) -> Any:
    return reduce(add, parts)


def in_groups(items: Sequence[Any], size: int) -> list[list[Any]]:
    return [list(items[first : first + size]) for first in range(0, len(items), size)]


def _size(block: Block, _: None) -> int:
    return block.nbytes


class ClusterBlocks:
    """See `Blocks`. A round costs one task for each block, a tree of sums, and one task that carries the argument."""

    def __init__(self, executor: Executor, handles: list[Any], sizes: Sequence[int]) -> None:
        self.executor, self.handles, self.sizes = executor, handles, list(sizes)
        self.threads = executor.driver_threads
        self.firsts = np.cumsum([0, *sizes])

    @classmethod
    def of(cls, executor: Executor, handles: list[Any], sizes: Sequence[int]) -> "ClusterBlocks":
        """Many blocks are joined into fewer. Their number alone decides, so results do not depend on the workers."""
        each = min(len(handles) // TASKS_A_ROUND, MOST_JOINED)
        if each < 2:
            return cls(executor, handles, sizes)
        return cls(executor, executor.map(join, in_groups(handles, each)), [sum(s) for s in in_groups(sizes, each)])

    def __len__(self) -> int:
        return int(self.firsts[-1])

    def map(self, function: Callable[..., Any], argument: Any, *columns: Array) -> list[Any]:
        return list(self.each(function, argument, *columns))

    def each(self, function: Callable[..., Any], argument: Any, *columns: Array) -> Iterator[Any]:
        """A few at a time, since results are copied twice or more on their way."""
        together = max(ROWS_FETCHED * len(self.handles) // max(len(self), 1), 1)
        waves = in_groups(self._apply(function, argument, *columns), together)
        while waves:
            yield from self.executor.gather(waves.pop(0))

    def sum(self, function: Callable[[Block, Any], Any], argument: Any) -> Any:
        parts = self._apply(function, argument)
        while len(parts) > 2:
            parts = self.executor.map(add_up, in_groups(parts, FAN_IN))
        return add_up(self.executor.gather(parts))

    def take(self, rows: Array) -> Block:
        cuts = np.searchsorted(rows, self.firsts)
        used = np.flatnonzero(np.diff(cuts)).tolist() or [0]
        local = [rows[cuts[b] : cuts[b + 1]] - self.firsts[b] for b in used]
        return join(self.executor.gather(self.executor.map(Block.take, [self.handles[b] for b in used], local)))

    def with_subsets(self, subsets: Array) -> "ClusterBlocks":
        handles = self.executor.map(Block.with_subsets, self.handles, np.split(subsets, self.firsts[1:-1]))
        return ClusterBlocks(self.executor, handles, self.sizes)

    def changed(self, function: Callable[[Block, Any], Block], argument: Any) -> "ClusterBlocks":
        return ClusterBlocks(self.executor, self._apply(function, argument), self.sizes)

    def __reduce__(self) -> tuple[type, tuple[Block, int]]:
        """Another process has no client to reach the workers by, so it gets the blocks themselves."""
        size = self.sum(_size, None)
        if size > machine_memory() / 8:
            raise InputError(
                f"The reduced data ({size / 1e9:.1f} GB) are too large to copy from the workers into other processes. "
                "Leave n_jobs out, or use run_job('cv', ...), which fits every fold on the cluster."
            )
        return LocalBlocks, (self.take(np.arange(len(self))), 1)

    def _apply(self, function: Callable[..., Any], argument: Any, *columns: Array) -> list[Any]:
        parts = (np.split(column, self.firsts[1:-1]) for column in columns)
        return self.executor.map(function, self.handles, [self.executor.share(argument)] * len(self.handles), *parts)
