"""Bringing each observation's partials together, in blocks chosen by the leading bits of its key's hash."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

from nhpp_dask.engine.executor import Executor, tuning
from nhpp_dask.engine.kept import FAN_IN, in_groups
from nhpp_dask.engine.shuffle import shuffle
from nhpp_dask.model.block import are_few
from nhpp_dask.reduction.accumulator import Sums, merged
from nhpp_dask.reduction.partial import Partial, split

SPREAD_OVER, SMALLEST_BLOCK = 16, 2**22  # blocks, so that several workers share the shuffle; and bytes
ENOUGH_BLOCKS, FEWEST_IN_A_BLOCK = 256, 2**13  # for a large cluster; and the observations that are worth a task
SPARSE_BYTES_PER_EVENT = 48
LISTED_BYTES_PER_EVENT = 16  # while its block is being made


def estimated_bytes(observations: int, rows: int, width: int, plain: bool) -> int:
    """`plain` is whether each row is one event, at an exact time and no place."""
    listed = plain and are_few(rows, observations, width)
    each = LISTED_BYTES_PER_EVENT if listed else SPARSE_BYTES_PER_EVENT
    return min(observations * width * 8, rows * each) + 50 * observations


@dataclass(frozen=True)
class Bits:
    """There are 2^`blocks` blocks, in 2^`shares` shares. See `engine.kept`."""

    blocks: int
    shares: int

    @classmethod
    def of(cls, observations: int, size: int, threads: int) -> "Bits":
        """For reduced data of `size` bytes, and workers with so many threads in all."""
        fewest = bits_for_size(observations, size)
        blocks = max(fewest, _bits_for(min(observations / FEWEST_IN_A_BLOCK, ENOUGH_BLOCKS)))
        return cls(blocks, min(max(fewest, _bits_for(2 * threads)), blocks))


def bits_for_size(observations: int, size: int) -> int:
    """Return the fewest bits that cut `size` bytes into pieces that suit a task."""
    pieces = max(max(size, 1) / tuning("block-bytes"), min(size / SMALLEST_BLOCK, SPREAD_OVER))
    return min(_bits_for(min(pieces, observations)), 14)


def _bits_for(count: float) -> int:
    return math.ceil(math.log2(max(count, 1)))


def merge(target: Sums, partials: list[Partial]) -> Partial:
    return partials[0] if len(partials) == 1 else merged(target, partials).finish(keep_empty=True)


def combine_nearby(executor: Executor, target: Sums, partials: list[Any], most: int) -> None:
    """In place, and no more than `most` at a time. Each id is then sent once from a worker, and by fewer tasks."""
    groups = [some for group in executor.neighbours(partials) for some in in_groups(group, min(most, FAN_IN))]
    partials[:] = [group[0] for group in groups if len(group) == 1]
    partials += executor.map(partial(merge, target), [group for group in groups if len(group) > 1])


def shuffle_partials(executor: Executor, target: Sums, partials: list[Any], bits: int) -> list[list[Any]]:
    """Return a short list of partials for each of 2^bits shares, and empty `partials`."""
    return shuffle(executor, partials, bits, split, partial(merge, target))
