"""The small tables that go with an event store: labels, and rosters."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.errors import InputError
from nhpp_dask.events.clock.times import TimeReader, Times
from nhpp_dask.events.clock.zones import to_wall, zone_name
from nhpp_dask.events.files.columns import Chunk, Wanted
from nhpp_dask.events.files.frames import FrameTable
from nhpp_dask.events.files.listing import list_files
from nhpp_dask.events.files.parquet import Selection
from nhpp_dask.events.files.tables import FileTable, Table
from nhpp_dask.events.ids import TEXT, Coded, canonical, combine, encode, is_text, shown, typed
from nhpp_dask.events.numbers import tidy
from nhpp_dask.events.tally import Tally
from nhpp_dask.model.basis import Array
from nhpp_dask.model.domain import DAY, MONDAY
from nhpp_dask.settings import Frame, Reading, known_zone


def id_column(chunk: Chunk, name: str, file: str) -> Coded:
    try:
        coded = encode(chunk.columns[name])
        return Coded(coded.codes, canonical(coded.values, name in chunk.untyped))
    except InputError as error:
        raise InputError(f"{file}: the column {name!r} {error}.") from None


def unit_starts(wall: Array, per: str) -> Array:
    """The day, counted from 1970, on which each time's day, week or month begins."""
    if per == "week":
        return (wall - MONDAY) // (7 * DAY) * 7 + MONDAY // DAY
    days = wall // DAY
    return (
        days
        if per == "day"
        else days.astype("datetime64[D]").astype("datetime64[M]").astype("datetime64[D]").view("i8")
    )


