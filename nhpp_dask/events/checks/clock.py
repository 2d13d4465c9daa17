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
from nhpp_dask.events.window import describe_moment, rounding_step, step_length
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import DAY, SECOND, Domain
from nhpp_dask.notices import Notice
from nhpp_dask.settings.reading import Reading

SPIKE = 3  # times the events on the nearest other hours
NOTICEABLE = 0.005  # of all events: a tenth or so of an hour's
TELLING_EVENTS = 100  # with fewer, whole hours are empty by chance
BUSY = 0.02  # of the events, in one hour or in four that are otherwise dead
QUIETEST = 0.06  # of the events, in the four quietest hours of a trade that has a night
THIN = 0.1  # of a window, which is too little of it to hold nine tenths of the events
FESTIVAL = 4  # days, which may hold nearly all of an honest log's events
TICKS = (6.2e17, 6.5e17)  # .NET's for 1965 to 2060, which as nanoseconds would all be about 1990
NIGHT = 1  # the hour at which the four quietest of most trades begin
MORNING = 9  # and four in which nearly every trade is open
LONG_DAY = 8  # busy hours
FROM_UTC = "--source-timezone UTC, and --timezone with a name such as America/New_York"


def clock_notices(tally: Tally, plan: Plan, domain: Domain) -> Iterator[Notice]:
    yield from _wrong_unit(tally, plan.reading)
    yield from _no_year(plan.reading, domain)
    if domain.timed:
        yield from _at_midnight(tally, plan.reading, domain)
    can_tell = domain.timed and tally.days.total() >= TELLING_EVENTS
    lost = list(_lost_afternoon(tally)) if can_tell else []
    yield from lost
    yield from _of_zones(tally, plan, _busy_night(tally) if can_tell and not lost else None)


def short_window(domain: Domain, span: float) -> Iterator[Notice]:
    if domain.timed and domain.axis.periodic and span / domain.unit < 0.999 * domain.axis.length:
        yield Notice("short_window", "The window is shorter than the period, so the rest of the period has no rates.")


def stray_dates(tally: Tally, limits: tuple[float, float]) -> Notice:
    far = [describe_moment(t, True) for t, cut in zip((tally.low, tally.high), limits, strict=True) if np.isfinite(cut)]
    return Notice(
        "stray_dates",
        f"Stray dates far from the rest ({' and '.join(map(str, far))}) were left out, and counted as outside the "
        "window. To keep them, set --start and --end.",
    )


def thin_window(tally: Tally, domain: Domain) -> Iterator[Notice]:
    """For a window taken from the data, when stray times are too many, or too near, to be told from the rest."""
    if domain.calendar:
        events = np.sort(list(tally.days.values()))[::-1]
        busy_days = 1 + np.searchsorted(np.cumsum(events), (1 - THIN) * events.sum())
        is_thin = FESTIVAL < busy_days <= THIN * len(events)
    else:
        span = tally.high - tally.low
        is_long = span > 3 * domain.axis.length or not domain.axis.periodic
        is_thin = is_long and 0 <= tally.bulk_high - tally.bulk_low < THIN * span / 2
    if is_thin:
        first, last = (describe_moment(t, domain.calendar) for t in (tally.low, tally.high))
        yield Notice(
            "thin_window",
            f"The times run from {first} to {last}, but most of that window has hardly any events. If some are stray, "
            "they would make the rates too low. Say what the window is with --start and --end.",
        )


def knot_interval(domain: Domain) -> float:
    """In clock ticks."""
    return domain.axis.length / domain.axis.intervals * domain.unit


def unstated_step(tally: Tally, reading: Reading, domain: Domain) -> int:
    """Return the step to which the times are rounded, if the rates would have a spike at each, and otherwise 0.

    Events that are always at one or two fixed times, such as noon, show no step.
    """
    if reading.resolution is not None or not domain.timed or not reading.mends("rounded_times"):
        return 0
    step = rounding_step(tally, domain.calendar)
    is_shown = len(+tally.steps) > 2 or step == DAY
    return step if is_shown and 0.999 * knot_interval(domain) <= step < domain.axis.length * domain.unit else 0


def as_resolution(step: int, calendar: bool) -> str | float:
    """Return a step as --resolution takes it."""
    if not calendar:
        return float(step)
    units = ((DAY, "d"), (3600 * SECOND, "h"), (60 * SECOND, "min"), (SECOND, "s"))
    return next(f"{step // size}{unit}" for size, unit in units if step % size == 0)


def rounded_times(resolution: str | float) -> Notice:
    text = resolution if isinstance(resolution, str) else f"{resolution:g}"
    return Notice(
        "rounded_times",
        f"The times are rounded to {text}, so each was taken as the start of its step, as with --resolution {text}.",
    )


def _of_zones(tally: Tally, plan: Plan, busy_night: str | None) -> Iterator[Notice]:
    """Times that state no zone may be a night club's. So a busy night stops a run only with another sign of UTC."""
    reading = plan.reading
    has_own_zones = bool(plan.roster and plan.roster.zones)
    if reading.timezone or has_own_zones:
        if NAIVE in tally.zones and not reading.source_timezone:
            yield _not_moved(tally, reading, has_own_zones, busy_night)
    elif set(tally.zones) <= {NAIVE, "UTC"} and reading.source_timezone in (None, "UTC"):
        if busy_night and ("UTC" in tally.zones or reading.source_timezone):
            yield Notice(
                "utc_clock",
                f"The times are in UTC, and {busy_night}. "
                "Name the local clock with --timezone, such as America/New_York.",
            )
        elif busy_night:
            yield Notice(
                "night_peak", f"The clock looks like UTC, and not local time: {busy_night}. If so, add {FROM_UTC}."
            )
        elif reading.source_timezone and set(tally.zones) == {NAIVE}:
            yield Notice(
                "zone_not_applied", "--source-timezone UTC moved no time by itself. For local hours, add --timezone."
            )


