"""Where events come from: listed files, a frame, or a database."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, replace
from typing import Any, Protocol

from nhpp_dask.engine.executor import Executor, machine_memory
from nhpp_dask.errors import InputError
from nhpp_dask.events.checks.counts import SOME_ROWS
from nhpp_dask.events.checks.duplicates import cells_to_keep
from nhpp_dask.events.database.relation import Relation
from nhpp_dask.events.files.columns import Chunk
from nhpp_dask.events.files.copies import with_copies_marked
from nhpp_dask.events.files.file import File
from nhpp_dask.events.files.frames import FrameTable, is_dask
from nhpp_dask.events.files.listing import Listing, list_files
from nhpp_dask.events.files.parquet import RowFilter
from nhpp_dask.events.files.tables import NEVER_SPLIT, TEXT_ENDINGS, FileTable, Table
from nhpp_dask.events.files.text_files import ReadWhole
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.tally import Tally
from nhpp_dask.notices import Notice
from nhpp_dask.reduction.database_source import DatabaseSource
from nhpp_dask.reduction.passes import ELASTIC_TASKS, PassOutcome, Request, TableItem, collect, read, read_items
from nhpp_dask.reduction.pruning import judge, passed_over
from nhpp_dask.reduction.unlisted import Unlisted
from nhpp_dask.secrets import with_secrets
from nhpp_dask.settings.reading import EventFiles
from nhpp_dask.settings.values import Frame
from nhpp_dask.storage.stores import Changed, StoreError
from nhpp_dask.storage.timeouts import at_most

PIECE_BYTES = 2**26
SMALLEST_PIECE = 2**20
MANY_FILES = 2000
CHECKSUM_CELLS = 2**17
MOST_OPENED = 8  # files, for a glance at their rows


class Source(Protocol):
    @property
    def name(self) -> str: ...

    def notices(self, plan: Plan) -> list[Notice]: ...

    def some_rows(self, plan: Plan) -> Chunk | None:
        """Return a few neighbouring rows, with all their columns."""

    @property
    def record(self) -> dict[str, Any]:
        """For the summary."""

    @property
    def needs_processes(self) -> bool:
        """Each file costs some work in Python, which threads cannot share. Nor can they spill to disk."""

    def read(self, executor: Executor, request: Request) -> tuple[list[Any], PassOutcome]:
        """One pass: handles to the partials, and their summary."""

    def check_visible(self, executor: Executor) -> None:
        """Raises unless every worker can get at the events."""

    def in_snapshot(self) -> AbstractContextManager["Source"]:
        """Hold the events as they are now, for all the passes within the block."""


@dataclass(frozen=True)
class FileSource:
    name: str
    listing: Listing

    @classmethod
    def at(cls, locations: Sequence[str], out: str | None = None) -> "FileSource":
        return cls(", ".join(locations[:3]) + (", ..." if len(locations) > 3 else ""), list_files(locations, out))

    def in_snapshot(self) -> AbstractContextManager[Source]:
        """Files are held by their listing."""
        return nullcontext(self)

    def some_rows(self, plan: Plan) -> Chunk | None:
        largest = sorted(self.listing.files, key=lambda file: -file.size)[:MOST_OPENED]
        return next(filter(None, (_first_rows(FileTable(file, plan.text), plan) for file in largest)), None)

    def of_hidden_files(self, plan: Plan) -> list[Notice]:
        read = {file.path for file in self.listing.files}
        for file in [file for file in self.listing.hidden if file.path not in read][:MOST_OPENED]:
            if _first_rows(FileTable(file, plan.text), plan):
                message = (
                    f"{file.name} holds events, but files whose names begin with an underscore are skipped. To read "
                    "it, rename it or give it by name beside its folder."
                )
                return [Notice("hidden_files", message)]
        return []

    def notices(self, plan: Plan) -> list[Notice]:
        kinds = {
            "that are not Parquet, CSV or JSON Lines": self.listing.ignored,
            "that their writer's commit log or manifest leaves out": self.listing.uncommitted,
        }
        unread = (
            Notice("files_not_read", f"{len(names)} files {kind} were not read, such as {names[0]}.")
            for kind, names in kinds.items()
            if names
        )
        return [*unread, *self.listing.notices, *self.of_hidden_files(plan)]

    def check_visible(self, executor: Executor) -> None:
        for worker, problem in problems_opening(self.listing.files[0], executor).items():
            raise InputError(
                f"The worker at {worker} cannot read {self.listing.files[0].name} ({problem}). Put the input on "
                "storage that every worker sees at the same path, and give the workers its credentials."
            )

    @property
    def needs_processes(self) -> bool:
        files = self.listing.files
        return len(files) > MANY_FILES or sum(file.size for file in files) > machine_memory() / 4

    @property
    def record(self) -> dict[str, Any]:
        listing = self.listing
        return {"uncommitted": len(listing.uncommitted), "snapshots": listing.snapshots}

    def read(self, executor: Executor, request: Request) -> tuple[list[Any], PassOutcome]:
        verdict = judge(executor, request.plan, self.listing.files)
        if len(verdict.inside) > 1:
            request = replace(request, plan=replace(request.plan, cells=cells_to_keep(verdict.inside, CHECKSUM_CELLS)))
        partials, outcome = self._read_files(executor, request, with_copies_marked(verdict.inside))
        tally, skipped = outcome.tally, len(verdict.assumed)
        if verdict.assumed and (tally.misfiled or not tally.rows):
            more, rest = self._read_files(executor, request, verdict.assumed)
            outcome.add(rest)
            partials, skipped = partials + more, 0
        tally.files_skipped = skipped
        for span in verdict.outside.values():
            tally.add(passed_over(request.plan, span))
        return partials, outcome

    def _read_files(self, executor: Executor, request: Request, files: list[File]) -> tuple[list[Any], PassOutcome]:
        try:
            return read_items(executor, request, _items(executor, request, files, NEVER_SPLIT))
        except ReadWhole:
            return read_items(executor, request, _items(executor, request, files, TEXT_ENDINGS, cut_text=False))


def _items(
    executor: Executor, request: Request, files: list[File], whole: tuple[str, ...], cut_text: bool = True
) -> list[TableItem]:
    """Large files are shared out, unless their names end as one of `whole`."""
    pieces = max(4 * executor.threads(), ELASTIC_TASKS if executor.elastic else 0)
    piece = max(min(PIECE_BYTES, sum(file.size for file in files) // pieces), SMALLEST_PIECE)
    text, items = replace(request.plan.text, in_parts=cut_text), []
    for file in files:
        parts = 1 if file.path.lower().endswith(whole) else max(file.size // piece, 1)
        items += [TableItem(FileTable(file, text, part, parts), file.size // parts) for part in range(parts)]
    return items


def _first_rows(table: Table, plan: Plan) -> Chunk | None:
    """Return a table's first rows with all their columns, if it has rows with those that are wanted."""
    with suppress(InputError):
        for chunk in table.chunks(replace(plan.wanted, everything=True), RowFilter(), Tally()):
            if chunk.rows:
                columns = {name: column[:SOME_ROWS] for name, column in chunk.columns.items()}
                return replace(chunk, columns=columns, rows=min(chunk.rows, SOME_ROWS))
    return None


