"""Where events and partials are added up, within one task."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from nhpp_dask.compiled import frozen
from nhpp_dask.events.reader import Events
from nhpp_dask.model.basis import Array
from nhpp_dask.model.domain import DAY, Domain
from nhpp_dask.reduction import kernels
from nhpp_dask.reduction.id_table import IdTable, grown, stable_hashes
from nhpp_dask.reduction.kernels import GROUP
from nhpp_dask.reduction.partial import Partial, cancelled, counts_of, without_repeats

EVENTS_AT_ONCE = 2**16  # so that their ticks are still in cache when they are added


@dataclass(frozen=True)
class Sums:
    """Asks a pass over the events for each observation's sufficient basis evaluations."""

    domain: Domain

    def accumulator(self) -> "Accumulator":
        return Accumulator(self.domain, self.domain.basis.cells + 3, np.int64)


class Accumulator:
    """An observation gets a dense row (a *slot*) once its events would take about as much room loose."""

    def __init__(self, domain: Domain, width: int, dtype: type) -> None:
        self.domain, self.width = domain, width
        self.ids = IdTable()
        self.rows = np.zeros(0, dtype=np.int64)
        self.slot = np.zeros(0, dtype=np.int32)
        self.dense: Array = np.zeros((0, width), dtype=dtype)
        self.slots = self.placed = 0
        self.loose: list[dict[str, Array]] = []
        self.loose_bytes = 0
        # An odd number of cache lines long, so that the buffers' write positions do not contend for the same sets.
        self.buffers = np.zeros((0, 64 * min(width, 1024) + 16), dtype=np.uint32)
        self.fill = np.zeros(0, dtype=np.int64)
        self._last_keys: tuple[pa.Array, Array] | None = None

    @property
    def nbytes(self) -> int:
        per_slot = self.width * 8 + self.buffers.shape[1] * 4 // GROUP
        return self.ids.nbytes + 12 * self.ids.size + self.slots * per_slot + self.loose_bytes

    def add_events(self, events: Events) -> None:
        codes = frozen(events.keys.codes, np.int32)
        owners = self._owners(events.keys.values)
        seen = np.full(len(owners), len(codes) * (len(owners) == 1))
        if len(owners) > 1:
            kernels.count_codes(codes, seen)
        np.add.at(self.rows, owners, seen)
        if events.event_ids is None:
            self.place(codes, owners, events.times, events.counts)
            return
        # A row with no event id is an event by itself, which the hash 0 stands for.
        ids = events.event_ids.values
        hashes = np.where(ids.is_null().to_numpy(zero_copy_only=False), np.uint64(0), stable_hashes(ids))
        loose = {"owner": owners[codes], "event": hashes[events.event_ids.codes], "time": events.times}
        loose["until"] = events.times
        self._keep(without_repeats(loose if events.counts is None else {**loose, "count": events.counts}))

    def add_partial(self, partial: Partial) -> None:
        owners = self._owners(partial.keys)
        self.rows[owners] += partial.rows
        if len(partial.dense_owners):
            self._give_slots(owners[partial.dense_owners])
            for slot, sums in zip(self.slot[owners[partial.dense_owners]].tolist(), partial.dense, strict=True):
                self.dense[slot] += sums
        if len(partial.loose.get("owner", ())):
            self._keep({**partial.loose, "owner": owners[partial.loose["owner"]]})

    def place(self, codes: Array, owners: Array, times: Array, counts: Array | None) -> None:
        """Add events at these times to the observations `owners[codes]`."""
        self.placed += len(times)
        # Sorting events into loose and dense takes time, so once the average observation is dense they all are.
        self._give_slots(
            owners[self.rows[owners] >= (1 if self.placed > self.ids.size * self.width // 2 else self.width // 2)]
        )
        slots = self.slot[owners]
        loose = bool(((slots < 0) & (self.rows[owners] != 0)).any())
        step = max(len(times), 1) if loose or counts is not None else EVENTS_AT_ONCE
        for first in range(0, len(times), step):
            ticks = self._ticks(times[first : first + step])
            self._add_dense(codes[first : first + step], slots, ticks, counts)
        if loose:
            rest = np.flatnonzero(slots[codes] < 0) if slots.max() >= 0 else slice(None)
            columns = {"owner": owners[codes[rest]], "tick": ticks[rest]}
            self._keep(columns if counts is None else {**columns, "count": counts[rest]})

    def settle(self) -> int:
        """Once every row of these observations is here, turn the rows that have event ids into plain events.

        Returns how many of the ids have rows too far apart in time to be one event.
        """
        loose = self._gathered()
        if "event" in loose:
            self.loose, self.loose_bytes = [], 0
            owners = np.arange(self.ids.size, dtype=np.int32)
            self.rows[: len(owners)] = np.bincount(loose["owner"], minlength=len(owners))
            self.place(frozen(loose["owner"]), owners, loose["time"], loose.get("count"))
        return (
            int((loose["until"] - loose["time"] > DAY // 2).sum()) if "event" in loose and self.domain.calendar else 0
        )

    def finish(self, keep_empty: bool = False) -> Partial:
        n = self.ids.size
        rows, loose = self.rows[:n], self._gathered()
        if "tick" in loose:
            self._give_slots(np.flatnonzero(rows >= self.width // 2))
            if self.slots:
                self._add_dense(frozen(loose["owner"]), self.slot, loose["tick"], loose.get("count"))
                rest = self.slot[loose["owner"]] < 0
                loose = {name: column[rest] for name, column in loose.items()}
            if "count" in loose and loose["count"].min(initial=0) < 0:
                loose = cancelled(loose)
        buffers, size, flat = self.buffers.ravel(), self.buffers.shape[1], self.dense.ravel()
        for group in np.flatnonzero(self.fill):
            kernels.drain(buffers, size, group, self.fill[group], flat, self.width, kernels.WEIGHTS)
            self.fill[group] = 0
        dense_owners = np.zeros(self.slots, dtype=np.int32)
        dense_owners[self.slot[:n][self.slot[:n] >= 0]] = np.flatnonzero(self.slot[:n] >= 0)
        loose = loose if len(loose.get("owner", ())) else {}
        partial = Partial(self.ids.keys, rows, dense_owners, self.dense[: self.slots], loose)
        return partial if keep_empty or rows.all() else partial.divide(rows == 0, 1)[0]

    def _owners(self, keys: pa.Array) -> Array:
        if self._last_keys is None or not keys.equals(self._last_keys[0]):
            self._last_keys = keys, self.ids.rows(keys)
            self.rows, self.slot = grown(self.rows, self.ids.size), grown(self.slot, self.ids.size, -1)
        return self._last_keys[1]

    def _give_slots(self, owners: Array) -> None:
        new = owners[self.slot[owners] < 0]
        if len(new):
            new = np.unique(new)
            self.slot[new] = np.arange(self.slots, self.slots + len(new))
            self.slots += len(new)
            if self.slots > len(self.dense):  # make room for every known key at once, within reason
                self.dense = grown(self.dense, max(self.slots, min(self.ids.size, 2**25 // self.width)))
                groups = -(-len(self.dense) // GROUP)
                self.buffers, self.fill = grown(self.buffers, groups), grown(self.fill, groups)

    def _ticks(self, times: Array) -> Array:
        basis, (start, end) = self.domain.basis, self.domain.bounds
        ticks = np.empty(len(times), dtype=np.int32)
        count = basis.cells * kernels.POSITIONS
        kernels.to_ticks(frozen(times), float(start), float(end - start), basis.periodic, count, ticks)
        return ticks

    def _add_dense(self, codes: Array, slots: Array, ticks: Array, counts: Array | None) -> None:
        if not self.slots:
            return
        ticks, flat = frozen(ticks), self.dense.ravel()
        if counts is None and len(slots) > GROUP:
            kernels.scatter(codes, ticks, slots, self.buffers.ravel(), self.fill, flat, self.width, kernels.WEIGHTS)
        else:
            counts = frozen(self.rows[:0] if counts is None else counts)
            kernels.scatter_directly(codes, ticks, slots, counts, flat, self.width, kernels.WEIGHTS)

    def _keep(self, loose: dict[str, Array]) -> None:
        self.loose.append(loose)
        self.loose_bytes += sum(column.nbytes for column in loose.values())

    def _gathered(self) -> dict[str, Array]:
        if len(self.loose) > 1:
            if any("count" in part for part in self.loose):
                self.loose = [{**part, "count": counts_of(part)} for part in self.loose]
            loose = {name: np.concatenate([part.pop(name) for part in self.loose]) for name in list(self.loose[0])}
            self.loose = [without_repeats(loose) if "event" in loose else loose]
        return self.loose[0] if self.loose else {}


def merged(target: Sums, partials: Iterable[Partial]) -> Accumulator:
    accumulator = target.accumulator()
    for partial in partials:
        accumulator.add_partial(partial)
    return accumulator
