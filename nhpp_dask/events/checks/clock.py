"""Checks of the clock: its zone, its unit, its rounding, and the window that it gives."""

import re
import shlex
from collections.abc import Iterator

import numpy as np

from nhpp_dask.events.clock.formatted import Format
from nhpp_dask.events.clock.times import likely_unit
from nhpp_dask.events.clock.zones import NAIVE
from nhpp_dask.events.files.parquet import MICROSECONDS
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.tally import Tally
from nhpp_dask.events.window import YEAR, describe_moment, rounding_step, step_length
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import DAY, SECOND, Domain
from nhpp_dask.notices import Notice
from nhpp_dask.settings.reading import Reading

SPIKE = 3  # times the events on the nearest other hours
NOTICEABLE = 0.005  # of all events: a tenth or so of an hour's
TELLING_EVENTS = 100  # with fewer, whole hours are empty by chance
BUSY = 0.02  # of the events, in one hour or in four that are otherwise dead
QUIETEST = 0.06  # of the events, in the four quietest hours of a trade that has a night
NIGHT = 1  # the hour at which the four quietest of most trades begin
MORNING = 9  # and four in which nearly every trade is open
LONG_DAY = 8  # busy hours
FROM_UTC = "--source-timezone UTC, and --timezone with a name such as America/New_York"


def clock_notices(tally: Tally, plan: Plan, domain: Domain) -> Iterator[Notice]:
    yield from _idle_zones(tally, plan)
    yield from _wrong_unit(tally, plan.reading)
    if domain.timed:
        yield from _rounding(tally, plan.reading, domain)
    if domain.timed and tally.days.total() >= TELLING_EVENTS:
        yield from list(_lost_afternoon(tally)) or _in_utc(tally, plan)


def short_window(domain: Domain, span: float) -> Iterator[Notice]:
    if domain.timed and domain.axis.periodic and span / domain.unit < 0.999 * domain.axis.length:
        yield Notice(
            "short_window", "The window is shorter than the period, so the rates over the rest of it rest on no data."
        )


def stray_dates(tally: Tally, limits: tuple[float, float]) -> Notice:
    far = [describe_moment(t, True) for t, cut in zip((tally.low, tally.high), limits, strict=True) if np.isfinite(cut)]
    return Notice(
        "stray_dates",
        f"Stray dates far from the rest ({' and '.join(map(str, far))}) were left out, and counted as outside the "
        "window. To keep them, set --start and --end.",
    )


def thin_window(tally: Tally, domain: Domain) -> Iterator[Notice]:
    """For a window taken from the data, when stray times are too many, or too near, to be told from the rest."""
    indices = sorted(index for index, rows in tally.stretches.items() if rows)
    gap = len(indices) > 1 and np.diff(indices).max() > max(YEAR + 1, (indices[-1] - indices[0]) / 2)
    span = tally.high - tally.low
    short = 7 * DAY if domain.calendar else 3 * domain.axis.length if domain.axis.periodic else 0
    if gap or (span > short and 0 <= tally.bulk_high - tally.bulk_low < span / 4):
        first, last = (describe_moment(t, domain.calendar) for t in (tally.low, tally.high))
        yield Notice(
            "thin_window",
            f"The times run from {first} to {last}, but most of that window has hardly any events. If some are stray, "
            "they make the rates too low: set --start and --end.",
        )


def knot_interval(domain: Domain) -> float:
    """In clock ticks."""
    return domain.axis.length / domain.axis.intervals * domain.unit


def _idle_zones(tally: Tally, plan: Plan) -> Iterator[Notice]:
    """Zones that were given and moved nothing."""
    reading = plan.reading
    listed = plan.roster and plan.roster.zones
    if NAIVE in tally.zones and not reading.source_timezone and (reading.timezone or listed):
        spark = " Spark writes INT96 timestamps such as these in UTC." if "int96" in tally.notes else ""
        zone = "the roster's zones" if listed else f"--timezone {reading.timezone}"
        if_local = "" if listed else f" If they are local, --source-timezone {reading.timezone} ends this warning."
        yield Notice(
            "zone_not_applied",
            f"The times in {tally.zones[NAIVE]} state no zone, so they were taken as the wall clock, and {zone} did "
            f"not move them.{spark} If they are in UTC or another zone, say which with --source-timezone.{if_local}",
        )
    elif set(tally.zones) == {NAIVE} and reading.source_timezone == "UTC" and not (reading.timezone or listed):
        yield Notice(
            "zone_not_applied", "--source-timezone UTC moved no time by itself. For local hours, add --timezone."
        )


def _shares_by_hour(tally: Tally, as_stored: bool) -> Array:
    first = 24 if as_stored else 0
    events = np.array([tally.hours[first + hour] for hour in range(24)])
    return events / max(events.sum(), 1)


