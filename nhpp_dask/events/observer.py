"""What is noted of a table's events as they pass, for the window and for the checks. Nothing here changes them."""

import math
from collections import Counter

import numpy as np
import pyarrow as pa

from nhpp_dask.events.checks.doubles import pairings_of
from nhpp_dask.events.checks.duplicates import Checksums, is_sampled, row_hashes
from nhpp_dask.events.checks.spelling import damage, too_long_for_floats
from nhpp_dask.events.clock.extent import early_in_hour, events_by_day, histogram, on_the_hour
from nhpp_dask.events.clock.times import Times
from nhpp_dask.events.files.columns import Chunk
from nhpp_dask.events.files.tables import FileTable, Table
from nhpp_dask.events.fingerprints import fingerprints
from nhpp_dask.events.ids import Coded, id_column, is_text
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.tally import EPOCH_BITS, NUMERIC_STEPS, Tally
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import DAY, HOUR, SECOND
from nhpp_dask.notices import Notice

MOST_HASHED = 2**15  # rows of a batch, beyond which a sample of them is
IDS_OUTSIDE = 5  # of a batch's rows outside the box, which are looked for among the observations
EVENT_IDS_SEEN = 256  # of a chunk, which shows any damage that is common enough to matter
# Where a chunk's times are sampled. An even stride would keep step with a table that has a row for each hour.
PROBES = (np.arange(48) + np.arange(48) * (5**0.5 - 1) / 2 % 1) / 48
HOUR_PROBES = (np.arange(512) + np.arange(512) * (5**0.5 - 1) / 2 % 1) / 512


