"""The gates that decide whether a run may be published. Each gives its reason for holding the run back, or None."""

import datetime as dt
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.events.clock.units import iso_dates
from nhpp_dask.events.gaps import Gaps, listed
from nhpp_dask.events.ids import without_unit
from nhpp_dask.nightly import handover
from nhpp_dask.nightly.changes import Changes
from nhpp_dask.nightly.days import Days
from nhpp_dask.nightly.earlier import Earlier
from nhpp_dask.nightly.silence import falling_silent
from nhpp_dask.notices import Notice
from nhpp_dask.results.run import Run
from nhpp_dask.settings.jobs import NightlyJob
from nhpp_dask.settings.reading import Reading

EARLY_BY = 2 * 3600  # seconds
SEVERAL = 5  # members, whose last events of a day are not one straggler's
LEAST_SILENT = 2  # observations
SHUT_AT_MOST = 2  # days of a week that may pass for shut ones when there is no other week to compare with


@dataclass(frozen=True)
class DayGates:
    """What the gates on the window's days found. The next night compares its own with `daily` and `silent`."""

    daily: dict[str, int]
    silent: dict[str, list[int]]
    thin: bool  # whether the newest day is among the `reasons`
    reasons: list[str]
    notices: list[Notice]


def judge_days(days: Days, previous: Run | None, job: NightlyJob) -> DayGates:
    first = int(np.argmax(days.totals > 0))
    daily = dict(zip(iso_dates(days.numbers[first:]), days.totals[first:].tolist(), strict=True))
    silent = falling_silent(days)
    holidays = set(iso_dates(days.holidays))
    before = previous.summary["nightly"] if previous else {}
    notices = []

    counted = before.get("daily_events")
    if previous and not _counts_alike(previous, days.plan.reading):
        counted = None
        why = "The previous run counted events in another way, so the newest day was compared with tonight's window."
        notices.append(Notice("not_checked", why))
    usual = usual_events(daily, counted, days.watched_shares(sorted({*daily, *(counted or ())})), holidays)
    if usual is None and job.min_day_share:
        why = f"{max(daily)} is unwatched, or has no earlier day to compare with, so --min-day-share was not applied."
        notices.append(Notice("not_checked", why))

    thin = thin_day(daily, usual or 0.0, job.min_day_share)
    early = early_end(days) if job.min_day_share and not thin else None
    gaps = new_gaps(days.data.account.gaps, daily, before.get("daily_events"), job.max_gap_days, holidays)
    silence = mass_silence(silent, before.get("daily_silent"), job.max_silent)
    return DayGates(daily, silent, bool(thin), list(filter(None, (thin, early, gaps, silence))), notices)


def _counts_alike(previous: Run, reading: Reading) -> bool:
    """Return whether the previous run's daily events were counted as tonight's are."""
    before = previous.model.reading
    is_same = (before.event_id, before.count) == (reading.event_id, reading.count)
    return is_same and not previous.summary["nightly"].get("counts_rows")


def usual_events(
    daily: dict[str, int], previous: dict[str, int] | None, watched: dict[str, float], holidays: Collection[str]
) -> float | None:
    """The events to expect in as much of the newest day as was `watched`, or None if there is no telling.

    They are those of the same weekday, if there was one, in the previous run. Tonight's own window would not do: a long
    outage would come to look usual.
    """
    newest = max(daily)
    if newest in holidays:
        return 0.0

    def whole_days(record: dict[str, int], last: str) -> dict[str, float]:
        days = [day for day in record if day <= last and day != newest and day not in holidays and watched[day]]
        return {day: record[day] / watched[day] for day in days}

    last_with_events = max((day for day, events in daily.items() if events and day < newest), default="")
    earlier = whole_days(previous or {}, newest) or whole_days(daily, last_with_events)
    if not (earlier and watched[newest]):
        return None
    weekday = dt.date.fromisoformat(newest).weekday()
    alike = [events for day, events in earlier.items() if dt.date.fromisoformat(day).weekday() == weekday]
    if previous and not alike and len(daily) == 7:  # that run's one week began with this weekday, and it was empty
        return None
    return watched[newest] * float(np.median(alike or list(earlier.values())))


def thin_day(daily: dict[str, int], usual: float, least_share: float) -> str | None:
    newest = max(daily)
    if daily[newest] >= least_share * usual:
        return None
    found = f"only {daily[newest]:,} events" if daily[newest] else "no events"
    return f"the newest day, {newest}, has {found} where about {usual:,.0f} are usual"