def unit_column(wall: Array, per: str) -> Coded:
    days = encode(pa.array(np.clip(wall // DAY, -719_000, 2_932_000)))
    starts = unit_starts(days.values.to_numpy() * DAY, per)
    return Coded(days.codes, pa.array(starts.astype(np.int32), pa.date32()).cast(TEXT))


class _SideTable:
    """The chunks of a small file, or of a folder of parts, and what was odd about them."""

    def __init__(self, location: str | Frame, what: str, wanted: Wanted, reading: Reading) -> None:
        self.wanted, self.reading, self.tally = wanted, reading, Tally()
        self.parts: list[tuple[Table, Chunk]] = []
        tables: list[Table]
        if isinstance(location, Frame):
            self.location = f"the {what} frame"
            tables = [FrameTable.of(location.data, self.location)]
        elif location == Frame.NAME:
            raise InputError(f"The model's {what} was a data frame, which is not saved. Give it again, or '' for none.")
        else:
            self.location = location
            tables = [FileTable(file, reading.encoding) for file in list_files([location]).files]
        for table in tables:
            for chunk in table.chunks(wanted, Selection(), self.tally):
                if chunk.broken:
                    raise InputError(f"{table.name}: {chunk.broken[0]}. Quote values that hold the delimiter.")
                self.parts += [(table, chunk)] if chunk.rows else []
        if not self.parts:
            raise InputError(f"{self.location} has no rows. It needs the columns {', '.join(wanted.required)}.")

    def text(self, name: str) -> pa.Array:
        return pa.concat_arrays(
            [
                id_column(chunk, name, table.name).decoded() if name in chunk.columns else pa.nulls(chunk.rows, TEXT)
                for table, chunk in self.parts
            ]
        )

    def times(self, name: str) -> list[Times]:
        """A column of dates or numbers, chunk by chunk."""
        results = []
        for table, chunk in self.parts:
            column = chunk.columns.get(name, pa.nulls(chunk.rows))
            if is_text(column.type):  # a month may be written without a day
                column = pc.replace_substring_regex(column.cast(pa.string()), r"^(\d{4}-\d\d)$", r"\1-01")
            date_part = (self.reading.time_format or "").split("%H")[0].split("%I")[0].rstrip(" T,")
            for time_format in dict.fromkeys([date_part or None, self.reading.time_format, None]):
                reader = TimeReader(table, [name], time_format, self.reading.time_unit, partial(self._dates, name))
                times = reader.read(Chunk({name: column}, chunk.rows, chunk.first))
                if times.unreadable is None or not times.unreadable.any():
                    break
            else:
                row = int(np.argmax(np.asarray(times.unreadable)))
                raise InputError(
                    f"{table.name}, {table.place(self.wanted, chunk.first + row)}: cannot read {name} "
                    f"{column[row].as_py()!r}. Write a date such as 2024-03-31, or leave it empty."
                )
            results.append(times)
        return results

    def _dates(self, name: str) -> list[pa.Array]:
        """A roster's start and end are spelt alike, so either can settle the other."""
        names = {name, *self.wanted.optional} - {"timezone"}
        return [tidy(chunk.columns[name])[0] for _, chunk in self.parts for name in names & chunk.columns.keys()]

    def keys(self, per: str | None) -> pa.Array:
        columns = [self.text(name) for name in self.reading.id]
        if per:
            units = []
            for times in self.times(per):
                if times.calendar is False:
                    raise InputError(f"{self.location}: the column {per!r} must hold dates, such as 2024-03-31.")
                days = unit_column(times.values, per).decoded()
                units.append(days if times.missing is None else pc.if_else(times.missing, None, days))
            columns.append(pa.concat_arrays(units))
        return reduce(combine, map(encode, columns)).decoded()

    def warnings(self, keys: pa.Array) -> list[str]:
        found = [f"{keys.null_count} rows of {self.location} have no id and were ignored."] if keys.null_count else []
        return found + ([code_page_warning(self.location)] if "code_page" in self.tally.notes else [])


def code_page_warning(name: str) -> str:
    return f"{name} is not UTF-8, and was read as Windows-1252. If its names look wrong, give --encoding."


@dataclass(frozen=True)
class Labels:
    name: str
    keys: pa.Array
    values: pa.Array  # whole numbers or text
    warnings: list[str]


def read_labels(given: str | Frame, reading: Reading) -> Labels:
    table = _SideTable(given, "labels", Wanted([*reading.key_columns, "label"]), reading)
    location = table.location
    keys, values = table.keys(reading.per), table.text("label")
    known: dict[str, str] = {}
    for key, value in zip(keys.to_pylist(), values.to_pylist(), strict=True):
        if key is not None and value is not None and known.setdefault(key, value) != value:
            raise InputError(
                f"{location} gives {shown(key)!r} two labels, {known[key]!r} and {value!r}. Keep one of them."
            )
    if not known:
        raise InputError(f"{location} has no row with both an id and a label. Fill in its label column.")
    labels = pa.array(list(known.values()), pa.string())
    first = table.parts[0][1]
    if "label" in first.untyped or not is_text(first.columns["label"].type):
        labels = typed(labels)
    if pa.types.is_floating(kind := first.columns["label"].type) and is_text(labels.type):
        labels = labels.cast(pa.float64())
    elif pa.types.is_boolean(kind):
        labels = labels.cast(kind)
    return Labels(location, pa.array(list(known), TEXT), labels, table.warnings(keys))


@dataclass(frozen=True)
class Roster:
    """Every observation, with when it was watched (on its own clock; infinite if not said) and in which zone."""

    name: str
    keys: pa.Array
    start: Array
    end: Array
    zone: Array  # a place in `zones`, or −1
    zones: list[str]
    calendar: bool | None
    warnings: list[str]

    @cached_property
    def _places(self) -> dict[str, int]:
        return {key: place for place, key in enumerate(self.keys.to_pylist())}

    def places(self, keys: pa.Array) -> Array:
        """Each key's row, or −1."""
        return np.array([self._places.get(key, -1) for key in keys.to_pylist()], dtype=np.int64)

    @cached_property
    def limited(self) -> bool:
        return bool(np.isfinite(self.start).any() or np.isfinite(self.end).any())


def read_roster(given: str | Frame, reading: Reading) -> Roster:
    if not reading.id:
        raise InputError("A roster lists ids, so --roster needs --id.")
    table = _SideTable(given, "roster", Wanted(reading.id, ["start", "end", "timezone"]), reading)
    location = table.location
    keys, zones = table.keys(None), table.text("timezone").to_pylist()
    if keys.null_count == len(keys):
        raise InputError(f"{location} has no ids. Fill in {' and '.join(reading.id)}.")
    proper = {}
    for name in set(zones) - {None}:
        try:
            proper[name] = zone_name(known_zone(name))
        except ValueError as error:
            raise InputError(f"{location}: {name!r} is {error}.") from None
    names = sorted(set(proper.values()))
    zone = np.array([names.index(proper[name]) if name else -1 for name in zones], dtype=np.int32)
    columns = {name: table.times(name) for name in ("start", "end")}
    kinds = {times.calendar for parts in columns.values() for times in parts} - {None}
    if len(kinds) > 1:
        raise InputError(f"{location} mixes dates and numbers in start and end. Use the same kind as the events.")
    start = _edges(columns["start"], -np.inf, names, zone, reading)
    end = _edges(columns["end"], np.inf, names, zone, reading)
    rows: dict[str, int] = {}
    for row, key in enumerate(keys.to_pylist()):
        first = row if key is None else rows.setdefault(key, row)
        if (start[first], end[first], zone[first]) != (start[row], end[row], zone[row]):
            raise InputError(f"{location} lists {shown(key)!r} twice, with different details. Keep one row.")
        if start[row] > end[row]:
            raise InputError(f"{location}: {shown(key or '')!r} has an end before its start. Correct that row.")
    kept = np.array(list(rows.values()), dtype=np.int64)
    calendar = kinds.pop() if kinds else None
    return Roster(location, keys.take(kept), start[kept], end[kept], zone[kept], names, calendar, table.warnings(keys))


def _edges(parts: Sequence[Times], blank: float, zones: list[str], zone: Array, reading: Reading) -> Array:
    edges = []
    for times, own in zip(parts, np.split(zone, np.cumsum([len(part.values) for part in parts])), strict=False):
        values = times.values if times.offset is None else times.values + times.offset
        if times.zone and times.offset is None:
            values = to_wall(values, [*zones, reading.timezone or times.zone], np.where(own < 0, len(zones), own))
        edges.append(values.astype(float) if times.missing is None else np.where(times.missing, blank, values))
    return np.concatenate(edges)
