"""The pieces of work in a night's pass over the events."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Literal

from nhpp_dask import storage
from nhpp_dask.events.files.file import SMALL_BYTES, File
from nhpp_dask.events.files.tables import FileTable, Table
from nhpp_dask.events.reader import EventReader, Events
from nhpp_dask.events.tally import Tally
from nhpp_dask.nightly import migration, stamps
from nhpp_dask.nightly.event_list import EventList, decoded, is_sparse, store_list
from nhpp_dask.nightly.manifest import Entry
from nhpp_dask.nightly.partial_file import decode, store
from nhpp_dask.nightly.stored import Stored, fetch
from nhpp_dask.reduction.accumulator import Accumulator, Sums
from nhpp_dask.reduction.books import balance_partial, events_in_sums
from nhpp_dask.reduction.hours import from_day
from nhpp_dask.reduction.partial import Partial
from nhpp_dask.reduction.passes import PassOutcome, Request, add_up

Use = Literal["add", "subtract", "hours"]
JUDGED_ROWS = 2**20  # at the start of a file, which decide whether it is kept as a list
LOOSE_ON_DISK = 4  # a stored event takes a quarter of its room in memory, so that many more are worth keeping loose


@dataclass(frozen=True)
class ReadFile:
    """Reads a file, and stores its part in `folder`."""

    file: File
    folder: str

    @property
    def size(self) -> int:
        return self.file.size

    @property
    def is_small_and_far(self) -> bool:
        return self.file.is_small_and_far

    def fetched(self) -> "ReadFile":
        return replace(self, file=self.file.fetched())

    def feed(self, request: Request, accumulator: Accumulator | None, outcome: PassOutcome) -> None:
        assert accumulator
        tally, part = read_and_keep(FileTable(self.file, request.plan.text), self.folder, request, accumulator)
        stamp = self.file.version(request.plan.wanted)
        digest = stamps.digest(self.file)
        outcome.records.append(Entry(self.file.name, self.file.size, stamp, tally, part, digest, by_hour=True))


def read_and_keep(
    table: Table, folder: str, request: Request, accumulator: Accumulator
) -> tuple[Tally, Stored | EventList | None]:
    """Adds the table's events to the accumulator, and stores them in `folder` as a part."""
    tally = Tally()
    batches = iter(EventReader(table, request.plan, tally))
    first = _first_batches(batches)
    keep = _as_list if is_sparse(first) else _as_sums
    return tally, keep(itertools.chain(first, batches), folder, request, accumulator)


def _as_list(batches: Iterable[Events], folder: str, request: Request, accumulator: Accumulator) -> EventList:
    """A list in several pieces is left for the blocks to read."""
    part, events = store_list(folder, list(batches), request.plan.end - request.plan.start)
    if not part.bits:
        accumulator.add_list(events, request.plan.recent or 0)
    return part


def _as_sums(batches: Iterable[Events], folder: str, request: Request, accumulator: Accumulator) -> Stored | None:
    own = Sums(accumulator.domain).accumulator()
    own.dense_from *= LOOSE_ON_DISK
    add_up(batches, request, own, PassOutcome())
    result = own.finish()
    accumulator.add_partial(_with_recent_hours(result, request))
    return store(folder, result) if len(result.keys) else None


def _with_recent_hours(partial: Partial, request: Request) -> Partial:
    return replace(partial, hours=from_day(partial.hours, request.plan.recent or 0))


def _first_batches(batches: Iterator[Events]) -> list[Events]:
    first, rows = [], 0
    while rows < JUDGED_ROWS and (events := next(batches, None)):
        first.append(events)
        rows += len(events.times)
    return first


@dataclass(frozen=True)
class Recall:
    """Adds a stored file, takes it away, or adds only its hours. It holds sums, or is a piece of an event list."""

    stored: Stored
    folder: str
    use: Use = "add"
    is_piece: bool = False
    day: int | None = None  # of all its events, for a part of format 1, which kept no days
    content: bytes | None = None

    @classmethod
    def of(cls, entry: Entry, folder: str, use: Use = "add") -> list["Recall"]:
        if isinstance(entry.part, EventList):
            return [cls(piece, folder, use, is_piece=True) for piece in entry.part.pieces]
        return [cls(entry.part, folder, use, day=next(iter(entry.tally.days), None))] if entry.part else []

    @property
    def size(self) -> int:
        return self.stored.size

    @property
    def is_small_and_far(self) -> bool:
        return storage.is_url(self.folder) and self.size < SMALL_BYTES

    def fetched(self) -> "Recall":
        return replace(self, content=fetch(self.folder, self.stored))

    def feed(self, request: Request, accumulator: Accumulator | None, outcome: PassOutcome) -> None:
        assert accumulator
        content = self.content or fetch(self.folder, self.stored)
        result = self._of_piece(content, request, accumulator) if self.is_piece else self._of_sums(content, accumulator)
        result = _with_recent_hours(result, request)
        if self.use == "subtract":
            # By itself, or what is missing from it could cancel what is missing from a new day.
            balance_partial(result, events_in_sums(result, bool(request.plan.place)), {}, request.plan)
            result = result.negated()
        if self.use == "hours":
            result = replace(Partial.without_events(result.keys), hours=result.hours)
        outcome.subtracted |= self.use != "add"
        accumulator.add_partial(result)

    def _of_piece(self, content: bytes, request: Request, accumulator: Accumulator) -> Partial:
        own = Sums(accumulator.domain).accumulator()
        if len((events := decoded(content)).times):
            own.add_list(events, request.plan.recent or 0)
        return own.finish()

    def _of_sums(self, content: bytes, accumulator: Accumulator) -> Partial:
        result = decode(content, accumulator.width)
        lacks_days = not (result.days or result.lasts)
        return migration.dated(result, self.day) if lacks_days and self.day is not None else result
