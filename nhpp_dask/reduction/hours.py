"""Each observation's events by calendar hour or day, with the time of the last of them.

A row says that an `owner` has `count` events in one hour, of which the last was at `second`, counted from 1970. Files
that share an hour each keep their own row for it, so a file's rows can be taken away again exactly. The same goes for
a day.
"""

import numpy as np

from nhpp_dask.compiled import frozen, kernel
from nhpp_dask.events.clock.extent import extent
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import DAY, HOUR, SECOND
from nhpp_dask.reduction.partial import Table, counts_of

SECONDS_AN_HOUR = HOUR // SECOND
SECONDS_A_DAY = DAY // SECOND


def by_hour(owners: Array, codes: Array, times: Array, counts: Array | None) -> Table:
    """Each row belongs to `owners[code]`. Where most hours of most owners are empty, each event keeps its own row."""
    first, last = (int(time) // HOUR for time in extent(times))
    hours = last + 1 - first
    if len(owners) * hours > len(codes):
        return row_for_each(owners, codes, times, counts)

    cells = np.zeros((len(owners) * hours, 2), np.int64)
    given = frozen(np.zeros(0, np.int64) if counts is None else counts)
    _add_to_cells(frozen(codes, np.int32), frozen(times), given, first * HOUR, hours, cells)
    found = np.flatnonzero(cells[:, 0])
    seconds = (first * HOUR + cells[found, 1]) // SECOND
    return {"owner": owners[found // hours], "second": seconds, "count": cells[found, 0]}


def row_for_each(owners: Array, codes: Array, times: Array, counts: Array | None) -> Table:
    """With no `count` if each row is one event."""
    if counts is None:
        return {"owner": owners[codes], "second": times // SECOND}
    rows = counts > 0
    return {"owner": owners[codes[rows]], "second": times[rows] // SECOND, "count": counts[rows]}


@kernel
def _add_to_cells(codes: Array, times: Array, counts: Array, origin: int, hours: int, cells: Array) -> None:
    """A cell has its events, and the time of the last since `origin`. `counts` may be empty."""
    for row in range(len(codes)):
        count = counts[row] if len(counts) else 1
        since = np.int64(times[row] - origin)
        cell = np.uint64(codes[row]) * np.uint64(hours) + np.uint64(since) // np.uint64(HOUR)
        if count:
            cells[cell, 0] += count
            cells[cell, 1] = max(cells[cell, 1], since)


def one_row_each(table: Table, length: int = SECONDS_AN_HOUR) -> Table:
    """With a single row for each owner and span of `length` seconds, in order."""
    if not len(table["owner"]):
        return table
    seconds = table["second"]
    low, high = extent(seconds)
    order = np.argsort(table["owner"] * np.int64(high + 1 - low) + (seconds - low))
    owners = table["owner"][order]
    seconds = seconds[order]
    spans = seconds // length
    lasts = np.flatnonzero(np.r_[(owners[1:] != owners[:-1]) | (spans[1:] != spans[:-1]), True])
    counts = np.diff(np.cumsum(counts_of(table)[order])[lasts], prepend=0)
    return {"owner": owners[lasts], "second": seconds[lasts], "count": counts}


def as_days(table: Table) -> Table:
    """As `Partial.days`, though with several rows for a day."""
    days = (table["second"] // SECONDS_A_DAY).astype(np.int32)
    return {"owner": table["owner"], "day": days, "count": counts_of(table)}


def from_day(table: Table, day: int) -> Table:
    """The rows of that day and later."""
    if not table:
        return table
    rows = np.flatnonzero(table["second"] >= day * SECONDS_A_DAY)
    return {name: column[rows] for name, column in table.items()}
