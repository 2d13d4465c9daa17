"""Cutting a window's rows into stretches of time, each of which one task fetches with one statement.

A table with no index on its time is scanned whole for each statement. So there are as few as keep the workers busy.
"""

import itertools
import math
from dataclasses import replace

from nhpp_dask.databases.sql import Sql
from nhpp_dask.events.database.extract import UNORDERED, Extract, Slice, spanning
from nhpp_dask.events.plan import Plan
from nhpp_dask.model.domain import DAY

MOST_CONNECTIONS = 16  # that are opened only for the sake of speed
FEWEST_ROWS = 2**16  # that are worth a statement of their own
MOST_ROWS = 2**25  # of one statement, since a task cannot hand on the rest of it when memory runs short
MOST_STATEMENTS = 4096  # however many rows the database expects
EARLIEST = 365 * DAY  # 1971
LATEST = 130 * 365 * DAY  # about 2100


def statements_for(rows: int, threads: int) -> int:
    return max(min(threads, MOST_CONNECTIONS, rows // FEWEST_ROWS), math.ceil(rows / MOST_ROWS), 1)


def shared_out(extract: Extract, plan: Plan, threads: int) -> list[Slice]:
    """Their `rows` are estimates. The cuts only spread the work: whatever they are, each row is fetched once."""
    if not extract.scale:
        return [UNORDERED]
    periods = (plan.periods.before, plan.periods.after) if plan.periods else [(plan.start, plan.end)]
    spans = [extract.between(start, end, plan) for start, end in periods]
    if len(spans) == 2 and (spans[0].high or 0) >= (spans[1].low or 0):
        spans = [spanning(spans)]
    return [*(part for span in spans for part in _cut(extract, span, plan, threads)), UNORDERED]


def _cut(extract: Extract, span: Slice, plan: Plan, threads: int) -> list[Slice]:
    """Into equal lengths of time. With dates, each is of whole days."""
    assert extract.scale
    rows = extract.estimated_rows(span)
    count = statements_for(rows, threads)
    extent = extent_of(extract, span, plan) if count > 1 else None
    if extent is None:
        return [replace(span, rows=rows)]

    first, last = extent
    step = DAY if plan.calendar else 1
    count = min(count, (last - first) // step + 1, MOST_STATEMENTS)
    even = {(first + (last + step - first) * n // count) // step * step for n in range(1, count)}
    edges = [span.low, *sorted(cut for cut in even if first < cut <= last), span.high]
    return [Slice(low, high, rows=rows // (len(edges) - 1)) for low, high in itertools.pairwise(edges)]


def extent_of(extract: Extract, span: Slice, plan: Plan) -> tuple[int, int] | None:
    """The first and the last tick of its rows, apart from dates that stand for "unknown" or "never"."""
    assert extract.scale
    if plan.calendar:
        span = Slice(EARLIEST if span.low is None else span.low, LATEST if span.high is None else span.high)
    time = extract.time_sql
    statement: Sql = [f"SELECT min({time}), max({time}) FROM {extract.relation.source}", *extract.where(span)]
    ((first, last),) = extract.relation.database.ask(lambda connection: connection.rows(statement))
    if first is None:
        return None
    try:
        return extract.scale.tick(first), extract.scale.tick(last)
    except (ValueError, OverflowError):  # it only looks like a time, and the reader will say so
        return None
