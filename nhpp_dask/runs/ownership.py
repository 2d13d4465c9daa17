"""Whose the published rows are.

A job is an --out folder. It may not publish a date that another job has published, nor to tables in which the newest
night is another job's.

Rows of format 1 name no job. A one-off run's have its folder in `run`. A night's are known by their members, which the
folder that published them has too.
"""

import datetime as dt
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.databases.database import Database
from nhpp_dask.databases.replacing import Writer
from nhpp_dask.databases.sql import Bound, Sql, TableName, quoted
from nhpp_dask.errors import InputError
from nhpp_dask.results.run import Run
from nhpp_dask.runs import formats

PUBLISHED = "published"
MEMBERS_COMPARED = 1000


class AnotherJob(InputError):
    """The tables hold another job's rows, which publishing would replace or pass for."""

    @classmethod
    def of(cls, finding: str, otherwise: str) -> "AnotherJob":
        return cls(f"{finding}. Give this job tables of its own with --publish-as [SCHEMA.]PREFIX. {otherwise}")


@dataclass(frozen=True)
class Destination:
    """The four tables, in the database at `url`."""

    url: str
    runs: TableName
    groups: TableName
    members: TableName
    incidents: TableName

    @classmethod
    def of(cls, url: str, schema: str | None, prefix: str) -> "Destination":
        endings = ("runs", "groups", "members", "incidents")
        return cls(url, *(TableName(schema, f"{prefix}_{ending}") for ending in endings))

    @property
    def database(self) -> Database:
        return Database.at(self.url)

    @property
    def tables(self) -> list[TableName]:
        return [self.runs, self.groups, self.members, self.incidents]


@dataclass(frozen=True)
class Publisher:
    """A job, under the `name` that its rows have. A nightly one has `night`, which finds a run in its folder."""

    name: str
    night: Callable[[str], Run | None] | None = None


@dataclass(frozen=True)
class _Listed:
    """A published row of the table of runs."""

    as_of: str
    run: str
    job: str | None

    @property
    def is_night(self) -> bool:
        return self.run.startswith("runs/")  # a one-off run's folder is a whole path or a URL


def check_ownership(writer: Writer, to: Destination, publisher: Publisher, as_of: dt.date | None) -> None:
    """Raise AnotherJob unless the job may publish to these tables, and for this date if it is known."""
    listed = _published_runs(writer, to)
    nights = [row for row in listed if row.is_night and row.job]
    if nights and nights[-1].job != publisher.name:
        raise _nights_of(nights[-1].job, to)
    for row in listed:
        if row.as_of == str(as_of) and not _is_own(writer, to, publisher, row, listed):
            raise AnotherJob.of(
                f"The table {to.runs} of {to.url} holds the results of another job for {as_of}, {row.job or row.run}",
                f"If they are to be replaced, delete that date's row from {to.runs} first.",
            )


def check_unnamed_nights(writer: Writer, to: Destination, publisher: Publisher) -> None:
    """Raise AnotherJob if a nightly folder would take the tables over from one that has left no name in them.

    It is asked only before the work, since --keep may then delete the run that shows the nights to be its own.
    """
    listed = _published_runs(writer, to)
    nights = [row for row in listed if row.is_night]
    if publisher.night and nights and not _is_own(writer, to, publisher, nights[-1], listed):
        raise _nights_of(f"whose {nights[-1].run} this folder does not have", to)


def _nights_of(job: str | None, to: Destination) -> AnotherJob:
    return AnotherJob.of(
        f"The table {to.runs} of {to.url} holds the nights of another job, {job}",
        f"If this job is to take that one's place, delete that one's rows from {to.runs} first.",
    )


def check_id_columns(writer: Writer, to: Destination, ids: Sequence[str]) -> None:
    """Raise unless the table of members is new, or has a column for each of these ids."""
    writer.stored_names(ids)
    if not writer.has(to.members):
        return
    for name in ids:
        if not _id_column(writer, to, name):
            raise AnotherJob.of(
                f"The table {to.members} of {to.url} has no column {name!r}, so it holds the results of another job",
                "If this job is to take that one's place, drop the four tables first.",
            )


def _published_runs(writer: Writer, to: Destination) -> list[_Listed]:
    """Return them oldest first, or raise if a later release wrote any."""
    if not writer.has(to.runs):
        return []
    job = "NULL"
    if writer.stored_columns(to.runs, ["job"]):
        job = "job"
    selected = f"CAST(as_of AS text), coalesce(run, ''), coalesce({job}, ''), state, coalesce(format_version, 1)"
    rows = writer.connection.rows([f"SELECT {selected} FROM {to.runs.sql} ORDER BY as_of"])
    if (version := max((int(row[-1]) for row in rows), default=1)) > formats.VERSIONS["published"]:
        raise InputError(f"{to.runs} has format version {version}, from a newer nhpp-dask. Upgrade to write to it.")
    return [_Listed(as_of[:10], run, job or None) for as_of, run, job, state, _ in rows if state == PUBLISHED]


def _is_own(writer: Writer, to: Destination, publisher: Publisher, row: _Listed, listed: list[_Listed]) -> bool:
    """Say whether the job published the row. For an unnamed night that the folder lacks, its newest decides."""
    if row.job or not row.is_night:
        return (row.job or row.run) == publisher.name
    others = [other for other in reversed(listed) if other.is_night and not other.job]
    for night in (row, *others):
        if publisher.night and (run := publisher.night(night.run)):
            return _has_members_of(writer, to, night, run)
    return False


def _has_members_of(writer: Writer, to: Destination, night: _Listed, run: Run) -> bool:
    """Say whether the members that were published for the night are the run's, each in the same cluster."""
    ids = run.model.reading.key_columns
    columns = [_id_column(writer, to, name) for name in ids]
    if not all(columns):
        return False
    selected = ", ".join(f"CAST({column} AS text)" for column in (*columns, "cluster"))
    statement: Sql = [
        f"SELECT {selected} FROM {to.members.sql} WHERE as_of = ",
        Bound(dt.date.fromisoformat(night.as_of)),
    ]
    published = writer.connection.rows([*statement, f" LIMIT {MEMBERS_COMPARED}"])
    wanted = {"\0".join(value or "" for value in member) for member in published}
    for part in run.rows["assignments"]:
        saved = [column.cast(pa.string()) for column in (*part.columns[: len(ids)], part["cluster"])]
        keys = pc.binary_join_element_wise(*saved, "\0", null_handling="replace")
        wanted -= set(keys.filter(pc.is_in(keys, pa.array(wanted, pa.string()))).to_pylist())
    return not wanted


def _id_column(writer: Writer, to: Destination, name: str) -> str | None:
    """Return the id's column in the table of members, as SQL. It has an ending if another column has the id's name."""
    for spelling in (f"{name}_id", name):
        if stored := writer.stored_columns(to.members, [spelling]):
            return quoted(stored[spelling].name)
    return None