def problems_opening(file: File, executor: Executor) -> dict[str, str]:
    """Return why, for each worker that cannot read the file."""
    answers = executor.on_each_worker(with_secrets(_try_opening, file))
    return {worker: problem for worker, problem in answers.items() if problem}


def _try_opening(file: File) -> str:
    """A failing store or a changed file is no fault of this worker's, and the reading will deal with it."""
    try:
        with at_most(2), file.open(cache="none") as source:
            source.read(1)
    except (StoreError, Changed):
        return ""
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return ""


@dataclass(frozen=True)
class FrameSource(Unlisted):
    frame: Any  # a FrameTable, or a Dask frame
    name: str = "the data frame"
    needs_processes: bool = False

    def check_visible(self, executor: Executor) -> None:
        """A frame reaches the workers through Dask."""

    def some_rows(self, plan: Plan) -> Chunk | None:
        is_here = isinstance(self.frame, FrameTable)
        return _first_rows(self.frame if is_here else FrameTable.of(self.frame.partitions[0]), plan)

    def read(self, executor: Executor, request: Request) -> tuple[list[Any], PassOutcome]:
        if isinstance(self.frame, FrameTable):  # it is in this process already, so it is reduced here
            partials, outcome = read_items(Executor(), request, [TableItem(self.frame)])
            return [executor.share(result) for result in partials], outcome
        import dask

        wanted = request.plan.wanted
        columns = [str(name) for name in self.frame.columns]
        indices = wanted.locate(columns, [str(self.frame.index.name)], self.name)
        parts = self.frame[list(self.frame.columns[sorted(set(indices.values()))])].to_delayed()
        task = dask.delayed(with_secrets(_read_partition, request), pure=False)
        partials, outcome = [], PassOutcome()
        collect(executor, executor.compute([task(part) for part in parts]), request, partials, outcome)
        return partials, outcome


def _read_partition(request: Request, frame: Any) -> Any:
    return read(request, [TableItem(FrameTable(frame))])


def source_of(given: EventFiles, out: str | None = None) -> Source:
    """Results in `out` are not taken for events."""
    events = given.events
    if isinstance(events[0], Frame):
        frame = events[0].data
        return FrameSource(frame if is_dask(frame) else FrameTable.of(frame))
    if given.table or given.query:
        return DatabaseSource(Relation.of(events[0], given.table, given.query))
    return FileSource.at([str(location) for location in events], out)
