"""Bringing the rows of a table to the blocks that hold their observations."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from nhpp_dask.engine.kept import Kept
from nhpp_dask.engine.shuffle import deal_rows
from nhpp_dask.model.arrays import Array
from nhpp_dask.reduction.id_table import rows_of, stable_hashes


class Found(NamedTuple):
    """Each observation's row, which is all nulls if it has none, and the rows that are of no observation."""

    rows: Kept[pa.Table]
    strangers: Kept[pa.Table]


class _Matched(NamedTuple):
    rows: list[pa.Table]
    strangers: list[pa.Table]


def look_up(keys: Kept[pa.Array], tables: Kept[pa.Table]) -> Found:
    """Match tables, whose first column has distinct keys, with the blocks' keys, which are in the order of hashes."""
    executor = keys.executor
    cuts = np.array(executor.gather(executor.map(_first_hash, keys.handles[1:])), np.uint64)
    dealt = deal_rows(tables.on(executor), partial(_share_of, cuts), len(keys.handles))
    matched = executor.map(_match, keys.handles, dealt)
    rows, strangers = (executor.pick(matched, name) for name in _Matched._fields)
    return Found(Kept(executor, rows, keys.sizes), Kept.unsized(executor, strangers))


def _first_hash(keys: list[pa.Array]) -> np.uint64:
    return stable_hashes(keys[0][:1])[0]


def _share_of(cuts: Array, table: pa.Table) -> Array:
    return np.searchsorted(cuts, stable_hashes(table[0].combine_chunks()), side="right")


def _match(keys: list[pa.Array], table: pa.Table) -> _Matched:
    table = table.combine_chunks()
    rows = rows_of(pa.concat_arrays(keys), table[0].combine_chunks())
    unmatched = np.ones(len(table), dtype=bool)
    unmatched[rows.drop_null().to_numpy()] = False
    ends = np.cumsum(list(map(len, keys)))
    aligned = [table.take(rows[end - len(own) : end]) for own, end in zip(keys, ends, strict=True)]
    return _Matched(aligned, [table.filter(unmatched)])
