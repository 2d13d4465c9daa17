"""The dialects that results can be published to."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import pyarrow as pa

from nhpp_dask.databases.connection import Connection
from nhpp_dask.databases.dialect import Dialect
from nhpp_dask.databases.sql import Sql, TableName, quoted


class Writable(Dialect, ABC):
    has_transactions = True

    @abstractmethod
    def has_schema(self, connection: Connection, schema: str) -> bool:
        """Say whether the database has the schema."""

    @abstractmethod
    def has_table(self, connection: Connection, table: TableName) -> bool:
        """Whether the name means a table here. Asking must not spoil the transaction."""

    def may_alter(self, connection: Connection, table: TableName) -> bool:
        return True

    def stored_schema(self, connection: Connection, table: TableName) -> pa.Schema:
        """The types in which the table takes its rows."""
        return connection.schema(table.sql)

    def stored_names(self, connection: Connection, names: Sequence[str]) -> list[str]:
        """Return the names that columns get when they are created with these."""
        return list(names)

    def append(self, connection: Connection, table: TableName, rows: pa.Table) -> None:
        """The rows have some of the table's columns, in its types."""
        connection.append(table.name, rows, table.schema)

    def type_name(self, kind: pa.DataType) -> str:
        names = {
            pa.types.is_boolean: "BOOLEAN",
            pa.types.is_integer: "BIGINT",
            pa.types.is_floating: "DOUBLE PRECISION",
            pa.types.is_date: "DATE",
            pa.types.is_timestamp: "TIMESTAMPTZ" if getattr(kind, "tz", None) else "TIMESTAMP",
        }
        return next((name for fits, name in names.items() if fits(kind)), "TEXT")

    def indexing(self, table: TableName, column: str) -> list[Sql]:
        return [[f"CREATE INDEX {quoted(f'{table.name}_{column}')} ON {table.sql} ({quoted(column)})"]]

    def allowing_deletes(self, connection: Connection, table: TableName) -> list[Sql]:
        """Return the statements that the table needs before its rows can be deleted."""
        return []

    def changing_to_text(self, table: TableName, column: str) -> list[Sql]:
        return [[f"ALTER TABLE {table.sql} ALTER COLUMN {quoted(column)} TYPE TEXT"]]
