"""Checks of the time that was watched: days with no events, and members that opened or closed within the window."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.events.gaps import Gaps, listed
from nhpp_dask.events.ids import shown
from nhpp_dask.events.plan import Plan
from nhpp_dask.model.arrays import Array
from nhpp_dask.notices import Notice

QUIET = 3  # events on a day with any, below which many days are empty by chance
MOST_FOLLOWED = 2**14  # observations times marks; more are customers, whose days would cost too much to keep
REGULAR = 0.5  # of the days between its first and its last, on which a member must have events to be judged
LEAST_DAYS = 5  # with events, likewise
LOST = 0.2  # of the window's days, which lowers a member's rate by as much
FALSE_ALARMS = 0.01  # the chance that any member is named though all were open throughout


def empty_days(gaps: Gaps, plan: Plan) -> Iterator[Notice]:
    if not gaps.telling:
        return
    count = len(gaps.days)
    found = f"{count:,} days have" if count > 1 else "1 day has"
    if plan.reading.empty_days == "unwatched" or plan.reading.per == "day":
        effect = "Such days were left out."
    else:
        effect = (
            "Such days count as days without trade, and lower the rates. If their data are missing, give "
            "--empty-days unwatched, or list them in --unwatched."
        )
    dates = f": {listed(gaps.days)}."
    if len(gaps.telling) < count:
        dates = f". Chance does not explain {len(gaps.telling):,} of them: {listed(gaps.telling)}."
    yield Notice("empty_days", f"{found} no events at all{dates} {effect}")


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


def partly_open(days: dict[str, Array], observations: int, open_days: Array) -> Array:
    """Whether each has events on most days for a while, and none for much of the window before or after that.

    `days` has the `owner` and the `day` of each day with events, in order. `open_days` are those on which anyone has.
    """
    active = np.bincount(days["owner"], minlength=observations)
    judged = np.flatnonzero(active >= LEAST_DAYS)
    ends = np.cumsum(active)[judged]
    first = np.searchsorted(open_days, days["day"][ends - active[judged]])
    last = np.searchsorted(open_days, days["day"][ends - 1])
    span = last + 1 - first
    regular = active[judged] >= REGULAR * span
    short = span <= (1 - LOST) * len(open_days)
    by_chance = _log_chance(active[judged], span, len(open_days))
    found = np.zeros(observations, dtype=bool)
    found[judged] = regular & short & (by_chance < np.log(FALSE_ALARMS / max(len(judged), 1)))
    return found


def _log_chance(active: Array, span: Array, days: int) -> Array:
    """At most, that so many `active` days fall within so short a `span` when they are drawn at random from all."""
    log_factorials = np.r_[0, np.cumsum(np.log(np.arange(1, days + 2)))]

    def log_ways(n: Array | int, k: Array) -> Array:
        return log_factorials[n] - log_factorials[k] - log_factorials[np.maximum(n - k, 0)]

    return np.log(np.maximum(days - span + 1, 1)) + log_ways(span - 1, active - 1) - log_ways(days, active)


def partly_watched(keys: pa.Array, observations: int) -> Iterator[Notice]:
    """`keys` are those of the observations that are `partly_open`."""
    if len(keys):
        yield Notice(
            "partly_watched",
            f"{len(keys):,} of the {observations:,} observations, such as {shown(pc.min(keys).as_py())!r}, seem to "
            "have opened or closed within the window, and so may others whose events are too rare to tell. All were "
            "taken to be open throughout, so their rates and profiles are too low. Give their dates with --roster, or "
            "give --empty-days unwatched.",
        )
