"""How many observations were expected on each day, and sent nothing."""

import numpy as np

from nhpp_dask.events.clock.units import iso_dates
from nhpp_dask.model.arrays import Array
from nhpp_dask.nightly.days import Days, alive, expected_open

USUALLY = 0.7  # of the days on which an observation is expected
EVENTS_A_DAY = 3  # with fewer, too many days are empty by chance
LEAST_SHARE = 0.05  # of all events, for the usually active to be more than a few customers on a run of luck
AT_ONCE = 2**16


def falling_silent(days: Days) -> dict[str, list[int]]:
    """For each day: how many usually active observations fell silent on it, and how many were expected.

    One that stays silent counts only on the first day, so a closure that has been accepted is not raised again.
    """
    ids, marks, events = days.ids, days.activity.attendance, days.data.events
    if days.plan.reading.per:
        marks, events = np.zeros((len(ids.values), marks.shape[1]), dtype=np.uint8), np.bincount(ids.codes, events)
        np.bitwise_or.at(marks, ids.codes, days.activity.attendance)
    busy = np.flatnonzero(events >= EVENTS_A_DAY * np.bitwise_count(marks).sum(axis=1))
    totals, theirs = np.zeros((2, len(days.numbers)), dtype=np.int64), 0.0
    for rows in np.split(busy, np.arange(AT_ONCE, len(busy), AT_ONCE)):
        active = np.unpackbits(marks[rows], axis=1, count=len(days.numbers)).astype(bool)
        counts, usual = _onsets(active, days.watched(ids.values.take(rows)))
        totals, theirs = totals + counts, theirs + events[rows] @ usual
    totals *= theirs >= LEAST_SHARE * events.sum()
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
