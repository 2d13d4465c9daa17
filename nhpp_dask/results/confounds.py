"""What can pass for a change between two periods: another mix of weekdays, and summer time on a clock in UTC."""

from collections.abc import Iterator

import numpy as np

from nhpp_dask.analysis.comparison.compared import Compared
from nhpp_dask.events.clock.units import weekday
from nhpp_dask.events.clock.zones import clock_changes
from nhpp_dask.events.periods import Periods, Span
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import DAY
from nhpp_dask.notices import Notice
from nhpp_dask.reduction.reduced import Account

MOST_BIAS = 0.05  # of the ratio of the volumes
TELLING_EVENTS = 1000
SUMMER_TIMES = ("Europe/Berlin", "America/New_York", "Australia/Sydney")  # whose dates of change most others share
LAGS = np.arange(-24, 25) / 12  # hours
LEAST_LAG, MOST_LAG = 0.25, 1.35  # a period may be in summer time for only a part


def unlike_periods(periods: Periods, account: Account) -> Iterator[Notice]:
    """Yield a notice if the periods' weekdays alone would move the ratio of their volumes."""
    if account.tally.events < TELLING_EVENTS:
        return
    (days_before, before), (days_after, after) = (
        _by_weekday(span, account) for span in (periods.before, periods.after)
    )
    if np.array_equal(days_before > 0, days_after > 0):
        bias = _bias(days_after, after) / _bias(days_before, before)
        if abs(np.log(bias)) < MOST_BIAS:
            return
    elif min(np.count_nonzero(days_before), np.count_nonzero(days_after)) >= len(set(range(7)) - {*account.gaps.shut}):
        return
    yield Notice(
        "unlike_periods",
        "The periods have the weekdays in different proportions, which alone would look like a change. Give --before "
        "and --after whole weeks, or the same weekdays.",
    )


def _by_weekday(span: Span, account: Account) -> tuple[Array, Array]:
    """Return how many days of each weekday a period has, and their mean events. Days that are missing do not count."""
    days = np.arange(span[0] // DAY, span[1] // DAY)
    events = np.array([account.tally.days.get(day, 0) for day in days.tolist()])
    is_seen = ~np.isin(days, account.gaps.telling)
    seen = np.bincount(weekday(days[is_seen]), minlength=7)
    return np.bincount(weekday(days), minlength=7), np.bincount(weekday(days), events, 7) / np.maximum(seen, 1)


def _bias(days: Array, means: Array) -> float:
    """Return a period's mean events a day, over what it would have with each of its weekdays equally often."""
    return float(np.average(means + 1e-9, weights=days) / np.average(means + 1e-9, weights=days > 0))


def summer_time(found: Compared, periods: Periods) -> Iterator[Notice]:
    """For a clock that is UTC only because the times are stored so."""
    scan = found.pooled.scan.unmarked
    crosses_a_change = any(list(clock_changes(zone, periods.before[0], periods.after[1])) for zone in SUMMER_TIMES)
    if not (found.common and crosses_a_change) or scan.domain.place:
        return
    edges, length = scan.sides[0].edges[0], scan.domain.axis.length
    centres, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    sides = ~found.pooled.is_after, found.pooled.is_after
    before, after = (found.pooled.shares(side).reshape(-1, len(widths)).sum(axis=0) / widths for side in sides)
    moved = [np.interp(centres - lag, centres, before, period=length) for lag in LAGS]
    likeness = [np.corrcoef(own, after)[0, 1] for own in moved]
    if LEAST_LAG <= abs(LAGS[np.argmax(likeness)]) <= MOST_LAG:
        yield Notice(
            "summer_time",
            "The times are in UTC, the clocks changed between the periods, and everyone's pattern moved by up to an "
            "hour. That may be summer time alone. Name the local clock with --timezone.",
        )
