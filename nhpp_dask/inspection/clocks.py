"""Which column, or pair of columns, is likely to hold the events' times."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nhpp_dask.events.numbers import matches
from nhpp_dask.inspection.columns import LATE, NAMES_THINGS, Clock, Column, read_clock
from nhpp_dask.inspection.sample import Sample
from nhpp_dask.model.domain import DAY, HOUR, SECOND

_EARLY = "start|begin|pickup|depart|arriv|event|creat|transaction|order|sale|purchase"
_TIME = "time| (t|ts|hour|hr|minute|seconds?|day) "
_OF_DAY = "time|clock|zeit|heure|hora| (t|tm|hhmm|hour|hr) "
HOUR_NAMES = " (hour|hr|hora|heure|stunde|uur|ora|godzina|hodina|timme|tunti|saat|jam) "
_NO_HOUR = "count|qty|quantity|amount|price|total|year|month|week|day|minute| (n|age) "
_DOTTED = r"^([01]?\d|2[0-4])[.h][0-5]\d(\.[0-5]\d)?$"
LOAD_HOURS = 4  # of the day, which hold nine tenths of a load stamp's values
MINUTES_SEEN = 30  # values with none past :59, which other numbers would hardly show


def likely_clocks(sample: Sample, columns: list[Column]) -> list[Clock]:
    """The likeliest first. Names decide, unless the values show a time of loading."""
    ranked = sorted(columns, key=lambda c: 2 * c.named(LATE) - c.named(_EARLY) + (c.codes < 0).mean() if c.clock else 0)
    clocks = [(column, column.clock) for column in ranked if column.clock]
    full = [(column, clock) for column, clock in clocks if not clock.dates_only and not clock.times_only]
    hours = [c.name for c in columns if c.whole and c.named(HOUR_NAMES) and c.within(0, 47)]
    hours += [c.name for c in columns if c.whole and c.named(" (t|time) ") and c.within(0, 23) and c.distinct >= 8]
    of_day: list[tuple[str, str | None]] = [(column.name, None) for column, clock in clocks if clock.times_only]
    of_day += [(column.name, None) for column in columns if _dotted_clock(column)]
    of_day += [(c.name, spelling) for c in columns if (spelling := _digits_of_clock(c))] + [(n, None) for n in hours]
    of_day += [(column.name, None) for column in columns if not full and _like_hours(column)]
    dates = [clock for _, clock in clocks if clock.dates_only]
    found = [clock for column, clock in full if not column.named(LATE)]
    found += list(_pairs(sample, dates, *of_day[0]))[:1] if of_day else []
    numeric = [
        c.name for c in columns if c.numbers is not None and not c.clock and c.named(_TIME) and not c.named(" id ")
    ]
    if numeric and not found and not full and (not clocks or hours):
        return list(filter(None, [read_clock(sample, ((hours or numeric)[0],))]))
    if not clocks:
        return [c.as_epoch for c in columns if c.as_epoch and c.as_epoch.unit != "excel" and not c.named(NAMES_THINGS)]
    late = [clock for column, clock in full if column.named(LATE)]
    rivals = [_hours_seen(clock) for clock in found + dates]
    found += late + ([] if found else [clock for _, clock in clocks if clock.dates_only or clock.times_only][:1])
    found += [] if any(clock.dates_only or len(clock.columns) == 2 for clock in found) else dates[:1]

    def of_loading(clock: Clock) -> bool:
        return _is_bunched(clock) and 2 * _hours_seen(clock) < max(rivals, default=0)

    return sorted(found, key=lambda clock: (clock.implausible, of_loading(clock)))


def may_be_hours(column: Column) -> bool:
    return column.whole and column.within(0, 24) and column.distinct > 2 and not column.named(NAMES_THINGS)


def may_be_seconds(column: Column) -> bool:
    return column.whole and column.named(_OF_DAY) and column.within(0, 86400) and not column.within(0, 2400)


def _like_hours(column: Column) -> bool:
    """By its values alone. Counts are mostly small, and a numbering runs from 1."""
    if column.numbers is None or not may_be_hours(column) or column.named(_NO_HOUR):
        return False
    numbering = column.numbers.min() == 1 and column.numbers.max() < 23
    return not numbering and column.numbers.max() >= 12 and bool(np.median(column.numbers) >= 7)


def _dotted_clock(column: Column) -> bool:
    """15.34 may be 15:34. Prices would hardly stay under 60 cents for long."""
    if not len(column.probe) or column.clock or matches(column.probe, _DOTTED).mean() < 0.9:
        return False
    return column.named(_OF_DAY) or len({value[-2:] for value in column.probe.to_pylist()}) >= MINUTES_SEEN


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
