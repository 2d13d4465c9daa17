"""assignments.csv, written so that a spreadsheet shows each value as it is and runs none."""

import codecs
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from nhpp_dask.engine.blocks import in_groups
from nhpp_dask.engine.sharing import Crew
from nhpp_dask.events.files.columns import normalise
from nhpp_dask.notices import Notice
from nhpp_dask.runs.run import Run, own_name

MOST_ROWS = 1_000_000  # a sheet holds 1,048,576
ROWS_AT_ONCE = 2**15
PARTS_AT_ONCE = 4  # on their way to and from the workers, where each is copied several times
_FORMULA = r"^\s*[=+\-@＝＋－＠]|^[\t\r]"
_PLAIN_NUMBER = r"^-?(0|[1-9]\d{0,10})(\.\d+)?$"
# What a spreadsheet would turn into another value: 007, a long number, 1E5, 3-4 and MAR1.
_MISTAKEN = (
    r"(?i)^(0\d+|\d{12,}|\d+e[-+]?\d+|\d{1,2}[-/]\d{1,2}|(jan|feb|mar|apr|may|jun|jul|aug|sept?|oct|nov|dec)-?\d{1,2})$"
)


def too_long(run: Run) -> list[Notice]:
    text = f"assignments.csv has the first {MOST_ROWS:,} rows, as no spreadsheet holds all. assignments.parquet does."
    return [Notice("spreadsheet_cut", text)] if len(run.tables["assignments"]) > MOST_ROWS else []


@dataclass(frozen=True)
class _Layout:
    """`leading` is the column of groups that the `descriptions` go with, and the `names` if any was given."""

    ids: list[str]
    leading: str
    descriptions: dict[Any, str]
    names: list[str]


@dataclass(frozen=True)
class _Rows:
    """Some of the assignments, and of the roster's columns."""

    assignments: pa.Table
    details: pa.Table
    with_header: bool

    def __reduce__(self) -> tuple[Any, ...]:
        """A slice of a table would be sent with the whole of its buffers."""
        return _Rows, (_copied(self.assignments), _copied(self.details), self.with_header)


def _copied(table: pa.Table) -> pa.Table:
    return pa.table([pa.concat_arrays(column.chunks) for column in table.columns], table.column_names)


def write_assignments(run: Run, file: IO[bytes], threads: int = 1) -> None:
    file.write(codecs.BOM_UTF8)  # or Excel reads it in the local code page
    leading = "steady_cluster" if "steady" in run.tables else run.group_column
    descriptions = {group["name"]: group["description"] for group in run.summary["groups"]}
    named = any(group.get("is_named") for group in run.summary["groups"])
    names = [group["short_name"] for group in run.summary["groups"]] if named else []
    layout = _Layout(run.model.reading.key_columns, leading, descriptions, names)
    table = run.tables["assignments"][:MOST_ROWS]
    details = run.tables.get("roster_columns", pa.table({}))[:MOST_ROWS]
    parts = [
        _Rows(table[first : first + ROWS_AT_ONCE], details[first : first + ROWS_AT_ONCE], with_header=not first)
        for first in range(0, len(table), ROWS_AT_ONCE)
    ]
    crew = Crew(layout, threads)
    for wave in in_groups(parts, PARTS_AT_ONCE):
        for size, packed in crew.map(_packed_text, wave):
            file.write(pa.decompress(packed, size, "lz4"))


def _packed_text(layout: _Layout, rows: _Rows) -> tuple[int, bytes]:
    """With its size. Most of it is descriptions, which pack to nearly nothing."""
    sink = pa.BufferOutputStream()
    options = arrow_csv.WriteOptions(include_header=rows.with_header, batch_size=2**13)
    arrow_csv.write_csv(_sheet(layout, rows.assignments, rows.details), sink, options)
    text = sink.getvalue()
    return text.size, pa.compress(text, "lz4", asbytes=True)


def _sheet(layout: _Layout, table: pa.Table, details: pa.Table) -> pa.Table:
    own, leading = dict(zip(table.column_names, table.columns, strict=True)), layout.leading
    indices = pc.index_in(table[leading], pa.array(list(layout.descriptions)))
    columns = [(name, own.pop(name)) for name in layout.ids]
    description = _inert(pa.array(list(layout.descriptions.values()))).take(indices)
    results = [(leading, own.pop(leading)), ("description", description), *own.items()]
    if layout.names:
        results.insert(1, (own_name("group_name", layout.ids), pa.array(layout.names).take(indices)))
    taken = {normalise(name) for name, _ in columns + results}
    for name, column in zip(details.column_names, details.columns, strict=True):
        columns.append((f"roster {name}" if normalise(name) in taken else name, column))
    names, values = zip(*columns, *results, strict=True)
    cells = [column if column is description else _cells(column) for column in values]
    return pa.table(cells, names=_inert(pa.array(names)).to_pylist())


def _cells(column: pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    if pa.types.is_floating(column.type):
        return pa.array(np.round(column.to_numpy(), 4) + 0.0, from_pandas=True)
    if pa.types.is_integer(column.type) and (pc.max(pc.abs(column)).as_py() or 0) < 10**11:
        return column
    return column if pa.types.is_date(column.type) else _inert(column.cast(pa.string()))


def _inert(text: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """With an apostrophe before whatever would not stay the text that it is."""
    risky = pc.match_substring_regex(text, f"{_FORMULA}|{_MISTAKEN}")
    if not pc.any(risky).as_py():
        return text
    risky = pc.and_not(risky, pc.match_substring_regex(text, _PLAIN_NUMBER))
    return pc.if_else(risky, pc.binary_join_element_wise("'", text, ""), text)
