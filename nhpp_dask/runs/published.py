"""A run as the rows of four tables in a database. Their columns do not depend on k."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import pyarrow as pa

from nhpp_dask.databases.connection import Connection
from nhpp_dask.databases.database import Database
from nhpp_dask.databases.replacing import Writer
from nhpp_dask.databases.sql import Bound, Sql
from nhpp_dask.databases.writable import Writable
from nhpp_dask.errors import InputError
from nhpp_dask.runs import formats
from nhpp_dask.runs.run import Run

RUNS, GROUPS, MEMBERS, INCIDENTS = "nhpp_runs", "nhpp_groups", "nhpp_members", "nhpp_incidents"
PUBLISHED = "published"


@dataclass(frozen=True)
class Attempt:
    """A row of nhpp_runs. `run` is the name of its folder, if it came to one."""

    as_of: dt.date
    run: str | None
    state: str
    message: str


def publish(url: str, attempt: Attempt, run: Run, incidents: pa.Table, ids: Sequence[str]) -> None:
    """Replaces all the rows of the attempt's date, or changes nothing."""
    probabilities = [f"p_{name}" for name in run.model.mixture.names]
    members = _dated(attempt, run.tables["assignments"].drop_columns(probabilities), len(ids))
    tables = {
        RUNS: _run_row(attempt),
        GROUPS: _dated(attempt, run.groups_table(), 0),
        MEMBERS: members,
        INCIDENTS: _dated(attempt, incidents, incidents.column_names.index("kind")),
    }
    id_columns = {MEMBERS: members.column_names[2 : 2 + len(ids)]}
    Database.at(url).ask(partial(_write, tables, id_columns, _of_date(attempt)), writing=True)


def record(url: str, attempt: Attempt) -> None:
    """For a night that was held or failed. What was published for its date stays."""
    unpublished: Sql = [*_of_date(attempt), " AND state <> ", Bound(PUBLISHED)]
    Database.at(url).ask(partial(_write, {RUNS: _run_row(attempt)}, {}, unpublished), writing=True)


def _of_date(attempt: Attempt) -> Sql:
    return ["as_of = ", Bound(attempt.as_of)]


def _write(tables: dict[str, pa.Table], ids: dict[str, list[str]], replaced: Sql, connection: Connection) -> None:
    assert isinstance(connection.dialect, Writable)
    writer = Writer(connection, connection.dialect)
    for name, rows in tables.items():
        writer.prepare(name, rows.schema, "as_of", ids.get(name, ()))
    ((version,),) = connection.rows([f"SELECT max(format_version) FROM {RUNS}"])
    if (version or 0) > formats.VERSIONS["published"]:
        raise InputError(f"{RUNS} has format version {version}, from a newer nhpp-dask. Upgrade to write to it.")
    for name, rows in tables.items():
        writer.replace(name, replaced, rows)
    connection.commit()


def _run_row(attempt: Attempt) -> pa.Table:
    columns = {
        "state": [attempt.state],
        "message": [attempt.message.encode(errors="backslashreplace").decode()],
        "finished": pa.array([dt.datetime.now(dt.UTC).replace(microsecond=0)], pa.timestamp("us", "UTC")),
        "format_version": [formats.VERSIONS["published"]],
    }
    return _dated(attempt, pa.table(columns), 0)


def _dated(attempt: Attempt, rows: pa.Table, ids: int) -> pa.Table:
    """With `as_of` and `run` in front. The first columns are so many `ids`."""
    front = {"as_of": pa.scalar(attempt.as_of), "run": pa.scalar(attempt.run, pa.string())}
    own = rows.column_names[ids:]
    taken = {name.lower() for name in (*front, *own)}
    id_names = [f"{name}_id" if name.lower() in taken else name for name in rows.column_names[:ids]]
    columns = [*(pa.repeat(value, len(rows)) for value in front.values()), *rows.columns]
    return pa.table(columns, names=[*front, *id_names, *own])
