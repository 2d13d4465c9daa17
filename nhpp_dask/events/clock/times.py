"""The time columns of one file as numbers: microseconds since 1970 for calendar times, and floats for the rest."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.errors import InputError
from nhpp_dask.events.clock import lengths
from nhpp_dask.events.clock.dates import DateReader
from nhpp_dask.events.clock.formatted import LATEST_HOUR
from nhpp_dask.events.clock.zone_text import Region
from nhpp_dask.events.clock.zones import FARTHEST, to_instants, to_wall, zone_name
from nhpp_dask.events.files.columns import Chunk, Wanted
from nhpp_dask.events.files.parquet import MICROSECONDS, RowFilter
from nhpp_dask.events.files.tables import Table
from nhpp_dask.events.ids import canonical, is_text
from nhpp_dask.events.numbers import matches, parse_numbers, tidy, truth
from nhpp_dask.events.tally import Tally
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import DAY, HOUR

AS_WRITTEN = "the offsets written in the text"
EXCEL_EPOCH = -25569 * DAY  # 1899-12-30
_STRPTIME_DAY = -25567  # 1900-01-01
_DUMMY_DAYS = (_STRPTIME_DAY, -25568, -25569, 10957, -719162)  # the two days before it, 2000-01-01 and 0001-01-01


@dataclass
class Times:
    """`values` are instants in UTC where `zone` is set (and `zoned` is true or None), and clock readings elsewhere."""

    values: Array
    calendar: bool | None = True  # None when every row is blank
    missing: Array | None = None
    unreadable: Array | None = None
    zone: str | None = None
    zoned: Array | None = None
    offset: Array | None = None  # for the zone AS_WRITTEN

    def wall(self) -> Array:
        """Each time on its own clock."""
        if self.offset is not None:
            return self.values + self.offset
        return to_wall(self.values, [self.zone]) if self.zone else self.values

    def take(self, rows: Array) -> "Times":
        picked = {name: value[rows] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return Times(**{**vars(self), **picked})


class TimeReader:
    def __init__(
        self,
        table: Table,
        columns: Sequence[str],
        time_format: str | None,
        unit: str | None,
        region: Region,
        evidence: Callable[[], Iterable[pa.Array]] | None = None,
        aliases: Sequence[str] = (),
    ) -> None:
        """`evidence` gives the text that settles day-first or month-first, if not just these columns'."""
        self.table, self.columns, self.time_format, self.unit = table, columns, time_format, unit
        self.aliases = aliases
        self.dates = DateReader(table.name, time_format, evidence or self._all_text, region)
        self.numeric: bool | None = None  # whether the file's text is numbers

    def read(self, chunk: Chunk) -> Times:
        if len(self.columns) == 2:
            return self._pair(*(_decoded(chunk.columns[name]) for name in self.columns))
        column = chunk.columns[self.columns[0]]
        if pa.types.is_dictionary(column.type) and len(column.dictionary) < len(column) and not column.null_count:
            return self._convert(_decoded(column.dictionary)).take(column.indices.to_numpy())
        return self._convert(_decoded(column))

    def shown(self, chunk: Chunk, row: int) -> str:
        return " ".join(str(chunk.columns[name][row].as_py()) for name in self.columns)

    def _pair(self, date: pa.Array, clock: pa.Array) -> Times:
        """A date and a time of day. Text is read with the two joined, since that is what a format describes."""
        if is_text(clock.type) or pa.types.is_null(clock.type):
            clock = tidy(clock)[0]
            clock = lengths.from_text(clock) or clock
        if self.unit and _all_numbers(clock):
            numbers = parse_numbers(tidy(clock)[0])
            scale = 1 if self.unit == "excel" else MICROSECONDS[self.unit] / DAY
            clock = lengths.from_days(numbers * scale, truth(clock.is_null()))
        if pa.types.is_temporal(clock.type):
            return _added(self._days(date), self._convert(clock))
        if self.unit and _all_numbers(date):
            days = self._days(date)
            date = pa.array(days.wall(), pa.timestamp("us"), mask=_lacking(days))
        dateless = self.time_format and re.fullmatch(r"(%[HIMSfpTR]|[^%])+", self.time_format)
        if dateless or (self.time_format and pa.types.is_temporal(date.type) and " " not in self.time_format):
            return _added(self._days(date), self._convert(clock))  # the format is the clock's alone
        return self._convert(self._joined(date, clock))

    def _days(self, date: pa.Array) -> Times:
        """A date column by itself."""
        spelling = date_part(self.time_format)
        if not pa.types.is_temporal(date.type) and not (self.unit and _all_numbers(date)):
            date, spelling = _as_text(date), spelling or "ISO8601"
        alone = TimeReader(self.table, self.columns[:1], spelling, self.unit, self.dates.region, self.dates.everything)
        alone.dates.day_first = self.dates.day_first
        times = alone._convert(date)
        self.dates.day_first = alone.dates.day_first
        return times

    def _joined(self, date: pa.Array, clock: pa.Array) -> pa.Array:
        date, clock = _as_text(date), _as_text(clock)
        if not self.time_format:
            midnight = r"[T ](0?0:00(:00(\.0+)?)?|12:00(:00)? AM) ?(Z|UTC|[+-][\d:]+)?$"
            date = pc.replace_substring_regex(date, midnight, "")
            clock = pc.replace_substring_regex(clock, r"^(1899-12-3[01]|1900-01-01|1970-01-01)[T ]", "")
            clock = pc.replace_substring_regex(clock, r"^(\d{1,2})$", r"\1:00")
        return pc.binary_join_element_wise(date, clock, " ")

    def _all_text(self) -> Iterator[pa.Array]:
        for chunk in self.table.whole().chunks(Wanted(self.columns[:1], aliases=self.aliases), RowFilter(), Tally()):
            yield _as_text(_decoded(chunk.columns[self.columns[0]]))

    def _convert(self, column: pa.Array) -> Times:
        kind = column.type
        missing = truth(column.is_null()) if column.null_count else None
        if column.null_count == len(column):
            return Times(np.zeros(len(column), dtype=np.int64), None, missing)
        if is_text(kind) or (self.time_format and not self.unit and _is_number(kind)):
            return self._from_text(_as_text(column) if self.time_format else column)
        if pa.types.is_temporal(kind) and not pa.types.is_interval(kind):
            counts = _filled(column.view(pa.int32() if kind.bit_width == 32 else pa.int64())).astype(
                np.int64, copy=False
            )
            if pa.types.is_date32(kind):
                return Times(np.clip(counts, -FARTHEST // DAY, FARTHEST // DAY) * DAY, True, missing)
            zone = zone_name(kind.tz) if getattr(kind, "tz", None) else None
            return Times(_scaled(counts, getattr(kind, "unit", "ms")), True, missing, zone=zone)
        if pa.types.is_integer(kind) and self.unit in MICROSECONDS:
            return Times(_scaled(_filled(column).astype(np.int64, copy=False), self.unit), True, missing, zone="UTC")
        if _is_number(kind):
            numbers = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
            return self._from_numbers(numbers, np.isnan(numbers))
        raise InputError(f"{self.table.name}: the column {self.columns[0]!r} holds {kind}, not times. Name another.")

    def _from_numbers(self, numbers: Array, missing: Array) -> Times:
        bad = ~np.isfinite(numbers)
        times = Times(numbers, False)
        if bad.any():
            times = Times(
                np.where(bad, 0.0 if bad.all() else numbers[~bad][0], numbers), False, missing, bad & ~missing
            )
        if self.unit == "excel":
            milliseconds = np.round(np.clip(times.values, -3e6, 3e6) * (DAY / 1000)).astype(np.int64)
            times.values, times.calendar = EXCEL_EPOCH + 1000 * milliseconds, True
        elif self.unit:
            scaled = np.clip(np.round(times.values * MICROSECONDS[self.unit]), -FARTHEST, FARTHEST)
            times.values, times.calendar, times.zone = scaled.astype(np.int64), True, "UTC"
        return times

    def _from_text(self, column: pa.Array) -> Times:
        if not self.time_format and not self.numeric and not column.null_count and (iso := self.dates.read_iso(column)):
            self.numeric = False
            return Times(iso[0])
        text, blank = tidy(column)
        if blank.all():
            return Times(np.zeros(len(text), dtype=np.int64), None, blank)
        if self.numeric is None:
            sample = pc.drop_null(text)[:1000]
            self.numeric = not self.time_format and bool(np.isfinite(parse_numbers(sample)).mean() >= 0.5)
        if self.numeric:
            if self.unit and pc.all(pc.match_substring_regex(text, r"^\d{1,18}$|^[1-8]\d{18}$")).as_py():
                return self._convert(text.cast(pa.int64()))
            return self._from_numbers(parse_numbers(text), blank)
        written = self.dates.read(text)
        clock = written.clock
        if written.readable.any() and not written.readable.all():
            clock = np.where(written.readable, clock, clock[written.readable][0])
        times = Times(clock, True if written.readable.any() else None, blank, ~written.readable & ~blank)
        if written.zoned.any():
            times.offset = np.where(written.zoned, written.offset, 0)
            times.values = clock - times.offset
            times.zone = AS_WRITTEN if written.local or times.offset.any() else "UTC"
            times.zoned = None if np.array_equal(written.zoned, written.readable) else written.zoned
        return times


def likely_unit(number: float) -> str | None:
    """The --time-unit under which a number is a date between about 1973 and 2100."""
    if 26_600 < number < 73_000:
        return "excel"
    return next((unit for unit, size in MICROSECONDS.items() if 1e14 < number * size < 4.1e15), None)


def date_part(time_format: str | None) -> str | None:
    """What a format says of the date alone."""
    return re.split("%[HIT]", time_format or "")[0].rstrip(" T,") or None


def _added(date: Times, clock: Times) -> Times:
    """A time of day may be a length of time, or a timestamp on a dummy date or on its own true one."""
    day, time = date.wall(), clock.wall()
    time = np.where(time // DAY == _STRPTIME_DAY + 1, time - _STRPTIME_DAY * DAY, time)  # an hour past 24
    stamped = (time < -DAY) | (time > (LATEST_HOUR + 1) * HOUR)
    own_date = stamped & (np.abs(time - day) < 2 * DAY)
    dummy = np.isin(time // DAY, _DUMMY_DAYS)
    wall = np.where(own_date, time, day + np.where(stamped, time % DAY, time))
    missing = _marked(date.missing, len(day)) | _marked(clock.missing, len(day))
    bad = (_lacking(date) | _lacking(clock) | (day % DAY != 0) | (stamped & ~own_date & ~dummy)) & ~missing
    good = ~bad & ~missing
    times = Times(np.where(good, wall, wall[good.argmax()]), True if good.any() else None, missing, bad)
    if clock.zone:
        times.zone, times.zoned, times.offset = clock.zone, clock.zoned, clock.offset
        times.values = to_instants(times.values, clock.zone) if clock.offset is None else times.values - clock.offset
    return times


def _marked(rows: Array | None, size: int) -> Array:
    return np.zeros(size, dtype=bool) if rows is None else rows


def _lacking(times: Times) -> Array:
    return _marked(times.missing, len(times.values)) | _marked(times.unreadable, len(times.values))


def _decoded(column: pa.Array) -> pa.Array:
    column = column.storage if isinstance(column, pa.ExtensionArray) else column
    column = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
    return lengths.from_interval(column) if lengths.is_interval(column) else column


def _is_number(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind))


def _all_numbers(column: pa.Array) -> bool:
    if not is_text(column.type):
        return _is_number(column.type)
    return (
        bool(matches(tidy(pc.drop_null(column)[:100])[0].drop_null(), r"^[\d.,eE+-]*\d$|^$").all())
        and not matches(column[:100], r"\d[-.]\d+[-.]\d").any()
    )


def _as_text(column: pa.Array) -> pa.Array:
    """Whole numbers are in plain digits, also where a blank made them floats on the way."""
    if pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):
        return canonical(column, untyped=False).cast(pa.string())
    text = tidy(column)[0]
    return pc.replace_substring_regex(text, r"^(\d+)\.0$", r"\1") if pc.any(pc.ends_with(text, ".0")).as_py() else text


def _filled(column: pa.Array) -> Array:
    """Blanks take a real value, so that they do not widen the batch's range."""
    return (column.fill_null(pc.min(column)) if column.null_count else column).to_numpy()


def _scaled(counts: Array, unit: str) -> Array:
    if unit == "ns":
        return counts // 1000
    if unit == "us":
        return counts
    factor = int(MICROSECONDS[unit])
    return np.clip(counts, -FARTHEST // factor, FARTHEST // factor) * factor
