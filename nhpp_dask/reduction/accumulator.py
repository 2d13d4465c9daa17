"""Where events and partials are added up, within one task."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import pyarrow as pa

from nhpp_dask.compiled import frozen
from nhpp_dask.errors import InputError
from nhpp_dask.events.ids import Coded
from nhpp_dask.events.reader import Events
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.bases.place import SPOT_BITS
from nhpp_dask.model.bases.space import SpaceBasis
from nhpp_dask.model.domain import Domain
from nhpp_dask.reduction import kernels
from nhpp_dask.reduction.activity import by_day
from nhpp_dask.reduction.attendance import Attendance
from nhpp_dask.reduction.dense import DenseRows
from nhpp_dask.reduction.diary import Diary
from nhpp_dask.reduction.hours import SECONDS_A_DAY, by_hour, from_day, one_row_each, row_for_each
from nhpp_dask.reduction.id_table import IdTable, grown
from nhpp_dask.reduction.partial import Partial, counts_of, summed, without_repeats
from nhpp_dask.reduction.takings import Till
from nhpp_dask.reduction.tensor_sums import TensorSums

EVENTS_AT_ONCE = 2**16  # so that their ticks are still in cache when they are added
CODES_A_ROW = 4  # beyond which it is quicker to sort out the ids that a batch has
UNTIDY_BYTES = 2**26  # of the hours of events just read, before those of one hour are put together


@dataclass(frozen=True)
class Sums:
    """Asks a pass over the events for each observation's sufficient basis evaluations."""

    domain: Domain
    diary: int = field(default=0, kw_only=True)  # as `Plan` has it

    def accumulator(self) -> "Accumulator":
        basis = self.domain.unmarked.basis
        if isinstance(basis, SpaceBasis):
            return Accumulator(self.domain, basis.fine_size, np.int64, TensorSums.of(basis))
        return Accumulator(self.domain, self.domain.axis.cells + 3, np.int64, diary=self.diary)


class Columns:
    """Columns of single events, collected in parts."""

    def __init__(self) -> None:
        self.parts: list[dict[str, Array]] = []
        self.nbytes = 0

    def add(self, columns: dict[str, Array]) -> None:
        self.parts.append(columns)
        self.nbytes += sum(column.nbytes for column in columns.values())

    def take(self, writable: bool = False) -> dict[str, Array]:
        """All of them as one, which leaves this empty."""
        parts, self.parts, self.nbytes = self.parts, [], 0
        if not parts or (len(parts) == 1 and not writable):
            return parts[0] if parts else {}
        if any("count" in part for part in parts):
            parts = [{**part, "count": counts_of(part)} for part in parts]
        if any("until" in part for part in parts):
            parts = [{"until": part["time"], **part} for part in parts]
        return {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}