def _not_moved(tally: Tally, reading: Reading, has_own_zones: bool, busy_night: str | None) -> Notice:
    zone = "the roster's zones" if has_own_zones else f"--timezone {reading.timezone}"
    seen = f"The times in {tally.zones[NAIVE]} state no zone, so {zone} cannot move them"
    sign = "Spark writes INT96 timestamps such as these in UTC" if "int96" in tally.notes else busy_night
    if sign and reading.timezone != "UTC":
        return Notice(
            "utc_clock", f"{seen}, and {sign}. Say what zone they are in with --source-timezone, such as UTC."
        )
    return Notice(
        "zone_not_applied",
        f"{seen}. They were taken as the wall clock. "
        "If they are in UTC or another zone, say which with --source-timezone.",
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
                "AM and PM. The afternoon would be read as the night. Export the times on a 24-hour clock, or if "
                "another column has AM and PM, join it to them.",
            )


def _busy_night(tally: Tally) -> str | None:
    """Say what shows that the trade sleeps by day, or runs from the afternoon through midnight, if anything does."""
    shares = _shares_by_hour(tally, as_stored=False)
    in_four = np.sum([np.roll(shares, -hour) for hour in range(4)], axis=0)  # from each hour on
    quiet = int(in_four.argmin())
    busy_night = in_four[NIGHT] > 2 * in_four[quiet] + QUIETEST
    late_day = in_four[MORNING] < BUSY <= shares[0]
    has_days = tally.high - tally.low >= DAY and np.count_nonzero(shares >= BUSY) >= LONG_DAY
    if not has_days or in_four[quiet] > QUIETEST or not (busy_night or late_day):
        return None
    start = quiet if busy_night else MORNING
    return f"only {in_four[start]:.0%} of the events fall between {start:02d}:00 and {(start + 4) % 24:02d}:00"


def _no_year(reading: Reading, domain: Domain) -> Iterator[Notice]:
    by_week = domain.clock_days == 7 or reading.per == "week"
    if by_week and reading.time_format and "%" in reading.time_format and Format(reading.time_format).lacks_year:
        yield Notice(
            "no_year",
            "--time-format has no year, so the dates are in 1900 and their weekdays are not the true ones. Add the "
            "year to the dates, or give --period day.",
        )


def _wrong_unit(tally: Tally, reading: Reading) -> Iterator[Notice]:
    unit = reading.time_unit
    if unit not in MICROSECONDS:
        return
    low, high = (time / MICROSECONDS[unit] for time in (tally.low, tally.high))
    if remedy := _other_unit(low, high, unit):
        first = describe_moment(tally.low, True)
        yield Notice("time_unit", f"With --time-unit {unit} the first event is at {first}. {remedy}")


def unread_dates(tally: Tally, domain: Domain) -> Iterator[Notice]:
    """For a run whose period and window are both left open, so that nothing says that the times are plain numbers."""
    if domain.timed and not domain.calendar and (remedy := _other_unit(tally.low, tally.high, None)):
        yield Notice(
            "time_unit",
            f"The times are numbers such as {tally.low:.15g}, which would be fitted as one long stretch with no days. "
            f"{remedy} If they are plain numbers, give --period none.",
        )


def _other_unit(low: float, high: float, unit: str | None) -> str | None:
    """Say how else to read numbers from `low` to `high`, if they look like dates of another kind than `unit`."""
    meant = likely_unit(low)
    if re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d\d){0,3}", f"{low:.0f}") and (not unit or meant != unit):
        return "If the numbers spell dates, give --time-format, such as %Y%m%d%H%M%S, and no --time-unit."
    if unit in (None, "ns") and TICKS[0] < low <= high < TICKS[1]:
        return "The numbers look like .NET's ticks, which count 100 ns from the year 1. Export them as dates."
    if meant not in (None, unit) and likely_unit(high) == meant and (meant != "excel" or high - low < 7300):
        return f"The numbers look like --time-unit {meant}."
    return None


def _at_midnight(tally: Tally, reading: Reading, domain: Domain) -> Iterator[Notice]:
    """Rounding puts events on every hour. Unknown times put them on midnight alone, here or as they were stored."""
    if not domain.calendar or max(knot_interval(domain), step_length(reading, True)) >= DAY:
        return
    for first in (0, 24):
        midnight, *others = (tally.on_the_hour[first + hour] for hour in range(24))
        others = [events for events in others if events] or [0]
        share, file = midnight / max(tally.days.total(), 1), tally.notes.get("midnight")
        if midnight > SPIKE * (max(others[0], others[-1]) + SPIKE) and (file or share >= NOTICEABLE):
            yield Notice("midnight", _about_midnight(share, file, bool(first), reading))
            return


def _about_midnight(share: float, file: str | None, as_stored: bool, reading: Reading) -> str:
    if share > 0.5:
        return (
            "Most times are exactly midnight, so the column may hold dates only. Give a second --time column for "
            "the time of day, or --resolution 1d with a longer period."
        )
    condition = shlex.join(["--where", f"{reading.time[-1]} != 00:00"])
    remedy = "in the export" if as_stored or reading.source_timezone else f"with {condition}"
    return (
        f"{share:.1%} of the events are exactly at midnight{' as stored' if as_stored else ''}, far more than on the "
        f"hours around it{f', as are most in {file}' if file else ''}. If that stands for an unknown time, it "
        f"would make a false peak: leave such rows out {remedy}."
    )
