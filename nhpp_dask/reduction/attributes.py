"""Reading --attributes. A large file is read by the workers, and no process holds all of it."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from nhpp_dask.engine.executor import Executor
from nhpp_dask.engine.kept import Kept, count_rows
from nhpp_dask.engine.shuffle import deal_rows
from nhpp_dask.errors import InputError
from nhpp_dask.events.files.file import File
from nhpp_dask.events.files.tables import NEVER_SPLIT, TEXT_ENDINGS, FileTable, Table
from nhpp_dask.events.ids import TEXT
from nhpp_dask.events.side.attributes import attribute_rows, attribute_tables, without_repeats
from nhpp_dask.events.side.table import rows_without_id
from nhpp_dask.model.arrays import Array
from nhpp_dask.notices import Notice
from nhpp_dask.reduction.id_table import stable_hashes
from nhpp_dask.reduction.sources import problems_opening
from nhpp_dask.settings.reading import Reading
from nhpp_dask.settings.values import Frame

PIECE_BYTES = 2**23  # of a file. The driver reads attributes that take no more
ROWS_A_TASK = 2**20


@dataclass(frozen=True)
class Attributes:
    """The `tables` have a column of distinct keys, and then the attributes as text."""

    name: str
    tables: Kept[pa.Table]
    first_key: str | None
    notices: list[Notice]


class _Outline(NamedTuple):
    """What the driver learns of a piece."""

    columns: list[str]
    rows: int
    without_id: int
    first_keys: list[str]


def read_attributes(given: str | Frame, reading: Reading, executor: Executor) -> Attributes:
    name, tables = attribute_tables(given, reading)
    files = [table.file for table in tables if isinstance(table, FileTable)]
    pieces = [tables]
    if sum(file.size for file in files) > PIECE_BYTES:
        pieces = [[piece] for table in tables for piece in _pieces(table)]
    if not _suits_the_workers(files, executor):
        executor = Executor()

    read = Kept[pa.Table].unsized(executor, executor.map(partial(_read_piece, name, reading), pieces))
    outlines = read.derive(_outline).fetch()
    columns = list(dict.fromkeys(column for outline in outlines for column in outline.columns))
    if not (rows := sum(outline.rows for outline in outlines)):
        raise InputError(f"{name} has no rows. It needs the columns {', '.join(reading.id)}.")
    if not columns:
        raise InputError(f"{name} has only the ids. Add the columns that describe them, such as a region.")

    tasks = -(-rows // ROWS_A_TASK)
    dealt = deal_rows(read.derive(_with_columns, columns), partial(_by_hash, tasks), tasks)
    distinct = Kept[pa.Table].unsized(executor, executor.map(partial(_distinct_rows, name), dealt))
    distinct.sum(count_rows)  # which raises now if two rows disagree
    first_key = next((key for outline in outlines for key in outline.first_keys), None)
    return Attributes(name, distinct, first_key, rows_without_id(name, sum(own.without_id for own in outlines)))


def _suits_the_workers(files: list[File], executor: Executor) -> bool:
    return sum(file.size for file in files) > PIECE_BYTES and not problems_opening(files[0], executor)


def _pieces(table: Table) -> list[Table]:
    """Share out a Parquet file's row groups. A text file is one piece."""
    assert isinstance(table, FileTable)
    if table.file.path.lower().endswith((*NEVER_SPLIT, *TEXT_ENDINGS)):
        return [table]
    parts = max(table.file.size // PIECE_BYTES, 1)
    return [FileTable(table.file, table.text, part, parts) for part in range(parts)]


def _read_piece(name: str, reading: Reading, tables: list[Table]) -> list[pa.Table]:
    return [attribute_rows(name, tables, reading)]


def _outline(table: pa.Table, _: None) -> _Outline:
    return _Outline(table.column_names[1:], len(table), table[0].null_count, table[0].drop_null()[:1].to_pylist())


def _with_columns(table: pa.Table, columns: list[str]) -> pa.Table:
    """Return the rows that have a key, with nulls for the columns that only other files have."""
    own = dict(zip(table.column_names[1:], table.columns[1:], strict=True))
    filled = [own.get(name, pa.nulls(len(table), TEXT)) for name in columns]
    return pa.table([table[0], *filled], ["", *columns]).filter(table[0].is_valid())


def _by_hash(tasks: int, table: pa.Table) -> Array:
    return stable_hashes(table[0].combine_chunks()) % np.uint64(tasks)


def _distinct_rows(name: str, table: pa.Table) -> list[pa.Table]:
    return [without_repeats(name, table.combine_chunks())]
