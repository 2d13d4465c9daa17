"""SQLite, whose columns have no fixed types."""

import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from nhpp_dask.databases.connection import Connection, Connector
from nhpp_dask.databases.dialect import Column
from nhpp_dask.databases.drivers import driver_module
from nhpp_dask.databases.local_files import OpenFile, checked_file, opened_once
from nhpp_dask.databases.sql import Bound, Sql, TableName, quoted
from nhpp_dask.databases.writable import Writable
from nhpp_dask.errors import InputError
from nhpp_dask.storage.stores import Changed

_BATCH_ROWS = "adbc.sqlite.query.batch_rows"
_TYPES_IN = "coalesce(group_concat(DISTINCT CASE {0} WHEN '' THEN 'blank' ELSE typeof({0}) END), 'null')"
_EXAMPLES = {pa.int64(): "0", pa.float64(): "0.0", pa.string(): "''", pa.binary(): "x'00'"}
_DECLARED = {"INT": pa.int64(), "BOOL": pa.int64(), "DOUB": pa.float64(), "REAL": pa.float64(), "FLOA": pa.float64()}


class SQLite(Writable):
    def open(self, url: str, writing: bool) -> AbstractContextManager[Any]:
        """An idle connection with no write-ahead log holds no lock, and so may stay open."""
        path = checked_file(url, writing)
        signs = [f"{path}-wal", f"{path}-journal"]
        return opened_once(path, writing, partial(_open_file, url, path, writing), signs)

    def begin(self, connection: Connection, writing: bool) -> None:
        if writing:
            return
        connection.execute(["PRAGMA query_only = ON"])
        try:
            connection.rows(["PRAGMA schema_version"])
        except InputError:
            if not os.path.exists(f"{checked_file(connection.url, writing)}-journal"):
                raise
            raise InputError(
                f"A program was killed while it wrote to {connection.url}, and this user may not undo its half-written "
                "change. Read the database once as a user who may write to it. Do not delete the journal beside it."
            ) from None

    def columns(self, database: Connector, source: str, fields: Sequence[pa.Field]) -> list[Column]:
        """Each gets the narrowest type that holds all its values."""
        columns = [Column.of(field) for field in fields]
        questions = ", ".join(_TYPES_IN.format(column.sql) for column in columns)
        (answers,) = database.ask(lambda connection: connection.rows([f"SELECT {questions} FROM {source}"]))
        return [_typed(column, set(own.split(",")) - {"null"}) for column, own in zip(columns, answers, strict=True)]

    def stream(self, connection: Connection, columns: Sequence[Column], rest: Sql) -> Iterator[pa.RecordBatch]:
        """The driver takes the types from the first rows, and fails if later ones differ. So an example goes first."""
        example = ", ".join(_EXAMPLES[column.kind] for column in columns)
        selected = ", ".join(column.sql for column in columns)
        statement = [f"SELECT {example} UNION ALL SELECT {selected} ", *rest]
        for number, batch in enumerate(connection.batches(statement, {_BATCH_ROWS: str(2**16)})):
            yield batch[1:] if number == 0 else batch

    def checksum(self, columns: Sequence[Column]) -> str:
        """SQLite has no hash function, so the values themselves serve. Rows in another order count as a change."""
        row = " || ',' || ".join(f"quote({column.sql})" for column in columns)
        return f"group_concat({row})"

    def checksums(self, connection: Connection, statement: Sql) -> Iterator[pa.RecordBatch]:
        return connection.batches(statement, {_BATCH_ROWS: "1"})

    def has_schema(self, connection: Connection, schema: str) -> bool:
        raise InputError(f"{connection.url} is SQLite, which has no schemas. Give --publish-as a prefix alone.")

    def has_table(self, connection: Connection, table: TableName) -> bool:
        return bool(self.stored_schema(connection, table).names)

    def stored_schema(self, connection: Connection, table: TableName) -> pa.Schema:
        """Dates and times are stored as text."""
        columns = connection.rows(["SELECT name, upper(type) FROM pragma_table_info(", Bound(table.name), ")"])
        return pa.schema([(name, _taken_by(declared)) for name, declared in columns])

    def changing_to_text(self, table: TableName, column: str) -> list[Sql]:
        old, new = quoted(column), quoted(f"{column} as text")
        return [
            [f"ALTER TABLE {table.sql} ADD COLUMN {new} TEXT"],
            [f"UPDATE {table.sql} SET {new} = {old}"],
            [f"ALTER TABLE {table.sql} DROP COLUMN {old}"],
            [f"ALTER TABLE {table.sql} RENAME COLUMN {new} TO {old}"],
        ]


def _open_file(url: str, path: str, writing: bool) -> OpenFile:
    """Open the file so that nothing is left beside it.

    Only a connection that may write removes the write-ahead log's files when it closes, or undoes what a killed writer
    left. One that may not would create those files, which would then stop the owner's writes. So where they are not
    there, it reads the database without them, and makes sure that it did not change meanwhile.
    """
    connect = driver_module("adbc_driver_sqlite", url).connect
    uri = Path(path).as_uri()
    if writing:
        return OpenFile(connect(f"{uri}?mode=rwc"), writing)
    if os.access(path, os.W_OK) and os.access(os.path.dirname(path), os.W_OK):
        return OpenFile(connect(f"{uri}?mode=rw"), writing)
    if _is_in_wal_mode(path) and not os.path.exists(f"{path}-wal"):
        confirm = partial(_confirm_unchanged, path, os.stat(path).st_ctime_ns)
        return OpenFile(connect(f"{uri}?immutable=1"), writing, confirm)
    return OpenFile(connect(f"{uri}?mode=ro"), writing)


def _is_in_wal_mode(path: str) -> bool:
    with open(path, "rb") as file:
        return file.read(20)[18:] == b"\2\2"


def _confirm_unchanged(path: str, changed_at: int) -> None:
    if os.stat(path).st_ctime_ns != changed_at:
        raise Changed.of(path)


def _typed(column: Column, types: set[str]) -> Column:
    own = column.sql
    if "blob" in types:
        return replace(column, sql=f"CAST({own} AS blob)", kind=pa.binary())
    if types and types <= {"text", "blank"}:
        return replace(column, kind=pa.string())
    if "text" in types:  # a further 0 keeps the number 1.045 from being read as text with a thousands mark
        is_unclear = f"typeof({own}) = 'real' AND {own} GLOB '*.[0-9][0-9][0-9]'"
        spelt = f"(CASE WHEN {is_unclear} THEN {own} || '0' ELSE CAST({own} AS text) END)"
        return replace(column, sql=spelt, kind=pa.string(), is_mixed=True)
    numbers = f"nullif({own}, '')" if "blank" in types else own
    return replace(column, sql=numbers, kind=pa.float64() if "real" in types else pa.int64())


def _taken_by(declared: str) -> pa.DataType:
    return next((kind for word, kind in _DECLARED.items() if word in declared), pa.string())
