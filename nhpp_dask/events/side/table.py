"""Reading a small table whole, from a file, a folder of parts or a frame."""

from contextlib import suppress
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.errors import InputError
from nhpp_dask.events.clock.times import TimeReader, Times, date_part
from nhpp_dask.events.clock.units import unit_column
from nhpp_dask.events.clock.zone_text import Region
from nhpp_dask.events.files.columns import Chunk, Wanted, normalise
from nhpp_dask.events.files.delimited import WITHIN_QUOTES
from nhpp_dask.events.files.file import File
from nhpp_dask.events.files.frames import FrameTable
from nhpp_dask.events.files.listing import list_files
from nhpp_dask.events.files.parquet import RowFilter
from nhpp_dask.events.files.tables import FileTable, Table
from nhpp_dask.events.files.text_files import TextOptions
from nhpp_dask.events.ids import TEXT, combine, encode, id_column, is_text
from nhpp_dask.events.numbers import matches, tidy
from nhpp_dask.events.tally import Tally
from nhpp_dask.notices import Notice
from nhpp_dask.settings.reading import Reading
from nhpp_dask.settings.values import Frame, parse_alias

DATE_LIKE = r"^\d{4}-\d\d|\d[-/. ]+\w+[-/., ]+\d{2}|^[A-Za-z]{3,9}\.? \d|^(19|20)\d{6}$"


class Listed(NamedTuple):
    """A side table's name for messages, and the files or the frame that it is in."""

    name: str
    tables: list[Table]


def list_tables(given: str | Frame, what: str, wanted: Wanted, reading: Reading, headless: bool = False) -> Listed:
    if isinstance(given, Frame):
        return Listed(f"the {what} frame", [FrameTable.of(given.data, f"the {what} frame")])
    if given == Frame.NAME:
        raise InputError(
            f"The model's {what} was a data frame, which is not saved. Give it again, or '' if these events need none."
        )
    wanted = replace(wanted, aliases=_own_aliases(reading, wanted))
    files = list_files([given]).files
    options = [TextOptions(reading.encoding, headless or _headless(file, wanted, reading)) for file in files]
    return Listed(given, list(map(FileTable, files, options)))


