"""The pieces of work in a night's pass over the events."""

from dataclasses import dataclass, replace

from nhpp_dask import storage
from nhpp_dask.events.files.file import SMALL_BYTES, File
from nhpp_dask.events.files.tables import FileTable
from nhpp_dask.nightly import migration
from nhpp_dask.nightly.manifest import Entry
from nhpp_dask.nightly.partial_file import Stored, decode, fetch, store
from nhpp_dask.reduction.accumulator import Accumulator
from nhpp_dask.reduction.passes import PassOutcome, Request, TableItem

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
        assert accumulator and request.target
        own, alone = request.target.accumulator(), PassOutcome()
        own.dense_from *= LOOSE_ON_DISK
        TableItem(FileTable(self.file, request.plan.text)).feed(request, own, alone)
        result = own.finish()
        accumulator.add_partial(result)
        part = store(self.folder, result) if len(result.keys) else None
        stamp = self.file.version(request.plan.wanted)
        outcome.records.append(Entry(self.file.name, self.file.size, stamp, alone.tally, part, by_hour=True))


@dataclass(frozen=True)
class Recall:
    """Adds a stored part, or takes it away."""

    stored: Stored
    folder: str
    negate: bool = False
    day: int | None = None  # of all its events, for a part of format 1, which kept no days
    content: bytes | None = None

    @classmethod
    def of(cls, entry: Entry, folder: str, negate: bool = False) -> "Recall":
        assert entry.part
        return cls(entry.part, folder, negate, next(iter(entry.tally.days), None))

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
        result = decode(self.content or fetch(self.folder, self.stored), accumulator.width)
        if not (result.days or result.hours) and self.day is not None:
            result = migration.dated(result, self.day)
        outcome.subtracted |= self.negate
        accumulator.add_partial(result.negated() if self.negate else result)
