"""DuckDB."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import pyarrow as pa

from nhpp_dask.databases.address import checked_file, refuse_if_open_here
from nhpp_dask.databases.connection import Connection
from nhpp_dask.databases.dialect import Column, is_string
from nhpp_dask.databases.drivers import MANAGER, driver_module
from nhpp_dask.databases.sql import Bound, Sql
from nhpp_dask.databases.writable import Writable
from nhpp_dask.errors import InputError


class DuckDB(Writable):
    has_infinity = True
    sampled_rows = 2**27

    def open(self, url: str, writing: bool) -> Any:
        """Several processes may have a file open only if none of them may write."""
        path = checked_file(url, writing)
        _refuse_other_kind(path, url)
        if writing:
            refuse_if_open_here(path)
        options = {"path": path} if writing else {"path": path, "access_mode": "read_only"}
        library = driver_module("adbc_driver_duckdb", url).driver_path()
        manager = driver_module(MANAGER, url)
        return manager.AdbcDatabase(driver=library, entrypoint="duckdb_adbc_init", **options)

    def checksum(self, columns: Sequence[Column]) -> str:
        """DuckDB joins the hashes of several values by XOR, which a further hash keeps from cancelling in the sum."""
        return f"CAST(sum(hash(hash({', '.join(map(_uncollated, columns))}))) AS text)"

    def has_table(self, connection: Connection, table: str) -> bool:
        here = "table_catalog = current_database() AND table_schema = current_schema()"
        return bool(
            connection.rows([f"SELECT 1 FROM information_schema.tables WHERE {here} AND table_name = ", Bound(table)])
        )

    def append(self, connection: Connection, table: str, rows: pa.Table) -> None:
        """The driver goes by the columns' places, and needs them all."""
        stored = self.stored_schema(connection, table)
        columns = [rows[own.name] if own.name in rows.column_names else pa.nulls(len(rows), own.type) for own in stored]
        connection.append(table, pa.table(columns, names=stored.names))

    def indexing(self, table: str, column: str) -> list[Sql]:
        """DuckDB needs none to find a date's rows, and cannot alter a table that has one."""
        return []


def _refuse_other_kind(path: str, url: str) -> None:
    """DuckDB would try to download an extension that can read it."""
    with suppress(FileNotFoundError), open(path, "rb") as file:
        if file.read(12)[8:] != b"DUCK":
            raise InputError(f"Cannot open {url}: that is not a DuckDB file. Check the URL.")


def _uncollated(column: Column) -> str:
    """Under COLLATE NOCASE, A and a would have one hash."""
    return f"encode(CAST({column.sql} AS text))" if is_string(column.kind) else column.sql
