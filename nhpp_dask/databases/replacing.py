"""Writing rows to tables that may not exist yet, or may lack some of the columns."""

from collections.abc import Sequence

import pyarrow as pa

from nhpp_dask.databases.connection import Connection
from nhpp_dask.databases.dialect import is_string
from nhpp_dask.databases.sql import Sql, TableName, all_of, quoted
from nhpp_dask.databases.writable import Writable
from nhpp_dask.errors import InputError


class Writer:
    """Within one transaction. DuckDB cannot alter a table whose rows have been changed, so `prepare` comes first."""

    def __init__(self, connection: Connection) -> None:
        assert isinstance(connection.dialect, Writable)
        self.connection = connection
        self.dialect = connection.dialect

    def has(self, table: TableName) -> bool:
        return self.dialect.has_table(self.connection, table)

    def can_hold(self, table: TableName, column: str) -> bool:
        """Say whether the table has the column, or can be given it by this user."""
        if not self.has(table) or self.stored_columns(table, [column]):
            return True
        return self.dialect.may_alter(self.connection, table)

    def stored_columns(self, table: TableName, names: Sequence[str]) -> dict[str, pa.Field]:
        """Return the table's column for each of these names that it has. Case does not count, as in DuckDB."""
        own = {field.name.lower(): field for field in self.dialect.stored_schema(self.connection, table)}
        pairs = zip(names, self.stored_names(names), strict=True)
        return {name: own[stored.lower()] for name, stored in pairs if stored.lower() in own}

    def stored_names(self, names: Sequence[str]) -> list[str]:
        """Return the names that the database would give these columns, or raise if two would be the same."""
        stored = self.dialect.stored_names(self.connection, names)
        first_of: dict[str, str] = {}
        for name, own in zip(names, stored, strict=True):
            if (first := first_of.setdefault(own.lower(), name)) != name:
                raise InputError(
                    f"The columns {first!r} and {name!r} would have one name in {self.connection.url}: case does not "
                    "count, and PostgreSQL cuts a name at 63 bytes. Rename one of them with --alias."
                )
        return stored

    def prepare(self, table: TableName, schema: pa.Schema, indexed: str) -> None:
        """Make the table able to hold such rows."""
        if table.schema and not self.dialect.has_schema(self.connection, table.schema):
            self._execute([[f"CREATE SCHEMA {quoted(table.schema)}"]])
        if self.has(table):
            self._execute(self._extending(table, schema))
        else:
            columns = ", ".join(self._declared(field) for field in schema)
            self._execute([[f"CREATE TABLE {table.sql} ({columns})"], *self.dialect.indexing(table, indexed)])
        self._execute(self.dialect.allowing_deletes(self.connection, table))

    def try_changing(self, table: TableName, column: str) -> None:
        """Raise unless rows could be deleted from the table and added to it. None is."""
        no_rows = f"FROM {table.sql} WHERE 1 = 0"
        inserting = f"INSERT INTO {table.sql} ({quoted(column)}) SELECT {quoted(column)} {no_rows}"
        self._execute([*self.dialect.allowing_deletes(self.connection, table), [f"DELETE {no_rows}"], [inserting]])

    def replace(self, table: TableName, condition: Sql, rows: pa.Table) -> None:
        """The rows that meet the condition give way to these."""
        self.connection.execute([f"DELETE FROM {table.sql}", *all_of([condition])])
        self.append(table, rows)

    def append(self, table: TableName, rows: pa.Table) -> None:
        if len(rows):
            self.dialect.append(self.connection, table, self._as_stored(table, rows))

    def _execute(self, statements: list[Sql]) -> None:
        for statement in statements:
            self.connection.execute(statement)

    def _declared(self, field: pa.Field) -> str:
        return f"{quoted(field.name)} {self.dialect.type_name(field.type)}"

    def _extending(self, table: TableName, schema: pa.Schema) -> list[Sql]:
        stored = self.stored_columns(table, schema.names)
        statements: list[Sql] = []
        for field in schema:
            if field.name not in stored:
                statements.append([f"ALTER TABLE {table.sql} ADD COLUMN {self._declared(field)}"])
            elif is_string(field.type) and pa.types.is_integer(stored[field.name].type):  # a first id such as 007
                statements += self.dialect.changing_to_text(table, stored[field.name].name)
        return statements

    def _as_stored(self, table: TableName, rows: pa.Table) -> pa.Table:
        """Return the rows under the table's names and in its types. `prepare` has given it all their columns."""
        stored = self.stored_columns(table, rows.column_names)
        columns = {}
        for name in rows.column_names:
            field = stored[name]
            try:
                columns[field.name] = _cast(rows[name], field.type)
            except pa.ArrowException:
                raise InputError(
                    f"The column {field.name!r} of {table} cannot hold this run's values, which are of the type "
                    f"{self.dialect.type_name(rows[name].type)}. Give the column that type."
                ) from None
        return pa.table(columns)


def _cast(values: pa.ChunkedArray, kind: pa.DataType) -> pa.ChunkedArray:
    """The driver would send the text of a type that it does not know as that type's binary form."""
    if isinstance(kind, pa.BaseExtensionType):
        raise pa.ArrowNotImplementedError(str(kind))
    if pa.types.is_timestamp(values.type) and is_string(kind):
        values = values.cast(pa.timestamp("s", values.type.tz), safe=False)
    return values.cast(kind)
