"""Blocks that stay on the workers."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from nhpp_dask.engine.executor import machine_memory
from nhpp_dask.engine.kept import Kept
from nhpp_dask.errors import InputError
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.block import Block, Blocks, LocalBlocks, join


class ClusterBlocks:
    """See `Blocks`. A round costs one task for each share, a tree of sums, and one task that carries the argument."""

    def __init__(self, kept: Kept[Block]) -> None:
        self.kept = kept
        self.threads = kept.executor.driver_threads

    def __len__(self) -> int:
        return len(self.kept)

    def map(self, function: Callable[..., Any], argument: Any, *columns: Array) -> list[Any]:
        return list(self.each(function, argument, *columns))

    def each(self, function: Callable[..., Any], argument: Any, *columns: Array) -> Iterator[Any]:
        return iter(self.kept.derive(function, argument, *map(self.kept.split, columns)))

    def sum(self, function: Callable[[Block, Any], Any], argument: Any) -> Any:
        return self.kept.sum(function, argument)

    def take(self, rows: Array) -> Block:
        shares = self.kept.executor.map(_take, self.kept.handles, self.kept.places(rows).handles)
        blocks = self.kept.executor.gather(shares)
        return join([block for block in blocks if len(block)] or blocks[:1])

    def with_subsets(self, subsets: Array) -> "ClusterBlocks":
        return ClusterBlocks(self.kept.derive(_with_subsets, None, self.kept.split(subsets)))

    def with_subsets_by(self, function: Callable[[Block, Any], Array], argument: Any) -> "ClusterBlocks":
        return ClusterBlocks(self.kept.derive(_with_subsets, None, self.kept.derive(function, argument)))

    def changed(self, function: Callable[[Block, Any], Block], argument: Any) -> "ClusterBlocks":
        return ClusterBlocks(self.kept.derive(function, argument))

    def __reduce__(self) -> tuple[type, tuple[Block, int]]:
        """Another process has no client to reach the workers by, so it gets the blocks themselves."""
        size = self.sum(_size, None)
        if size > machine_memory() / 8:
            raise InputError(
                f"The reduced data ({size / 1e9:.1f} GB) are too large to copy from the workers into other processes. "
                "Leave n_jobs out, or use run_job('cv', ...), which fits every fold on the cluster."
            )
        return LocalBlocks, (self.take(np.arange(len(self))), 1)


def as_kept(blocks: Blocks) -> Kept[Block]:
    """Return blocks of either kind in the form that further values can be kept beside."""
    if isinstance(blocks, ClusterBlocks):
        return blocks.kept
    assert isinstance(blocks, LocalBlocks)
    return Kept.here(blocks.parts, list(map(len, blocks.parts)), blocks.threads)


def _take(blocks: list[Block], places: list[Array]) -> Block:
    pairs = [(block, rows) for block, rows in zip(blocks, places, strict=True) if len(rows)]
    return join([block.take(rows) for block, rows in pairs or [(blocks[0], places[0])]])


def _with_subsets(block: Block, _: None, subsets: Array) -> Block:
    return block.with_subsets(subsets)


def _size(block: Block, _: None) -> int:
    return block.nbytes
