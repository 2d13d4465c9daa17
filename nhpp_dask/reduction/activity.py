"""Events by calendar day, and by hour on recent days, of those who have enough. Gates and alerts rest on these."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from nhpp_dask.events.clock.extent import extent
from nhpp_dask.events.ids import encode
from nhpp_dask.events.plan import Plan
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import DAY
from nhpp_dask.reduction.hours import SECONDS_A_DAY, SECONDS_AN_HOUR, from_day, one_row_each
from nhpp_dask.reduction.partial import Table

FOLLOWED_FROM = 2  # events a day between its first and its last; with fewer, no day of it could be told from chance
BUSY_FROM = 3  # events on a day with any; with fewer, too many days are empty by chance
ONE_VOICE = 50  # events a day, beyond which an observation has no more say in what everyone did


def by_day(owners: Array, codes: Array, times: Array, counts: Array | None, seen: Array | None = None) -> Table:
    """Each row belongs to `owners[code]`. `seen` is the number of rows that have each code, if that is known."""
    first, last = (int(time) // DAY for time in extent(times))
    if first == last and counts is None and seen is not None:
        codes = np.flatnonzero(seen)
        return {"owner": owners[codes], "day": np.full(len(codes), first, np.int32), "count": seen[codes]}
    width = last - first + 1
    pairs, values = codes * np.int64(width) + (times // DAY - first), None
    if len(owners) * width > len(pairs):  # most pairs do not occur
        coded = encode(pa.array(pairs))
        pairs, values = coded.codes, coded.values.to_numpy()
    totals = np.bincount(pairs, counts).astype(np.int64)
    found = np.flatnonzero(totals)
    codes, days = np.divmod(found if values is None else values[found], width)
    return {"owner": owners[codes], "day": (days + first).astype(np.int32), "count": totals[found]}


def voices(events: Array, days: int) -> Array:
    """Weights under which no one large observation stands for everyone."""
    return 1 / (1 + events / (ONE_VOICE * days))


@dataclass(frozen=True)
class Activity:
    """Over the days of the window, and the hours from `Plan.recent` on. Rows with one event id are one event.

    keys: the observations that are `followed`, or busy on the days that they come. With --per, all of them.
    daily, hourly: their events.
    last: for each of their days, 1 more than the second of its last event. It is 0 where that is not known.
    totals: everyone's events on each day.
    everyone: everyone's events in each hour, weighted by `voices`.
    """

    keys: pa.Array
    followed: Array
    daily: sparse.csr_array
    hourly: sparse.csr_array
    last: sparse.csr_array
    totals: Array
    everyone: Array

    @classmethod
    def of(cls, plan: Plan, keys: pa.Array, days: Table, lasts: Table, hours: Table, kept: Array) -> "Activity":
        """`days` has all the events, and is `summed`. `kept` are the owners that the model sees.

        With --per the others are wanted too, or a small day would pass for an empty one.
        """
        assert plan.recent is not None
        first, end = int(plan.start // DAY), int(plan.end // DAY)
        daily = _by_day(days, first, end, len(keys))
        totals = daily.sum(axis=0)
        seen = np.arange(len(keys)) if plan.reading.per else kept
        events = daily.sum(axis=1)[seen]
        followed = (events >= FOLLOWED_FROM * _spans(daily)[seen]) | bool(plan.reading.per)
        wanted = followed | (events >= BUSY_FROM * np.diff(daily.indptr)[seen])
        owners = seen[wanted]

        hourly = _by_hour(hours, plan.recent, end, len(keys))[seen]
        everyone = voices(events, end - first) @ hourly
        last = _last_seconds(lasts, owners, first, end, len(keys))
        return cls(keys.take(owners), followed[wanted], daily[owners], hourly[wanted], last, totals, everyone)

    @classmethod
    def joined(cls, parts: list["Activity"]) -> "Activity":
        def each(name: str) -> list[Any]:
            return [getattr(part, name) for part in parts]

        matrices = (sparse.vstack(each(name), format="csr") for name in ("daily", "hourly", "last"))
        sums = (np.sum(each(name), axis=0) for name in ("totals", "everyone"))
        return cls(pa.concat_arrays(each("keys")), np.concatenate(each("followed")), *matrices, *sums)


def _by_day(days: Table, first: int, end: int, observations: int) -> sparse.csr_array:
    if not days:
        return sparse.csr_array((observations, end - first))
    ends = np.searchsorted(days["owner"], np.arange(observations + 1, dtype=np.int32)).astype(np.int32)
    return sparse.csr_array((days["count"].astype(float), days["day"] - first, ends), (observations, end - first))


def _spans(daily: sparse.csr_array) -> Array:
    """The days from each row's first with events to its last. For a row with none it is all of them."""
    spans = np.full(daily.shape[0], daily.shape[1])
    rows = np.flatnonzero(np.diff(daily.indptr))
    spans[rows] = daily.indices[daily.indptr[rows + 1] - 1] - daily.indices[daily.indptr[rows]] + 1
    return spans


def _by_hour(hours: Table, first_day: int, end_day: int, observations: int) -> sparse.csr_array:
    if not hours:
        return sparse.csr_array((observations, 24 * (end_day - first_day)))
    recent = from_day(hours, first_day)
    return _matrix(recent, recent["second"] // SECONDS_AN_HOUR, 24 * first_day, 24 * end_day, observations)


def _last_seconds(table: Table, owners: Array, first: int, end: int, observations: int) -> sparse.csr_array:
    if not table:
        return sparse.csr_array((len(owners), end - first))
    wanted = np.zeros(observations, dtype=bool)
    wanted[owners] = True
    rows = np.flatnonzero(wanted[table["owner"]])
    lasts = one_row_each({name: column[rows] for name, column in table.items()}, SECONDS_A_DAY)
    day, second = np.divmod(lasts["second"], SECONDS_A_DAY)
    return _matrix({"owner": lasts["owner"], "count": second + 1}, day, first, end, observations)[owners]


def _matrix(table: Table, bins: Array, first: int, end: int, observations: int) -> sparse.csr_array:
    """The table's counts, by owner and by those of its rows' `bins` that are in [first, end)."""
    rows = (bins >= first) & (bins < end) & (table["count"] > 0)
    where = table["owner"][rows], (bins[rows] - first).astype(np.int32)
    return sparse.csr_array((table["count"][rows].astype(float), where), shape=(observations, end - first))
