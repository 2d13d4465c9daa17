"""Events in a database. The workers fetch them, and the driver only asks how many there are."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

from nhpp_dask.databases.database import Database
from nhpp_dask.engine.executor import Executor
from nhpp_dask.errors import InputError
from nhpp_dask.events.checks.counts import SOME_ROWS
from nhpp_dask.events.database.extract import Extract, Slice
from nhpp_dask.events.database.relation import Relation
from nhpp_dask.events.database.sampling import some_rows
from nhpp_dask.events.database.sharing import extent_of, shared_out
from nhpp_dask.events.database.tables import SliceTable
from nhpp_dask.events.files.columns import Chunk
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.tally import Tally
from nhpp_dask.reduction.passes import PassOutcome, Request, TableItem, read_items
from nhpp_dask.reduction.unlisted import Unlisted
from nhpp_dask.secrets import with_secrets
from nhpp_dask.storage.stores import StoreError
from nhpp_dask.storage.timeouts import at_most

ROW_BYTES = 16  # what a row weighs when work is dealt out to tasks


@dataclass(frozen=True)
class DatabaseSource(Unlisted):
    relation: Relation
    needs_processes: bool = False

    @property
    def name(self) -> str:
        return self.relation.name

    @contextmanager
    def in_snapshot(self) -> Iterator[Self]:
        with self.relation.in_snapshot() as relation:
            yield replace(self, relation=relation)

    def check_visible(self, executor: Executor) -> None:
        if not executor.has_workers:
            return
        for worker, problem in executor.on_each_worker(with_secrets(_try_connecting, self.relation.database)).items():
            if problem:
                raise InputError(f"The worker at {worker} cannot use the database, though the driver can. {problem}")

    def some_rows(self, plan: Plan) -> Chunk | None:
        return next(iter(some_rows(self.relation, replace(plan.wanted, everything=True), 1, SOME_ROWS).stretches), None)

    def read(self, executor: Executor, request: Request) -> tuple[list[Any], PassOutcome]:
        extract = Extract.of(self.relation, request.plan)
        slices = shared_out(extract, request.plan, executor.threads())
        items = [TableItem(SliceTable(extract, part), ROW_BYTES * part.rows) for part in slices]
        partials, outcome = read_items(executor, request, items)
        note_nearest(extract, request.plan, outcome.tally)
        return partials, outcome


def note_nearest(extract: Extract, plan: Plan, tally: Tally) -> None:
    """If the window has no events, where the nearest are, which the error will say."""
    if math.isfinite(tally.low) or not extract.scale:
        return
    window = extract.between(plan.start, plan.end, plan)
    if window.low is not None and (earlier := extent_of(extract, Slice(high=window.low), plan)):
        tally.before_high = max(tally.before_high, earlier[1])
    if window.high is not None and (later := extent_of(extract, Slice(low=window.high), plan)):
        tally.after_low = min(tally.after_low, later[0])


def _try_connecting(database: Database) -> str:
    """A database that is busy or away is no fault of this worker's, and the reading will deal with it."""
    try:
        with at_most(2):
            database.ask(lambda connection: None)
    except StoreError:
        return ""
    except InputError as error:
        return str(error)
    return ""
