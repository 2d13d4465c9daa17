"""From a key for each mark of each observation, to a row for each observation with its marks side by side."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from nhpp_dask.events.marks import split_keys
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.block import compact
from nhpp_dask.model.sparse_sums import SparseSums
from nhpp_dask.reduction.partial import Partial, Table, counts_of, summed


@dataclass(frozen=True)
class Gathered:
    """A finished partial's keys as observations. Without marks they are that already.

    total: its keys are the observations, and it has their rows, days, hours, takings and diary.
    sums: has a row for each of the `marks` of each observation in turn.
    owner: the observation of each of the partial's keys.
    known: whether the model knows the mark of each of those keys.
    """

    total: Partial
    sums: Partial
    marks: int
    owner: Array
    known: Array
    unknown_rows: int = 0

    @classmethod
    def of(cls, partial: Partial, marks: Sequence[Any]) -> "Gathered":
        if not marks:
            size = len(partial.keys)
            return cls(partial, partial, 1, np.arange(size, dtype=np.int32), np.ones(size, dtype=bool))
        keys, mark = split_keys(partial.keys, marks)
        coded, known = pc.dictionary_encode(keys), mark >= 0
        owner, size = coded.indices.to_numpy(), len(coded.dictionary) * len(marks)
        row = np.where(known, owner * len(marks) + mark, -1).astype(np.int32)
        rows = np.bincount(row[known], partial.rows[known], size).astype(np.int64)
        loose = partial.loose and {
            name: column[known[partial.loose["owner"]]] for name, column in partial.loose.items()
        }
        loose = loose and loose | {"owner": row[loose["owner"]]}
        sums = Partial(pa.nulls(size), rows, *_added(row[partial.dense_owners], partial.dense), loose)
        dated = partial.days, partial.lasts, partial.hours, partial.spells
        days, lasts, hours, spells = (table and table | {"owner": owner[table["owner"]]} for table in dated)
        days = days and summed(days, "day")
        unknown = ~known & _with_events(partial)  # a row that counts no event has no mark that could be unknown
        used = np.bincount(owner[~unknown], partial.rows[~unknown], len(coded.dictionary)).astype(np.int64)
        tables: dict[str, Any] = {"days": days, "lasts": lasts, "hours": hours, "spells": spells}
        tables |= {name: _of_known_marks(getattr(partial, name), owner, unknown) for name in ("takings", "diary")}
        total = replace(Partial.without_events(coded.dictionary), rows=used, **tables)
        return cls(total, sums, len(marks), owner, known, int(partial.rows[unknown].sum()))

    def rows_of(self, observations: Array) -> Array:
        return (observations[:, None] * self.marks + np.arange(self.marks)).ravel()

    def side_by_side(self, sums: Any) -> Any:
        """Of S for some `rows_of`."""
        if self.marks == 1:
            return sums
        if isinstance(sums, SparseSums):
            return sums.side_by_side(self.marks)
        wide = sums.reshape(sums.shape[0] // self.marks, sums.shape[1] * self.marks)
        return compact(sparse.csr_array(wide)) if sparse.issparse(wide) else wide


def _of_known_marks(table: Table, owner: Array, is_unknown: Array) -> Table:
    """Return a table's rows of the marks that the model knows, with their observations as their owners."""
    if not table:
        return table
    known = {name: column[~is_unknown[table["owner"]]] for name, column in table.items()}
    return known | {"owner": owner[known["owner"]]}


def _with_events(partial: Partial) -> Array:
    found = np.zeros(len(partial.keys), dtype=bool)
    found[partial.dense_owners[partial.dense.any(axis=1)]] = True
    if partial.loose:
        found[partial.loose["owner"][counts_of(partial.loose) != 0]] = True
    return found


def _added(rows: Array, dense: Array) -> tuple[Array, Array]:
    """Pooled marks share a row, and unknown ones have none."""
    distinct, which = np.unique(rows, return_inverse=True)
    if len(distinct) == len(rows) and (rows >= 0).all():
        return rows, dense
    totals = np.zeros((len(distinct), dense.shape[1]), dense.dtype)
    np.add.at(totals, which, dense)
    return distinct[distinct >= 0], totals[distinct >= 0]
