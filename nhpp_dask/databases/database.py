"""A database, as the rest of the package knows it. It holds no password and no connection, so it can go to a worker."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

from nhpp_dask.databases.connection import Connection, Snapshot, SnapshotGone
from nhpp_dask.databases.dialect import Dialect
from nhpp_dask.databases.duckdb import DuckDB
from nhpp_dask.databases.postgresql import PostgreSQL
from nhpp_dask.databases.sqlite import SQLite
from nhpp_dask.settings.databases import anchored, kind_of
from nhpp_dask.storage.stores import asked

R = TypeVar("R")
TRIES_FOR_A_SNAPSHOT = 30  # connections, since an address may stand for several replicas and only one has it
_DIALECTS: dict[str | None, type[Dialect]] = {"postgresql": PostgreSQL, "duckdb": DuckDB, "sqlite": SQLite}


@dataclass(frozen=True)
class Database:
    """`query` is the user's own SQL, whose values are kept out of the database's messages."""

    url: str
    dialect: Dialect
    query: str = field(default="", repr=False)
    snapshot: Snapshot | None = None

    @classmethod
    def at(cls, url: str, query: str = "") -> "Database":
        return cls(anchored(url, "."), _DIALECTS.get(kind_of(url), Dialect)(), query)

    @contextmanager
    def in_snapshot(self) -> Iterator["Database"]:
        """Yield the database as it is now, whatever is written to it meanwhile, if its dialect has the means."""
        with self.dialect.snapshot(self) as snapshot:
            yield self.seeing(snapshot)

    def seeing(self, snapshot: Snapshot | None) -> "Database":
        return replace(self, snapshot=snapshot)

    def ask(self, question: Callable[[Connection], R], writing: bool = False) -> R:
        """In one transaction, which starts afresh if the database is busy or away, until the job's time-out."""

        def attempt() -> R:
            with self._transaction(self._connection(writing)) as connection:
                return question(connection)

        return asked(self.url, attempt)

    @contextmanager
    def connect(self) -> Iterator[Connection]:
        """For a stream. Only the connecting is tried again here, since the caller may have used some of the rows."""
        with self._transaction(asked(self.url, lambda: self._connection(writing=False))) as connection:
            yield connection

    def _connection(self, writing: bool) -> Connection:
        connect = partial(Connection, self.url, self.dialect, self.snapshot, self.query, writing)
        for _ in range(TRIES_FOR_A_SNAPSHOT - 1):
            with suppress(SnapshotGone):
                return connect()
        return connect()

    @contextmanager
    def _transaction(self, connection: Connection) -> Iterator[Connection]:
        with connection:
            yield connection
            self.dialect.confirm(connection)
