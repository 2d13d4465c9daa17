"""Parquet files: streamed, column by column, past the row groups that lie outside the window."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from nhpp_dask.events.files.columns import Chunk, Wanted, flattened, plain_array
from nhpp_dask.events.files.file import Bounds, Column, File
from nhpp_dask.events.tally import Tally
from nhpp_dask.model.domain import DAY

BATCH_ROWS = 2**20
MICROSECONDS = {"s": 10**6, "ms": 10**3, "us": 1, "ns": 1e-3}


@dataclass(frozen=True)
class RowFilter:
    """Which row groups to read: share `part` of `parts`, less those whose `column` is all outside [start, end)."""

    part: int = 0
    parts: int = 1
    column: str | None = None
    start: float = -math.inf
    end: float = math.inf
    unit: str | None = None  # of epoch numbers
    calendar: bool = False
    zone_margin: bool = False  # naive times will be moved to another zone
    batch: int = BATCH_ROWS
    gap: tuple[float, float] | None = None  # within [start, end), and not wanted either

    @property
    def limited(self) -> bool:
        return math.isfinite(self.start) or math.isfinite(self.end)

    def on_the_wall(self, bounds: Bounds, in_utc: bool = False) -> tuple[float, float] | None:
        """Between which wall-clock times the values of a time column lie, if their type tells."""
        kind, scale, margin = bounds.kind, None, DAY if self.zone_margin else 0
        if pa.types.is_signed_integer(kind) or pa.types.is_floating(kind):
            if self.unit:
                scale, margin = MICROSECONDS[self.unit], DAY
            elif not self.calendar:
                scale, margin = 1, 0
        elif self.calendar and pa.types.is_timestamp(kind):
            scale, margin = MICROSECONDS[kind.unit], DAY if kind.tz or in_utc else margin
        elif self.calendar and pa.types.is_date32(kind):
            scale = DAY
        if scale is None:
            return None
        margin += 2 if scale < 1 else 0  # nanoseconds are rounded on the way
        return bounds.low * scale - margin, bounds.high * scale + margin


def read_parquet(file: File, wanted: Wanted, selection: RowFilter, tally: Tally) -> Iterator[Chunk]:
    with _source(file) as source:
        reader = _open(source, file)
        metadata = reader.metadata
        if selection.part == 0:
            tally.bytes_read += metadata.serialized_size
        if metadata.num_rows == 0:
            tally.empty_files += selection.part == 0
            return
        leaves = [metadata.schema.column(i) for i in range(metadata.num_columns)]
        indices, absent, in_utc = _located(reader, file, wanted)
        paths = sorted({leaves[index].path for index in indices.values()})
        time_index = indices.get(selection.column or "")
        if time_index is not None and leaves[time_index].physical_type == "INT96" and selection.column not in in_utc:
            tally.notes.setdefault("int96", file.name)
        bounds = _Bounds(reader, time_index, selection, selection.column in in_utc) if selection.limited else None
        groups, first = metadata.num_row_groups, 0
        mine = range(selection.part * groups // selection.parts, (selection.part + 1) * groups // selection.parts)
        coded: list[str] = []
        for number in range(mine.stop):
            group = metadata.row_group(number)
            if number in mine and not (bounds and file.deleted is None and bounds.passes_over(group, tally)):
                tally.bytes_read += sum(group.column(index).total_compressed_size for index in set(indices.values()))
                if coded != (coded := _dictionary_coded(group, indices.values())):
                    reader = _open(source, file, metadata=metadata, read_dictionary=coded)
                done = first
                for batch in reader.iter_batches(selection.batch, [number], paths, use_threads=False):
                    columns = {name: _leaf(batch, leaves[i].path, name in in_utc) for name, i in indices.items()}
                    columns |= {name: pa.repeat(default, batch.num_rows) for name, default in absent.items()}
                    yield _without_deleted(Chunk(columns, batch.num_rows, done), file.deleted)
                    done += batch.num_rows
            first += group.num_rows


def time_range(file: File, wanted: Wanted, selection: RowFilter) -> tuple[float, float] | None:
    """Between which wall-clock times all of a file's events lie, if its footer tells."""
    with _source(file) as source:
        reader = _open(source, file)
        indices, _, in_utc = _located(reader, file, wanted)
        bounds = _Bounds(reader, indices.get(selection.column or ""), selection, selection.column in in_utc)
        ranges = [bounds.of(reader.metadata.row_group(number)) for number in range(reader.num_row_groups)]
    known = [pair for pair in ranges if pair]
    return (min(known)[0], max(high for _, high in known)) if known and len(known) == len(ranges) else None


def shape_of(file: File) -> tuple[int, int]:
    """Its rows and its row groups."""
    with _source(file) as source:
        metadata = _open(source, file).metadata
    return metadata.num_rows, metadata.num_row_groups


def _source(file: File) -> Any:
    if file.content is not None:
        return pa.BufferReader(file.content)
    return file.open(cache="none") if file.store else pa.OSFile(file.path)


