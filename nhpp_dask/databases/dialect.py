"""What differs between databases. This base keeps to standard SQL, and serves any driver that has no subclass."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from nhpp_dask.databases.address import whole_url
from nhpp_dask.databases.connection import Connection, Connector, Snapshot
from nhpp_dask.databases.drivers import MANAGER, driver_module
from nhpp_dask.databases.sql import Sql, quoted
from nhpp_dask.errors import InputError

ALIAS = "events"  # of the table or the query in every statement


def is_string(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


@dataclass(frozen=True)
class Column:
    """`sql` selects it, and `kind` is what that gives."""

    sql: str
    kind: pa.DataType
    is_decimal_text: bool = False  # the driver hands numbers over as text
    is_mixed: bool = False  # it is text only because its values have several types

    @classmethod
    def of(cls, field: pa.Field) -> "Column":
        return cls(f"{ALIAS}.{quoted(field.name)}", field.type)

    def as_text(self) -> "Column":
        return replace(self, sql=f"CAST({self.sql} AS text)", kind=pa.string())


class Dialect:
    """A `source` is what may follow FROM, with its alias."""

    has_transactions = False
    has_infinity = False  # among its times
    describes_statements = False  # without running them
    sampled_rows = 2**22  # of a source, that are worth passing over for a sample

    def open(self, url: str, writing: bool) -> AbstractContextManager[Any]:
        """ADBC's database. It finds the driver by the URL's scheme, among those installed on the machine."""
        manager = driver_module(MANAGER, url)
        try:
            return manager.AdbcDatabase(uri=whole_url(url))
        except manager.Error as error:
            if "[Driver Manager]" not in str(error) or error.status_code != manager.AdbcStatusCode.NOT_FOUND:
                raise
        raise InputError(
            f"No ADBC driver or profile is installed for {url}. Check the URL. PostgreSQL, DuckDB and SQLite need "
            "none; for another database, see docs/databases.md."
        )

    def literal(self, value: Any) -> str | None:
        """Return the value as SQL, or None if it is to be bound as a parameter."""
        return None

    def snapshot(self, database: Connector) -> AbstractContextManager[Snapshot | None]:
        """Hold a view of the database that other connections can share, if it has the means."""
        return nullcontext()

    def begin(self, connection: Connection, writing: bool) -> None:
        """The first statements of a transaction."""

    def confirm(self, connection: Connection) -> None:
        """Raise Changed if what the transaction has read is not what its snapshot held."""

    def readable(self, connection: Connection, table: str) -> str:
        """The table, or a subquery for as much of it as this user may read."""
        return table

    def columns(self, database: Connector, source: str, fields: Sequence[pa.Field]) -> list[Column]:
        """How to select these of the source's columns, so that they arrive in types that the reader knows."""
        return [Column.of(field) for field in fields]

    def stream(self, connection: Connection, columns: Sequence[Column], rest: Sql) -> Iterator[pa.RecordBatch]:
        """`rest` is the statement from FROM on."""
        return connection.batches([f"SELECT {', '.join(map(self._fetched, columns))} ", *rest])

    def _fetched(self, column: Column) -> str:
        """An infinite time would overflow on its way, so it becomes the date that an export would have for it."""
        own, kind = column.sql, column.kind
        if self.has_infinity and (pa.types.is_date(kind) or (pa.types.is_timestamp(kind) and kind.unit == "us")):
            return f"CASE {own} WHEN 'infinity' THEN '9999-12-31' WHEN '-infinity' THEN '0001-01-02' ELSE {own} END"
        return own

    def estimated_rows(self, connection: Connection, rest: Sql) -> int:
        """`rest` is a statement from FROM on."""
        return int(connection.rows(["SELECT count(*) ", *rest])[0][0])

    def checksum(self, columns: Sequence[Column]) -> str | None:
        """An aggregate whose text changes when a value in these columns does, if the database has the means."""
        return None

    def checksums(self, connection: Connection, statement: Sql) -> Iterator[pa.RecordBatch]:
        """The result of a statement that selects a `checksum`."""
        return connection.batches(statement)

    def thinned(self, connection: Connection, table: str, rows: int) -> str | None:
        """A subquery for about so many rows from all over a larger table, if that takes no scan of it."""
        return None
