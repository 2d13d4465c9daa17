"""A database, as the rest of the package knows it. It holds no secret and no connection, so it can go to a worker."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from nhpp_dask.databases.connection import Connection
from nhpp_dask.databases.dialect import Dialect
from nhpp_dask.databases.duckdb import DuckDB
from nhpp_dask.databases.postgresql import PostgreSQL
from nhpp_dask.databases.sqlite import SQLite
from nhpp_dask.settings.databases import anchored, kind_of
from nhpp_dask.storage.stores import asked

R = TypeVar("R")
_DIALECTS: dict[str | None, type[Dialect]] = {"postgresql": PostgreSQL, "duckdb": DuckDB, "sqlite": SQLite}


@dataclass(frozen=True)
class Database:
    url: str
    dialect: Dialect

    @classmethod
    def at(cls, url: str) -> "Database":
        return cls(anchored(url, "."), _DIALECTS.get(kind_of(url), Dialect)())

    def ask(self, question: Callable[[Connection], R], writing: bool = False) -> R:
        """In one transaction, which starts afresh if the database is busy or away, until the job's time-out."""

        def attempt() -> R:
            with Connection(self.url, self.dialect, writing) as connection:
                return question(connection)

        return asked(self.url, attempt)

    def connect(self) -> Connection:
        """For a stream. Only the connecting is tried again here, since the caller may have used some of the rows."""
        return asked(self.url, lambda: Connection(self.url, self.dialect, writing=False))