def early_end(days: Days) -> str | None:
    """Give a reason if the newest day's events stop hours before those of the same weekday ever did."""
    is_part_day = any(end == days.plan.end for _, end in days.data.account.gaps.part_days)
    if not is_part_day or days.numbers[-1] in days.holidays:
        return None
    latest, earlier = days.activity.latest[-1], _earlier_closings(days)
    if not earlier or latest + EARLY_BY > min(earlier):
        return None
    (date,), (hour, minute) = iso_dates(days.numbers[-1:]), divmod(int(latest) // 60, 60)
    if days.watched_shares(iso_dates(days.numbers))[date] < 0.99:
        return None
    return f"the newest day, {date}, has no events after {hour:02d}:{minute:02d}"


def _earlier_closings(days: Days) -> list[float]:
    """Return the second until which several of the newest day's members had events, on each earlier such weekday.

    Of customers, who have no records of their own, it is that of anyone's last event.
    """
    places = np.arange(len(days.numbers))[-8::-7]
    records = days.active
    still_open = records[np.flatnonzero(records.daily[:, [-1]].toarray())]
    seconds = days.activity.latest[places]
    if len(places) and 2 * still_open.daily[:, [-1]].sum() >= days.totals[-1]:
        lasts = np.sort(still_open.last[:, places].toarray(), axis=0)
        seconds = lasts[-min(SEVERAL, (len(lasts) + 1) // 2)]
    return [second for second in seconds.tolist() if second]


def mass_move(changes: Changes, k_changed: bool, most_share: float) -> str | None:
    """When k was changed on purpose, moves into a new cluster and out of a retired one were asked for."""
    totals = changes.totals
    asked_for = [
        moved
        for (was, now), moved in changes.moves.items()
        if k_changed and (was in totals["retired_clusters"] or now in totals["new_clusters"])
    ]
    count = totals["moved"] - sum(asked_for)
    if count <= most_share * totals["shared"]:
        return None
    return f"{count:,} of {totals['shared']:,} observations moved to another cluster, over the {most_share:.0%} allowed"


def other_members(days: Days, earlier: Iterable[Earlier]) -> str | None:
    """Give a reason if tonight's members are not those of any of the folder's `earlier` runs."""
    if not days.plan.reading.id:
        return None
    reason = None
    for before in earlier:
        if not (reason := _unlike_members(days, before)):
            break
    return reason


def _unlike_members(days: Days, before: Earlier) -> str | None:
    """Give a reason if most of a run's members are gone, and tonight's are far less known to it than they should be."""
    if 2 * before.shared >= before.run.summary["observations"]:
        return None
    ours, theirs, known = _count_members(days, before)
    if 2 * known >= min(theirs, round(_least_share_known(days, before.run, ours) * ours)):
        return None
    return (
        f"its members are not this folder's: only {known:,} of its {ours:,} are among the {theirs:,} of the "
        f"run of {before.run.summary['nightly']['as_of']}. Another job needs an --out of its own"
    )


def _count_members(days: Days, before: Earlier) -> tuple[int, int, int]:
    """Return how many members tonight has, how many the earlier run has, and how many both have."""
    data, had_units = days.data, before.run.model.reading.per
    if not (days.plan.reading.per or had_units):
        return len(data), before.run.summary["observations"], before.shared
    ours = pc.unique(days.members_of(data.keys))
    keys = pa.concat_tables(handover.members(before.run, data))["key"]
    theirs = pc.unique(without_unit(keys) if had_units else keys)
    return len(ours), len(theirs), pc.sum(pc.is_in(ours, theirs)).as_py()


def _least_share_known(days: Days, before: Run, members: int) -> float:
    """Return the share of tonight's members that an earlier run of the same job should have, whatever their turnover.

    Even members that come only once are known if they came on a day that both windows hold. Regulars, who come on most
    days, should be known however far apart the windows are.
    """
    had_events = [date for date, events in before.summary["nightly"]["daily_events"].items() if events]
    on_shared_days = days.totals[np.isin(iso_dates(days.numbers), had_events)].sum() / days.totals.sum()
    days_active = (days.active.daily > 0).sum(axis=1)
    regulars = np.count_nonzero(days_active > max(len(days.numbers) / 2, 1))
    return float(max(on_shared_days, regulars / members))


def new_gaps(
    gaps: Gaps, daily: dict[str, int], previous: dict[str, int] | None, most_days: int, holidays: Collection[str]
) -> str | None:
    """Empty days that the previous run did not have already. The newest day has a gate of its own.

    Before the first events a window is merely longer than the data, unless that run had events there.
    """
    before = previous or {}
    first, newest, last_before = min(daily), max(daily), max(before, default="")
    open_on = {dt.date.fromisoformat(date).weekday() for record in (before, daily) for date in record if record[date]}

    def is_new(date: str) -> bool:
        if before.get(date) or date in holidays:
            return date != newest and date not in holidays
        shut = len(open_on) >= 7 - SHUT_AT_MOST and dt.date.fromisoformat(date).weekday() not in open_on
        return max(first, last_before) < date < newest and not shut

    days = [day for day, date in zip(gaps.telling, iso_dates(np.array(gaps.telling)), strict=True) if is_new(date)]
    return f"there are no events at all on {listed(days)}" if len(days) > most_days >= 0 else None


def mass_silence(silent: dict[str, list[int]], previous: dict[str, list[int]] | None, most_share: float) -> str | None:
    """`silent` is from `falling_silent`, and `previous` the same of the previous run.

    With nothing to compare with, only the last week is looked at: earlier holidays and closures are history.
    """

    def share(record: dict[str, list[int]], date: str) -> float:
        fell, expected = record.get(date, (0, 0))
        return fell / max(expected, 1)

    before, dates = previous or {}, sorted(silent)
    for date in reversed(dates if previous else dates[-7:]):
        accepted = share(before, date)
        if len(dates) < 14:  # too short to show who is shut on this weekday
            accepted = max(accepted, share(before, str(dt.date.fromisoformat(date) - dt.timedelta(7))))
        fell, expected = silent[date]
        if fell >= LEAST_SILENT and share(silent, date) > max(most_share, accepted + most_share / 2):
            return f"{fell:,} of {expected:,} usually active observations fell silent on {date}"
    return None
