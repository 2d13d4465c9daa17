"""The days of a night's window: on which of them each observation was watched, and on which it usually opens."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from nhpp_dask.events.clock.units import weekday
from nhpp_dask.events.exposure import Exposures
from nhpp_dask.events.ids import Coded, encode, without_unit
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.silence import alive
from nhpp_dask.model.arrays import Array, kron
from nhpp_dask.model.block import Block, indicator
from nhpp_dask.model.domain import DAY
from nhpp_dask.reduction.activity import Activity, voices
from nhpp_dask.reduction.reduced import Reduced


@dataclass(frozen=True)
class Records:
    """Some `ids` in id order, as their codes, with their rows of `Activity`."""

    ids: Array
    followed: Array
    daily: sparse.csr_array
    hourly: sparse.csr_array
    last: sparse.csr_array

    def __getitem__(self, rows: Array) -> "Records":
        return Records(*(column[rows] for column in vars(self).values()))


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

    @cached_property
    def ids(self) -> Coded:
        keys = self.data.keys
        return encode(without_unit(keys)) if self.plan.reading.per else Coded(np.arange(len(keys)), keys)

    def id_table(self, codes: Array) -> pa.Table:
        """The id columns of some of the `ids`."""
        observation = np.zeros(len(self.ids.values), dtype=np.int64)
        observation[self.ids.codes] = np.arange(len(self.data))
        return self.data.id_table.take(observation[codes]).select(self.plan.reading.id)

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
        known = self.usual_hours(np.zeros(0, np.int64))
        hours = known[1].reshape(-1, 24).sum(axis=0) if known else np.ones(24)
        exposures = self.exposures(numbers[0] * DAY, self.plan.end)
        kind_of, shares = exposures.shares_of_days(self.ids.values, numbers, hours / hours.sum())
        events = np.bincount(kind_of[self.ids.codes], self.data.events, len(shares))
        days_watched = shares[:, numbers >= self.numbers[0]].sum(axis=1)
        volumes = np.divide(events, days_watched, out=np.zeros(len(events)), where=days_watched > 0)
        return dict(zip(dates, (volumes @ shares / volumes.sum()).tolist(), strict=True))

    @cached_property
    def active(self) -> Records:
        """The ids that `Activity` has a record of."""
        activity = self.activity
        keys = without_unit(activity.keys) if self.plan.reading.per else activity.keys
        coded = pc.dictionary_encode(keys)
        row_of_id = pc.index_in(self.ids.values, coded.dictionary).fill_null(-1).to_numpy()
        in_id_order = self.ids.codes[self.data.order]
        in_id_order = in_id_order[row_of_id[in_id_order] >= 0]
        ids = in_id_order[np.sort(np.unique(in_id_order, return_index=True)[1])]
        merging = indicator(coded.indices.to_numpy(), len(coded.dictionary)).T.tocsr()[row_of_id[ids]]
        matrices = (merging @ matrix for matrix in (activity.daily, activity.hourly, activity.last))
        return Records(ids, merging @ activity.followed > 0, *matrices)

    @cached_property
    def followed(self) -> Records:
        """Those that have enough events for alerts."""
        return self.active[self.active.followed]

    def usual_hours(self, ids: Array) -> tuple[Array, Array] | None:
        """The events of these ids in each hour of the period, and everyone's by their `voices`. It needs a clock."""
        domain = self.data.domain.unmarked
        if not (domain.timed and domain.clock_days):
            return None
        counting = sparse.csr_array(np.round(domain.axis.counting(np.arange(domain.axis.length + 1)), 4))
        matrix = kron([counting, sparse.csr_array(np.ones((domain.basis.fine_size // domain.axis.fine_size, 1)))])
        row = np.full(len(self.ids.values), -1)
        row[ids] = np.arange(len(ids))
        row = row[self.ids.codes]
        own, everyone = zip(
            *self.data.unmarked.blocks.map(_by_hour, (matrix, len(self.numbers)), row >= 0), strict=True
        )
        return np.maximum(indicator(row[row >= 0], len(ids)).T @ np.concatenate(own), 0), np.maximum(sum(everyone), 0)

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


def _by_hour(block: Block, task: tuple[Any, int], wanted: Array) -> tuple[Array, Array]:
    matrix, days = task
    everyone = block.total(voices(block.events, days)[:, None])[0] @ matrix
    return block.take(np.flatnonzero(wanted)).times(matrix), everyone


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
