"""The first and last of a batch of times, in one pass over it."""

from typing import Any

from nhpp_dask.compiled import frozen, kernel
from nhpp_dask.model.basis import Array


@kernel
def _extent(times: Array) -> tuple[Any, Any]:
    low = high = times[0]
    for i in range(len(times)):
        low, high = min(low, times[i]), max(high, times[i])
    return low, high


def extent(times: Array) -> tuple[Any, Any]:
    return _extent(frozen(times))
