"""Putting rows into id order on the workers: each part takes a range of ids, and sorts its own."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from nhpp_dask.engine.kept import Kept, count_rows
from nhpp_dask.engine.shuffle import deal_rows
from nhpp_dask.events.ids import IdColumns, id_order, keys_of
from nhpp_dask.model.arrays import Array


@dataclass(frozen=True)
class Ranges:
    """Each part but the first begins at a row of `starts`.

    These lack the date of --per, so that all of a member's observations are in one part.
    """

    ids: IdColumns
    starts: pa.Table

    @classmethod
    def of(cls, ids: IdColumns, member_columns: int, sample: pa.Array, parts: int) -> "Ranges":
        """Find up to so many parts of about one size, from the keys of a sample."""
        if parts == 1 or not member_columns:
            return cls(ids, ids.table(sample[:0]).select(range(member_columns)))
        members = ids.table(sample).select(range(member_columns))
        starts = members.take(id_order(members)[np.arange(parts) * len(members) // parts])
        keys = np.array(keys_of(starts))
        return cls(ids, starts[1:].filter(keys[1:] != keys[:-1]))

    def __len__(self) -> int:
        return len(self.starts) + 1

    def part_of(self, table: pa.Table) -> Array:
        """Return the part of each row of a table that begins with the ids."""
        own = table.select(range(self.starts.num_columns)).rename_columns(self.starts.column_names)
        if own.schema.types == [pa.int64()]:
            return np.searchsorted(self.starts[0].to_numpy(), own[0].to_numpy(), side="right")
        order = id_order(pa.concat_tables([self.starts, own]))
        parts = np.empty(len(order), np.int64)
        parts[order] = np.cumsum(order < len(self.starts))
        return parts[len(self.starts) :]

    def deal(self, tables: Kept[pa.Table]) -> list[Any]:
        """Return a handle to each part's rows of tables that begin with the ids."""
        return deal_rows(tables, self.part_of, len(self))

    def sort(self, tables: Kept[pa.Table]) -> Kept[pa.Table]:
        """Return the rows of such tables in id order, with a share for each part."""
        executor = tables.executor
        parts = executor.map(partial(_sort_part, len(self.ids.names)), self.deal(tables))
        return Kept.unsized(executor, parts).resized(count_rows)


def _sort_part(id_columns: int, table: pa.Table) -> list[pa.Table]:
    return [table.take(id_order(table.select(range(id_columns))))]
