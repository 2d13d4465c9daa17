"""Bringing each observation's partials together, in blocks chosen by the leading bits of its key's hash."""

import math
from functools import partial
from operator import getitem
from typing import Any

from nhpp_dask.engine.blocks import in_groups
from nhpp_dask.engine.executor import Executor, tuning
from nhpp_dask.model.block import are_few
from nhpp_dask.reduction.accumulator import Sums, merged
from nhpp_dask.reduction.partial import Partial, split

STAGE_BITS = 4
PIECES_IN_ONE_STAGE = 1024
FAN_IN = 16
SPREAD_OVER, SMALLEST_BLOCK = 16, 2**22  # blocks, so that several workers share the shuffle; and bytes
SPARSE_BYTES_PER_EVENT = 48
LISTED_BYTES_PER_EVENT = 16  # while its block is being made


def estimated_bytes(observations: int, rows: int, width: int, plain: bool) -> int:
    """`plain` is whether each row is one event, at an exact time and no place."""
    listed = plain and are_few(rows, observations, width)
    each = LISTED_BYTES_PER_EVENT if listed else SPARSE_BYTES_PER_EVENT
    return min(observations * width * 8, rows * each) + 50 * observations


def block_bits(observations: int, size: int) -> int:
    """There are 2^bits blocks for `size` bytes. The data alone decide, so that results do not depend on the workers."""
    blocks = max(max(size, 1) / tuning("block-bytes"), min(size / SMALLEST_BLOCK, SPREAD_OVER))
    wanted = min(blocks, max(observations, 1))
    return min(max(math.ceil(math.log2(wanted)), 0), 14)


def merge(target: Sums, partials: list[Partial]) -> Partial:
    return partials[0] if len(partials) == 1 else merged(target, partials).finish(keep_empty=True)


def combine_nearby(executor: Executor, target: Sums, partials: list[Any], most: int) -> None:
    """In place, and no more than `most` at a time. Each id is then sent once from a worker, and by fewer tasks."""
    groups = [some for group in executor.neighbours(partials) for some in in_groups(group, min(most, FAN_IN))]
    partials[:] = [group[0] for group in groups if len(group) == 1]
    partials += executor.map(partial(merge, target), [group for group in groups if len(group) > 1])


def shuffle(executor: Executor, target: Sums, partials: list[Any], bits: int) -> list[list[Any]]:
    """For each block, a short list of partials. Takes over `partials`, so that each is freed once it is split.

    Splitting goes in stages, which keeps the number of tasks far below partials × blocks.
    """
    groups, used = [partials.copy()], 0
    partials.clear()
    while used < bits:
        count = sum(map(len, groups))
        now = bits - used if count << (bits - used) <= PIECES_IN_ONE_STAGE else min(bits - used, STAGE_BITS)
        parts = 1 << now
        splits = executor.map(partial(split, used_bits=used, bits=now), [item for group in groups for item in group])
        pieces = executor.parts(getitem, [s for s in splits for _ in range(parts)], list(range(parts)) * len(splits))
        each = len(groups[0]) * parts
        groups = [pieces[g * each + part : (g + 1) * each : parts] for g in range(len(groups)) for part in range(parts)]
        used += now
        if used < bits:
            groups = _merge_some(executor, target, groups)
    while len(groups[0]) > FAN_IN:
        groups = _merge_some(executor, target, groups)
    return groups


def _merge_some(executor: Executor, target: Sums, groups: list[list[Any]]) -> list[list[Any]]:
    results = executor.map(partial(merge, target), [some for group in groups for some in in_groups(group, FAN_IN)])
    return in_groups(results, len(results) // len(groups))
