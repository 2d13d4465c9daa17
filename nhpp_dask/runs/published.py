"""A run as the rows of four tables in a database. Their columns do not depend on k."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import pyarrow as pa

from nhpp_dask.databases.connection import Connection
from nhpp_dask.databases.replacing import Writer
from nhpp_dask.databases.sql import Bound, Sql
from nhpp_dask.results.columns import free_id_names
from nhpp_dask.results.run import Run
from nhpp_dask.runs import formats
from nhpp_dask.runs.ownership import (
    PUBLISHED,
    Destination,
    Publisher,
    check_id_columns,
    check_ownership,
    check_unnamed_nights,
)

FRONT = ("as_of", "run")  # the first columns of every table


@dataclass(frozen=True)
class Attempt:
    """A row of nhpp_runs. `run` is the name of its folder, if it came to one."""

    as_of: dt.date
    run: str | None
    state: str
    message: str


def rehearse(to: Destination, publisher: Publisher, as_of: dt.date | None, ids: Sequence[str]) -> None:
    """Raise if the job could not publish, as far as that can be told without its results. No table changes."""

    def try_out(connection: Connection) -> None:
        writer = Writer(connection)
        row = _run_row(writer, to, publisher, Attempt(as_of or dt.date.today(), None, PUBLISHED, ""))
        writer.prepare(to.runs, row.schema, "as_of")
        check_ownership(writer, to, publisher, as_of)
        check_unnamed_nights(writer, to, publisher)
        check_id_columns(writer, to, ids)
        for table in filter(writer.has, to.tables):
            writer.try_changing(table, "as_of")

    to.database.ask(try_out, writing=True)


def publish(to: Destination, publisher: Publisher, attempt: Attempt, run: Run, incidents: pa.Table) -> None:
    """Replace the job's rows of the attempt's date, or change nothing."""
    id_count = len(run.model.reading.key_columns)
    probabilities = [f"p_{name}" for name in run.model.mixture.names]
    groups = _dated(attempt, run.groups_table(), 0)
    incidents = _dated(attempt, incidents, incidents.column_names.index("kind"))

    def write(connection: Connection) -> None:
        members = (_dated(attempt, part.drop_columns(probabilities), id_count) for part in run.rows["assignments"])
        first = next(members)
        results = {to.groups: groups, to.members: first, to.incidents: incidents}
        writer = Writer(connection)
        check_ownership(writer, to, publisher, attempt.as_of)
        check_id_columns(writer, to, first.column_names[len(FRONT) :][:id_count])
        for table, rows in results.items():
            writer.prepare(table, rows.schema, "as_of")
        _replace_run_row(writer, to, publisher, attempt)
        for table, rows in results.items():
            writer.replace(table, _of_date(attempt), rows)
        for part in members:
            writer.append(to.members, part)
        connection.commit()

    to.database.ask(write, writing=True)


def record(to: Destination, publisher: Publisher, attempt: Attempt) -> None:
    """List a night that was held or failed. What was published for its date stays."""
    to.database.ask(partial(_record, to, publisher, attempt), writing=True)


def _record(to: Destination, publisher: Publisher, attempt: Attempt, connection: Connection) -> None:
    writer = Writer(connection)
    check_ownership(writer, to, publisher, None)
    _replace_run_row(writer, to, publisher, attempt)
    connection.commit()


def _of_date(attempt: Attempt) -> Sql:
    return ["as_of = ", Bound(attempt.as_of)]


def _replace_run_row(writer: Writer, to: Destination, publisher: Publisher, attempt: Attempt) -> None:
    """Put the attempt in the place of the job's earlier ones for its date. Another job's failed nights stay listed."""
    row = _run_row(writer, to, publisher, attempt)
    writer.prepare(to.runs, row.schema, "as_of")
    own: Sql = ["1 = 1"]
    if "job" in row.column_names:
        own = ["(job IS NULL OR job = ", Bound(publisher.name), ")"]
    if attempt.state == PUBLISHED:
        replaced: Sql = [" AND (state = ", Bound(PUBLISHED), " OR ", *own, ")"]
    else:
        replaced = [" AND state <> ", Bound(PUBLISHED), " AND ", *own]
    writer.replace(to.runs, [*_of_date(attempt), *replaced], row)


def _run_row(writer: Writer, to: Destination, publisher: Publisher, attempt: Attempt) -> pa.Table:
    """Return the attempt's row. It is of format 1 if the table is, and this user may not add a column to it."""
    columns = {
        "state": [attempt.state],
        "message": [attempt.message.encode(errors="backslashreplace").decode()],
        "finished": pa.array([dt.datetime.now(dt.UTC).replace(microsecond=0)], pa.timestamp("us", "UTC")),
        "format_version": [1],
    }
    if writer.can_hold(to.runs, "job"):
        columns |= {"format_version": [formats.VERSIONS["published"]], "job": [publisher.name]}
    return _dated(attempt, pa.table(columns), 0)


def _dated(attempt: Attempt, rows: pa.Table, ids: int) -> pa.Table:
    """With `as_of` and `run` in front. The first columns are so many `ids`."""
    front = pa.scalar(attempt.as_of), pa.scalar(attempt.run, pa.string())
    own = rows.column_names[ids:]
    id_names = free_id_names(rows.column_names[:ids], [*FRONT, *own], spelling=str.lower)  # as databases compare them
    columns = [*(pa.repeat(value, len(rows)) for value in front), *rows.columns]
    return pa.table(columns, names=[*FRONT, *id_names, *own])
