"""The time columns of one file as numbers: microseconds since 1970 for calendar times, and floats for the rest."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.errors import InputError
from nhpp_dask.events.clock.dates import DateReader
from nhpp_dask.events.clock.zones import FARTHEST, zone_name
from nhpp_dask.events.files.columns import Chunk, Wanted
from nhpp_dask.events.files.parquet import MICROSECONDS, Selection
from nhpp_dask.events.files.tables import Table
from nhpp_dask.events.ids import is_text
from nhpp_dask.events.numbers import parse_numbers, tidy, truth
from nhpp_dask.events.tally import Tally
from nhpp_dask.model.basis import Array
from nhpp_dask.model.domain import DAY

AS_WRITTEN = "the offsets written in the text"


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
        evidence: Callable[[], Iterable[pa.Array]] | None = None,
    ) -> None:
        """`evidence` gives the text that settles day-first or month-first, if not just these columns'."""
        self.table, self.columns, self.time_format, self.unit = table, columns, time_format, unit
        self.dates = DateReader(table.name, time_format, evidence or self._all_text)
        self.numeric: bool | None = None  # whether the file's text is numbers

    def read(self, chunk: Chunk) -> Times:
        column = self._column(chunk)
        if pa.types.is_dictionary(column.type):
            if len(column.dictionary) < len(column) and not column.null_count:
                return self._convert(column.dictionary).take(column.indices.to_numpy())
            column = column.dictionary_decode()
        return self._convert(column)

    def shown(self, chunk: Chunk, row: int) -> str:
        return " ".join(str(chunk.columns[name][row].as_py()) for name in self.columns)

    def _column(self, chunk: Chunk) -> pa.Array:
        if len(self.columns) == 1:
            return chunk.columns[self.columns[0]]
        date, clock = (_as_text(chunk.columns[name]) for name in self.columns)
        if not self.time_format:
            date = pc.replace_substring_regex(date, r"[T ](0?0:00(:00(\.0+)?)?|12:00(:00)? AM)(Z|[+-][\d:]+)?$", "")
            clock = pc.replace_substring_regex(clock, r"^(1899-12-3[01]|1900-01-01|1970-01-01)[T ]", "")
            clock = pc.replace_substring_regex(clock, r"^(\d{1,2})$", r"\1:00")
        elif digits := {"%H%M": 4, "%H%M%S": 6}.get(self.time_format.split()[-1]):
            clock = pc.utf8_lpad(clock, digits, "0")  # as a number, 00:45 is 45
        return pc.binary_join_element_wise(date, clock, " ")

    def _all_text(self) -> Iterator[pa.Array]:
        for chunk in self.table.whole().chunks(Wanted(self.columns), Selection(), Tally()):
            yield tidy(self._column(chunk))[0]

    def _convert(self, column: pa.Array) -> Times:
        kind = column.type
        missing = truth(column.is_null()) if column.null_count else None
        if column.null_count == len(column):
            return Times(np.zeros(len(column), dtype=np.int64), None, missing)
        if is_text(kind) or (self.time_format and pa.types.is_integer(kind)):
            return self._from_text(column)
        if pa.types.is_temporal(kind) and not pa.types.is_interval(kind):
            counts = _filled(column.view(pa.int32() if kind.bit_width == 32 else pa.int64())).astype(
                np.int64, copy=False
            )
            if pa.types.is_date32(kind):
                return Times(np.clip(counts, -FARTHEST // DAY, FARTHEST // DAY) * DAY, True, missing)
            zone = zone_name(kind.tz) if getattr(kind, "tz", None) else None
            return Times(_scaled(counts, getattr(kind, "unit", "ms")), True, missing, zone=zone)
        if pa.types.is_integer(kind) and self.unit:
            return Times(_scaled(_filled(column).astype(np.int64, copy=False), self.unit), True, missing, zone="UTC")
        if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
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
        if self.unit:
            scaled = np.clip(np.round(times.values * MICROSECONDS[self.unit]), -FARTHEST, FARTHEST)
            times.values, times.calendar, times.zone = scaled.astype(np.int64), True, "UTC"
        return times

    def _from_text(self, column: pa.Array) -> Times:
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
            times.values, times.zone = clock - times.offset, AS_WRITTEN if times.offset.any() else "UTC"
            times.zoned = None if np.array_equal(written.zoned, written.readable) else written.zoned
        return times


def _as_text(column: pa.Array) -> pa.Array:
    if pa.types.is_duration(column.type):
        column = column.cast(pa.duration("us"), safe=False).view(pa.time64("us"))
    return tidy(column)[0]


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
