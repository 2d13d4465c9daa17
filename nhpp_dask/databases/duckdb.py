"""DuckDB."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import pyarrow as pa

from nhpp_dask.databases.connection import Connection
from nhpp_dask.databases.dialect import Column, is_string
from nhpp_dask.databases.drivers import MANAGER, driver_module
from nhpp_dask.databases.local_files import OpenFile, checked_file, opened_once
from nhpp_dask.databases.sql import Bound, Sql, TableName
from nhpp_dask.databases.writable import Writable

STORAGE_VERSION = "v1.0.0"  # of a new file, so that every DuckDB since that one can open it


class DuckDB(Writable):
    has_infinity = True
    sampled_rows = 2**27

    def open(self, url: str, writing: bool) -> AbstractContextManager[Any]:
        path = checked_file(url, writing)
        return opened_once(path, writing, partial(_open_file, url, path, writing), signs=[path])

    def checksum(self, columns: Sequence[Column]) -> str:
        """DuckDB joins the hashes of several values by XOR, which a further hash keeps from cancelling in the sum."""
        return f"CAST(sum(hash(hash({', '.join(map(_uncollated, columns))}))) AS text)"

    def has_schema(self, connection: Connection, schema: str) -> bool:
        here = "database_name = current_database() AND lower(schema_name) = lower("
        return bool(connection.rows([f"SELECT 1 FROM duckdb_schemas() WHERE {here}", Bound(schema), ")"]))

    def has_table(self, connection: Connection, table: TableName) -> bool:
        statement: Sql = ["SELECT 1 FROM information_schema.tables WHERE table_catalog = current_database()"]
        statement += [" AND lower(table_schema) = lower(", Bound(table.schema or "main"), ")"]
        statement += [" AND lower(table_name) = lower(", Bound(table.name), ")"]
        return bool(connection.rows(statement))

    def append(self, connection: Connection, table: TableName, rows: pa.Table) -> None:
        """The driver goes by the columns' places, and needs them all."""
        stored = self.stored_schema(connection, table)
        columns = [rows[own.name] if own.name in rows.column_names else pa.nulls(len(rows), own.type) for own in stored]
        super().append(connection, table, pa.table(columns, names=stored.names))

    def indexing(self, table: TableName, column: str) -> list[Sql]:
        """DuckDB needs none to find a date's rows, and cannot alter a table that has one."""
        return []


def _open_file(url: str, path: str, writing: bool) -> OpenFile:
    """Several processes may have a file open only if none of them may write.

    Without the prefix, DuckDB would try to download an extension for a file of another kind.
    """
    options = {"storage_compatibility_version": STORAGE_VERSION} if writing else {"access_mode": "read_only"}
    library = driver_module("adbc_driver_duckdb", url).driver_path()
    manager = driver_module(MANAGER, url)
    database = manager.AdbcDatabase(driver=library, entrypoint="duckdb_adbc_init", path=f"duckdb:{path}", **options)
    return OpenFile(database, writing)


def _uncollated(column: Column) -> str:
    """Under COLLATE NOCASE, A and a would have one hash."""
    return f"encode(CAST({column.sql} AS text))" if is_string(column.kind) else column.sql
