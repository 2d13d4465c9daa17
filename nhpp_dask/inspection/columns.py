"""What each column of a sample holds."""

import re
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.errors import InputError
from nhpp_dask.events.clock.times import TimeReader, Times, likely_unit
from nhpp_dask.events.clock.zone_text import Region
from nhpp_dask.events.files.columns import Chunk, words
from nhpp_dask.events.ids import TEXT, id_column, is_text
from nhpp_dask.events.numbers import matches, parse_numbers
from nhpp_dask.events.points import read_points
from nhpp_dask.inspection.sample import Sample, Stretch
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import DAY, SECOND

PROBE = 300  # rows of each stretch that show what kind of column it is
_DATE_LIKE = r"\d:\d\d|\d[-/.年]\s?\w+[-/.月]\s?\d|\d{8}[T_ ]\d{4}|[A-Za-z]{3}\.? \d|\d [A-Za-z]{3}"
PLACE = (
    "store|shop|station|site|branch|hospital|outlet|location|restaurant|sensor|clinic|venue|filiale|magasin| obs| stop "
)
AREA = " (area|district|zone|region|precinct|beat|borough|ward|city|county|division|neighbou?rhood|zip) "
ACTOR = "customer|user|household|account|driver|player|device|machine|terminal|till|member|client|patient|cashier"
CODE = "id | (code|no|number|key) "
NAMES_THINGS = f"{PLACE}|{AREA}|{ACTOR}|{CODE}"
LATE = " end|stop|drop|finish|return|updat|modif|load|ingest|birth|expir|ship|deliver|insert"
_SPELT_DATE = r"^(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-4])([0-5]\d){0,2})?$"
_SPELT = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_UNSETTLED = [
    mark.join(order) + clock
    for year in ("%Y", "%y")
    for order in (("%d", "%m", year), ("%m", "%d", year), (year, "%m", "%d"))
    for mark in "/.-"
    for clock in _CLOCKS
]


@dataclass(frozen=True)
class Clock:
    """One or two columns read as times. `values` are on the wall clock, and NaN where there is none."""

    columns: tuple[str, ...]
    values: Array
    calendar: bool
    zone: str | None = None
    unit: str | None = None
    time_format: str | None = None
    guessed: bool = False  # whether another order of day and month would fit too
    unreadable: int = 0

    @cached_property
    def known(self) -> Array:
        return self.values[~np.isnan(self.values)]

    @property
    def dates_only(self) -> bool:
        return self.calendar and not (self.known % DAY).any()

    @property
    def implausible(self) -> bool:
        """Whether it gives a window in the future, as numbers do that only look like a count from 1970."""
        return self.calendar and bool(np.median(self.known) > time.time() * SECOND + 366 * DAY)

    @property
    def times_only(self) -> bool:
        return self.calendar and bool((self.known < 2 * DAY).all() and np.ptp(self.known) < 2 * DAY)


