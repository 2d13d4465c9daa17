"""The range of a batch of times, and its events on each day, each in one pass over it."""

from typing import Any

import numpy as np
import pyarrow as pa

from nhpp_dask.compiled import frozen, kernel
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import DAY


@kernel
def _extent(times: Array) -> tuple[Any, Any]:
    low = high = times[0]
    for i in range(len(times)):
        low, high = min(low, times[i]), max(high, times[i])
    return low, high


def extent(times: Array) -> tuple[Any, Any]:
    return _extent(frozen(times))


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
