"""PostgreSQL."""

import datetime as dt
import json
import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import pyarrow as pa

from nhpp_dask.databases import postgresql_checksum, postgresql_snapshot
from nhpp_dask.databases.connection import Connection, Connector, Snapshot
from nhpp_dask.databases.dialect import Column
from nhpp_dask.databases.drivers import driver_module
from nhpp_dask.databases.postgresql_url import search_path_of, without_search_path
from nhpp_dask.databases.sql import Bound, Sql, TableName, quoted
from nhpp_dask.databases.writable import Writable
from nhpp_dask.storage import timeouts

PUBLISHING_LOCK = int.from_bytes(b"nhpp")


class PostgreSQL(Writable):
    has_infinity = True
    describes_statements = True  # fetching even no rows fails on a column whose type has no binary form

    def open(self, url: str, writing: bool) -> AbstractContextManager[Any]:
        """A silent network ends the connection within the job's time-out. The URL's own settings come last, and win."""
        seconds = timeouts.seconds.get()
        quarter = max(math.ceil(min(seconds, 3600) / 4), 2)
        ours = f"connect_timeout={quarter}&keepalives_idle={quarter}&keepalives_interval={quarter}&keepalives_count=3"
        ours += f"&tcp_user_timeout={4000 * quarter}&fallback_application_name=nhpp-dask&client_encoding=UTF8"
        place, _, own = without_search_path(url).partition("://")[2].partition("?")
        driver = driver_module("adbc_driver_postgresql", url)
        return driver.connect(f"postgresql://{place}?{ours}&{own}".rstrip("&"))

    def literal(self, value: Any) -> str:
        """The driver sets the session's zone to UTC when it binds an instant, so a query would select other rows.

        Nor does it stream a statement that has parameters, and the planner prunes partitions only by constants.
        """
        if isinstance(value, str):
            return "E'" + value.replace("\\", "\\\\").replace("'", "''") + "'"
        spelt = value.isoformat() if isinstance(value, dt.date) else str(value)
        return f"CAST({self.literal(spelt)} AS {self.type_name(pa.scalar(value).type)})"

    def snapshot(self, database: Connector) -> AbstractContextManager[Snapshot]:
        return postgresql_snapshot.exported(database)

    def begin(self, connection: Connection, writing: bool) -> None:
        if writing:
            # At a stricter level, it would not see the rows of the publisher whose lock it waits for.
            connection.execute(["SET TRANSACTION ISOLATION LEVEL READ COMMITTED"])
            _set(connection, "lock_timeout", f"{math.ceil(min(timeouts.seconds.get(), 86400))}s")
            connection.rows(["SELECT CAST(pg_advisory_xact_lock(", Bound(PUBLISHING_LOCK), ") AS text)"])
        else:
            connection.execute(["SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY"])
        if connection.snapshot:
            postgresql_snapshot.join(connection, connection.snapshot)
        if search_path := search_path_of(connection.url):
            _set(connection, "search_path", search_path)

    def confirm(self, connection: Connection) -> None:
        if connection.snapshot:
            postgresql_snapshot.confirm(connection)

    def columns(self, database: Connector, source: str, fields: Sequence[pa.Field]) -> list[Column]:
        return [_selected(field) for field in fields]

    def estimated_rows(self, connection: Connection, rest: Sql) -> int:
        """The planner's guess, since a count would take a scan."""
        (batch,) = connection.batches(["EXPLAIN (FORMAT JSON) SELECT 1 ", *rest], {"adbc.postgresql.use_copy": "false"})
        return int(json.loads(batch[0][0].as_py())[0]["Plan"]["Plan Rows"])

    def checksum(self, columns: Sequence[Column]) -> str:
        return postgresql_checksum.as_sql(columns)

    def thinned(self, connection: Connection, table: str, rows: int) -> str | None:
        """A view or a foreign table has no pages to sample."""
        has_pages = "SELECT relkind IN ('r', 'p', 'm') FROM pg_class WHERE oid = to_regclass("
        if not connection.rows([has_pages, Bound(table), ")"])[0][0]:
            return None
        estimate = self.estimated_rows(connection, [f"FROM {table}"])
        if estimate <= self.sampled_rows:
            return None
        return f"(SELECT * FROM {table} TABLESAMPLE SYSTEM ({100 * rows / estimate:.9f}) REPEATABLE (0))"

    def readable(self, connection: Connection, table: str) -> str:
        """A user may have the right to only some of the columns."""
        listing = "SELECT CAST(attname AS text), has_column_privilege(attrelid, attnum, 'SELECT') FROM pg_attribute"
        live = "attnum > 0 AND NOT attisdropped ORDER BY attnum"
        columns = connection.rows([f"{listing} WHERE attrelid = to_regclass(", Bound(table), f") AND {live}"])
        allowed = [quoted(name) for name, may_read in columns if may_read]
        return f"(SELECT {', '.join(allowed)} FROM {table})" if 0 < len(allowed) < len(columns) else table

    def has_schema(self, connection: Connection, schema: str) -> bool:
        return bool(connection.rows(["SELECT to_regnamespace(", Bound(quoted(schema)), ") IS NOT NULL"])[0][0])

    def has_table(self, connection: Connection, table: TableName) -> bool:
        return bool(_ask_about(connection, table, "true"))

    def may_alter(self, connection: Connection, table: TableName) -> bool:
        return bool(_ask_about(connection, table, "pg_has_role(relowner, 'USAGE')"))

    def stored_names(self, connection: Connection, names: Sequence[str]) -> list[str]:
        """PostgreSQL cuts a name at 63 bytes of the database's encoding."""
        cut = ", ".join(f"CAST(CAST({self.literal(name)} AS name) AS text)" for name in names)
        return list(connection.rows([f"SELECT {cut}"])[0])

    def allowing_deletes(self, connection: Connection, table: TableName) -> list[Sql]:
        """A table that is published to a replica refuses DELETE unless it says what identifies a row."""
        has_key = "EXISTS (SELECT FROM pg_index WHERE indrelid = pg_class.oid AND indisprimary)"
        lacks_identity = _ask_about(connection, table, f"relkind = 'r' AND relreplident = 'd' AND NOT {has_key}")
        if lacks_identity and self.may_alter(connection, table):
            return [[f"ALTER TABLE {table.sql} REPLICA IDENTITY FULL"]]
        return []

    def append(self, connection: Connection, table: TableName, rows: pa.Table) -> None:
        """The driver would look only in the first schema of the search path."""
        schema = _ask_about(
            connection, table, "(SELECT CAST(nspname AS text) FROM pg_namespace WHERE oid = relnamespace)"
        )
        connection.append(table.name, rows, schema)


def _ask_about(connection: Connection, table: TableName, expression: str) -> Any:
    """Return the expression's value for the table's row of pg_class, or None if there is no such table."""
    rows = connection.rows([f"SELECT {expression} FROM pg_class WHERE oid = to_regclass(", Bound(table.sql), ")"])
    return rows[0][0] if rows else None


def _set(connection: Connection, name: str, value: str) -> None:
    connection.rows(["SELECT set_config(", Bound(name), ", ", Bound(value), ", true)"])


def _selected(field: pa.Field) -> Column:
    """The driver gives money as cents, and types that it does not know in their binary form."""
    column, own_type = Column.of(field), (field.metadata or {}).get(b"POSTGRESQL:type")
    if own_type in (b"numeric", b"money"):
        return replace(column, sql=f"CAST({column.sql} AS numeric)", kind=pa.float64(), is_decimal_text=True)
    if own_type == b"point":  # as text it would be taken for a latitude and then a longitude
        spelt = f"('POINT (' || ({column.sql})[0] || ' ' || ({column.sql})[1] || ')')"
        return replace(column, sql=spelt, kind=pa.string())
    is_padded = own_type == b"bpchar"
    return column.as_text() if is_padded or isinstance(field.type, pa.BaseExtensionType) else column
