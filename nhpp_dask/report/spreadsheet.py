"""assignments.csv, written so that a spreadsheet shows each value as it is and runs none."""

import codecs
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from nhpp_dask.engine.kept import in_groups
from nhpp_dask.events.files.columns import normalise
from nhpp_dask.notices import Notice
from nhpp_dask.report.words import Words
from nhpp_dask.results.columns import free_id_names
from nhpp_dask.results.run import Run
from nhpp_dask.runs.tables import write_parquet

MOST_ROWS = 1_000_000  # a sheet holds 1,048,576
ADDED = ("group_name", "description")  # to the columns of the assignments
ROWS_AT_ONCE = 2**15
PARTS_AT_ONCE = 4  # on their way to and from the workers, where each is copied several times
_FORMULA = r"^\s*[=+\-@＝＋－＠]|^[\t\r]"
_PLAIN_NUMBER = r"^-?(0|[1-9]\d{0,10})(\.\d+)?$"
# What a spreadsheet would turn into another value: 007, a long number, 1E5, 3-4 and MAR1.
_MISTAKEN = (
    r"(?i)^(0\d+|\d{12,}|\d+e[-+]?\d+|\d{1,2}[-/]\d{1,2}|(jan|feb|mar|apr|may|jun|jul|aug|sept?|oct|nov|dec)-?\d{1,2})$"
)


def too_long(observations: int) -> list[Notice]:
    text = f"assignments.csv has the first {MOST_ROWS:,} rows, as no spreadsheet holds all. assignments.parquet does."
    return [Notice("spreadsheet_cut", text)] if observations > MOST_ROWS else []


@dataclass(frozen=True)
class _Layout:
    """`leading` is the column of groups that the `descriptions` go with, and the `names`.

    `readers` give the assignments of a part, and its details if there are any.
    """

    id_columns: int
    leading: str
    descriptions: dict[Any, str]
    names: list[str]
    readers: list[Callable[[Any], pa.Table]]


def group_tables(run: Run) -> dict[str, Callable[[IO[bytes]], None]]:
    """Return the writers of the tables that hold the groups' names. They are never read back."""
    return {
        "assignments.csv": partial(write_assignments, run),
        "groups.parquet": partial(write_parquet, run.groups_table()),
    }


def write_assignments(run: Run, file: IO[bytes]) -> None:
    file.write(codecs.BOM_UTF8)  # or Excel reads it in the local code page
    groups, words = run.summary["groups"], Words.given(run)
    tables = [run.rows[name] for name in ("assignments", "roster_columns") if name in run.rows]
    layout = _Layout(
        id_columns=len(run.model.reading.key_columns),
        leading="steady_cluster" if "steady" in run.rows else run.group_column,
        descriptions={group["name"]: words(group["description"]) for group in groups},
        names=[group["short_name"] for group in groups],
        readers=[own.read for own in tables],
    )
    executor = tables[0].parts.executor
    for wave in in_groups(list(_slices(tables[0].parts.sizes)), PARTS_AT_ONCE):
        shares = ([own.parts.handles[one.part] for one in wave] for own in tables)
        for size, packed in executor.gather(executor.map(partial(_packed_text, layout), wave, *shares)):
            file.write(pa.decompress(packed, size, "lz4"))


@dataclass(frozen=True)
class _Slice:
    """Some rows of one part."""

    part: int
    start: int
    length: int


def _slices(sizes: list[list[int]]) -> Iterator[_Slice]:
    room = MOST_ROWS
    for part, size in enumerate(map(sum, sizes)):
        size = min(size, room)
        yield from (_Slice(part, start, min(ROWS_AT_ONCE, size - start)) for start in range(0, size, ROWS_AT_ONCE))
        room -= size


def _packed_text(layout: _Layout, rows: _Slice, *shares: list[Any]) -> tuple[int, bytes]:
    """Return the text's size, and the text packed. Most of it is descriptions, which pack to nearly nothing."""
    tables = [read(own).slice(rows.start, rows.length) for read, (own,) in zip(layout.readers, shares, strict=True)]
    sink = pa.BufferOutputStream()
    options = arrow_csv.WriteOptions(include_header=not (rows.part or rows.start), batch_size=2**13)
    arrow_csv.write_csv(_sheet(layout, *tables), sink, options)
    text = sink.getvalue()
    return text.size, pa.compress(text, "lz4", asbytes=True)


def _sheet(layout: _Layout, table: pa.Table, details: pa.Table | None = None) -> pa.Table:
    own, leading = dict(zip(table.column_names, table.columns, strict=True)), layout.leading
    indices = pc.index_in(table[leading], pa.array(list(layout.descriptions)))
    ids = {name: own.pop(name) for name in table.column_names[: layout.id_columns]}
    description = _inert(pa.array(list(layout.descriptions.values()))).take(indices)
    group_name = _inert(pa.array(layout.names)).take(indices)
    results = [(leading, own.pop(leading)), ("group_name", group_name), ("description", description), *own.items()]
    columns = list(zip(free_id_names(list(ids), ADDED), ids.values(), strict=True))
    taken = {normalise(name) for name, _ in columns + results}
    for name, column in zip(details.column_names, details.columns, strict=True) if details else ():
        columns.append((f"roster {name}" if normalise(name) in taken else name, column))
    names, values = zip(*columns, *results, strict=True)
    cells = [column if column is description or column is group_name else _cells(column) for column in values]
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
