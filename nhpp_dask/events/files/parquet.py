"""Parquet files: streamed, column by column, past the row groups that lie outside the window."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from nhpp_dask.events.files.columns import Chunk, Wanted
from nhpp_dask.events.files.listing import File
from nhpp_dask.events.tally import Tally
from nhpp_dask.model.domain import DAY

BATCH_ROWS = 2**20
MICROSECONDS = {"s": 10**6, "ms": 10**3, "us": 1, "ns": 1e-3}


@dataclass(frozen=True)
class Selection:
    """Which row groups to read: share `part` of `parts`, less those whose `column` is all outside [start, end)."""

    part: int = 0
    parts: int = 1
    column: str | None = None
    start: float = -math.inf
    end: float = math.inf
    unit: str | None = None  # of epoch numbers
    calendar: bool = False
    zone_margin: bool = False  # naive times will be moved to another zone


def read_parquet(file: File, wanted: Wanted, selection: Selection, tally: Tally) -> Iterator[Chunk]:
    with file.open(cache="none") if file.store else pa.OSFile(file.path) as source:
        reader = _open(source, file)
        metadata = reader.metadata
        if selection.part == 0:
            tally.bytes_read += metadata.serialized_size
        if metadata.num_rows == 0:
            tally.empty_files += selection.part == 0
            return
        leaves = [metadata.schema.column(i) for i in range(metadata.num_columns)]
        header = [leaf.path for leaf in leaves]
        places = wanted.locate(header, list(file.partitions), file.name)
        paths = sorted({header[place] for place in places.values()})
        if text := [header[i] for i in places.values() if leaves[i].physical_type == "BYTE_ARRAY"]:
            reader = _open(source, file, metadata=metadata, read_dictionary=text)
        time_place = places.get(selection.column or "")
        if time_place is not None and leaves[time_place].physical_type == "INT96":
            tally.notes.setdefault("int96", file.name)
        judge = None
        if time_place is not None and (math.isfinite(selection.start) or math.isfinite(selection.end)):
            judge = _Judge(reader.schema_arrow, header[time_place], time_place, selection)
        groups, first = metadata.num_row_groups, 0
        mine = range(selection.part * groups // selection.parts, (selection.part + 1) * groups // selection.parts)
        for number in range(mine.stop):
            group = metadata.row_group(number)
            if number in mine and not (judge and judge.passes_over(group, tally)):
                tally.bytes_read += sum(group.column(place).total_compressed_size for place in set(places.values()))
                done = first
                for batch in reader.iter_batches(BATCH_ROWS, [number], paths, use_threads=False):
                    yield Chunk({name: _leaf(batch, header[i]) for name, i in places.items()}, batch.num_rows, done)
                    done += batch.num_rows
            first += group.num_rows


def _open(source: Any, file: File, **options: Any) -> pq.ParquetFile:
    """INT96 is read as microseconds, because dates such as 9999-12-31 wrap round as nanoseconds."""
    streaming = {
        "buffer_size": 2**22 if file.size > 2**24 else 0,
        "pre_buffer": False,
        "page_checksum_verification": True,
    }
    return pq.ParquetFile(source, coerce_int96_timestamp_unit="us", **streaming, **options)


def _leaf(batch: pa.RecordBatch, path: str) -> pa.Array:
    """A column, or a field of a struct column named as `outer.inner`."""
    if path in batch.schema.names:
        return batch.column(path)
    outer, *inner = path.split(".")
    column = batch.column(outer)
    for name in inner:
        if pa.types.is_struct(column.type):
            column = column.flatten()[column.type.get_field_index(name)]
    return column


class _Judge:
    """Tells from a row group's statistics that none of it is in the window."""

    def __init__(self, schema: pa.Schema, name: str, place: int, selection: Selection) -> None:
        self.place, self.selection = place, selection
        kind = schema.field(name).type if name in schema.names else pa.null()
        self.scale: float | None = None
        self.margin = DAY if selection.zone_margin else 0
        if pa.types.is_signed_integer(kind) or pa.types.is_floating(kind):
            if selection.unit:
                self.scale, self.margin = MICROSECONDS[selection.unit], DAY
            elif not selection.calendar:
                self.scale, self.margin = 1, 0
        elif selection.calendar and pa.types.is_timestamp(kind):
            self.scale = MICROSECONDS[kind.unit]
            self.margin = DAY if kind.tz else self.margin
        elif selection.calendar and pa.types.is_date32(kind):
            self.scale = DAY

    def passes_over(self, group: Any, tally: Tally) -> bool:
        column = group.column(self.place)
        statistics = column.statistics
        if self.scale is None or column.physical_type not in ("INT32", "INT64", "FLOAT", "DOUBLE"):
            return False
        if statistics is None or not statistics.has_min_max:
            return False
        slack = self.margin + (2 if self.scale < 1 else 0)  # nanoseconds are rounded on the way
        low, high = statistics.min_raw * self.scale - slack, statistics.max_raw * self.scale + slack
        if not (high < self.selection.start or low >= self.selection.end):
            return False
        empty = statistics.null_count if statistics.has_null_count else 0
        tally.rows += group.num_rows
        tally.left_out["no_time"] += empty
        tally.left_out["outside_window"] += group.num_rows - empty
        tally.row_groups_skipped += 1
        if high < self.selection.start:
            tally.before_high = max(tally.before_high, high)
        else:
            tally.after_low = min(tally.after_low, low)
        return True
