"""What is noted of a table's events as they pass, for the window and for warnings. Nothing here changes them."""

import math
from collections import Counter
from typing import Any

import numpy as np
import pyarrow as pa

from nhpp_dask.events.checks.duplicates import Checksums, is_sampled
from nhpp_dask.events.checks.spelling import damage, too_long_for_floats
from nhpp_dask.events.clock.extent import early_in_hour, events_by_day, histogram, on_the_hour
from nhpp_dask.events.files.columns import Chunk
from nhpp_dask.events.files.tables import FileTable, Table
from nhpp_dask.events.fingerprints import fingerprints
from nhpp_dask.events.ids import Coded, id_column, is_text
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.tally import EPOCH_BITS, NUMERIC_STEPS, Tally
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import DAY, HOUR, SECOND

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

    def check_partition(self, low: float, high: float) -> None:
        """Date partitions can stand in for the events' dates only while the events agree with them."""
        if self.plan.calendar and isinstance(self.table, FileTable) and self.table.file.partitions:
            allowed = self.table.file.dated(self.reading.time[0])
            if allowed and (low < allowed[0] or high >= allowed[1]):
                self.tally.misfiled = 1
            if allowed and low < allowed[0]:
                self.tally.notes.setdefault("late", self.table.name)

    def see_events(
        self, wall: Array, stored: Array, low: float, high: float, texts: list[Any], numbers: list[Array | None]
    ) -> None:
        """`texts` are the ids and the marks, and `numbers` the counts and the spots, where there are such."""
        self._see_times(wall, numbers[0], low, high)
        early = early_in_hour(wall)
        if self.plan.calendar:
            self._count_hours(wall, stored, numbers[0])
            self._count_on_the_hour(wall, stored, numbers[0], early)
        if self.plan.cells and not self.reading.event_id:
            self._sum_up(wall, texts, numbers, early)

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

    def _sum_up(self, wall: Array, texts: list[Any], numbers: list[Array | None], early: Array) -> None:
        large = isinstance(self.table, FileTable) and is_sampled(self.table.file, self.plan.cells)
        rows: Array | slice = early if large and len(early) < len(wall) else slice(None)
        if numbers[0] is not None:
            rows = np.arange(len(wall))[rows][numbers[0][rows] > 0]
        if len(times := wall[rows]):
            ids, marks = (_fingerprints_of(column, rows, len(times)) for column in texts)
            others = [column[rows].astype(np.int64) for column in numbers if column is not None]
            self.checksums.see(times, ids, [marks, *others], self.plan.calendar)


def _fingerprints_of(column: Coded | pa.Array | None, rows: Array | slice, count: int) -> Array:
    if column is None:
        return np.zeros(count, np.uint64)
    if isinstance(column, Coded):
        codes, values = column.codes[rows], column.values
        return fingerprints(values)[codes] if len(values) < count else fingerprints(values.take(codes))
    return fingerprints(column[rows] if isinstance(rows, slice) else column.take(rows))
