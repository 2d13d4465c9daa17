"""The dialects that results can be published to."""

from abc import ABC, abstractmethod

import pyarrow as pa

from nhpp_dask.databases.connection import Connection
from nhpp_dask.databases.dialect import Dialect
from nhpp_dask.databases.sql import Sql, quoted


class Writable(Dialect, ABC):
    has_transactions = True

    @abstractmethod
    def has_table(self, connection: Connection, table: str) -> bool:
        """Whether the name means a table here. Asking must not spoil the transaction."""

    def stored_schema(self, connection: Connection, table: str) -> pa.Schema:
        """The types in which the table takes its rows."""
        return connection.schema(quoted(table))

    def append(self, connection: Connection, table: str, rows: pa.Table) -> None:
        """The rows have some of the table's columns, in its types."""
        connection.append(table, rows)

    def type_name(self, kind: pa.DataType) -> str:
        names = {
            pa.types.is_boolean: "BOOLEAN",
            pa.types.is_integer: "BIGINT",
            pa.types.is_floating: "DOUBLE PRECISION",
            pa.types.is_date: "DATE",
            pa.types.is_timestamp: "TIMESTAMPTZ" if getattr(kind, "tz", None) else "TIMESTAMP",
        }
        return next((name for fits, name in names.items() if fits(kind)), "TEXT")

    def indexing(self, table: str, column: str) -> list[Sql]:
        return [[f"CREATE INDEX {quoted(f'{table}_{column}')} ON {quoted(table)} ({quoted(column)})"]]

    def changing_to_text(self, table: str, column: str) -> list[Sql]:
        return [[f"ALTER TABLE {quoted(table)} ALTER COLUMN {quoted(column)} TYPE TEXT"]]
