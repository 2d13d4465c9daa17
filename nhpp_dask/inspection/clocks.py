"""Which column, or pair of columns, is likely to hold the events' times."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nhpp_dask.inspection.columns import LATE, NAMES_THINGS, Clock, Column, read_clock
from nhpp_dask.inspection.sample import Sample
from nhpp_dask.model.domain import DAY, HOUR, SECOND

_EARLY = "start|begin|pickup|depart|arriv|event|creat|transaction|order|sale|purchase"
_TIME = "time| (t|ts|hour|hr|minute|seconds?|day) "
_OF_DAY = "time|clock|zeit|heure|hora| (t|tm|hhmm|hour|hr) "
LOAD_HOURS = 4  # of the day, which hold nine tenths of a load stamp's values
MINUTES_SEEN = 30  # values with none past :59, which other numbers would hardly show


def likely_clocks(sample: Sample, columns: list[Column]) -> list[Clock]:
    """The likeliest first. Names decide, unless the values show a time of loading."""
    ranked = sorted(columns, key=lambda c: 2 * c.named(LATE) - c.named(_EARLY) + (c.codes < 0).mean() if c.clock else 0)
    clocks = [(column, column.clock) for column in ranked if column.clock]
    full = [(column, clock) for column, clock in clocks if not clock.dates_only and not clock.times_only]
    hours = [c.name for c in columns if c.whole and c.named(" (hour|hr) ") and c.within(0, 47)]
    hours += [c.name for c in columns if c.whole and c.named(" (t|time) ") and c.within(0, 23) and c.distinct >= 8]
    of_day: list[tuple[str, str | None]] = [(column.name, None) for column, clock in clocks if clock.times_only]
    of_day += [(c.name, spelling) for c in columns if (spelling := _digits_of_clock(c))] + [(n, None) for n in hours]
    dates = [clock for _, clock in clocks if clock.dates_only]
    found = [clock for column, clock in full if not column.named(LATE)]
    found += list(_pairs(sample, dates, *of_day[0]))[:1] if of_day else []
    numeric = [
        c.name for c in columns if c.numbers is not None and not c.clock and c.named(_TIME) and not c.named(" id ")
    ]
    if numeric and not found and not full and (not clocks or hours):
        return list(filter(None, [read_clock(sample, ((hours or numeric)[0],))]))
    late = [clock for column, clock in full if column.named(LATE)]
    rivals = [_hours_seen(clock) for clock in found + dates]
    found += late + ([] if found else [clock for _, clock in clocks if clock.dates_only or clock.times_only][:1])
    found += [] if any(clock.dates_only or len(clock.columns) == 2 for clock in found) else dates[:1]
    return sorted(found, key=lambda clock: _is_bunched(clock) and 2 * _hours_seen(clock) < max(rivals, default=0))


def _pairs(sample: Sample, dates: list[Clock], of_day: str, spelling: str | None) -> Iterator[Clock]:
    for date in dates:
        formats = [spelling, f"{date.time_format} {spelling}"] if spelling and date.time_format else [spelling]
        pairs = (read_clock(sample, (date.columns[0], of_day), date.unit, each) for each in formats)
        if pair := next(filter(None, pairs), None):
            yield replace(pair, guessed=pair.guessed or date.guessed)


def _digits_of_clock(column: Column) -> str | None:
    """930 may be 09:30, and 93000 too."""
    if column.numbers is None or not column.whole or column.clock or column.named(NAMES_THINGS):
        return None
    numbers = np.unique(column.numbers)
    with_seconds = numbers[-1] > 2400
    parts = np.r_[numbers % 100, numbers // 100 % 100 if with_seconds else []]
    fits = numbers[0] >= 0 and 100 <= numbers[-1] <= 240000 and parts.max() < 60
    if fits and (
        column.named(_OF_DAY) or (len(numbers) >= MINUTES_SEEN and parts.max() >= 55 and np.ptp(numbers) > 100)
    ):
        return "%H%M%S" if with_seconds else "%H%M"
    return None


def _hours_seen(clock: Clock) -> int:
    return len(np.unique(clock.known // HOUR))


def _is_bunched(clock: Clock) -> bool:
    counts = np.sort(np.bincount((clock.known % DAY // HOUR).astype(int)))
    return not clock.dates_only and bool(counts[-LOAD_HOURS:].sum() >= 0.9 * counts.sum())


def rounding(clock: Clock) -> float:
    """The step to which the times are rounded, or 0."""
    steps = [DAY, HOUR, *(minutes * 60 * SECOND for minutes in (30, 15, 10, 5))] if clock.calendar else [1]
    if not clock.calendar and np.ptp(clock.known) > 200:  # as fine as any basis
        return 0.0
    return next((step for step in steps if len(clock.known) >= 10 and not (clock.known % step).any()), 0.0)