def _lost_afternoon(tally: Tally) -> Iterator[Notice]:
    """A trade that is open only in the morning is not busy at both ends of the dial."""
    shares = _shares_by_hour(tally, as_stored=True)
    for first in (1, 0):
        dial = shares[first : first + 12]
        if np.count_nonzero(dial) == np.count_nonzero(shares) and min(dial[0], dial[-1]) >= BUSY:
            yield Notice(
                "twelve_hour_clock",
                f"Every hour is from {first} to {first + 11}, so the times look like a 12-hour clock that has lost its "
                "AM and PM. The afternoon was then read as the night. Export the times on a 24-hour clock, or if "
                "another column has AM and PM, join it to them.",
            )


def _in_utc(tally: Tally, plan: Plan) -> Iterator[Notice]:
    """Where no zone was given, and the trade sleeps by day or runs from the afternoon through midnight."""
    reading = plan.reading
    zone_given = reading.timezone or reading.source_timezone or (plan.roster and plan.roster.zones)
    if zone_given or not set(tally.zones) <= {NAIVE, "UTC"} or tally.high - tally.low < DAY:
        return
    shares = _shares_by_hour(tally, as_stored=False)
    in_four = np.sum([np.roll(shares, -hour) for hour in range(4)], axis=0)  # from each hour on
    quiet = int(in_four.argmin())
    busy_night = in_four[NIGHT] > 2 * in_four[quiet] + BUSY
    late_day = in_four[MORNING] < BUSY <= shares[0]
    if np.count_nonzero(shares >= BUSY) < LONG_DAY or in_four[quiet] > QUIETEST or not (busy_night or late_day):
        return
    start = quiet if busy_night else MORNING
    seen = f"only {in_four[start]:.0%} of the events fall between {start:02d}:00 and {(start + 4) % 24:02d}:00"
    if "UTC" in tally.zones:
        message = (
            f"The times are in UTC, and {seen}. For local hours, add --timezone with a name such as America/New_York."
        )
    else:
        message = f"The clock looks like UTC, and not local time: {seen}. If so, add {FROM_UTC}."
    yield Notice("night_peak", message)


def _wrong_unit(tally: Tally, reading: Reading) -> Iterator[Notice]:
    if reading.time_format and "%" in reading.time_format and Format(reading.time_format).lacks_year:
        yield Notice(
            "no_year", "--time-format has no year, so the dates are in 1900 and their weekdays are not the true ones."
        )
    unit = reading.time_unit
    if unit not in MICROSECONDS:
        return
    low, high = (time / MICROSECONDS[unit] for time in (tally.low, tally.high))
    meant = likely_unit(low)
    if re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d\d){0,3}", f"{low:.0f}") and meant != unit:
        remedy = "If the numbers spell dates, give --time-format, such as %Y%m%d%H%M%S, in place of --time-unit."
    elif meant not in (None, unit) and likely_unit(high) == meant and (meant != "excel" or high - low < 7300):
        remedy = f"The numbers look like --time-unit {meant}."
    else:
        return
    yield Notice(
        "time_unit", f"With --time-unit {unit} the first event is at {describe_moment(tally.low, True)}. {remedy}"
    )


def _rounding(tally: Tally, reading: Reading, domain: Domain) -> Iterator[Notice]:
    knot = knot_interval(domain)
    within_days = domain.calendar and max(knot, step_length(reading, True)) < DAY
    if within_days and (message := _at_midnight(tally, reading)):
        yield Notice("midnight", message)
    elif reading.resolution is None and (step := rounding_step(tally, domain.calendar)) >= 0.999 * knot:
        units = (
            ((DAY, "d"), (3600 * SECOND, "h"), (60 * SECOND, "min"), (SECOND, "s")) if domain.calendar else ((1, ""),)
        )
        text = next(f"{step // size}{unit}" for size, unit in units if step % size == 0)
        yield Notice(
            "rounded_times",
            f"Times look rounded to {text}, which is coarser than the basis and gives spikes. "
            f"Give --resolution {text}, which takes each time as the start of its step.",
        )


def _at_midnight(tally: Tally, reading: Reading) -> str | None:
    """Rounding puts events on every hour. Unknown times put them on midnight alone, here or as they were stored."""
    for first in (0, 24):
        midnight, *others = (tally.on_the_hour[first + hour] for hour in range(24))
        others = [events for events in others if events] or [0]
        share, file = midnight / max(tally.days.total(), 1), tally.notes.get("midnight")
        if midnight <= SPIKE * (max(others[0], others[-1]) + SPIKE) or not (file or share >= NOTICEABLE):
            continue
        if share > 0.5:
            return (
                "Most times are exactly midnight, so the column may hold dates only. Give a second --time column for "
                "the time of day, or --resolution 1d with a longer period."
            )
        condition = shlex.join(["--where", f"{reading.time[-1]} != 00:00"])
        remedy = "in the export" if first or reading.source_timezone else f"with {condition}"
        return (
            f"{share:.1%} of the events are exactly at midnight{' as stored' * bool(first)}, far more than on the "
            f"hours around it{f', as are most in {file}' if file else ''}. If that stands for an unknown time, it "
            f"makes a false peak: leave such rows out {remedy}."
        )
    return None
