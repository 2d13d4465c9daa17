"""Each observation's events by calendar day, and by hour on recent days. A night's gates and alerts rest on these."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from nhpp_dask.events.clock.extent import extent
from nhpp_dask.events.ids import encode
from nhpp_dask.events.plan import Plan
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import DAY, HOUR

Table = dict[str, Array]  # as `Partial.days` and `.hours`

FOLLOWED_FROM = 2  # events a day between its first and its last; with fewer, no day of it could be told from chance
ONE_VOICE = 50  # events a day, beyond which an observation has no more say in what everyone did


def by_day(owners: Array, codes: Array, times: Array, counts: Array | None, seen: Array | None = None) -> Table:
    """Each row belongs to `owners[code]`. `seen` is the number of rows that have each code, if that is known."""
    first, last = (int(time) // DAY for time in extent(times))
    if first == last and counts is None and seen is not None:
        codes = np.flatnonzero(seen)
        return {"owner": owners[codes], "day": np.full(len(codes), first, np.int32), "count": seen[codes]}
    return _histogram("day", owners, codes, times // DAY, counts)


def by_hour(owners: Array, codes: Array, times: Array, counts: Array | None, first_day: int) -> Table:
    low, high = extent(times)
    if high < first_day * DAY:
        return {}
    rows = times >= first_day * DAY if low < first_day * DAY else slice(None)
    return _histogram("hour", owners, codes[rows], times[rows] // HOUR, None if counts is None else counts[rows])


def _histogram(name: str, owners: Array, codes: Array, bins: Array, counts: Array | None) -> Table:
    first, last = extent(bins)
    width = int(last - first) + 1
    pairs, values = codes * np.int64(width) + (bins - first), None
    if len(owners) * width > len(pairs):  # most pairs do not occur
        coded = encode(pa.array(pairs))
        pairs, values = coded.codes, coded.values.to_numpy()
    totals = np.bincount(pairs, counts).astype(np.int64)
    found = np.flatnonzero(totals)
    codes, bins = np.divmod(found if values is None else values[found], width)
    return {"owner": owners[codes], name: (bins + first).astype(np.int32), "count": totals[found]}


def voices(events: Array, days: int) -> Array:
    """Weights under which no one large observation stands for everyone."""
    return 1 / (1 + events / (ONE_VOICE * days))


@dataclass(frozen=True)
class Activity:
    """For observations in block order, over the days of the window and the hours from `Plan.recent` on.

    attendance: a row of bits for each, set for the days on which it has events.
    daily, hourly: a row for each of those that are `followed`.
    everyone: the events of all of them in each hour, weighted by `voices`.
    """

    attendance: Array
    followed: Array
    daily: sparse.csr_array
    hourly: sparse.csr_array
    everyone: Array

    @classmethod
    def of(cls, plan: Plan, days: Table, hours: Table, observations: int, kept: Array) -> "Activity":
        """`kept` are the owners that are wanted, in order."""
        assert plan.recent is not None
        first, end = int(plan.start // DAY), int(plan.end // DAY)
        daily = _matrix(days, "day", first, end, observations)[kept]
        hourly = _matrix(hours, "hour", 24 * plan.recent, 24 * end, observations)[kept]
        active, events = daily.astype(bool).toarray(), daily.sum(axis=1)
        span = end - first - active.argmax(axis=1) - active[:, ::-1].argmax(axis=1)
        followed = (events >= FOLLOWED_FROM * span) | bool(plan.reading.per)
        everyone = voices(events, end - first) @ hourly
        daily, hourly = (daily, hourly) if followed.all() else (daily[followed], hourly[followed])
        return cls(np.packbits(active, axis=1), followed, daily, hourly, everyone)

    @classmethod
    def joined(cls, parts: list["Activity"]) -> "Activity":
        def each(name: str) -> list[Any]:
            return [getattr(part, name) for part in parts]

        daily, hourly = (sparse.vstack(each(name), format="csr") for name in ("daily", "hourly"))
        attendance, followed = (np.concatenate(each(name)) for name in ("attendance", "followed"))
        return cls(attendance, followed, daily, hourly, np.sum(each("everyone"), axis=0))


def _matrix(table: Table, name: str, first: int, end: int, observations: int) -> sparse.csr_array:
    if not table:
        return sparse.csr_array((observations, end - first))
    rows = (table[name] >= first) & (table[name] < end) & (table["count"] > 0)
    where = table["owner"][rows], table[name][rows] - np.int32(first)
    return sparse.csr_array((table["count"][rows].astype(float), where), shape=(observations, end - first))