class SideTable:
    """The chunks of a small file, or of a folder of parts, and what was odd about them."""

    def __init__(
        self, given: str | Frame | Listed, what: str, wanted: Wanted, reading: Reading, headless: bool = False
    ) -> None:
        """Tables that are `Listed` already may be a part of a whole, and so need not have any rows."""
        is_whole = not isinstance(given, Listed)
        self.location, tables = (
            given if isinstance(given, Listed) else list_tables(given, what, wanted, reading, headless)
        )
        wanted = replace(wanted, aliases=_own_aliases(reading, wanted))
        self.wanted, self.reading, self.tally = wanted, reading, Tally()
        self.taken = set(wanted.required)
        self.parts: list[tuple[Table, Chunk]] = []
        for table in tables:
            for chunk in table.chunks(wanted, RowFilter(), self.tally):
                if chunk.broken:
                    raise InputError(f"{table.name}: {chunk.broken[0]}. Quote values that hold the delimiter.")
                if chunk.swallowed:
                    raise InputError(f"{table.name}: the rows from line {chunk.swallowed[0]} on {WITHIN_QUOTES}")
                self.parts += [(table, chunk)] if chunk.rows else []
        if is_whole and not self.parts and wanted.required:
            raise InputError(f"{self.location} has no rows. It needs the columns {', '.join(wanted.required)}.")

    @property
    def others(self) -> list[str]:
        """The columns that have been given no meaning."""
        names = (name for _, chunk in self.parts for name in chunk.columns if name not in self.taken)
        return list(dict.fromkeys(names))

    def together(self, names: list[str]) -> bool:
        """Whether one file has several of these columns."""
        return any(sum(name in chunk.columns for name in names) > 1 for _, chunk in self.parts)

    def rename(self, name: str, meaning: str) -> None:
        self.taken.add(meaning)
        for _, chunk in self.parts:
            if name in chunk.columns:
                chunk.columns[meaning] = chunk.columns.pop(name)
                chunk.untyped |= {meaning} if name in chunk.untyped else set()

    def holds_dates(self, name: str) -> bool:
        return self._mostly(name, DATE_LIKE)

    def holds_times_of_day(self, name: str) -> bool:
        return self._mostly(name, r"^\d{1,2}:\d\d")

    def _mostly(self, name: str, pattern: str) -> bool:
        with suppress(InputError):
            values = pc.drop_null(self.text(name))
            return len(values) > 0 and bool(matches(values, pattern).mean() > 0.5)
        return False

    def text(self, name: str) -> pa.Array:
        return pa.concat_arrays(
            [
                id_column(chunk, name, table.name).decoded() if name in chunk.columns else pa.nulls(chunk.rows, TEXT)
                for table, chunk in self.parts
            ]
        )

    def as_written(self, name: str) -> pa.Array | None:
        """A column that is only passed on. Lists and the like are not."""
        with suppress(InputError, pa.ArrowException):
            return self.text(name)
        return None

    def times(self, name: str) -> list[Times]:
        """A column of dates or numbers, chunk by chunk."""
        results = []
        for table, chunk in self.parts:
            column = chunk.columns.get(name, pa.nulls(chunk.rows))
            if is_text(column.type):  # a month may be written without a day
                column = pc.replace_substring_regex(column.cast(pa.string()), r"^(\d{4}-\d\d)$", r"\1-01")
            region = Region.of(self.reading, ())
            for time_format in dict.fromkeys([date_part(self.reading.time_format), self.reading.time_format, None]):
                evidence = partial(self._dates, name)
                reader = TimeReader(table, [name], time_format, self.reading.time_unit, region, evidence)
                times = reader.read(Chunk({name: column}, chunk.rows, chunk.first))
                if times.unreadable is None or not times.unreadable.any():
                    break
            else:
                row = int(np.argmax(np.asarray(times.unreadable)))
                raise InputError(
                    f"{table.name}, {table.describe_row(self.wanted, chunk.first + row)}: cannot read {name} "
                    f"{column[row].as_py()!r}. Write a date such as 2024-03-31, or leave it empty if there is "
                    "no such limit."
                )
            results.append(times)
        return results

    def _dates(self, name: str) -> list[pa.Array]:
        """A roster's start and end are spelt alike, so either can settle the other."""
        names = {name, "start", "end"}
        return [tidy(chunk.columns[name])[0] for _, chunk in self.parts for name in names & chunk.columns.keys()]

    def keys(self, per: str | None) -> pa.Array:
        columns = [self.text(name) for name in self.reading.id]
        if per:
            units = []
            for times in self.times(per):
                if times.calendar is False:
                    raise InputError(f"{self.location}: the column {per!r} must hold dates, such as 2024-03-31.")
                days = unit_column(times.wall(), per).decoded()
                units.append(days if times.missing is None else pc.if_else(times.missing, None, days))
            columns.append(pa.concat_arrays(units))
        return reduce(combine, map(encode, columns)).decoded()

    def notices(self, keys: pa.Array) -> list[Notice]:
        return rows_without_id(self.location, keys.null_count)


def rows_without_id(name: str, count: int) -> list[Notice]:
    return [Notice("rows_left_out", f"{count} rows of {name} have no id and were ignored.")] if count else []


def _own_aliases(reading: Reading, wanted: Wanted) -> list[str]:
    """Without those that lead to a column of the events alone, whose old name may mean something else here."""
    of_events = {normalise(name) for name in reading.columns} - {normalise(name) for name in wanted.required}
    of_events -= {normalise(name) for name in (*reading.id, "start", "end", "timezone")}
    return [alias for alias in reading.alias if normalise(parse_alias(alias)[1]) not in of_events]


def _headless(file: File, wanted: Wanted, reading: Reading) -> bool:
    """--no-header holds for a side table whose columns are all named by place, unless it has those very headings."""
    if not (reading.no_header and wanted.required and all(name.isdigit() for name in wanted.required)):
        return False
    with suppress(InputError, StopIteration):
        named = next(
            FileTable(file, TextOptions(reading.encoding)).chunks(
                replace(wanted, everything=True), RowFilter(), Tally()
            )
        )
        return not {normalise(name) for name in named.columns} & {"label", "start", "end", "timezone"}
    return True