def _located(reader: pq.ParquetFile, file: File, wanted: Wanted) -> tuple[dict[str, int], dict[str, Any], set[str]]:
    """The index of each wanted column, and of a table's, the defaults of those it lacks and which are in UTC."""
    stored = [reader.metadata.schema.column(index).path for index in range(reader.metadata.num_columns)]
    if file.columns is None:
        return wanted.locate(stored, list(file.partitions), file.name), {}, set()
    numbered = dict(_numbered(reader.schema_arrow, ""))

    def path_of(column: Column) -> str | None:
        names = [numbered.get(column.number, "")] if numbered and column.number is not None else column.stored_as
        return next((name for name in names if name in stored), None)

    offered = [column for column in file.columns if path_of(column) or column.name not in file.partitions]
    found = wanted.locate([column.name for column in offered], list(file.partitions), file.name)
    paths = {name: path_of(offered[index]) for name, index in found.items()}
    indices = {name: stored.index(path) for name, path in paths.items() if path}
    absent = {name: offered[found[name]].default for name in paths if name not in indices}
    return indices, absent, {n for n in indices if offered[found[n]].in_utc}


def _numbered(fields: Iterable[pa.Field], above: str) -> Iterator[tuple[int, str]]:
    for field in fields:
        if pa.types.is_struct(field.type):
            yield from _numbered(field.type, f"{above}{field.name}.")
        elif number := (field.metadata or {}).get(b"PARQUET:field_id"):
            yield int(number), above + field.name


def _dictionary_coded(group: Any, indices: Iterable[int]) -> list[str]:
    """The text columns that are stored as dictionaries. Arrow would have to hash any other to hand it over as one."""

    def coded(column: Any) -> bool:
        plain = "." not in column.path_in_schema and not any(name.startswith("DELTA") for name in column.encodings)
        return column.physical_type == "BYTE_ARRAY" and plain and column.total_uncompressed_size < 4 * column.num_values

    return [group.column(index).path_in_schema for index in sorted(set(indices)) if coded(group.column(index))]


def _without_deleted(chunk: Chunk, deleted: Any) -> Chunk:
    if deleted is None:
        return chunk
    kept = np.ones(chunk.rows, dtype=bool)
    kept[deleted[(deleted >= chunk.first) & (deleted < chunk.first + chunk.rows)] - chunk.first] = False
    return Chunk({name: column.filter(kept) for name, column in chunk.columns.items()}, int(kept.sum()), chunk.first)


def _open(source: Any, file: File, **options: Any) -> pq.ParquetFile:
    """INT96 is read as microseconds, because dates such as 9999-12-31 wrap round as nanoseconds."""
    streaming = {
        "buffer_size": 2**22 if file.size > 2**24 else 0,
        "pre_buffer": False,
        "page_checksum_verification": True,
    }
    return pq.ParquetFile(source, coerce_int96_timestamp_unit="us", **streaming, **options)


def _leaf(batch: pa.RecordBatch, path: str, in_utc: bool) -> pa.Array:
    """A column, or a field of a struct column named as `outer.inner`."""
    outer = path if path in batch.schema.names else next(n for n in batch.schema.names if path.startswith(f"{n}."))
    column = batch.column(outer)
    if outer != path and pa.types.is_struct(column.type):
        fields = flattened(pa.table({outer: column}))
        column = fields[path].combine_chunks() if path in fields.column_names else column
    naive = in_utc and pa.types.is_timestamp(column.type) and not column.type.tz
    return column.view(pa.timestamp(column.type.unit, "UTC")) if naive else plain_array(column)


class _Bounds:
    """What a row group's statistics say of the wall-clock times in the column at `index`."""

    def __init__(self, reader: pq.ParquetFile, index: int | None, selection: RowFilter, in_utc: bool) -> None:
        self.index, self.selection, schema = index, selection, reader.schema_arrow
        name = "" if index is None else reader.metadata.schema.column(index).path
        self.kind, self.in_utc = schema.field(name).type if schema.names.count(name) == 1 else None, in_utc

    def of(self, group: Any) -> tuple[float, float] | None:
        if self.kind is None or group.column(self.index).physical_type not in ("INT32", "INT64", "FLOAT", "DOUBLE"):
            return None
        statistics = group.column(self.index).statistics
        if statistics is None or not statistics.has_min_max:
            return None
        return self.selection.on_the_wall(Bounds(self.kind, statistics.min_raw, statistics.max_raw), self.in_utc)

    def passes_over(self, group: Any, tally: Tally) -> bool:
        """Whether none of the row group is in the window. If so, its rows are accounted for."""
        low, high = self.of(group) or (-math.inf, math.inf)
        gap = self.selection.gap
        if not (high < self.selection.start or low >= self.selection.end or (gap and gap[0] <= low <= high < gap[1])):
            return False
        statistics = group.column(self.index).statistics
        empty = statistics.null_count if statistics.has_null_count else 0
        tally.rows += group.num_rows
        tally.left_out["no_time"] += empty
        tally.left_out["outside_window"] += group.num_rows - empty
        tally.row_groups_skipped += 1
        if high < self.selection.start:
            tally.before_high = max(tally.before_high, high)
        elif low >= self.selection.end:
            tally.after_low = min(tally.after_low, low)
        return True