class Accumulator:
    """An observation's events stay `loose` until they would take about as much room as a `dense` row.

    That is at `dense_from` events. Rows with event ids are `pending` until `settle`, as another file may repeat them.
    """

    def __init__(
        self, domain: Domain, width: int, dtype: type, tensor: TensorSums | None = None, diary: int = 0
    ) -> None:
        self.domain, self.width, self.tensor = domain, width, tensor
        self.ids = IdTable()
        self.rows = np.zeros(0, dtype=np.int64)
        self.dense, self.loose, self.pending = DenseRows(width, dtype, tensor), Columns(), Columns()
        self.days, self.lasts, self.hours, self.spells = Columns(), Columns(), Columns(), Columns()
        self.read_hours = Columns()  # of events that were read here, which are kept apart from those of partials
        self._tidy_from = UNTIDY_BYTES
        self.attendance = Attendance()
        self.till = Till(domain)
        self.diary = Diary(domain, diary)
        self.placed, self.dense_from = 0, width // 2
        self._last_keys: tuple[pa.Array, Array] | None = None

    @property
    def nbytes(self) -> int:
        parts = (self.ids, self.dense, self.loose, self.pending, self.days, self.lasts, self.hours, self.read_hours)
        return 12 * self.ids.size + self.till.nbytes + self.diary.nbytes + sum(part.nbytes for part in parts)

    @property
    def is_dense(self) -> bool:
        """Whether more events of the same observations would take no more room."""
        return self.dense.used >= int(np.count_nonzero(self.rows)) and not self.pending.parts

    def add_list(self, events: Events, recent: int) -> None:
        """Each event keeps a row of its own, whatever others it comes with. Hours are kept from the `recent` day on."""
        codes, owners, seen = self._counted(events)
        rows = row_for_each(owners, codes, events.times, events.counts)
        self.hours.add(from_day(rows, recent))
        self.lasts.add(rows)
        self.add_at(codes, owners, seen, events.times, events.counts, events.spots)

    def _counted(self, events: Events) -> tuple[Array, Array, Array]:
        """Each row's code, each code's owner, and each code's rows. The owners gain those rows and their amounts."""
        codes, owners = self._coded(events.keys)
        seen = np.zeros(len(owners), dtype=np.int64)
        if len(owners) == 1:
            seen += len(codes)
        else:
            kernels.count_codes(codes, seen)
        np.add.at(self.rows, owners, seen)
        if events.amounts:
            self.till.add(owners, codes, events.times, events.amounts)
        return codes, owners, seen

    def _coded(self, keys: Coded | pa.Array) -> tuple[Array, Array]:
        """Return each row's code and each code's owner. Every code costs work, so a few rows get few codes."""
        if isinstance(keys, Coded):
            return frozen(keys.codes, np.int32), self._owners(keys.values)
        of_rows = self._owners(keys)
        if CODES_A_ROW * len(of_rows) >= self.ids.size:
            return frozen(of_rows), np.arange(self.ids.size, dtype=np.int32)
        owners, codes = np.unique(of_rows, return_inverse=True)
        return frozen(codes, np.int32), owners

    def add_events(self, events: Events) -> None:
        codes, owners, seen = self._counted(events)
        if events.keeps_hours and events.event_ids is None:
            self._add_hours(by_hour(owners, codes, events.times, events.counts))
        elif events.marks_days:
            self.days.add(by_day(owners, codes, events.times, events.counts, seen))
        elif events.attended:
            self.attendance.see(owners, codes, events.times, events.counts, seen, *events.attended)
        if events.event_ids is None:
            self.add_at(codes, owners, seen, events.times, events.counts, events.spots)
            return
        counts = events.counts if events.spots is None else _with_spots(events.counts, events.spots)
        rows = {"owner": codes, "event": events.event_ids, "time": events.times}
        rows = without_repeats(rows if counts is None else {**rows, "count": counts}, anywhere=False)
        self.pending.add({**rows, "owner": owners[rows["owner"]]})

    def _add_hours(self, hours: dict[str, Array]) -> None:
        self.read_hours.add(hours)
        if self.read_hours.nbytes > self._tidy_from:
            self.read_hours.add(one_row_each(self.read_hours.take()))
            self._tidy_from = max(self._tidy_from, 2 * self.read_hours.nbytes)

    def add_partial(self, partial: Partial) -> None:
        owners = self._owners(partial.keys)
        self.rows[owners] += partial.rows
        self.dense.add_rows(owners[partial.dense_owners], partial.dense)
        for name in ("days", "lasts", "hours", "spells"):
            if table := getattr(partial, name):
                getattr(self, name).add({**table, "owner": owners[table["owner"]]})
        for holder, table in ((self.till, partial.takings), (self.diary, partial.diary)):
            if table:
                holder.add_table({**table, "owner": owners[table["owner"]]})
        if "event" in partial.loose:
            self.pending.add({**partial.loose, "owner": owners[partial.loose["owner"]]})
        elif partial.loose:
            self.dense.admit(owners[self.rows[owners] >= self.dense_from])
            self._add_ticks(partial.loose["owner"], owners, partial.loose["tick"], partial.loose.get("count"))

    def add_at(
        self, codes: Array, owners: Array, seen: Array, times: Array, counts: Array | None, spots: Array | None
    ) -> None:
        """Add events at these times and spots to the observations `owners[codes]`. `seen` counts each code's rows."""
        self.placed += len(times)
        self.diary.add(self.ids, owners, codes, seen, times, counts)
        # Sorting events into loose and dense takes time, so once the average observation is dense they all are.
        enough = 1 if self.placed > self.ids.size * self.dense_from else self.dense_from
        self.dense.admit(owners[self.rows[owners] >= enough])
        slots = self.dense.slot[owners]
        if counts is not None or self.tensor or ((slots < 0) & (seen > 0)).any():
            self._add_ticks(codes, owners, self._ticks(times, spots), counts)
            return
        for first in range(0, len(times), EVENTS_AT_ONCE):
            part = slice(first, first + EVENTS_AT_ONCE)
            self.dense.add_events(codes[part], slots, self._ticks(times[part], None), None)

    def _add_ticks(self, codes: Array, owners: Array, ticks: Array, counts: Array | None) -> None:
        """Each event goes to its observation's dense row, or else stays loose."""
        codes, ticks, slots = frozen(codes, np.int32), frozen(ticks, np.int32), self.dense.slot[owners]
        if (slots >= 0).any():
            self.dense.add_events(codes, slots, ticks, counts)
        if (slots < 0).any():
            columns = {name: np.empty(len(codes), np.int32) for name in ("owner", "tick")}
            left = kernels.set_aside(codes, ticks, np.where(slots < 0, owners, np.int32(-1)), *columns.values())
            for column in columns.values():
                column.resize(left, refcheck=False)
            if left:
                self.loose.add(columns if counts is None else {**columns, "count": counts[slots[codes] < 0]})

    def settle(self) -> dict[str, Array]:
        """Once every row of these observations is here, turn the pending rows into plain events.

        Returns those events, with the columns of a partial's loose ones.
        """
        if not self.pending.parts:
            return {}
        events = without_repeats(self.pending.take(writable=True), anywhere=True)
        owners = np.arange(self.ids.size, dtype=np.int32)
        self.rows[:] = 0
        kernels.count_codes(frozen(events["owner"]), self.rows)
        counts, spots = events.get("count"), None
        if self.domain.place:
            counts, spots = events["count"] >> 2 * SPOT_BITS, (events["count"] % 4**SPOT_BITS).astype(np.int32)
        self.add_at(frozen(events["owner"]), owners, self.rows[owners], events["time"], counts, spots)
        return events if counts is None else events | {"count": counts}

    def finish(self, keep_empty: bool = False) -> Partial:
        """`keep_empty` is for a partial that is still to be added to others. Without it, what cancels out is gone."""
        rows = self.rows[: self.ids.size]
        loose = self.pending.take() if self.pending.parts else self._still_loose(rows)
        if not keep_empty and "tick" in loose and _takes_away(loose):
            loose = summed(loose, "tick")
        loose = loose if len(loose.get("owner", ())) else {}
        days = summed(self.days.take(), "day") if self.days.parts else {}
        if spells := self.attendance.spells():
            self.spells.add(spells)
        if self.read_hours.parts:
            hours = one_row_each(self.read_hours.take())
            self.lasts.add(one_row_each(hours, SECONDS_A_DAY))
            self.hours.add(dict(hours))
        lasts = self.lasts.take()
        if _takes_away(lasts):
            lasts = summed(lasts, "second")
        tables = loose, days, lasts, self.hours.take(), self.till.table(), self.spells.take(), self.diary.table()
        partial = Partial(self.ids.keys, rows, *self.dense.finish(), *tables)
        return partial if keep_empty or rows.all() else partial.divide(rows == 0, 1)[0]

    def _still_loose(self, rows: Array) -> dict[str, Array]:
        """Move loose events into the dense rows that their observations have earned since. The rest are returned."""
        if self.loose.parts:
            self.dense.admit(np.flatnonzero(rows >= self.dense_from))
        if self.dense.used:
            parts, self.loose, everyone = self.loose.parts, Columns(), np.arange(len(rows), dtype=np.int32)
            while parts:
                part = parts.pop(0)
                self._add_ticks(part["owner"], everyone, part["tick"], part.get("count"))
        return self.loose.take()

    def _owners(self, keys: pa.Array) -> Array:
        if self._last_keys is None or not keys.equals(self._last_keys[0]):
            self._last_keys = keys, self.ids.rows(keys)
            self.rows = grown(self.rows, self.ids.size)
            self.dense.know(self.ids.size)
        return self._last_keys[1]

    def _ticks(self, times: Array, spots: Array | None) -> Array:
        if self.tensor and spots is not None:
            return self.tensor.ticks(spots, self._in_time(times, self.tensor.times) if self.domain.timed else None)
        return self._in_time(times, self.domain.axis.cells * kernels.POSITIONS)

    def _in_time(self, times: Array, count: int) -> Array:
        basis, (start, end) = self.domain.axis, self.domain.bounds
        ticks = np.empty(len(times), dtype=np.int32)
        kernels.to_ticks(frozen(times), float(start), float(end - start), basis.periodic, count, ticks)
        return ticks


def _takes_away(table: dict[str, Array]) -> bool:
    return "count" in table and table["count"].min(initial=0) < 0


def _with_spots(counts: Array | None, spots: Array) -> Array:
    """A pending row keeps its spot below its count, so that of equally early rows the same one wins in any order."""
    if counts is not None and counts.max() >= 2 ** (63 - 2 * SPOT_BITS):
        raise InputError("With positions and --event-id a count may be up to 5 × 10^11. Check the --count column.")
    return (1 if counts is None else counts) << 2 * SPOT_BITS | spots.astype(np.int64)


class Addend(Protocol):
    """Events that a task fetches for itself."""

    def add_to(self, accumulator: Accumulator) -> None: ...


def merged(target: Sums, partials: Iterable[Partial], addends: Iterable[Addend] = ()) -> Accumulator:
    accumulator = target.accumulator()
    for addend in addends:
        addend.add_to(accumulator)
    for partial in partials:
        accumulator.add_partial(partial)
    return accumulator
