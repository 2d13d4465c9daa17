"""One pass over the events: tasks that each read a share of the input into a partial."""

import itertools
import math
import sys
import time
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from nhpp_dask import storage
from nhpp_dask.engine.executor import Executor, tuning
from nhpp_dask.errors import InputError, RunError
from nhpp_dask.events.files.tables import FileTable, Table, is_passing
from nhpp_dask.events.files.text_files import ReadWhole
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.positions import Scatter
from nhpp_dask.events.reader import EventReader, Events
from nhpp_dask.events.tally import Tally
from nhpp_dask.model.arrays import Array
from nhpp_dask.reduction.accumulator import Accumulator, Sums
from nhpp_dask.reduction.id_table import stable_hashes
from nhpp_dask.reduction.partial import Partial
from nhpp_dask.stopping import stop_if_asked
from nhpp_dask.storage.timeouts import AT_ONCE, Requests

RETRY_AFTER = (0.5, 2.0, 5.0)  # seconds
SKETCH = 2048  # the smallest hashes seen tell the number of observations to about 2%
TASK_BYTES = 2**31
OPENING_BYTES = 2**16  # opening a file costs about as much as reading this much of it
ELASTIC_TASKS = 32  # at the least, on a cluster that may grow
WORKER_BYTES_PER_OBSERVATION = 300  # at the least, for its key, its sums and its results
TRANSACTION_ID = (
    "If --id names a transaction or a row, name the thing to compare instead (the store, the station), and give the "
    "transaction column to --event-id."
)


@dataclass(frozen=True)
class Request:
    """How to read, and what to add up. With no target the pass only takes the tally."""

    plan: Plan
    target: Sums | None
    memory: int  # a task stops early once it holds this much
    most_observations: int


@dataclass
class PassOutcome:
    """All that the driver learns from a pass."""

    tally: Tally = field(default_factory=Tally)
    sketch: Array = field(default_factory=lambda: np.zeros(0, dtype=np.uint64))
    records: list[Any] = field(default_factory=list)
    scatter: Scatter = field(default_factory=Scatter)  # while there is no box
    rows: int = 0  # in the partials
    largest: int = 0  # bytes of a partial
    items_done: int = 0
    subtracted: bool = False  # then an observation whose rows cancel out may still have sums that do not
    unfollowed: bool = False  # whether some task found the observations too many and too quiet to keep their days

    def add(self, other: "PassOutcome") -> None:
        self.tally.add(other.tally)
        self.sketch = np.union1d(self.sketch, other.sketch)[:SKETCH]
        self.records += other.records
        self.scatter.add(other.scatter)
        self.rows += other.rows
        self.largest = max(self.largest, other.largest)
        self.unfollowed |= other.unfollowed

    @property
    def observations(self) -> int:
        """Exact when there are few. It depends on the set of ids alone, not on how they were read."""
        return len(self.sketch) if len(self.sketch) < SKETCH else int((SKETCH - 1) * 2.0**64 / float(self.sketch[-1]))


class Share(NamedTuple):
    """What one reading task gives."""

    partial: Partial | None
    outcome: PassOutcome


class Item(Protocol):
    """A piece of work within a task."""

    @property
    def size(self) -> int: ...

    @property
    def is_small_and_far(self) -> bool:
        """Whether it is worth having `fetched` ahead of its turn."""

    def fetched(self) -> "Item": ...

    def feed(self, request: Request, accumulator: Accumulator | None, outcome: PassOutcome) -> None: ...


@dataclass(frozen=True)
class TableItem:
    table: Table
    size: int = 0

    @property
    def is_small_and_far(self) -> bool:
        return isinstance(self.table, FileTable) and self.table.file.is_small_and_far

    def fetched(self) -> "TableItem":
        assert isinstance(self.table, FileTable)
        return replace(self, table=replace(self.table, file=self.table.file.fetched()))

    def feed(self, request: Request, accumulator: Accumulator | None, outcome: PassOutcome) -> None:
        try:
            add_up(EventReader(self.table, request.plan, outcome.tally), request, accumulator, outcome)
        except InputError:
            if getattr(self.table, "is_cut", False):
                raise ReadWhole(self.table.name) from None
            raise


