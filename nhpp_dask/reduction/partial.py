"""A partial reduction: what some of the files say of some of the observations. Partials add up exactly."""

from dataclasses import dataclass, replace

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
    """

    keys: pa.Array
    rows: Array
    dense_owners: Array
    dense: Array
    loose: dict[str, Array]

    @classmethod
    def without_events(cls, keys: pa.Array) -> "Partial":
        return cls(keys, np.zeros(len(keys), np.int64), np.zeros(0, np.int32), np.zeros((0, 0), np.int64), {})

    def __sizeof__(self) -> int:
        """Dask decides what to move and what to spill by this."""
        arrays = (self.keys, self.rows, self.dense_owners, self.dense, *self.loose.values())
        return sum(array.nbytes for array in arrays)

    def negated(self) -> "Partial":
        loose = {**self.loose, "count": -counts_of(self.loose)} if self.loose else {}
        return replace(self, rows=-self.rows, dense=-self.dense, loose=loose)

    def divide(self, part_of: Array, parts: int) -> list["Partial"]:
        """The keys dealt into `parts` partials. A key whose part is `parts` or more is left out."""
        part_of = part_of.astype(np.uint16)
        members = _groups(part_of, parts)
        place = np.empty(len(part_of), dtype=np.int32)
        for chosen in members:
            place[chosen] = np.arange(len(chosen))
        dense = _groups(part_of[self.dense_owners], parts)
        events = _groups(part_of[self.loose["owner"]], parts) if self.loose else members
        results = []
        for chosen, dense_rows, event_rows in zip(members, dense, events, strict=True):
            loose = {name: column[event_rows] for name, column in self.loose.items()}
            if loose:
                loose["owner"] = place[loose["owner"]]
            owners = place[self.dense_owners[dense_rows]]
            results.append(Partial(self.keys.take(chosen), self.rows[chosen], owners, self.dense[dense_rows], loose))
        return results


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


def cancelled(loose: dict[str, Array]) -> dict[str, Array]:
    """Events on the same tick as one row, so that those added and later taken away are gone."""
    places, which = np.unique(loose["owner"].astype(np.int64) << 32 | loose["tick"], return_inverse=True)
    counts = np.zeros(len(places), dtype=np.int64)
    np.add.at(counts, which, loose["count"])
    places, counts = places[counts != 0], counts[counts != 0]
    return {"owner": (places >> 32).astype(np.int32), "tick": places.astype(np.int32), "count": counts}
