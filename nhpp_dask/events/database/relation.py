"""The table or the query that holds the events."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial

import pyarrow as pa

from nhpp_dask.databases.connection import Connection
from nhpp_dask.databases.database import Database
from nhpp_dask.databases.dialect import ALIAS, Column, Dialect
from nhpp_dask.databases.failures import NoSuchTable
from nhpp_dask.databases.literals import without_literals
from nhpp_dask.databases.sql import Sql, as_subquery, spellings_of_table
from nhpp_dask.errors import InputError
from nhpp_dask.events.database.arriving import in_full_batches
from nhpp_dask.events.files.columns import MissingColumn, Wanted


@dataclass(frozen=True)
class Relation:
    """`sql` is a table's quoted name, or a query in brackets."""

    database: Database
    sql: str = field(repr=False)
    name: str
    schema: pa.Schema = field(repr=False)

    @classmethod
    def of(cls, url: str, table: str | None, query: str | None) -> "Relation":
        database = Database.at(url, query or "")
        if not table:
            subquery = as_subquery(database.query)
            schema = database.ask(lambda connection: connection.schema(f"{subquery} {ALIAS}"))
            return cls(database, subquery, f"the query on {database.url}", schema)
        for spelling in spellings_of_table(table):
            with suppress(NoSuchTable):
                readable, schema = database.ask(partial(_describe, database.dialect, spelling))
                return cls(database, readable, f"the table {table!r} of {database.url}", schema)
        raise InputError(
            f"{database.url} has no table {table!r}. Check its name, and write SCHEMA.TABLE if it is in another schema."
        )

    @contextmanager
    def in_snapshot(self) -> Iterator["Relation"]:
        with self.database.in_snapshot() as database:
            yield replace(self, database=database)

    @property
    def is_query(self) -> bool:
        return self.sql.startswith("(")

    @property
    def source(self) -> str:
        """What follows FROM."""
        return f"{self.sql} {ALIAS}"

    def columns(self, wanted: Wanted) -> dict[str, Column]:
        """Under the names that they were asked for by."""
        places = self.places(wanted)
        fields = [self.schema.field(place) for place in places.values()]
        return dict(zip(places, self.database.dialect.columns(self.database, self.source, fields), strict=True))

    def places(self, wanted: Wanted) -> dict[str, int]:
        """Return where the wanted columns are.

        DuckDB and SQLite name a query's unnamed column by its expression, which the error must not show.
        """
        try:
            return wanted.locate(self.schema.names, [], self.name)
        except MissingColumn as error:
            missing = error
        present = [without_literals(name, self.database.query) for name in missing.present]
        raise MissingColumn(self.name, missing.name, present, "Name one of those.")

    def batches(self, columns: Mapping[str, Column], where: Sql) -> Iterator[pa.RecordBatch]:
        with self.database.connect() as connection:
            stream = self.database.dialect.stream(connection, list(columns.values()), [f"FROM {self.source}", *where])
            yield from in_full_batches(stream, list(columns))


def _describe(dialect: Dialect, table: str, connection: Connection) -> tuple[str, pa.Schema]:
    readable = dialect.readable(connection, table)
    return readable, connection.schema(f"{readable} {ALIAS}")
