"""Passing over files outside the window. A table's statistics are proof, but a partition's name is only a hint.

`date=2024-01-01` may hold a day, a month, or whatever arrived that day. Parquet's footers can prove where the events
lie. Files that they do not cover are judged by their names only once a sample of them has been read and agrees, and
only if they are dated before the window. One that is dated after it may hold events that arrived late.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pyarrow as pa

from nhpp_dask.engine.executor import Executor
from nhpp_dask.engine.kept import in_groups
from nhpp_dask.errors import InputError
from nhpp_dask.events.files.columns import Wanted
from nhpp_dask.events.files.file import PARTITION_MARGIN, File
from nhpp_dask.events.files.parquet import RowFilter, time_range
from nhpp_dask.events.files.tables import TEXT_ENDINGS, FileTable
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.reader import EventReader
from nhpp_dask.events.tally import Tally
from nhpp_dask.model.domain import DAY
from nhpp_dask.storage.timeouts import overlapped

FOOTERS = 512  # of more files than this, the rest are looked at only if one of these belies its name
Range = tuple[float, float]
Look = Callable[[FileTable, Plan], Range | None]


@dataclass
class Verdict:
    """The files to read, those known to lie outside the window, and those that only their names put there."""

    inside: list[File] = field(default_factory=list)
    outside: dict[File, Range] = field(default_factory=dict)
    assumed: list[File] = field(default_factory=list)


def judge(executor: Executor, plan: Plan, files: Sequence[File], sampled: bool = False) -> Verdict:
    """`sampled` says that files of this store have been read before, and that their names were found to be right."""
    verdict, hints = Verdict(), {}
    selection, wanted = plan.selection, plan.wanted
    for file in files:
        if span := _stated(file, plan, selection, wanted) if file.bounds and selection.limited else None:
            if _outside(plan, span):
                verdict.outside[file] = span
            else:
                verdict.inside.append(file)
            continue
        hint = file.dated(plan.reading.time[0]) if plan.calendar and not plan.reading.no_pruning else None
        if hint and (hint[1] <= plan.start or hint[0] >= plan.end):
            hints[file] = hint
        else:
            verdict.inside.append(file)
    early = sorted((file for file in hints if hints[file][1] <= plan.start), key=lambda file: -hints[file][1])
    late = [file for file in hints if hints[file][1] > plan.start]
    ranges = _looked_at(executor, _footer, plan, [*_spread(early, FOOTERS), *late])

    def names_hold() -> bool:
        return all(ranges[file][1] < hints[file][1] for file in early if file in ranges)

    if not names_hold():
        ranges |= _looked_at(executor, _footer, plan, [file for file in early if file not in ranges])
    elif not sampled:
        ranges |= _looked_at(executor, _events, plan, [file for file in _spread(early, 3) if file not in ranges])
    trusted = set(early) - ranges.keys() if names_hold() else set()
    for file in (*early, *late):
        if file in ranges and _outside(plan, ranges[file]):
            verdict.outside[file] = ranges[file]
        else:
            (verdict.assumed if file in trusted else verdict.inside).append(file)
    verdict.inside.sort(key=lambda file: file.path)
    return verdict


def passed_over(plan: Plan, span: Range) -> Tally:
    """The account of a file whose events are all in this span outside the window."""
    return (
        Tally(files_skipped=1, before_high=span[1])
        if span[1] < plan.start
        else Tally(files_skipped=1, after_low=span[0])
    )


def _stated(file: File, plan: Plan, selection: RowFilter, wanted: Wanted) -> Range | None:
    """From the statistics in a table's log. A time of day in a second column may add two days, and a zone one."""
    names, pair = [column.name for column in file.columns or ()], len(plan.reading.time) == 2
    if plan.reading.no_pruning or not (selection.column or (pair and not selection.unit)):
        return None
    index = wanted.find(plan.reading.time[0], names, file.name)
    bounds = file.bounds(file.columns[index]) if file.bounds and file.columns and index is not None else None
    span = bounds and selection.on_the_wall(bounds)
    return (span[0] - PARTITION_MARGIN, span[1] + PARTITION_MARGIN + DAY) if span and pair else span


def _outside(plan: Plan, span: Range) -> bool:
    return span[1] < plan.start or span[0] >= plan.end


def _spread(files: list[File], most: int) -> list[File]:
    """Half of them the nearest, and the others evenly up to the farthest."""
    if len(files) <= most:
        return files
    return files[: most // 2] + [files[i] for i in np.linspace(most // 2, len(files) - 1, most - most // 2).astype(int)]


def _looked_at(executor: Executor, look: Look, plan: Plan, files: list[File]) -> dict[File, Range]:
    shares = in_groups(files, max(math.ceil(len(files) / 4 / executor.threads()), 1)) if files else []
    found = executor.gather(executor.map(partial(_look_at_each, look, plan), shares))
    return {file: span for file, span in zip(files, (s for spans in found for s in spans), strict=True) if span}


def _look_at_each(look: Look, plan: Plan, files: list[File]) -> list[Range | None]:
    """A file that cannot be read tells nothing. Unless it is needed, that does not stop the run."""

    def span_of(file: File) -> Range | None:
        with suppress(InputError, OSError, pa.ArrowException):
            return look(FileTable(file, plan.text), plan)
        return None

    return overlapped(span_of, files) if files[0].store else list(map(span_of, files))


def _footer(table: FileTable, plan: Plan) -> Range | None:
    may_be_parquet = not table.file.path.lower().endswith(TEXT_ENDINGS)
    return time_range(table.file, plan.wanted, plan.selection) if may_be_parquet and table.kind == "parquet" else None


def _events(table: FileTable, plan: Plan) -> Range | None:
    tally = Tally()
    for _ in EventReader(table, replace(plan, start=-math.inf, end=math.inf), tally):
        pass
    return (tally.low, tally.high) if tally.low <= tally.high else None
