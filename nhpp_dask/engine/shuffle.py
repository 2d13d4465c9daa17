"""Sending every piece of some data to one of 2^bits destinations, in stages that keep the tasks few."""

from collections.abc import Callable
from functools import partial
from operator import getitem
from typing import Any

import numpy as np
import pyarrow as pa

from nhpp_dask.engine.executor import Executor
from nhpp_dask.engine.kept import FAN_IN, Kept, in_groups
from nhpp_dask.model.arrays import Array

STAGE_BITS = 4
PIECES_IN_ONE_STAGE = 1024


def shuffle(
    executor: Executor, items: list[Any], bits: int, split: Callable[..., list[Any]], merge: Callable[[list[Any]], Any]
) -> list[list[Any]]:
    """Return a short list of pieces for each destination. Empty `items`, so that each is freed once it is split.

    `split(item, used_bits, bits)` deals an item by the next `bits` leading bits of its destinations.
    """
    groups, used = [items.copy()], 0
    items.clear()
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
            groups = _merge_some(executor, merge, groups)
    while len(groups[0]) > FAN_IN:
        groups = _merge_some(executor, merge, groups)
    return groups


def _merge_some(executor: Executor, merge: Callable[[list[Any]], Any], groups: list[list[Any]]) -> list[list[Any]]:
    results = executor.map(merge, [some for group in groups for some in in_groups(group, FAN_IN)])
    return in_groups(results, len(results) // len(groups))


def deal_rows(tables: Kept[pa.Table], destination_of: Callable[[pa.Table], Array], count: int) -> list[Any]:
    """Return a handle to the rows for each of `count` destinations, in the order in which they stood.

    `destination_of` gives each row's.
    """
    executor, bits = tables.executor, (count - 1).bit_length()
    address = partial(_address, destination_of if bits else None)
    groups = shuffle(executor, executor.map(address, tables.handles), bits, partial(_split_rows, bits), _stack)
    return executor.map(_without_address, groups[:count])


def _address(destination_of: Callable[[pa.Table], Array] | None, tables: list[pa.Table]) -> pa.Table:
    """Return the rows with their destinations as a last column."""
    table = _stack(tables)
    destinations = destination_of(table) if destination_of else np.zeros(len(table))
    return table.append_column("", pa.array(destinations.astype(np.uint16)))


def _split_rows(all_bits: int, table: pa.Table, used_bits: int, bits: int) -> list[pa.Table]:
    """Each piece is a copy, since a slice would be sent with the whole of its buffers."""
    digits = table.columns[-1].to_numpy() >> (all_bits - used_bits - bits) & (1 << bits) - 1
    ends = np.cumsum(np.bincount(digits, minlength=1 << bits))
    table = table.combine_chunks()
    return [table.take(rows) for rows in np.split(np.argsort(digits, kind="stable"), ends[:-1])]


def _stack(tables: list[pa.Table]) -> pa.Table:
    return pa.concat_tables(tables)


def _without_address(tables: list[pa.Table]) -> pa.Table:
    return _stack(tables).remove_column(tables[0].num_columns - 1)