def add_up(batches: Iterable[Events], request: Request, accumulator: Accumulator | None, outcome: PassOutcome) -> None:
    for events in batches:
        stop_if_asked()
        if events.positions:
            real = slice(None) if events.counts is None else events.counts > 0
            outcome.scatter.see(events.positions[0][real], events.positions[1][real])
        if accumulator:
            accumulator.add_events(events)
            check_observations(accumulator.ids.size // 2, request.most_observations)


def read(request: Request, share: Sequence[Item]) -> Share:
    """A read that fails on the way to the file starts the task afresh, so that nothing is counted twice."""
    for pause in (*RETRY_AFTER, None):
        try:
            return _read_once(request, share)
        except Exception as error:
            if not is_passing(error):
                raise
            if pause is None:
                name = getattr(error, "__notes__", ["a file"])[0]
                raise RunError(f"Gave up on {name} after 4 tries: {error}. Check the storage, and run again.") from None
            time.sleep(pause)
    raise AssertionError("unreachable")


def _read_once(request: Request, share: Sequence[Item]) -> Share:
    accumulator = request.target.accumulator() if request.target else None
    outcome, room = PassOutcome(), request.memory
    with Requests() as pool, storage.writing_behind(pool):
        for item in _fetched_ahead(share, pool):
            item.feed(request, accumulator, outcome)
            outcome.items_done += 1
            if accumulator and accumulator.nbytes > room:
                if room > request.memory or not accumulator.is_dense:
                    break
                room = accumulator.nbytes * 9 // 8  # a fresh task would only fill the same rows again
    if accumulator is None:
        return Share(None, outcome)
    result = accumulator.finish(keep_empty=outcome.subtracted)
    outcome.sketch = sketch_of(stable_hashes(result.keys))
    outcome.rows = int(result.rows.sum())
    outcome.largest = sys.getsizeof(result)
    outcome.unfollowed = accumulator.attendance.gave_up
    return Share(result, outcome)


def sketch_of(hashes: Array) -> Array:
    """The marks of an observation share a hash."""
    hashes = np.sort(hashes)
    return hashes[np.diff(hashes, prepend=np.uint64(0)) > 0][:SKETCH].copy()


def _fetched_ahead(share: Sequence[Item], pool: Requests) -> Iterator[Item]:
    def begun(item: Item) -> Future[Item] | None:
        return pool.submit(item.fetched) if item.is_small_and_far else None

    ahead = deque(map(begun, share[:AT_ONCE]))
    for index, item in enumerate(share):
        ahead.extend(map(begun, share[index + AT_ONCE : index + AT_ONCE + 1]))
        if fetching := ahead.popleft():
            with suppress(OSError):  # a missing or forbidden file is explained when it is read
                item = fetching.result()
        yield item


def task_memory(executor: Executor) -> int:
    return int(min(tuning("task-memory"), executor.memory() // executor.threads() // 6))


def make_request(executor: Executor, plan: Plan, target: Sums | None) -> Request:
    most = executor.memory() // WORKER_BYTES_PER_OBSERVATION
    return Request(plan, target, task_memory(executor), most)


def check_observations(found: int, most: int) -> None:
    if found > most:
        raise InputError(f"There are over {most:,} observations, the limit for the workers' memory. {TRANSACTION_ID}")


def read_items(executor: Executor, request: Request, items: Sequence[Item]) -> tuple[list[Any], PassOutcome]:
    """Handles to the partials, and their summary. Items that a task had no room for go to a further wave of tasks."""
    # Tasks that share an input tend to start on the worker that has it, so only side tables are worth sharing.
    shared = executor.share(request) if request.plan.sides else request
    partials: list[Any] = []
    total = PassOutcome()
    most = len(items)
    while items:
        shares = _deal(items, executor.threads(), executor.elastic, most)
        results = executor.map(read, [shared] * len(shares), shares)
        outcomes = collect(executor, results, request, partials, total)
        items = [item for s, done in zip(shares, outcomes, strict=True) for item in s[done.items_done :]]
        most = max(outcome.items_done for outcome in outcomes)
    return partials, total


def collect(
    executor: Executor, results: list[Any], request: Request, partials: list[Any], total: PassOutcome
) -> list[PassOutcome]:
    """Add the outcomes of `read` tasks to `partials` and `total`."""
    outcomes = executor.gather(executor.pick(results, "outcome"), "reading")
    for outcome in outcomes:
        total.add(outcome)
    check_observations(total.observations, request.most_observations)
    useful = [result for result, outcome in zip(results, outcomes, strict=True) if len(outcome.sketch)]
    partials += executor.pick(useful, "partial")
    return outcomes


def _deal(items: Sequence[Item], threads: int, elastic: bool, most: int) -> list[Sequence[Item]]:
    """Runs of neighbouring items of about equal size. Each task costs a partial, so there are few."""
    sizes = np.array([item.size for item in items]) + OPENING_BYTES
    each = max(min(math.ceil(sizes.sum() / threads / TASK_BYTES), 8), min(math.ceil(len(items) / most / threads), 4))
    # Workers that join later can only take tasks that have not begun.
    spare = max(3 * threads, ELASTIC_TASKS, min(4 * sizes.sum() // TASK_BYTES, 8 * ELASTIC_TASKS)) if elastic else 0
    tasks = min(len(items), max(each * threads, spare))
    owner = ((np.cumsum(sizes) - sizes / 2) * tasks / sizes.sum()).astype(int)
    cuts = [0, *(np.flatnonzero(np.diff(owner)) + 1), len(items)]
    return [items[first:last] for first, last in itertools.pairwise(cuts)]
