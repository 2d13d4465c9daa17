"""The gates that decide whether a run may be published. Each gives its reason for holding the run back, or None."""

import datetime as dt
from collections import Counter
from collections.abc import Collection
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.events.clock.units import iso_dates
from nhpp_dask.events.gaps import Gaps, listed

LEAST_SILENT = 2  # observations
SHUT_AT_MOST = 2  # days of a week that may pass for shut ones when there is no other week to compare with


def daily_events(days: Counter[int], as_of: dt.date) -> dict[str, int]:
    """Events by date, from the first day that has any to the last of the window."""
    first = dt.date(1970, 1, 1) + dt.timedelta(min(days))
    return {str(first + dt.timedelta(n)): days[min(days) + n] for n in range((as_of - first).days)}


def thin_day(
    daily: dict[str, int], published: dict[str, int] | None, least_share: float, holidays: Collection[str]
) -> str | None:
    """Why the newest day cannot be trusted, if it cannot.

    It is set against the same weekday, if there was one, in the last published run. Tonight's own window would not
    do: a long outage would come to look usual.
    """
    newest = max(daily)
    if newest in holidays:
        return None
    earlier = {day: events for day, events in (published or {}).items() if day < newest and day not in holidays}
    if not earlier:
        last = max((day for day, events in daily.items() if events and day < newest), default="")
        earlier = {day: events for day, events in daily.items() if day <= last and day not in holidays}
    weekday = dt.date.fromisoformat(newest).weekday()
    alike = [events for day, events in earlier.items() if dt.date.fromisoformat(day).weekday() == weekday]
    if published and not alike and len(daily) == 7:  # that run's one week began with this weekday, and it was empty
        return None
    usual = float(np.median(alike or list(earlier.values()) or [0]))
    if daily[newest] >= least_share * usual:
        return None
    found = f"only {daily[newest]:,} events" if daily[newest] else "no events"
    return f"the newest day, {newest}, has {found} where about {usual:,.0f} are usual"


def mass_move(changes: pa.Table, totals: dict[str, Any], k_changed: bool, most_share: float) -> str | None:
    """When k was changed on purpose, moves into a new cluster and out of a retired one were asked for."""
    moved = changes.filter(pc.equal(changes["change"], "moved"))
    expected = np.isin(moved["cluster"], totals["new_clusters"]) | np.isin(
        moved["previous"], totals["retired_clusters"]
    )
    count = int((~expected).sum()) if k_changed else len(moved)
    if count <= most_share * totals["shared"]:
        return None
    return f"{count:,} of {totals['shared']:,} observations moved to another cluster, over the {most_share:.0%} allowed"


def new_gaps(
    gaps: Gaps, daily: dict[str, int], published: dict[str, int] | None, most_days: int, holidays: Collection[str]
) -> str | None:
    """Empty days that the last published run did not have already. The newest day has a gate of its own.

    Before the first events a window is merely longer than the data, unless that run had events there.
    """
    before = published or {}
    first, newest, last_published = min(daily), max(daily), max(before, default="")
    open_on = {dt.date.fromisoformat(date).weekday() for record in (before, daily) for date in record if record[date]}

    def is_new(date: str) -> bool:
        if before.get(date) or date in holidays:
            return date != newest and date not in holidays
        shut = len(open_on) >= 7 - SHUT_AT_MOST and dt.date.fromisoformat(date).weekday() not in open_on
        return max(first, last_published) < date < newest and not shut

    days = [day for day, date in zip(gaps.telling, iso_dates(np.array(gaps.telling)), strict=True) if is_new(date)]
    return f"there are no events at all on {listed(days)}" if len(days) > most_days >= 0 else None


def mass_silence(silent: dict[str, list[int]], published: dict[str, list[int]] | None, most_share: float) -> str | None:
    """`silent` is from `falling_silent`, and `published` the same of the last published run.

    With nothing to compare with, only the last week is looked at: earlier holidays and closures are history.
    """

    def share(record: dict[str, list[int]], date: str) -> float:
        fell, expected = record.get(date, (0, 0))
        return fell / max(expected, 1)

    before, dates = published or {}, sorted(silent)
    for date in reversed(dates if published else dates[-7:]):
        accepted = share(before, date)
        if len(dates) < 14:  # too short to show who is shut on this weekday
            accepted = max(accepted, share(before, str(dt.date.fromisoformat(date) - dt.timedelta(7))))
        fell, expected = silent[date]
        if fell >= LEAST_SILENT and share(silent, date) > max(most_share, accepted + most_share / 2):
            return f"{fell:,} of {expected:,} usually active observations fell silent on {date}"
    return None
