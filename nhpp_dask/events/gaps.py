"""Time in which no observation has any event: whole days, and the parts of the first and the last."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

import numpy as np

from nhpp_dask.events import silence
from nhpp_dask.events.clock.units import iso_dates, weekday
from nhpp_dask.events.periods import Span
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.side.unwatched import ALL_IDS
from nhpp_dask.events.tally import Tally
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import DAY, HOUR
from nhpp_dask.settings.reading import Reading

LONGEST = 40_000  # days; a longer window is a mistake that has checks of its own
CROWD = 3  # observations, who do not all stay away by habit as one or two may
LEAST_PART = 0.1  # of a usual day's events, which a first or last day must lack to be a part of one
ENOUGH_FOR_WEEKDAYS = 100  # events
STRAY_SHARE = 0.05  # of the busiest weekday's events, as when trade runs past midnight


@dataclass(frozen=True)
class Gaps:
    """Days are counted from 1970. `telling` are those of the empty `days` that chance does not explain.

    shut: weekdays that come up more than once and never have events. They are not gaps.
    silences: the spans of the telling days, with the shut days among them.
    part_days: the spans before the first event and after the last, if their days should have had events then.
    """

    days: list[int] = field(default_factory=list)
    telling: list[int] = field(default_factory=list)
    shut: tuple[int, ...] = ()
    silences: list[Span] = field(default_factory=list)
    part_days: list[Span] = field(default_factory=list)

    def unwatched(self, reading: Reading) -> list[Span]:
        """Return the spans that nobody is taken to have watched."""
        if reading.empty_days == "zero":
            return []
        silences = self.silences if reading.mends("empty_days") else []
        return [*silences, *(self.part_days if reading.mends("part_days") else [])]


def find_gaps(tally: Tally, plan: Plan, start: float, end: float, observations: int, step: float) -> Gaps:
    """Look among the days of the window that the roster and --unwatched leave. `step` is that of the clock."""
    if plan.roster:
        start, end = max(start, plan.roster.start.min()), min(end, plan.roster.end.max())
    if not plan.calendar or not 0 < end - start < LONGEST * DAY or step > DAY:
        return Gaps()
    days = np.arange(math.ceil(start / DAY), end // DAY, dtype=np.int64)
    is_whole = np.ones(len(days), dtype=bool)
    if spans := plan.unwatched:
        for first, last in zip(spans.start[spans.owner == ALL_IDS], spans.end[spans.owner == ALL_IDS], strict=True):
            is_whole &= ((days + 1) * DAY <= first) | (days * DAY >= last)
    events = np.array([tally.days.get(day, 0) for day in days.tolist()], dtype=float)
    if not events[is_whole].any():
        return Gaps()

    parts = [span for span in _part_days(tally, step) if span[0] // DAY in days[is_whole]]
    shut = shut_weekdays(days[is_whole], events[is_whole])
    is_open = is_whole & ~np.isin(weekday(days), shut)
    silent = _silent_days(days, events, is_open, observations >= CROWD)
    _, firsts, ends = silence.runs_of(silent[None])
    silences = [(int(days[0] + first) * DAY, int(days[0] + end) * DAY) for first, end in zip(firsts, ends, strict=True)]
    return Gaps(days[is_open & (events == 0)].tolist(), days[is_open & silent].tolist(), shut, silences, parts)


def _silent_days(days: Array, events: Array, is_open: Array, is_crowd: bool) -> Array:
    """A crowd that has many events on nearly every day with any has no empty day by chance."""
    present, total = events[None] > 0, events.sum(keepdims=True)
    is_due = is_open.copy()
    if np.bincount(weekday(days[present[0]])).max() > 2:  # then a weekday that is mostly shut can be told
        is_due &= ~silence.days_off(present, weekday(days), 0.5)[0, weekday(days)]
    is_never_quiet = is_crowd and bool(np.quantile(events[events > 0], 0.1) >= silence.SURELY)
    usual = np.interp(days, days[present[0]], events[present[0]])  # so that a quiet season's empty days tell little
    silent = silence.silent_days(
        present, usual * (is_due | present), total, math.inf if is_never_quiet else silence.CHANCE
    )
    is_regular = (
        total[0] >= silence.LEAST_EVENTS and silence.are_regulars(present, (is_open | present) & ~silent, total)[0]
    )
    return silent[0] & (is_crowd or is_regular)


def _part_days(tally: Tally, step: float) -> Iterator[Span]:
    """Yield the time before the first event and after the last, where whole hours that should have events have none."""
    shares = np.array([tally.hours[hour] for hour in range(24)], dtype=float)
    shares /= max(shares.sum(), 1)
    first, last = int(tally.low), int(tally.high) + max(int(step), 1)
    midnights = first // DAY * DAY, -(-last // DAY) * DAY
    before = (midnights[0], first), tally.days[first // DAY], shares[: first % DAY // HOUR]
    after = (last, midnights[1]), tally.days[(last - 1) // DAY], shares[24 - (midnights[1] - last) // HOUR :]
    usual = np.median(list(tally.days.values()))
    for span, events, lacking in (before, after):
        share = lacking.sum()
        is_much = share >= LEAST_PART and share * usual >= 2 * silence.SURELY  # which one burst of events is not
        if is_much and (1 - share) ** events < math.exp(-silence.SURELY):
            yield span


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
