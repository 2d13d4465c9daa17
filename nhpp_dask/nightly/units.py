"""The units in which a source's events can be known again the next night: files, or a database's days."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Protocol

from nhpp_dask.engine.executor import Executor
from nhpp_dask.events.checks.duplicates import cells_to_keep
from nhpp_dask.events.database.extract import Extract
from nhpp_dask.events.files.file import File
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.tally import Tally
from nhpp_dask.nightly.fetching import survey_days
from nhpp_dask.nightly.manifest import Entry
from nhpp_dask.nightly.survey import Survey, survey
from nhpp_dask.reduction.database_source import DatabaseSource, note_nearest
from nhpp_dask.reduction.sources import FileSource, Source

KEPT_CELLS = 2**13  # of the files' checksums, which the manifest holds


class NoUnits(Exception):
    """Nothing of a source can be known again. Its argument says why."""


class Units(Protocol):
    @property
    def noun(self) -> str: ...

    @property
    def plan(self) -> Plan:
        """The plan by which the units are read."""

    def survey(self, executor: Executor, old: dict[str, Entry], folder: str) -> Survey:
        """Find which units the old entries still stand for. The others' parts are to be stored in `folder`."""

    def note_nearest(self, tally: Tally) -> None:
        """Note where the nearest events are, if the window has none and the reading has not shown that."""

    def files_by_day(self, entries: Iterable[Entry]) -> Counter[int]:
        """Count the files that have events of each day."""


@dataclass(frozen=True)
class Files:
    files: list[File]
    plan: Plan
    noun = "file"

    def survey(self, executor: Executor, old: dict[str, Entry], folder: str) -> Survey:
        return survey(executor, self.plan, self.files, old, folder)

    def note_nearest(self, tally: Tally) -> None:
        """The files that were passed over have shown it."""

    def files_by_day(self, entries: Iterable[Entry]) -> Counter[int]:
        return Counter(day for entry in entries for day in entry.tally.days)


@dataclass(frozen=True)
class DatabaseDays:
    extract: Extract
    plan: Plan
    noun = "day"

    def survey(self, executor: Executor, old: dict[str, Entry], folder: str) -> Survey:
        return survey_days(self.extract, self.plan, old, folder, executor.threads())

    def note_nearest(self, tally: Tally) -> None:
        note_nearest(self.extract, self.plan, tally)

    def files_by_day(self, entries: Iterable[Entry]) -> Counter[int]:
        return Counter()


def units_of(source: Source, plan: Plan) -> Units:
    """Return a source's units, or raise NoUnits."""
    if isinstance(source, FileSource):
        files = source.listing.files
        return Files(files, replace(plan, cells=cells_to_keep(files, KEPT_CELLS)))
    if not isinstance(source, DatabaseSource):
        raise NoUnits("the events are a frame")
    extract = Extract.of(source.relation, plan)
    if not extract.checksum:
        raise NoUnits("this database cannot tell which days have changed")
    return DatabaseDays(extract, plan)
