"""What one quick pass tells of a batch of times: its range, its events on each day, and a sample of it."""

from typing import Any

import numpy as np
import pyarrow as pa

from nhpp_dask.compiled import frozen, kernel
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import DAY, HOUR

EARLY = HOUR // 256


@kernel
def _extent(times: Array) -> tuple[Any, Any]:
    low = high = times[0]
    for i in range(len(times)):
        low, high = min(low, times[i]), max(high, times[i])
    return low, high


def extent(times: Array) -> tuple[Any, Any]:
    return _extent(frozen(times))


@kernel
def _early(times: Array, out: Array) -> int:
    kept = 0
    for first in range(0, len(times), 256):
        some, strays = times[first : first + 256], 0
        late = some[0] // HOUR * HOUR + EARLY
        for i in range(len(some)):  # this is vectorised, and spares most times that come in order a division
            strays += int(np.uint64(some[i] - late) >= np.uint64(HOUR - EARLY))
        for i in range(len(some) if strays else 0):
            out[kept] = first + i
            kept += int(np.uint64(some[i] + 2**30 * HOUR) % np.uint64(HOUR) < np.uint64(EARLY))
    return kept


def early_in_hour(times: Array) -> Array:
    """The rows in the first seconds of an hour: a sample that does not depend on their order or their file."""
    rows = np.empty(len(times), dtype=np.int32)
    return rows[: _early(frozen(times.view(np.int64)), rows)]


def on_the_hour(times: Array, counts: Array | None, early: Array) -> dict[int, int]:
    """The events that are exactly on each hour of the day."""
    rows = early[times[early] % HOUR == 0]
    events = np.bincount(times[rows] // HOUR % 24, None if counts is None else counts[rows])
    return {hour: int(count) for hour, count in enumerate(events.tolist()) if count}


@kernel
def _count_days(times: Array, midnight: int, out: Array) -> None:
    day, run = np.uint64(0), 0
    for i in range(len(times)):  # neighbours mostly share a day, and adding to one place each time would stall
        this = np.uint64(times[i] - midnight) // np.uint64(DAY)
        if this != day:
            out[day] += run
            day, run = this, 0
        run += 1
    out[day] += run


def events_by_day(times: Array, counts: Array | None, first: int, last: int) -> dict[int, int]:
    """For times on the days `first` to `last`, counted from 1970. Days with no events are left out."""
    if first == last and counts is None:
        return {first: len(times)}
    if last - first >= 2**16:
        return histogram(times // DAY, counts)
    totals = np.zeros(last + 1 - first, dtype=np.int64)
    if counts is None:
        _count_days(frozen(times), first * DAY, totals)
    else:
        np.add.at(totals, times // DAY - first, counts)
    return dict(zip((first + np.flatnonzero(totals)).tolist(), totals[totals > 0].tolist(), strict=True))


def histogram(bins: Array, counts: Array | None) -> dict[int, int]:
    coded = pa.array(bins).dictionary_encode()
    which, names = coded.indices.to_numpy(), coded.dictionary.to_numpy()
    totals = np.bincount(which, counts).astype(np.int64)
    return dict(zip(names[totals > 0].tolist(), totals[totals > 0].tolist(), strict=True))
