"""Days on which no observation has any event."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from nhpp_dask.events.clock.units import iso_dates, weekday
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.side.unwatched import ALL_IDS
from nhpp_dask.events.tally import Tally
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import DAY

LONGEST = 40_000  # days; a longer window is a mistake that has warnings of its own
ENOUGH_FOR_WEEKDAYS = 100  # events
STRAY_SHARE = 0.05  # of the busiest weekday's events, as when trade runs past midnight


@dataclass(frozen=True)
class Gaps:
    """Days are counted from 1970. `telling` are those of the empty `days` that chance does not explain."""

    days: list[int] = field(default_factory=list)
    telling: list[int] = field(default_factory=list)
    shut: tuple[int, ...] = ()  # weekdays that come up more than once and never have events; they are not gaps


def find_gaps(tally: Tally, plan: Plan, start: float, end: float) -> Gaps:
    """Among the whole days of the window that the roster and --unwatched leave."""
    if plan.roster:
        start, end = max(start, plan.roster.start.min()), min(end, plan.roster.end.max())
    if not plan.calendar or not 0 < end - start < LONGEST * DAY:
        return Gaps()
    days = np.arange(math.ceil(start / DAY), end // DAY, dtype=np.int64)
    if spans := plan.unwatched:
        for first, last in zip(spans.start[spans.owner == ALL_IDS], spans.end[spans.owner == ALL_IDS], strict=True):
            days = days[((days + 1) * DAY <= first) | (days * DAY >= last)]
    events = np.array([tally.days.get(day, 0) for day in days.tolist()], dtype=float)
    if events.all() or not events.any():
        return Gaps()
    shut = shut_weekdays(days, events)
    days, events = (values[~np.isin(weekday(days), shut)] for values in (days, events))
    # A run of empty days tells something if, at the usual rate, under one window in ten would have one by chance.
    empty, run = events == 0, np.cumsum(events > 0)
    expected = np.bincount(run[empty], minlength=run[-1] + 1)[run] * np.median(events[~empty])
    return Gaps(days[empty].tolist(), days[empty & (expected > np.log(10 * len(days)))].tolist(), shut)


def shut_weekdays(days: Array, events: Array) -> tuple[int, ...]:
    """A weekday counts only where it falls in a week with events, so that a long outage shuts none."""
    near = np.convolve(events > 0, np.ones(9))[4:-4] > 0
    chances, seen = np.bincount(weekday(days[near]), minlength=7), np.bincount(weekday(days), events, 7)
    inside = np.ptp(days[events > 0]) >= 7
    return tuple(np.flatnonzero((chances >= 2) & (seen == 0) & inside).tolist())


def listed(days: Collection[int], most: int = 8) -> str:
    """Such as: 2024-01-15 to 2024-01-24, 2024-02-02."""
    ordered = np.array(sorted(days))
    runs = [iso_dates(run[[0, -1]]) for run in np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)]
    text = ", ".join(first if first == last else f"{first} to {last}" for first, last in runs[:most])
    return text + (" and more" if len(runs) > most else "")


def weekdays_with_events(tally: Tally, start: float, end: float) -> list[int]:
    """From Monday as 0. Where events are too few to show that a weekday has none, it is those of the window."""
    days, events = np.array(list(tally.days), dtype=np.int64), np.array(list(tally.days.values()), dtype=float)
    if events.sum() < ENOUGH_FOR_WEEKDAYS:
        return weekdays_between(start, end)
    each = np.bincount(weekday(days), events, 7)
    return np.flatnonzero(each > STRAY_SHARE * each.max()).tolist()


def weekdays_between(start: float, end: float) -> list[int]:
    return np.unique(weekday(int(start // DAY) + np.arange(min(math.ceil(end / DAY) - int(start // DAY), 7)))).tolist()
