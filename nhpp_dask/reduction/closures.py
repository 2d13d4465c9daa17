"""The days on which single members were not open: before an opening, after a closing, and during a refit."""

from dataclasses import dataclass

import numpy as np

from nhpp_dask.events import silence
from nhpp_dask.events.clock.units import weekday
from nhpp_dask.events.exposure import Exposures, Spans
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import DAY
from nhpp_dask.reduction.hours import SECONDS_A_DAY
from nhpp_dask.reduction.partial import Partial

FALSE_ALARMS = 0.01  # the chance that any member has a long silence by chance
DAY_OFF = 0.25  # of its best weekday's days with events, under which a member is usually shut on a weekday
DAILY = 0.7  # of the days between its first and its last, which a store that is shut at weekends still reaches
CELLS_AT_ONCE = 2**20  # members times days


@dataclass(frozen=True)
class Calendar:
    """Everyone's `events` on each day from the `first` that has any to the last, and the number of `members`."""

    first: int
    events: Array
    members: int

    @classmethod
    def of(cls, events_by_day: dict[int, int], members: int) -> "Calendar":
        first = min(events_by_day)
        events = [events_by_day.get(day, 0) for day in range(first, max(events_by_day) + 1)]
        return cls(first, np.array(events, float), members)

    @property
    def days(self) -> Array:
        return self.first + np.arange(len(self.events))


def find_closures(total: Partial, events: Array, calendar: Calendar, exposure: Exposures) -> Spans:
    """Return the silences of busy members that chance does not explain. A span's `kind` is its member."""
    judged = np.flatnonzero(events >= silence.SURELY)
    spells, is_open = _spells(total, calendar), calendar.events > 0
    step = max(CELLS_AT_ONCE // len(is_open), 1)
    candidates, attendance = [], [np.zeros(0)]
    for first in range(0, len(judged), step):
        members = judged[first : first + step]
        present = _presence(spells, members, len(events), len(is_open))
        active = present.sum(axis=1)
        lives = (silence.alive(present) & is_open).sum(axis=1)
        attendance.append((active / np.maximum(lives, 1))[2 * lives >= is_open.sum()])
        wanted = (events[members] >= silence.BUSY_FROM * active) & (active < is_open.sum())
        if wanted.any():
            candidates.append((members[wanted], present[wanted]))

    found = [Spans(judged[:0], np.zeros(0), np.zeros(0))]
    shares = np.concatenate(attendance)  # of those that were there for most of the window
    are_daily = bool(len(shares) and np.median(shares) >= DAILY)
    for members, present in candidates:
        could_trade = exposure.whole_days(total.keys.take(members), calendar.days) & is_open
        rows, starts, ends = silence.runs_of(_closed_days(present, could_trade, events[members], calendar, are_daily))
        found.append(Spans(members[rows], *((calendar.first + days) * float(DAY) for days in (starts, ends))))
    return Spans(*map(np.concatenate, zip(*found, strict=True)))


def _closed_days(present: Array, could_trade: Array, events: Array, calendar: Calendar, are_daily: bool) -> Array:
    """Unless most members trade on most days, as stores do, a day's events may be one visit, and a day off chance."""
    weekdays = weekday(calendar.days)
    is_day_off = silence.days_off(present, weekdays, DAY_OFF)[:, weekdays] & are_daily
    due = calendar.events * (could_trade & ~is_day_off)
    telling_events = events if are_daily else present.sum(axis=1)
    closed = silence.silent_days(present, due, telling_events, FALSE_ALARMS / max(calendar.members, 1))
    has_enough = are_daily | (events >= silence.LEAST_EVENTS)
    return closed & (has_enough & silence.are_regulars(present, could_trade & ~closed, events))[:, None]


def _spells(total: Partial, calendar: Calendar) -> tuple[Array, Array, Array]:
    """Return the owner, and the places of the first and last day, of stretches with events on every day."""
    parts = [(np.zeros(0, np.int64),) * 3]
    if total.spells:
        parts.append((total.spells["owner"], total.spells["day"], total.spells["last"]))
    if total.days:
        parts.append((total.days["owner"], total.days["day"], total.days["day"]))
    if total.lasts:
        parts.append((total.lasts["owner"], *(total.lasts["second"] // SECONDS_A_DAY,) * 2))
    owners, firsts, lasts = map(np.concatenate, zip(*parts, strict=True))
    return owners, firsts - calendar.first, lasts - calendar.first


def _presence(spells: tuple[Array, Array, Array], members: Array, owners: int, days: int) -> Array:
    """Return whether each of some members has events on each day."""
    row_of = np.full(owners, -1)
    row_of[members] = np.arange(len(members))
    rows = row_of[spells[0]]
    wanted = rows >= 0
    offsets, cells = rows[wanted] * (days + 1), len(members) * (days + 1)
    begun = np.bincount(offsets + np.clip(spells[1][wanted], 0, days), minlength=cells)
    ended = np.bincount(offsets + np.clip(spells[2][wanted] + 1, 0, days), minlength=cells)
    return np.cumsum((begun - ended).reshape(len(members), days + 1), axis=1)[:, :-1] > 0
