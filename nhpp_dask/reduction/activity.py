"""Events by calendar day, and by hour on recent days, of those who have enough. Gates and alerts rest on these."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from nhpp_dask.compiled import frozen, kernel
from nhpp_dask.events.clock.extent import extent
from nhpp_dask.events.ids import encode
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.silence import BUSY_FROM
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import DAY
from nhpp_dask.reduction.hours import SECONDS_A_DAY, SECONDS_AN_HOUR, as_days, from_day, one_row_each
from nhpp_dask.reduction.partial import Table, counts_of

FOLLOWED_FROM = 2  # events a day between its first and its last; with fewer, no day of it could be told from chance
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
    latest: as `last`, for the last event of anyone.
    """

    keys: pa.Array
    followed: Array
    daily: sparse.csr_array
    hourly: sparse.csr_array
    last: sparse.csr_array
    totals: Array
    everyone: Array
    latest: Array

    @classmethod
    def of(cls, plan: Plan, keys: pa.Array, days: Table, lasts: Table, hours: Table, kept: Array) -> "Activity":
        """Each event is in `days` or in `lasts`. `kept` are the owners that the model sees.

        With --per the others are wanted too, or a small day would pass for an empty one.
        """
        assert plan.recent is not None
        first, end = int(plan.start // DAY), int(plan.end // DAY)
        census = _Census.of(days, lasts, first, end, len(keys))
        seen = np.arange(len(keys)) if plan.reading.per else kept
        events = census.events[seen]
        followed = (events >= FOLLOWED_FROM * census.spans[seen]) | bool(plan.reading.per)
        wanted = followed | (events >= BUSY_FROM * census.active_days[seen])
        owners = seen[wanted]

        days, lasts = (_of_owners(table, owners, len(keys)) for table in (days, lasts))
        daily = _by_day(days, first, end, len(keys)) + _by_day(lasts and as_days(lasts), first, end, len(keys))
        last = _last_seconds(lasts, first, end, len(keys))[owners]
        hourly = _by_hour(hours, plan.recent, end, len(keys))[seen]
        everyone = voices(events, end - first) @ hourly
        records = keys.take(owners), followed[wanted], daily[owners], hourly[wanted], last
        return cls(*records, census.totals, everyone, census.latest)

    @classmethod
    def joined(cls, parts: list["Activity"]) -> "Activity":
        def each(name: str) -> list[Any]:
            return [getattr(part, name) for part in parts]

        daily, hourly, last = (sparse.vstack(each(name), format="csr") for name in ("daily", "hourly", "last"))
        totals, everyone = (np.sum(each(name), axis=0) for name in ("totals", "everyone"))
        latest = np.max(each("latest"), axis=0)
        return cls(
            pa.concat_arrays(each("keys")),
            np.concatenate(each("followed")),
            daily,
            hourly,
            last,
            totals,
            everyone,
            latest,
        )


@dataclass(frozen=True)
class _Census:
    """Of every owner, without a table of their days: most have too few events for that to be wanted.

    spans: the days from its first with events to its last, or for one with none all the days.
    totals: everyone's events on each day.
    """

    events: Array
    active_days: Array
    spans: Array
    totals: Array
    latest: Array

    @classmethod
    def of(cls, days: Table, lasts: Table, first: int, end: int, observations: int) -> "_Census":
        events, totals = np.zeros(observations, np.int64), np.zeros(end - first, np.int64)
        active = np.zeros((observations, -(-(end - first) // 8)), np.uint8)  # a bit for each day
        latest = np.zeros(end - first, np.int64)
        for table in filter(None, (days and days | {"second": days["day"] * np.int64(SECONDS_A_DAY)}, lasts)):
            columns = table["owner"], table["second"], table.get("count", np.zeros(0, np.int64))
            _count(*map(frozen, columns), first, events, active, totals, latest if table is lasts else latest.copy())
        each_day = np.unpackbits(active, axis=1, count=end - first, bitorder="little")
        spans = end - first - each_day.argmax(axis=1) - each_day[:, ::-1].argmax(axis=1)
        return cls(events, np.bitwise_count(active).sum(axis=1), spans, totals.astype(float), latest)


@kernel
def _count(
    owners: Array, seconds: Array, counts: Array, first: int, events: Array, active: Array, totals: Array, latest: Array
) -> None:
    """`counts` may be empty."""
    for row in range(len(owners)):
        day = seconds[row] // SECONDS_A_DAY - first
        count = counts[row] if len(counts) else 1
        if 0 <= day < len(totals) and count > 0:
            events[owners[row]] += count
            active[owners[row], day >> 3] |= 1 << (day & 7)
            totals[day] += count
            latest[day] = max(latest[day], seconds[row] % SECONDS_A_DAY + 1)


def _of_owners(table: Table, owners: Array, observations: int) -> Table:
    if not table:
        return table
    wanted = np.zeros(observations, dtype=bool)
    wanted[owners] = True
    rows = np.flatnonzero(wanted[table["owner"]])
    return {name: column[rows] for name, column in table.items()}


def _by_day(days: Table, first: int, end: int, observations: int) -> sparse.csr_array:
    if not days:
        return sparse.csr_array((observations, end - first))
    return _matrix(days, days["day"], first, end, observations)


def _by_hour(hours: Table, first_day: int, end_day: int, observations: int) -> sparse.csr_array:
    if not hours:
        return sparse.csr_array((observations, 24 * (end_day - first_day)))
    recent = from_day(hours, first_day)
    return _matrix(recent, recent["second"] // SECONDS_AN_HOUR, 24 * first_day, 24 * end_day, observations)


def _last_seconds(table: Table, first: int, end: int, observations: int) -> sparse.csr_array:
    if not table:
        return sparse.csr_array((observations, end - first))
    lasts = one_row_each(table, SECONDS_A_DAY)
    day, second = np.divmod(lasts["second"], SECONDS_A_DAY)
    return _matrix({"owner": lasts["owner"], "count": second + 1}, day, first, end, observations)


def _matrix(table: Table, bins: Array, first: int, end: int, observations: int) -> sparse.csr_array:
    """The table's counts, by owner and by those of its rows' `bins` that are in [first, end)."""
    counts = counts_of(table)
    rows = (bins >= first) & (bins < end) & (counts > 0)
    where = table["owner"][rows], (bins[rows] - first).astype(np.int32)
    return sparse.csr_array((counts[rows].astype(float), where), shape=(observations, end - first))
