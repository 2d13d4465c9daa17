"""Checks of the time that was watched: days with no events."""

from collections.abc import Iterator

import numpy as np

from nhpp_dask.events.gaps import Gaps, listed
from nhpp_dask.events.plan import Plan
from nhpp_dask.model.arrays import Array
from nhpp_dask.notices import Notice

QUIET = 3  # events on a day with any, below which many days are empty by chance


def empty_days(gaps: Gaps, plan: Plan) -> Iterator[Notice]:
    if not gaps.telling:
        return
    count = len(gaps.telling)
    found = f"{count:,} days have" if count > 1 else "1 day has"
    if plan.reading.empty_days == "unwatched" or plan.reading.per == "day":
        effect = "Such days were left out."
    else:
        effect = (
            "Such days count as days without trade, and lower the rates. If their data are missing, give "
            "--empty-days unwatched, or list them in --unwatched."
        )
    yield Notice("empty_days", f"{found} no events at all: {listed(gaps.telling)}. {effect}")


def quiet_days(plan: Plan, events: Array, days_with_events: int) -> Iterator[Notice]:
    if plan.reading.empty_days != "unwatched":
        return
    usual = np.median(events[events > 0]) / (days_with_events / np.count_nonzero(events))
    if usual < QUIET:
        yield Notice(
            "quiet_days",
            f"A typical observation has about {usual:.1f} events on a day with any, so many days are empty by chance. "
            "--empty-days unwatched leaves those out too, so the rates are too high. Use --unwatched for known "
            "outages.",
        )
