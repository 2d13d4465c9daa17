"""Stretches of rows from all over a store, at a cost that does not grow with it."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from nhpp_dask.errors import InputError
from nhpp_dask.events.database.relation import Relation
from nhpp_dask.events.database.sampling import some_rows
from nhpp_dask.events.files.columns import Chunk, Wanted, normalise
from nhpp_dask.events.files.file import File
from nhpp_dask.events.files.frames import FrameTable, is_dask
from nhpp_dask.events.files.listing import Listing, evenly, list_files
from nhpp_dask.events.files.parquet import RowFilter, shape_of, time_range
from nhpp_dask.events.files.tables import FileTable, Table
from nhpp_dask.events.files.text_files import ReadWhole, TextOptions
from nhpp_dask.events.tally import Tally
from nhpp_dask.settings.jobs import InspectJob
from nhpp_dask.settings.values import Frame

MOST_LISTED = 2000
MOST_FILES = 12
STRETCHES = 24
ROWS = 8000  # of a stretch
FURTHER_ROWS = 8_000_000  # in all
TEXT_BYTES = 2**17  # of a stretch
GOLDEN = 0.618  # steps of this size never fall into a pattern


@dataclass(frozen=True)
class Stretch:
    """Neighbouring rows. `chunk` has every column, under the name that the first stretch gives it."""

    table: Table
    chunk: Chunk


@dataclass
class Sample:
    listing: Listing = field(default_factory=Listing)
    stretches: list[Stretch] = field(default_factory=list)
    no_header: bool = False
    aliases: Sequence[str] = ()
    whole: bool = True  # whether every row is in it
    heads_only: bool = False  # whether some file could be read from its start alone

    @property
    def everything(self) -> Wanted:
        return Wanted([], everything=True, aliases=self.aliases)

    @property
    def rows(self) -> int:
        return sum(stretch.chunk.rows for stretch in self.stretches)

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(name for stretch in self.stretches for name in stretch.chunk.columns))

    def add(self, table: Table, chunk: Chunk, most: int) -> None:
        known = {normalise(name): name for name in self.names}
        self.whole &= chunk.rows <= most
        rows = min(chunk.rows, most)
        keys = table.file.partitions if isinstance(table, FileTable) else {}
        keys = {self.everything.current(key): value for key, value in keys.items()}
        columns = {name: column[:rows] for name, column in chunk.columns.items()}
        own = set(map(normalise, columns))
        columns |= {
            key: pa.repeat(pa.scalar(v, pa.string()), rows) for key, v in keys.items() if normalise(key) not in own
        }
        alike = len(own) == len(chunk.columns)
        names = {name: known.get(normalise(name), name) if alike else name for name in columns}
        untyped = frozenset(names[name] for name in columns if name in chunk.untyped or name not in chunk.columns)
        if rows:
            chunk = Chunk(
                {names[name]: columns[name] for name in columns},
                rows,
                chunk.first,
                untyped,
                chunk.broken,
                chunk.swallowed,
            )
            self.stretches.append(Stretch(table, chunk))

    def further(self, columns: Sequence[str]) -> "Sample":
        """Just these columns, which can be followed much further into each stretch of Parquet."""
        longer = Sample(whole=self.whole)
        for stretch in self.stretches:
            table, left = stretch.table, FURTHER_ROWS // len(self.stretches)
            if self.whole or not isinstance(table, FileTable) or table.kind != "parquet":
                longer.stretches.append(stretch)
                continue
            for chunk in table.chunks(Wanted(columns, aliases=self.aliases), RowFilter(batch=left), Tally()):
                rows = np.linspace(0, chunk.rows - 1, min(chunk.rows, ROWS)).astype(int)
                some = {name: column.take(rows) for name, column in chunk.columns.items()}
                longer.stretches.append(Stretch(table, Chunk(some, len(rows), 0, chunk.untyped)))
                if (left := left - chunk.rows) <= 0:
                    break
        return longer

    def footer_range(self, column: str) -> list[float]:
        """The first and last times that the footers of the sampled Parquet files give."""
        tables = (stretch.table for stretch in self.stretches)
        files = {table.file for table in tables if isinstance(table, FileTable) and table.kind == "parquet"}
        wanted = Wanted([column], aliases=self.aliases)
        ranges = (time_range(file, wanted, RowFilter(column=column, calendar=True)) for file in files)
        return [edge for edges in ranges if edges for edge in edges]


def column_names(job: InspectJob) -> list[str]:
    return take_sample(job, files=2, stretches=1).names


def take_sample(job: InspectJob, files: int = MOST_FILES, stretches: int = STRETCHES) -> Sample:
    if isinstance(job.events[0], Frame):
        return _of_frame(job.events[0].data, job.alias)
    if job.table or job.query:
        return _of_database(Relation.of(job.events[0], job.table, job.query), job.alias, stretches)
    listing = list_files([str(location) for location in job.events], most=MOST_LISTED)
    filled = [file for file in listing.files if file.size] or listing.files
    chosen = evenly([file for file in filled if not file.doubtful] or filled, files)
    whole = len(chosen) == len(filled) and not listing.thinned
    sample = Sample(listing, no_header=job.no_header, aliases=job.alias, whole=whole)
    tally, each = Tally(), max(stretches // len(chosen), 1)
    for number, file in enumerate(chosen):
        _read(sample, file, TextOptions(job.encoding, job.no_header, in_parts=True), each, number * GOLDEN % 1, tally)
    if tally.headless and not job.no_header:
        return take_sample(job.model_copy(update={"no_header": True}), files, stretches)
    if not sample.stretches:
        empty = f"The files that were looked at, such as {chosen[0].name}, have no rows. Check the path."
        raise InputError(min(tally.passed_over.values(), default=empty))
    return sample


def _of_frame(frame: Any, aliases: Sequence[str]) -> Sample:
    sample = Sample(aliases=aliases, whole=not is_dask(frame))
    table = FrameTable.of(frame.partitions[0] if is_dask(frame) else frame)
    for chunk in table.chunks(sample.everything, RowFilter(), Tally()):
        sample.add(table, chunk, ROWS * STRETCHES)
        break
    if not sample.stretches:
        raise InputError("The data frame has no rows.")
    return sample


def _of_database(relation: Relation, aliases: Sequence[str], stretches: int) -> Sample:
    sample = Sample(aliases=aliases)
    found = some_rows(relation, sample.everything, stretches, ROWS)
    if not found.stretches:
        raise InputError(f"There are no rows in {relation.name}.")
    sample.whole = found.whole
    sample.heads_only = found.from_start
    for chunk in found.stretches:
        sample.add(FrameTable(pa.table(chunk.columns), relation.name), chunk, ROWS)
    return sample


def _read(sample: Sample, file: File, text: TextOptions, count: int, shift: float, tally: Tally) -> None:
    """Up to `count` stretches. Each file has its own `shift`, or daily files would all show the same hours."""
    whole = FileTable(file, text)
    parts = shape_of(file)[1] if whole.kind == "parquet" else file.size // TEXT_BYTES
    if whole.kind != "parquet" and (parts <= count or not replace(whole, parts=parts).is_cut):
        sample.heads_only |= parts > count
        parts = 1
    indices = {int((n + shift) / count * parts) for n in range(count)} if shift else evenly(range(parts), count)
    sample.whole &= len(indices) >= parts
    most = ROWS * count // max(len(indices), 1)
    for part in sorted(indices) if parts else ():
        table = replace(whole, part=part, parts=parts)
        try:
            _take(sample, table, most, tally)
        except (ReadWhole, InputError):
            if not table.is_cut:
                raise
            sample.heads_only = True  # rows span lines
            return _take(sample, whole, most, tally)


def _take(sample: Sample, table: FileTable, most: int, tally: Tally) -> None:
    chunks: Iterator[Chunk]
    with closing(table.chunks(sample.everything, RowFilter(batch=most + 1), tally)) as chunks:  # type: ignore[type-var]
        for chunk in chunks:
            if chunk.rows:
                sample.add(table, chunk, most)
                most -= chunk.rows
            if most <= 0:
                sample.whole = False
                return
