"""When a gate holds a run: whether the newest day looks cut short, or quiet everywhere."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.events.clock.units import iso_dates
from nhpp_dask.nightly.alerts import Alerts
from nhpp_dask.nightly.days import Days

EMPTY_HOUR = 0.05  # of its usual share
TELLING_SHARE = 0.1  # of the usual events or ids, for their absence to be named
TELLING_EVENTS = 10  # that the missing hours should have had, even on so quiet a day
QUIET_BELOW = 0.8  # of the usual events


def newest_day(days: Days, alerts: Alerts, files: Counter[int]) -> str:
    """`files` is how many have events of each day."""
    (date,), totals = iso_dates(days.numbers[-1:]), days.totals
    if not totals[-1]:
        return f"Nothing of {date} has arrived, so it looks cut short. If it was a holiday, list it in --holidays."
    alike = [day for day in days.numbers[-8::-7].tolist() if files[day] or not files] or days.numbers[:-1].tolist()
    usual_files = np.median([files[day] for day in alike] or [0])
    usual = np.median([totals[day - days.numbers[0]] for day in alike] or [0])
    signs = [_missing_hours(days), _missing_ids(alerts, date)]
    if files[int(days.numbers[-1])] < (1 - TELLING_SHARE) * usual_files:
        signs.append(f"it is in {files[int(days.numbers[-1])]:,} of the usual {usual_files:,.0f} files")
    if any(signs):
        return f"{date} looks cut short: {', and '.join(filter(None, signs))}."
    if totals[-1] >= QUIET_BELOW * usual:
        return f"{date} itself looks whole."
    return (
        f"{date} looks quiet everywhere: it has {totals[-1] / usual:.0%} of the usual events, spread over the usual "
        "hours and observations. If it was a holiday, list it in --holidays."
    )


def _missing_hours(days: Days) -> str:
    place = len(days.numbers) - 1
    today, known = days.everyone_on(place), days.usual_hours()
    if today is None or known is None:
        return ""
    usual = days.on_day(known[1], place)
    empty = np.flatnonzero(today / today.sum() <= EMPTY_HOUR * usual + (usual < 1e-3))
    run = max(np.split(empty, np.flatnonzero(np.diff(empty) > 1) + 1), key=lambda hours: usual[hours].sum())
    share = usual[run].sum()
    if share < TELLING_SHARE or share * days.totals[-1] < TELLING_EVENTS * (1 - share):
        return ""
    return f"it has almost no events at {run[0]:02d}:00-{run[-1] + 1:02d}:00, when {share:.0%} of them usually fall"


def _missing_ids(alerts: Alerts, date: str) -> str:
    table, due = alerts.table, int(alerts.due[-1])
    newest = pc.and_(
        pc.equal(table["day"].cast("string"), date), pc.is_in(table["kind"], pa.array(["silent", "stopped"]))
    )
    count = pc.sum(newest).as_py() or 0
    return f"{count:,} of {due:,} observations were silent or stopped" if count >= max(TELLING_SHARE * due, 2) else ""
