"""A night on a database. Each day takes the place of a file, and a checksum of its rows that of the file's stamp."""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from nhpp_dask.events.database.extract import Extract, Slice, spanning
from nhpp_dask.events.database.sharing import statements_for
from nhpp_dask.events.database.spool import Spool
from nhpp_dask.events.database.tables import SliceTable
from nhpp_dask.events.plan import Plan
from nhpp_dask.nightly.items import read_and_keep
from nhpp_dask.nightly.manifest import Entry
from nhpp_dask.nightly.survey import Survey, case_of, dropped_from
from nhpp_dask.reduction.accumulator import Accumulator
from nhpp_dask.reduction.database_source import ROW_BYTES
from nhpp_dask.reduction.passes import PassOutcome, Request
from nhpp_dask.stopping import stop_if_asked


@dataclass(frozen=True)
class FetchDays:
    """Fetches neighbouring slices with one statement, and stores a part for each in `folder`."""

    extract: Extract
    slices: Sequence[Slice]
    folder: str
    is_small_and_far = False

    @property
    def size(self) -> int:
        return ROW_BYTES * sum(part.rows for part in self.slices)

    def fetched(self) -> "FetchDays":
        return self

    def feed(self, request: Request, accumulator: Accumulator | None, outcome: PassOutcome) -> None:
        assert accumulator
        extract = self.extract
        with Spool(extract, self.slices) as spool:
            for batch in extract.relation.batches(extract.columns, extract.where(spanning(self.slices))):
                stop_if_asked()
                spool.add(batch)
            for place, part in enumerate(self.slices):
                if rows := spool.rows[place]:
                    batches = partial(spool.batches, place)
                    tally, kept = read_and_keep(SliceTable(extract, part, batches), self.folder, request, accumulator)
                    stamp = part.stamp if rows == part.rows else ""  # a day that was being written is fetched again
                    outcome.records.append(Entry(part.name, rows, stamp, tally, kept, by_hour=True))


def survey_days(extract: Extract, plan: Plan, old: dict[str, Entry], folder: str, threads: int) -> Survey:
    slices = extract.stamped(extract.days(plan))
    cases = Counter[str]()
    kept: dict[str, Entry] = {}
    for part in slices:
        case, entry = case_of(part.name, (part.rows, part.stamp), old, plan)
        cases[case] += 1
        if entry:
            kept[part.name] = entry

    present = {part.name for part in slices}
    for name, entry in old.items():
        if entry.part and name not in present:
            cases["expired" if entry.tally.high < plan.start else "deleted"] += 1
    unread = [FetchDays(extract, run, folder) for run in _runs(slices, kept, threads)]
    return Survey(kept, dropped_from(old, kept), unread, [], cases)


def _runs(slices: list[Slice], kept: dict[str, Entry], threads: int) -> Iterator[list[Slice]]:
    """The slices to fetch, in runs of about equal rows. No kept slice lies within a run."""
    rows = sum(part.rows for part in slices if part.name not in kept)
    each = max(rows, 1) / statements_for(rows, threads)
    before = 0
    keys = []
    for part in slices:
        is_wanted = part.name not in kept
        keys.append((is_wanted, part.ordered, (before + part.rows / 2) // each))
        before += part.rows if is_wanted else 0
    for (is_wanted, *_), run in itertools.groupby(zip(keys, slices, strict=True), key=lambda pair: pair[0]):
        if is_wanted:
            yield [part for _, part in run]
