"""The days of a night's window: on which of them each observation was watched, and on which it usually opens."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from nhpp_dask.analysis.sums import Summable
from nhpp_dask.events.clock.units import weekday
from nhpp_dask.events.exposure import Exposures
from nhpp_dask.events.ids import TEXT, id_order, without_unit
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.silence import alive
from nhpp_dask.model.arrays import Array, kron
from nhpp_dask.model.block import Block, indicator
from nhpp_dask.model.domain import DAY
from nhpp_dask.reduction.activity import Activity, voices
from nhpp_dask.reduction.reduced import Reduced


@dataclass(frozen=True)
class Records:
    """The `keys` of some ids in id order, with their rows of `Activity`."""

    keys: pa.Array
    followed: Array
    daily: sparse.csr_array
    hourly: sparse.csr_array
    last: sparse.csr_array

    def __getitem__(self, rows: Array) -> "Records":
        """`rows` are indices."""
        return Records(self.keys.take(rows), self.followed[rows], self.daily[rows], self.hourly[rows], self.last[rows])


@dataclass(frozen=True)
class Days:
    """Days are counted from 1970. With --per, an *id* is all of its observations together, and otherwise it is one."""

    data: Reduced
    plan: Plan
    holidays: Array

    @property
    def activity(self) -> Activity:
        assert self.data.account.activity
        return self.data.account.activity

    @cached_property
    def numbers(self) -> Array:
        return np.arange(int(self.plan.start // DAY), int(self.plan.end // DAY))

    @property
    def recent(self) -> Array:
        """The places of the days that tonight's run answers for."""
        return np.flatnonzero(self.numbers >= self.plan.recent)

    @property
    def totals(self) -> Array:
        return self.activity.totals.astype(np.int64)

    def members_of(self, keys: pa.Array) -> pa.Array:
        """Return the key of the id that each of these observations is of."""
        return _members_of(keys, bool(self.plan.reading.per))

    def id_table(self, keys: pa.Array) -> pa.Table:
        """Return the columns of some ids."""
        return self.data.id_columns.first(len(self.plan.reading.id)).table(keys)

    def exposures(self, start: float, end: float) -> Exposures:
        """Of ids, by the roster and --unwatched alone."""
        plan = self.plan
        by_id = Plan(plan.reading.model_copy(update={"per": None}), True, roster=plan.roster, unwatched=plan.unwatched)
        return Exposures(self.data.domain, by_id, start, end)

    def watched(self, keys: pa.Array) -> Array:
        """Whether each of these ids was watched for all of each day. On a holiday, or an empty day, none was."""
        whole = self.exposures(self.plan.start, self.plan.end).whole_days(keys, self.numbers)
        return whole & (self.totals > 0) & ~np.isin(self.numbers, self.holidays)

    def watched_shares(self, dates: list[str]) -> dict[str, float]:
        """For dates in order, the share of everyone's usual events that the roster and --unwatched leave."""
        if not self.plan.sides:
            return dict.fromkeys(dates, 1.0)
        numbers = np.array(dates, "datetime64[D]").astype(np.int64)
        known = self.usual_hours()
        hours = known[1].reshape(-1, 24).sum(axis=0) if known else np.ones(24)
        exposures = self.exposures(numbers[0] * DAY, self.plan.end)
        task = _Watching(exposures, numbers, hours / hours.sum(), self.numbers[0], bool(self.plan.reading.per))
        events = self.data.kept_blocks.sum(_events_watched, task, self.data.block_keys)
        return dict(zip(dates, (events[:-1] / events[-1]).tolist(), strict=True))

    @cached_property
    def active(self) -> Records:
        """The ids that `Activity` has a record of, and that the model sees."""
        activity = self.activity
        coded = pc.dictionary_encode(self.members_of(activity.keys))
        ids = id_order(self.id_table(coded.dictionary)) if self.plan.reading.id else np.arange(len(coded.dictionary))
        if self.plan.reading.per:
            is_seen = pc.is_in(coded.dictionary, self.members_of(self.data.keys))
            ids = ids[is_seen.to_numpy(zero_copy_only=False)[ids]]
        merging = indicator(coded.indices.to_numpy(), len(coded.dictionary)).T.tocsr()[ids]
        matrices = (merging @ matrix for matrix in (activity.daily, activity.hourly, activity.last))
        return Records(coded.dictionary.take(ids), merging @ activity.followed > 0, *matrices)

    @cached_property
    def followed(self) -> Records:
        """Those that have enough events for alerts."""
        return self.active[np.flatnonzero(self.active.followed)]

    def usual_hours(self, ids: pa.Array | None = None) -> tuple[Array, Array] | None:
        """Return these ids' events in each hour of the period, and everyone's by their `voices`. It needs a clock."""
        domain = self.data.domain.unmarked
        if not (domain.timed and domain.clock_days):
            return None
        counting = sparse.csr_array(np.round(domain.axis.counting(np.arange(domain.axis.length + 1)), 4))
        matrix = kron([counting, sparse.csr_array(np.ones((domain.basis.fine_size // domain.axis.fine_size, 1)))])
        ids = pa.array([], TEXT) if ids is None else ids
        task = matrix, len(self.numbers), ids, bool(self.plan.reading.per)
        hours = self.data.unmarked.kept_blocks.sum(_by_hour, task, self.data.block_keys)
        return np.maximum(hours.own.toarray(), 0), np.maximum(hours.everyone, 0)

    def on_day(self, hours: Array, place: int) -> Array:
        """From `usual_hours`, shares of that day's 24. A weekday with few events leans on the other days."""
        days = hours.reshape(*hours.shape[:-1], -1, 24)
        pooled = days.sum(axis=-2) + 1e-9
        own = days[..., weekday(self.numbers[place]) % days.shape[-2], :] + 24 * pooled / pooled.sum(-1, keepdims=True)
        return own / own.sum(axis=-1, keepdims=True)

    def everyone_on(self, place: int) -> Array | None:
        """Everyone's events in each hour of a recent day, if it has any."""
        hours = self.activity.everyone[self.hours_of(place)]
        return hours if hours.any() else None

    def hours_of(self, place: int) -> slice:
        first = 24 * int(self.numbers[place] - self.plan.recent)
        return slice(first, first + 24)


def _members_of(keys: pa.Array, has_unit: bool) -> pa.Array:
    return without_unit(keys) if has_unit else keys


@dataclass(frozen=True)
class _Watching:
    """The `days` that are asked about, of which the window's begin at `first`. `hours` are shares of a day's events."""

    exposures: Exposures
    days: Array
    hours: Array
    first: int
    has_unit: bool


def _events_watched(block: Block, task: _Watching, keys: pa.Array) -> Array:
    """Return the events that are usual in the watched part of each day, and then those of a whole day."""
    kind_of, shares = task.exposures.shares_of_days(_members_of(keys, task.has_unit), task.days, task.hours)
    events = np.bincount(kind_of, block.events, len(shares))
    days_watched = shares[:, task.days >= task.first].sum(axis=1)
    volumes = np.divide(events, days_watched, out=np.zeros(len(events)), where=days_watched > 0)
    return np.r_[volumes @ shares, volumes.sum()]


@dataclass(frozen=True)
class _Hours(Summable):
    own: sparse.csr_array
    everyone: Array


def _by_hour(block: Block, task: tuple[Any, int, pa.Array, bool], keys: pa.Array) -> _Hours:
    matrix, days, ids, has_unit = task
    which = pc.index_in(_members_of(keys, has_unit), ids).fill_null(-1).to_numpy()
    rows = np.flatnonzero(which >= 0)
    own = indicator(which[rows], len(ids)).T.tocsr() @ sparse.csr_array(block.take(rows).times(matrix))
    return _Hours(own, block.total(voices(block.events, days)[:, None])[0] @ matrix)


def last_days(events: Array, until: Array) -> Array:
    """For each row, the place of its last day with events up to and including `until`, or −1."""
    places = np.arange(events.shape[1])
    return np.where((events > 0) & (places <= until[:, None]), places, -1).max(axis=1, initial=-1)


def expected_open(active: Array, watched: Array) -> Array:
    """Both have shape (ids, days). An id is not expected on a weekday on which it is mostly shut."""
    living = watched & alive(active)
    padded = np.pad(living, ((0, 0), (2, 2)))
    about = watched & (living | padded[:, 4:] | padded[:, :-4])  # its first and last weekend tell something too
    expected = watched.copy()
    for first in range(7):
        chances, seen = about[:, first::7], (active & about)[:, first::7]
        others, open_on = (values.sum(axis=1, keepdims=True) - values for values in (chances, seen))
        expected[:, first::7] &= 2 * open_on >= others
    return expected
