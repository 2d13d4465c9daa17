"""Which observations were expected on each day, and sent nothing."""

import numpy as np
import pyarrow as pa

from nhpp_dask.events.clock.units import iso_dates
from nhpp_dask.events.exposure import Exposures
from nhpp_dask.events.ids import encode, without_unit
from nhpp_dask.events.plan import Plan
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import DAY
from nhpp_dask.reduction.reduced import Reduced

USUALLY = 0.7  # of the days on which an observation is expected
EVENTS_A_DAY = 3  # with fewer, too many days are empty by chance
AT_ONCE = 2**16


def falling_silent(data: Reduced, plan: Plan) -> dict[str, list[int]]:
    """For each day: how many usually active observations fell silent on it, and how many were expected.

    One that stays silent counts only on the first day, so a closure that has been accepted is not raised again.
    """
    keys, marks, events = data.keys, data.account.attendance, data.events
    assert marks is not None
    if plan.reading.per:
        keys, marks, events = _by_id(keys, marks, events)
    days = np.arange(int(plan.start // DAY), int(plan.end // DAY))
    anyone = np.array([data.account.tally.days.get(day, 0) > 0 for day in days.tolist()])
    ids_only = plan.reading.model_copy(update={"per": None})
    exposure = Exposures(
        data.domain, Plan(ids_only, True, roster=plan.roster, unwatched=plan.unwatched), plan.start, plan.end
    )
    busy = np.flatnonzero(events >= EVENTS_A_DAY * np.bitwise_count(marks).sum(axis=1))
    totals = np.zeros((2, len(days)), dtype=np.int64)
    for rows in np.split(busy, np.arange(AT_ONCE, len(busy), AT_ONCE)):
        active = np.unpackbits(marks[rows], axis=1, count=len(days)).astype(bool)
        totals += _onsets(active, exposure.whole_days(keys.take(rows), days) & anyone)
    return dict(zip(iso_dates(days), totals.T.tolist(), strict=True))


def _by_id(keys: pa.Array, marks: Array, events: Array) -> tuple[pa.Array, Array, Array]:
    ids = encode(without_unit(keys))
    merged = np.zeros((len(ids.values), marks.shape[1]), dtype=np.uint8)
    np.bitwise_or.at(merged, ids.codes, marks)
    return ids.values, merged, np.bincount(ids.codes, events)


def _onsets(active: Array, watched: Array) -> Array:
    """Both have shape (observations, days). An observation is not expected on a weekday on which it is mostly shut."""
    alive = watched & (np.cumsum(active, axis=1) > 0) & (np.cumsum(active[:, ::-1], axis=1)[:, ::-1] > 0)
    padded = np.pad(alive, ((0, 0), (2, 2)))
    about = watched & (alive | padded[:, 4:] | padded[:, :-4])  # its first and last weekend tell something too
    expected = watched.copy()
    for first in range(7):
        chances, seen = about[:, first::7], (active & about)[:, first::7]
        others, open_on = (values.sum(axis=1, keepdims=True) - values for values in (chances, seen))
        expected[:, first::7] &= 2 * open_on >= others
    usual = (active & alive & expected).sum(axis=1) >= np.maximum(USUALLY * (alive & expected).sum(axis=1), 3)
    counts, going = np.zeros((2, active.shape[1]), dtype=np.int64), np.zeros(len(active), dtype=bool)
    for day in range(active.shape[1]):
        due = usual & going & expected[:, day]
        counts[:, day] = np.count_nonzero(due & ~active[:, day]), np.count_nonzero(due)
        going = active[:, day] | (going & ~expected[:, day])
    return counts
