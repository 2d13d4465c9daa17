"""The ids that are followed from day to day: their events, the days on which they were due, and everyone's day."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.events.clock.units import weekday
from nhpp_dask.events.ids import keys_of
from nhpp_dask.model.arrays import Array
from nhpp_dask.nightly.days import Days, expected_open
from nhpp_dask.nightly.expectation import Common
from nhpp_dask.results.run import Run

SAMPLED = 512  # ids, for what everyone did


@dataclass(frozen=True)
class Watch:
    """A *row* is an id's among `days.followed`, and a *place* is a day's in the window."""

    days: Days

    @property
    def keys(self) -> pa.Array:
        return self.days.followed.keys

    @cached_property
    def weekdays(self) -> Array:
        return weekday(self.days.numbers)

    @cached_property
    def common(self) -> Common:
        sample = np.arange(0, len(self.keys), max(len(self.keys) // SAMPLED, 1))
        return Common.of(*self.record(sample), self.weekdays)

    def record(self, rows: Array) -> tuple[Array, Array]:
        """Their events on each day, and whether they were due. The day of an id's first may have been a part of one."""
        events = self.days.followed.daily[rows].toarray().astype(np.float32)
        opened = np.arange(len(self.weekdays)) > (events > 0).argmax(axis=1)[:, None] - (events[:, :1] > 0)
        return events, expected_open(events > 0, self.days.watched(self.keys.take(rows))) & opened

    def due_as_before(self, rows: Array, events: Array, before: Array) -> Array:
        """Whether they were due, by the days `before` alone. A long silence must not come to look like days off."""
        watched = self.days.watched(self.keys.take(rows))
        chances = watched & before & (np.cumsum(events, axis=1) > 0)
        by_weekday = np.eye(7, dtype=np.float32)[self.weekdays]
        mostly_open = 2 * ((chances & (events > 0)) @ by_weekday) >= chances @ by_weekday
        return watched & mostly_open[:, self.weekdays]

    def rows_in(self, run: Run, table: pa.Table) -> pa.Array:
        """For each id that is followed, its first row in an earlier run's alerts or incidents, or null."""
        listed = keys_of(table.select(range(len(run.model.reading.id))))
        return pc.index_in(self.keys, listed)

    def places(self, dates: pa.ChunkedArray) -> Array:
        """NaN for null."""
        return dates.cast(pa.int32()).cast(pa.float64()).to_numpy() - self.days.numbers[0]

    def dates(self, places: Array) -> pa.Array:
        return pa.array((self.days.numbers[0] + places).astype(np.int32), pa.date32())
