"""Writing rows to tables that may not exist yet, or may lack some of the columns."""

from collections.abc import Collection

import pyarrow as pa

from nhpp_dask.databases.connection import Connection
from nhpp_dask.databases.dialect import is_string
from nhpp_dask.databases.sql import Sql, all_of, quoted
from nhpp_dask.databases.writable import Writable
from nhpp_dask.errors import InputError


class Writer:
    """Within one transaction. DuckDB cannot alter a table whose rows have been changed, so `prepare` comes first."""

    def __init__(self, connection: Connection, dialect: Writable) -> None:
        self.connection = connection
        self.dialect = dialect

    def prepare(self, table: str, schema: pa.Schema, indexed: str, ids: Collection[str] = ()) -> None:
        """Makes the table able to hold such rows. One that lacks the `ids` holds something else, and is refused."""
        if self.dialect.has_table(self.connection, table):
            statements = self._extending(table, schema, ids)
        else:
            columns = ", ".join(self._declared(field) for field in schema)
            statements = [[f"CREATE TABLE {quoted(table)} ({columns})"], *self.dialect.indexing(table, indexed)]
        for statement in statements:
            self.connection.execute(statement)

    def replace(self, table: str, condition: Sql, rows: pa.Table) -> None:
        """The rows that meet the condition give way to these."""
        self.connection.execute([f"DELETE FROM {quoted(table)}", *all_of([condition])])
        if len(rows):
            self.dialect.append(self.connection, table, self._as_stored(table, rows))

    def _declared(self, field: pa.Field) -> str:
        return f"{quoted(field.name)} {self.dialect.type_name(field.type)}"

    def _stored(self, table: str, schema: pa.Schema) -> dict[str, pa.Field]:
        """The table's column for each of these that it has. Case does not count, as in DuckDB and SQLite."""
        own = {field.name.lower(): field for field in self.dialect.stored_schema(self.connection, table)}
        return {name: own[name.lower()] for name in schema.names if name.lower() in own}

    def _extending(self, table: str, schema: pa.Schema, ids: Collection[str]) -> list[Sql]:
        stored = self._stored(table, schema)
        if lacking := [name for name in ids if name not in stored]:
            raise InputError(
                f"The table {table} has no column {lacking[0]!r}, so it seems to hold the results of another job. Give "
                "each job a schema or a database of its own, or drop the tables."
            )
        statements: list[Sql] = []
        for field in schema:
            if field.name not in stored:
                statements.append([f"ALTER TABLE {quoted(table)} ADD COLUMN {self._declared(field)}"])
            elif is_string(field.type) and pa.types.is_integer(stored[field.name].type):  # a first id such as 007
                statements += self.dialect.changing_to_text(table, stored[field.name].name)
        return statements

    def _as_stored(self, table: str, rows: pa.Table) -> pa.Table:
        """With all the table's columns that the rows have, under its names and in its types."""
        columns = {}
        for name, field in self._stored(table, rows.schema).items():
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
