"""A partial reduction: what some of the files say of some of the observations. Partials add up exactly."""

from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from nhpp_dask.model.basis import Array
from nhpp_dask.reduction.id_table import stable_hashes


@dataclass(frozen=True)
class Partial:
    """An observation's sums are its dense row, if it has one, plus its loose events.

    rows: for each key, the rows of input behind it.
    dense: whole-number sums on the uniform basis, for the keys numbered in `dense_owners`.
    loose: columns of single events, which take less room while an observation has few. Always `owner`. Then `tick`,
    or while rows may yet turn out to share an event id, `event` with its first `time` and its last, `until`. `count`
    where a row is not one event.
    days: if they are kept, the `count` of rows with events that each `owner` has on each `day`.
    """

    keys: pa.Array
    rows: Array
    dense_owners: Array
    dense: Array
    loose: dict[str, Array]
    days: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def without_events(cls, keys: pa.Array) -> "Partial":
        return cls(keys, np.zeros(len(keys), np.int64), np.zeros(0, np.int32), np.zeros((0, 0), np.int64), {})

    def __sizeof__(self) -> int:
        """Dask decides what to move and what to spill by this."""
        arrays = (self.keys, self.rows, self.dense_owners, self.dense, *self.loose.values(), *self.days.values())
        return sum(array.nbytes for array in arrays)

    def negated(self) -> "Partial":
        loose, days = ({**table, "count": -counts_of(table)} if table else {} for table in (self.loose, self.days))
        return replace(self, rows=-self.rows, dense=-self.dense, loose=loose, days=days)

    def divide(self, part_of: Array, parts: int) -> list["Partial"]:
        """The keys dealt into `parts` partials. A key whose part is `parts` or more is left out."""
        part_of = part_of.astype(np.uint16)
        members = _groups(part_of, parts)
        place = np.empty(len(part_of), dtype=np.int32)
        for chosen in members:
            place[chosen] = np.arange(len(chosen))

        def dealt(table: dict[str, Array]) -> list[dict[str, Array]]:
            if not table:
                return [{} for _ in members]
            return [
                {name: place[column[rows]] if name == "owner" else column[rows] for name, column in table.items()}
                for rows in _groups(part_of[table["owner"]], parts)
            ]

        tables = dealt({"owner": self.dense_owners, "sums": self.dense}), dealt(self.loose), dealt(self.days)
        return [
            Partial(self.keys.take(chosen), self.rows[chosen], dense["owner"], dense["sums"], loose, days)
            for chosen, dense, loose, days in zip(members, *tables, strict=True)
        ]


def counts_of(loose: dict[str, Array]) -> Array:
    return loose["count"] if "count" in loose else np.ones(len(loose["owner"]), dtype=np.int64)


def _groups(part_of: Array, parts: int) -> list[Array]:
    order = np.argsort(part_of, kind="stable")
    return np.split(order, np.cumsum(np.bincount(part_of, minlength=parts)))[:parts]


def split(partial: Partial, used_bits: int, bits: int) -> list[Partial]:
    """Deal the observations by the next `bits` leading bits of their hashes."""
    if bits == 0:
        return [partial]
    return partial.divide((stable_hashes(partial.keys) << np.uint64(used_bits)) >> np.uint64(64 - bits), 1 << bits)


def without_repeats(loose: dict[str, Array]) -> dict[str, Array]:
    """Of an observation's rows that share an event id, the earliest, and of those the one with the largest count."""
    owner, event = loose["owner"], loose["event"]
    order = np.argsort(event * np.uint64(0x9E3779B97F4A7C15) + owner.astype(np.uint64))
    owner, event = owner[order], event[order]
    firsts = np.flatnonzero(np.r_[True, (owner[1:] != owner[:-1]) | (event[1:] != event[:-1]) | (event[1:] == 0)])
    times = loose["time"][order]
    kept = {"owner": owner[firsts], "event": event[firsts], "time": np.minimum.reduceat(times, firsts)}
    kept["until"] = np.maximum.reduceat(loose["until"][order], firsts)
    if "count" in loose:
        earliest = times == np.repeat(kept["time"], np.diff(firsts, append=len(order)))
        kept["count"] = np.maximum.reduceat(np.where(earliest, loose["count"][order], 0), firsts)
    return kept


def summed(table: dict[str, Array], by: str) -> dict[str, Array]:
    """One row for each owner and value of the column `by`, so that what was added and taken away again is gone."""
    places, which = np.unique(table["owner"].astype(np.int64) << 32 | table[by].view(np.uint32), return_inverse=True)
    counts = np.zeros(len(places), dtype=np.int64)
    np.add.at(counts, which, counts_of(table))
    places, counts = places[counts != 0], counts[counts != 0]
    return {"owner": (places >> 32).astype(np.int32), by: places.astype(np.int32), "count": counts}