class Observer:
    def __init__(self, table: Table, plan: Plan, tally: Tally) -> None:
        self.table, self.plan, self.reading, self.tally = table, plan, plan.reading, tally
        self.checksums = Checksums(plan.cells)
        self.hours = np.zeros(48)  # as `Tally.hours`

    def finish(self) -> None:
        self.tally.hours.update({hour: round(count) for hour, count in enumerate(self.hours.tolist()) if count})
        if self.checksums.parts:
            self.tally.checksums.append(self.checksums.record(self.table.name))

    def see_ids(self, chunk: Chunk) -> None:
        reading, notes, file = self.reading, self.tally.notes, self.table.name
        for name in (*reading.id, *filter(None, [reading.mark])):
            if name not in chunk.untyped and is_text(chunk.columns[name].type):
                self.tally.text_columns.setdefault(name, file)
        for name in (*reading.id, *filter(None, [reading.event_id])):
            column = chunk.columns[name]
            problems = list(too_long_for_floats(column, name))
            if name == reading.event_id and f"damaged:{name}" not in notes:  # the driver never sees these
                some = column.take(np.linspace(0, chunk.rows - 1, min(chunk.rows, EVENT_IDS_SEEN)).astype(int))
                values = id_column(Chunk({name: some}, len(some), 0, chunk.untyped), name, file).decoded()
                problems += damage(values.drop_null().unique(), name)
            if problems:
                notes.setdefault(f"damaged:{name}", f"{file}: {problems[0].message}")

    def check_partition(self, high: float) -> None:
        """Partitions that are dated before the window can be passed over only while none holds later events."""
        if self.plan.calendar and isinstance(self.table, FileTable) and self.table.file.partitions:
            allowed = self.table.file.dated(self.reading.time[0])
            if allowed and high >= allowed[1]:
                self.tally.misfiled = 1

    def see_offsets(self, times: Times, keys: Coded | pa.Array | None) -> None:
        """Note ids that have both local times and times in UTC. Each row would be taken on its own clock."""
        if times.offset is None or self.reading.timezone or (self.plan.roster and self.plan.roster.zones):
            return
        in_utc, far = times.offset == 0, np.abs(times.offset) > HOUR
        if times.missing is not None:
            in_utc &= ~times.missing
        if not (in_utc.any() and far.any()):
            return
        ids = _fingerprints_of(keys, slice(None), len(far))
        sides = np.unique(ids[in_utc]), np.unique(ids[far])
        if 2 * len(np.intersect1d(*sides)) > min(map(len, sides)):
            message = (
                f"{self.table.name} has times in UTC and times with a local offset, for the same ids. Name the clock "
                "to use for both with --timezone."
            )
            self.tally.keep(Notice("mixed_clocks", message))

    def see_outside_box(self, keys: Coded | pa.Array | None, rows: Array) -> None:
        if keys is not None:
            ids = keys.take(rows).decoded() if isinstance(keys, Coded) else keys.take(rows)
            self.tally.outside_box.update(dict(Counter(ids.to_pylist()).most_common(IDS_OUTSIDE)))

    def see_times(self, wall: Array, stored: Array, low: float, high: float, counts: Array | None) -> Array:
        """Return the rows that are early in their hour."""
        self._see_times(wall, counts, low, high)
        early = early_in_hour(wall)
        if self.plan.calendar:
            self._count_hours(wall, stored, counts)
            self._count_on_the_hour(wall, stored, counts, early)
        return early

    def see_rows(self, times: Array, keys: Coded | pa.Array, numbers: list[Array | None], early: Array) -> None:
        """Look for rows that came twice. `numbers` are the counts, and then whatever else tells rows apart."""
        file = self.table.file if self.plan.cells and isinstance(self.table, FileTable) else None
        is_large = is_sampled(file, self.plan.cells) if file else len(times) > MOST_HASHED
        rows: Array | slice = early if is_large and len(early) < len(times) else slice(None)
        if numbers[0] is not None:
            rows = np.arange(len(times))[rows][numbers[0][rows] > 0]
        if not len(times := times[rows]):
            return
        ids = _fingerprints_of(keys, rows, len(times))
        others = [column[rows].astype(np.int64) for column in numbers if column is not None]
        hashes = row_hashes(times, ids, [np.zeros_like(ids), *others])  # stored checksums have that column of zeros
        self.tally.pairings.add(pairings_of(times, hashes, self.plan.calendar))
        if file:
            self.checksums.see(times, ids, hashes, self.plan.calendar)

    def _see_times(self, wall: Array, counts: Array | None, low: float, high: float) -> None:
        tally = self.tally
        tally.low, tally.high = min(tally.low, low), max(tally.high, high)
        sample = sorted((wall if len(wall) <= len(PROBES) else wall[(PROBES * len(wall)).astype(int)]).tolist())
        if len(sample) >= 20:
            tenth = len(sample) // 10
            tally.bulk_low, tally.bulk_high = min(tally.bulk_low, sample[tenth]), max(tally.bulk_high, sample[~tenth])
        if self.plan.calendar:
            steps = [0 if time % SECOND else math.gcd(time, DAY) for time in sample]
            first, last = int(low) >> EPOCH_BITS, int(high) >> EPOCH_BITS
            if high - low < 365 * DAY:  # no stray date can hide within so short a span
                tally.stretches.update(dict.fromkeys(range(first, last + 1), -(-len(wall) // (last + 1 - first))))
            else:
                tally.stretches.update(histogram(wall >> EPOCH_BITS, None))
            tally.days.update(events_by_day(wall, counts, int(low) // DAY, int(high) // DAY))
        else:
            steps = [math.gcd(int(time), NUMERIC_STEPS) if time.is_integer() else 0 for time in sample]
            tally.undated += len(wall) if counts is None else int(counts.sum())
        tally.steps.update({step: share * len(wall) // len(sample) for step, share in Counter(steps).items()})

    def _count_hours(self, wall: Array, stored: Array, counts: Array | None) -> None:
        rows = np.arange(len(wall)) if len(wall) <= len(HOUR_PROBES) else (HOUR_PROBES * len(wall)).astype(int)
        weights = None if counts is None else counts[rows]
        for own, times in ((self.hours[:24], wall), (self.hours[24:], stored)):
            own += np.bincount(times[rows] // HOUR % 24, weights, 24) * (len(wall) / len(rows))

    def _count_on_the_hour(self, wall: Array, stored: Array, counts: Array | None, early: Array) -> None:
        own = on_the_hour(wall, counts, early)
        before = own if stored is wall else on_the_hour(stored, counts, early_in_hour(stored))
        self.tally.on_the_hour.update(own | {24 + hour: events for hour, events in before.items()})
        if 2 * max(own.get(0, 0), before.get(0, 0)) > (len(wall) if counts is None else counts.sum()):
            self.tally.notes.setdefault("midnight", self.table.name)


def _fingerprints_of(column: Coded | pa.Array | None, rows: Array | slice, count: int) -> Array:
    if column is None:
        return np.zeros(count, np.uint64)
    if isinstance(column, Coded):
        codes, values = column.codes[rows], column.values
        return fingerprints(values)[codes] if len(values) < count else fingerprints(values.take(codes))
    return fingerprints(column[rows] if isinstance(rows, slice) else column.take(rows))
