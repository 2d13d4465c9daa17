"""How many observations were expected on each day, and sent nothing."""

import numpy as np

from nhpp_dask.events.clock.units import iso_dates
from nhpp_dask.events.silence import BUSY_FROM, alive
from nhpp_dask.model.arrays import Array
from nhpp_dask.nightly.days import Days, expected_open

USUALLY = 0.7  # of the days on which an observation is expected
LEAST_SHARE = 0.05  # of all events, for the usually active to be more than a few customers on a run of luck
AT_ONCE = 2**16


def falling_silent(days: Days) -> dict[str, list[int]]:
    """For each day: how many usually active observations fell silent on it, and how many were expected.

    One that stays silent counts only on the first day, so a closure that has been accepted is not raised again.
    """
    active = days.active
    events = active.daily.sum(axis=1)
    busy = np.flatnonzero(events >= BUSY_FROM * np.diff(active.daily.indptr))
    totals = np.zeros((2, len(days.numbers)), dtype=np.int64)
    theirs = 0.0
    for rows in np.split(busy, np.arange(AT_ONCE, len(busy), AT_ONCE)):
        watched = days.watched(active.keys.take(rows))
        counts, usual = _onsets(active.daily[rows].astype(bool).toarray(), watched)
        totals += counts
        theirs += events[rows] @ usual
    totals *= theirs >= LEAST_SHARE * days.data.volumes.total
    return dict(zip(iso_dates(days.numbers), totals.T.tolist(), strict=True))


def _onsets(active: Array, watched: Array) -> tuple[Array, Array]:
    """The counts for each day, and which rows are usually active."""
    expected = expected_open(active, watched)
    chances = alive(active) & expected
    usual = (active & chances).sum(axis=1) >= np.maximum(USUALLY * chances.sum(axis=1), 3)
    counts, going = np.zeros((2, active.shape[1]), dtype=np.int64), np.zeros(len(active), dtype=bool)
    for day in range(active.shape[1]):
        due = usual & going & expected[:, day]
        counts[:, day] = np.count_nonzero(due & ~active[:, day]), np.count_nonzero(due)
        going = active[:, day] | (going & ~expected[:, day])
    return counts, usual
