"""Checks of the time that was watched: days with no events, and members that opened or closed within the window."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.events.gaps import Gaps, listed
from nhpp_dask.events.ids import shown
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.silence import BUSY_FROM
from nhpp_dask.events.volumes import Volumes
from nhpp_dask.notices import Notice


def gap_notices(gaps: Gaps, plan: Plan) -> Iterator[Notice]:
    is_left_out = gaps.unwatched(plan.reading)
    if gaps.telling:
        yield _empty_days(gaps, gaps.silences[0] in is_left_out or plan.reading.per == "day")
    if parts := [span for span in gaps.part_days if span in is_left_out]:
        spans = " or ".join(" to ".join(_to_the_minute(edge) for edge in span) for span in parts)
        yield Notice(
            "part_days",
            f"There are no events from {spans}, though other days have many at those hours. So that time was taken "
            "not to have been watched.",
        )


def _to_the_minute(clock: int) -> str:
    return str(np.datetime64(clock, "us").astype("datetime64[m]")).replace("T", " ")


def _empty_days(gaps: Gaps, are_left_out: bool) -> Notice:
    count = len(gaps.days)
    found = f"{count:,} days have" if count > 1 else "1 day has"
    effect = "Such days count as days without trade, and lower the rates."
    if are_left_out:
        effect = "Such days were taken not to have been watched. To count them, give --empty-days zero."
    dates = f": {listed(gaps.days)}."
    if len(gaps.telling) < count:
        dates = f". Chance does not explain {len(gaps.telling):,} of them: {listed(gaps.telling)}."
    return Notice("empty_days", f"{found} no events at all{dates} {effect}")


def quiet_days(plan: Plan, volumes: Volumes, days_with_events: int) -> Iterator[Notice]:
    if plan.reading.empty_days != "unwatched":
        return
    active = volumes.at_least(1)
    usual = active.median / (days_with_events / active.count)
    if usual < BUSY_FROM:
        yield Notice(
            "quiet_days",
            f"A typical observation has about {usual:.1f} events on a day with any, so many days are empty by chance. "
            "--empty-days unwatched would leave those out too, and make the rates too high. Leave that out, and "
            "use --unwatched for known outages.",
        )


def partly_watched(keys: pa.Array, observations: int) -> Iterator[Notice]:
    """`keys` are those of the observations that were found to be closed for a while."""
    if len(keys):
        yield Notice(
            "partly_watched",
            f"{len(keys):,} of the {observations:,} observations, such as {shown(pc.min(keys).as_py())!r}, opened "
            "late, closed early or were shut for a while, and their rates are of the days on which they were open. To "
            "count the other days too, give --empty-days zero.",
        )
