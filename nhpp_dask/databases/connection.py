"""A connection, in one transaction. Nothing that it raises leads back to the driver's exception, or to a secret.

It uses ADBC's own interface. The DB-API on top of that imports pandas and Polars, which takes each process a second.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, Self, TypeVar

import pyarrow as pa

from nhpp_dask.databases import failures
from nhpp_dask.databases.drivers import MANAGER, driver_module
from nhpp_dask.databases.sql import Bound, Sql
from nhpp_dask.errors import RunError
from nhpp_dask.stopping import stop_if_asked
from nhpp_dask.storage.stores import Changed

R = TypeVar("R")
LOOK_UP_EVERY = 0.2  # seconds, while the database is at work
Ask = Callable[[Callable[[Any], Any]], Any]  # calls a function with ADBC's statement, and gives its result


@dataclass(frozen=True)
class Snapshot:
    """What a transaction needs in order to see the rows that another does: the name of its view, and its time zone."""

    name: str
    zone: str


class SnapshotGone(Changed):
    """The server that a connection reached does not have the snapshot."""


class Manners(Protocol):
    """What a connection needs to know of its kind of database. See `Dialect`."""

    has_transactions: bool
    describes_statements: bool

    def open(self, url: str, writing: bool) -> AbstractContextManager[Any]: ...

    def begin(self, connection: "Connection", writing: bool) -> None: ...

    def literal(self, value: Any) -> str | None: ...


class Connector(Protocol):
    """What gives connections. See `Database`."""

    @property
    def url(self) -> str: ...

    def seeing(self, snapshot: Snapshot | None) -> "Connector": ...

    def ask(self, question: Callable[["Connection"], R], writing: bool = False) -> R: ...

    def connect(self) -> AbstractContextManager["Connection"]: ...


class Connection:
    """What has not been committed by the end of the `with` block is undone."""

    def __init__(self, url: str, dialect: Manners, snapshot: Snapshot | None, query: str, writing: bool) -> None:
        self.url = url
        self.dialect = dialect
        self.snapshot = snapshot
        self._query = query
        self._manager = driver_module(MANAGER, self.url)
        self._database = ExitStack()
        self._opened: list[Any] = []  # the connection, a statement and its result, in that order
        try:
            self._adbc = self._explaining(partial(self._open, writing))
            self.dialect.begin(self, writing)
        except BaseException:
            self.close()
            raise

    def _open(self, writing: bool) -> Any:
        database = self._database.enter_context(self.dialect.open(self.url, writing))
        self._opened.append(connection := self._manager.AdbcConnection(database))
        if self.dialect.has_transactions:
            connection.set_autocommit(False)
        return connection

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._close_down_to(0)
        self._database.close()

    def _close_down_to(self, depth: int) -> None:
        while len(self._opened) > depth:
            with suppress(Exception):  # it may have been dropped, and the error that says so is on its way
                self._opened.pop().close()

    def execute(self, sql: Sql) -> None:
        """For a statement that gives no rows."""
        with self._statement() as ask:
            ask(lambda statement: self._prepared(statement, sql).execute_update())

    def rows(self, sql: Sql) -> list[tuple[Any, ...]]:
        """For a small result."""
        return [row for batch in self.batches(sql) for row in rows_of(batch)]

    def schema(self, source: str) -> pa.Schema:
        """Of what may follow FROM."""
        sql: Sql = [f"SELECT * FROM {source} WHERE 1 = 0"]
        with self._statement() as ask:
            if self.dialect.describes_statements:
                return ask(lambda statement: pa.schema(self._prepared(statement, sql).execute_schema()))
            reader = ask(partial(self._result, sql))
            return ask(lambda _: reader.read_all().schema)

    def batches(self, sql: Sql, options: dict[str, str] | None = None) -> Iterator[pa.RecordBatch]:
        """`options` are the driver's own, for this statement."""
        with self._statement(options) as ask:
            reader = ask(partial(self._result, sql))
            while (batch := ask(lambda _: _next_batch(reader))) is not None:
                yield batch

    def append(self, table: str, rows: pa.Table, schema: str | None = None) -> None:
        def ingest(statement: Any) -> None:
            statement.bind_stream(rows.to_reader())
            statement.execute_update()

        target = {"adbc.ingest.target_table": table, "adbc.ingest.mode": "adbc.ingest.mode.append"}
        if schema:
            target["adbc.ingest.target_db_schema"] = schema
        with self._statement(target) as ask:
            ask(ingest)

    def commit(self) -> None:
        self._explaining(self._adbc.commit)

    @contextmanager
    def _statement(self, options: dict[str, str] | None = None) -> Iterator[Ask]:
        """Python handles no signal during a driver's call, so the calls are made in another thread."""
        depth = len(self._opened)
        statement = self._explaining(lambda: self._manager.AdbcStatement(self._adbc))
        self._opened.append(statement)
        self._explaining(lambda: statement.set_options(**options or {}))
        with ThreadPoolExecutor(1) as thread:
            try:
                yield lambda use: self._awaited(thread.submit(use, statement))
            except BaseException:
                with suppress(Exception):  # not every driver can stop a statement
                    statement.cancel()
                raise
        self._close_down_to(depth)

    def _awaited(self, call: Future[R]) -> R:
        while not wait([call], LOOK_UP_EVERY).done:
            stop_if_asked()
        return self._explaining(call.result)

    def _prepared(self, statement: Any, sql: Sql) -> Any:
        text = ""
        values: dict[str, pa.Array] = {}
        for part in sql:
            if not isinstance(part, Bound):
                text += part
            elif literal := self.dialect.literal(part.value):
                text += literal
            else:
                values[str(len(values))] = pa.array([part.value])
                text += "?"
        statement.set_sql_query(text)
        if values:
            statement.prepare()
            statement.bind(pa.record_batch(values))
        return statement

    def _result(self, sql: Sql, statement: Any) -> Any:
        """Return ADBC's reader of the rows. Arrow's own would lose the SQLSTATE of a failure part way."""
        stream, _ = self._prepared(statement, sql).execute_query()
        reader = driver_module(f"{MANAGER}._reader", self.url).AdbcRecordBatchReader._import_from_c(stream.address)
        self._opened.append(reader)
        return reader

    def _explaining(self, call: Callable[[], R]) -> R:
        try:
            return call()
        except (RunError, MemoryError, ConnectionError):
            raise
        except Exception as error:  # drivers raise ADBC's, Arrow's and Python's own
            failure = failures.explained(error, self.url, self._query)
        raise failure


def _next_batch(reader: Any) -> pa.RecordBatch | None:
    with suppress(StopIteration):
        return reader.read_next_batch()
    return None


def rows_of(batch: pa.RecordBatch) -> Iterator[tuple[Any, ...]]:
    return zip(*(column.to_pylist() for column in batch.columns), strict=True)