@dataclass(frozen=True, eq=False)
class Column:
    sample: Sample
    name: str

    def named(self, pattern: str) -> bool:
        return bool(re.search(pattern, words(self.name)))

    def ends_as(self, pattern: str) -> bool:
        """The last word of a name says what it holds: a patient's age is no patient."""
        return bool(re.search(pattern, f" {''.join(words(self.name).split()[-1:])} "))

    @property
    def everywhere(self) -> bool:
        return all(self.name in stretch.chunk.columns for stretch in self.sample.stretches)

    @cached_property
    def stored(self) -> pa.DataType:
        kinds = [s.chunk.columns[self.name].type for s in self.sample.stretches if self.name in s.chunk.columns]
        kind = next((kind for kind in kinds if not pa.types.is_null(kind)), kinds[0])
        return kind.value_type if pa.types.is_dictionary(kind) else kind

    @cached_property
    def probe(self) -> pa.Array:
        """A few values from every stretch."""
        return self._text(PROBE).drop_null()

    @cached_property
    def text(self) -> pa.Array:
        return self._text(None)

    @cached_property
    def codes(self) -> Array:
        """Equal for equal values, and −1 for blanks."""
        return pc.dictionary_encode(self.text).indices.fill_null(-1).to_numpy()

    @property
    def distinct(self) -> int:
        return int(self.codes.max()) + 1

    @cached_property
    def numbers(self) -> Array | None:
        """The probe's, if nearly all of it is numbers."""
        if not len(self.probe) or pa.types.is_temporal(self.stored):
            return None
        if matches(self.probe, r"^[-+−]?[\d.,' ]*\d([eE][-+]?\d+)?$").mean() < 0.95:
            return None
        numbers = parse_numbers(self.probe.cast(pa.string()))
        return numbers[~np.isnan(numbers)] if np.isnan(numbers).mean() < 0.05 else None

    @property
    def whole(self) -> bool:
        return self.numbers is not None and not (self.numbers % 1).any()

    def within(self, low: float, high: float) -> bool:
        return self.numbers is not None and bool(low <= self.numbers.min() and self.numbers.max() <= high)

    @cached_property
    def clock(self) -> Clock | None:
        """If it holds dates or times of day, in any spelling."""
        if self.numbers is not None:
            return self._dated_numbers()
        temporal = pa.types.is_temporal(self.stored)
        if temporal or (len(self.probe) and is_text(self.stored) and matches(self.probe, _DATE_LIKE).mean() > 0.8):
            return read_clock(self.sample, (self.name,))
        return None

    @cached_property
    def holds_points(self) -> bool:
        if self.numbers is not None or not len(self.probe):
            return False
        lon, lat, _ = read_points(self.probe)
        return bool(((np.abs(lon) <= 360) & (np.abs(lat) <= 90) & (lon % 1 != 0)).mean() > 0.8)

    @property
    def kind(self) -> str:
        if clock := self.clock:
            return "date" if clock.dates_only else "time of day" if clock.times_only else "date and time"
        if self.numbers is not None:
            return "whole number" if self.whole else "number"
        if self.holds_points:
            return "point"
        return "nested" if pa.types.is_nested(self.stored) else "text" if len(self.probe) else "empty"

    @cached_property
    def as_epoch(self) -> Clock | None:
        """If its numbers could count from 1970, or be a spreadsheet's dates."""
        if self.numbers is None:
            return None
        low, high = (likely_unit(edge) for edge in np.quantile(self.numbers, [0.02, 0.98]))
        return read_clock(self.sample, (self.name,), unit=low) if low and low == high else None

    def _dated_numbers(self) -> Clock | None:
        """Many digits that spell dates show it themselves. Any number could count from 1970, so there the name must."""
        if self.named(" id "):
            return None
        named = self.named("time|date|epoch| (ts|dt|t|at|day|when) ")
        if matches(self.probe, _SPELT_DATE).all() and (named or (self.distinct > 1 and not self.named(NAMES_THINGS))):
            return read_clock(self.sample, (self.name,), time_format=_SPELT[len(self.probe[0].as_py())])
        clock = self.as_epoch if named else None
        return None if clock and clock.unit == "excel" and clock.implausible else clock

    def _text(self, most: int | None) -> pa.Array:
        parts = []
        for stretch in self.sample.stretches:
            chunk = stretch.chunk
            rows = np.arange(0, chunk.rows, -(-chunk.rows // most)) if most else np.arange(chunk.rows)
            part = pa.nulls(len(rows), TEXT)
            with suppress(InputError, KeyError, pa.ArrowException):
                some = Chunk({self.name: chunk.columns[self.name].take(rows)}, len(rows), 0, chunk.untyped)
                part = id_column(some, self.name, "").decoded()
            parts.append(part)
        return pa.concat_arrays(parts)


def read_clock(
    sample: Sample, columns: tuple[str, ...], unit: str | None = None, time_format: str | None = None
) -> Clock | None:
    """Where the order of day and month is not settled, the format that gives the shortest span is taken."""
    try:
        return _read(sample, columns, unit, time_format)
    except InputError as error:
        if "more than one way" not in str(error):
            return None
    stretch = sample.stretches[0]
    few = Chunk({name: stretch.chunk.columns[name][:20] for name in columns}, min(stretch.chunk.rows, 20), 0)
    head = Sample(stretches=[Stretch(stretch.table, few)])
    fitting = [spelling for spelling in _UNSETTLED if _read(head, columns, None, spelling)]
    clocks = [clock for spelling in fitting if (clock := _read(sample, columns, None, spelling, guessed=True))]
    return min(clocks, key=lambda clock: (clock.unreadable, np.ptp(clock.known)), default=None)


def _read(
    sample: Sample, columns: tuple[str, ...], unit: str | None, time_format: str | None, guessed: bool = False
) -> Clock | None:
    def evidence() -> list[pa.Array]:
        found = (stretch.chunk.columns.get(columns[0]) for stretch in sample.stretches)
        return [column.cast(pa.string()) for column in found if column is not None]

    values, kinds, zones, bad = [], set(), set(), 0
    for stretch in sample.stretches:
        times = Times(np.zeros(stretch.chunk.rows), None)
        if set(columns) <= stretch.chunk.columns.keys():
            times = TimeReader(stretch.table, columns, time_format, unit, Region(), evidence).read(stretch.chunk)
        wall = times.wall().astype(float) if times.calendar is not None else np.full(stretch.chunk.rows, np.nan)
        for rows in (times.missing, times.unreadable):
            if rows is not None:
                wall[rows] = np.nan
        bad += 0 if times.unreadable is None else int(times.unreadable.sum())
        values.append(wall)
        kinds.add(times.calendar)
        zones.add(times.zone)
    if len(kinds := kinds - {None}) != 1 or bad > 0.2 * sample.rows:
        return None
    zone = min(filter(None, zones), default=None)
    return Clock(columns, np.concatenate(values), bool(kinds.pop()), zone, unit, time_format, guessed, bad)
