"""A partial reduction: what some of the files say of some of the observations. Partials add up exactly."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from nhpp_dask.compiled import frozen
from nhpp_dask.model.arrays import Array
from nhpp_dask.reduction import kernels
from nhpp_dask.reduction.id_table import leading_bits, stable_hashes

Table = dict[str, Array]  # columns of equal length
TABLES = ("loose", "days", "lasts", "hours", "takings", "spells", "diary")  # of a partial, in order
CELLS_A_ROW = 4  # up to which a table is summed in a full matrix, with no sorting


@dataclass(frozen=True)
class Partial:
    """An observation's sums are its dense row, if it has one, plus its loose events.

    rows: for each key, the rows of input behind it.
    dense: whole-number sums on the uniform basis, for the keys numbered in `dense_owners`.
    loose: columns of single events, which take less room while an observation has few. Always `owner`. Then `tick`,
    or while rows may yet turn out to share an event id, `event` with its first `time`, and if that differs its last,
    `until`. `count` where a row is not one event.
    days: if they are kept, the `count` of events that each `owner` has on each `day`, repeated event ids included.
    Days count from 1970.
    lasts: the same with the time of each day's last event, as in `hours`. An event is either here or in `days`.
    hours: as that module has them, for the recent days at least. Their events are in `lasts` too.
    takings, diary: as those modules have them.
    spells: where no days are kept, stretches from a `day` to a `last` in which an `owner` has events on every day.
    """

    keys: pa.Array
    rows: Array
    dense_owners: Array
    dense: Array
    loose: Table
    days: Table = field(default_factory=dict)
    lasts: Table = field(default_factory=dict)
    hours: Table = field(default_factory=dict)
    takings: Table = field(default_factory=dict)
    spells: Table = field(default_factory=dict)
    diary: Table = field(default_factory=dict)

    @classmethod
    def without_events(cls, keys: pa.Array) -> "Partial":
        return cls(keys, np.zeros(len(keys), np.int64), np.zeros(0, np.int32), np.zeros((0, 0), np.int64), {})

    def __sizeof__(self) -> int:
        """Dask decides what to move and what to spill by this."""
        columns = (column for table in self.tables.values() for column in table.values())
        return sum(array.nbytes for array in (self.keys, self.rows, self.dense_owners, self.dense, *columns))

    def __reduce__(self) -> tuple[Any, ...]:
        """Between workers and on their disks, the numbers take no more bytes than they need."""
        arrays = {"rows": self.rows, "dense_owners": self.dense_owners, "dense": self.dense}
        tables = (arrays, *self.tables.values())
        keys = pa.concat_arrays([self.keys])  # a slice would be sent with the whole of its buffer
        return _widened, (
            keys,
            *({name: (narrowed(own), own.dtype) for name, own in table.items()} for table in tables),
        )

    @property
    def tables(self) -> dict[str, dict[str, Array]]:
        return {name: getattr(self, name) for name in TABLES}

    def negated(self) -> "Partial":
        """Without its hours, which are never part of a stored total."""
        tables = {name: table and {**table, "count": -counts_of(table)} for name, table in self.tables.items()}
        return Partial(self.keys, -self.rows, self.dense_owners, -self.dense, **tables | {"hours": {}})

    def divide(self, part_of: Array, parts: int) -> list["Partial"]:
        """The keys dealt into `parts` partials. A key whose part is `parts` or more is left out."""
        part_of = part_of.astype(np.int32)
        members = _groups(part_of, parts)
        index = np.empty(len(part_of), dtype=np.int32)
        for chosen in members:
            index[chosen] = np.arange(len(chosen))

        def dealt(table: dict[str, Array]) -> list[dict[str, Array]]:
            if not table:
                return [{} for _ in members]
            table = table | {"owner": frozen(table["owner"], np.int32)}
            parts_of_rows = frozen(part_of[table["owner"]], np.int32)
            sizes = np.zeros(max(parts, int(part_of.max(initial=0)) + 1), dtype=np.int64)
            kernels.count_codes(parts_of_rows, sizes)
            columns = {name: sorted_by_part(parts_of_rows, sizes, column) for name, column in table.items()}
            pieces = [
                {name: column[end - size : end] for name, column in columns.items()}
                for size, end in zip(sizes[:parts], np.cumsum(sizes), strict=False)
            ]
            for piece in pieces:
                piece["owner"][:] = index[piece["owner"]]
            return pieces

        held = _groups(part_of[self.dense_owners], parts)
        return [
            Partial(self.keys.take(chosen), self.rows[chosen], index[self.dense_owners[dense]], self.dense[dense], *own)
            for chosen, dense, *own in zip(members, held, *map(dealt, self.tables.values()), strict=True)
        ]


def narrowed(array: Array | pa.Array) -> Array | pa.Array:
    """Whole numbers in the smallest type that holds them, unless some are negative."""
    if not isinstance(array, np.ndarray) or array.dtype.kind != "i" or not array.size or array.min() < 0:
        return array
    kind = np.min_scalar_type(array.max())
    return array.astype(kind) if kind.itemsize < array.itemsize else array


def _widened(keys: pa.Array, *tables: dict[str, tuple[Array, Any]]) -> Partial:
    arrays, *others = ({name: own.astype(kind, copy=False) for name, (own, kind) in table.items()} for table in tables)
    return Partial(keys, arrays["rows"], arrays["dense_owners"], arrays["dense"], *others)


def joined_tables(tables: list[Table]) -> Table:
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def counts_of(loose: dict[str, Array]) -> Array:
    return loose["count"] if "count" in loose else np.ones(len(loose["owner"]), dtype=np.int64)


def sorted_by_part(parts: Array, sizes: Array, values: Array) -> Array:
    """Return the values in the order of their `parts`, which have so many each."""
    out, kind = np.empty_like(values), f"u{values.itemsize}"
    kernels.deal(parts, np.cumsum(sizes) - sizes, frozen(values.view(kind)), out.view(kind))
    return out


def _groups(part_of: Array, parts: int) -> list[Array]:
    order = np.argsort(part_of.astype(np.uint16), kind="stable")
    return np.split(order, np.cumsum(np.bincount(part_of, minlength=parts)))[:parts]


def split(partial: Partial, used_bits: int, bits: int) -> list[Partial]:
    """Deal the observations by the next `bits` leading bits of their hashes."""
    if bits == 0:
        return [partial]
    return partial.divide(leading_bits(stable_hashes(partial.keys) << np.uint64(used_bits), bits), 1 << bits)


def without_repeats(rows: dict[str, Array], anywhere: bool) -> dict[str, Array]:
    """Of an observation's rows that share an event id, the earliest, and of those the one with the largest count.

    If `anywhere`, the columns are overwritten. Otherwise only neighbours are merged, as a receipt's lines usually are.
    """
    size, names = len(rows["owner"]), ("owner", "event", "time", "until", "count")
    given = {"until": rows["time"], "count": np.zeros(0, np.int64), **rows}
    out = {name: given[name] if anywhere and name in rows else np.empty_like(given[name]) for name in names}
    table = np.zeros(1 << (3 * size // 2).bit_length() if anywhere else 0, dtype=np.uint64)
    kept, lasting = kernels.merge_repeats(tuple(frozen(given[name]) for name in names), tuple(out.values()), table)
    wanted = {*rows, "until"} if lasting else set(rows) - {"until"}
    return {name: out[name][:kept] if anywhere else out[name][:kept].copy() for name in names if name in wanted}


def summed(table: dict[str, Array], by: str) -> dict[str, Array]:
    """One row for each owner and value of the column `by`, in order. What was added and taken away again is gone."""
    owners, values = table["owner"], table[by]
    low = int(values.min()) if len(values) else 0
    shape = int(owners.max(initial=0)) + 1, int(values.max(initial=low)) + 1 - low
    if shape[0] * shape[1] <= CELLS_A_ROW * len(owners):
        cells = np.zeros(shape, np.int64)
        kernels.add_to_cells(frozen(owners, np.int32), frozen(values), low, frozen(counts_of(table)), cells)
        room = min(len(owners), cells.size) + 1
        columns = [np.empty(room, kind) for kind in (np.int32, values.dtype, np.int64)]
        size = kernels.list_cells(cells, low, *columns)
        return {name: column[:size] for name, column in zip(("owner", by, "count"), columns, strict=True)}
    sums = sparse.csr_array((counts_of(table), (owners, values - low)), shape=shape)
    sums.eliminate_zeros()
    owners = np.repeat(np.arange(shape[0], dtype=np.int32), np.diff(sums.indptr))
    return {"owner": owners, by: sums.indices.astype(values.dtype) + low, "count": sums.data}
