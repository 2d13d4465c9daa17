"""The window and the clock of a run: what the settings say of them, and what has to come from the data."""

import datetime as dt
import math

import numpy as np

from nhpp_dask.errors import InputError
from nhpp_dask.events.clock.times import AS_WRITTEN, EXCEL_EPOCH
from nhpp_dask.events.clock.zones import NAIVE, zone_info, zone_name
from nhpp_dask.events.files.parquet import MICROSECONDS
from nhpp_dask.events.side.roster import Roster
from nhpp_dask.events.tally import EPOCH_BITS, NUMERIC_STEPS, Tally
from nhpp_dask.model.domain import DAY, HOUR, SECOND, Domain
from nhpp_dask.settings.model import Splines
from nhpp_dask.settings.reading import Reading, Window
from nhpp_dask.settings.values import microseconds

YEAR = 365 * DAY / (1 << EPOCH_BITS)  # in stretches
NEARLY_ALL = 0.95
LONE_SHARE = 0.1  # of a usual day's events, for each week of silence that parts them from the rest


def expects_calendar(reading: Reading, window: Window, splines: Splines) -> bool | None:
    """Whether the settings speak of dates or of plain numbers, if of either."""
    if not reading.time:
        return False
    about_time = (window.start, window.end, reading.resolution)
    calendar = (reading.per, reading.time_format, reading.time_unit, reading.timezone, reading.source_timezone)
    if reading.empty_days == "unwatched":
        return True
    if any(calendar) or len(reading.time) == 2 or splines.period in ("day", "week"):
        return True
    if any(isinstance(item, str) for item in about_time):
        return True
    return False if any(item is not None for item in about_time) else None


def period_length(reading: Reading, splines: Splines) -> float | None:
    """Return the period that the settings state, in the basis's unit.

    Observations that are days or weeks can only be compared on a circle.
    """
    if not reading.time or splines.basis == 1:  # the rate is the same at all times, so any circle will do
        return 24.0 if reading.time else 1.0
    period = splines.period or reading.per
    if reading.per and period in ("month", "none"):
        raise InputError(f"--per {reading.per} needs a --period, day or week, on which to compare the {reading.per}s.")
    return {"day": 24.0, "week": 168.0, "none": None}[period] if isinstance(period, str) else period


def has_times_of_day(tally: Tally, step: float) -> bool:
    """Whether dates say more than the day: their resolution is finer, and not nearly all of them are at midnight."""
    at_midnight = max(tally.on_the_hour[0], tally.on_the_hour[24])  # on the model's clock, or as they are stored
    return step < DAY and at_midnight < NEARLY_ALL * tally.events


def circle(period: float, calendar: bool, splines: Splines) -> Domain:
    return Domain.circle(period, calendar, splines.size(period / 24 if calendar else 0), splines.refine)


def step_length(reading: Reading, calendar: bool) -> float:
    """The resolution in clock ticks, or 0."""
    if calendar and isinstance(reading.resolution, float):
        if reading.time_unit not in MICROSECONDS:
            raise InputError("The times are dates, so write --resolution with a unit, such as 1h or 15min.")
        return reading.resolution * MICROSECONDS[reading.time_unit]
    return microseconds(reading.resolution) if isinstance(reading.resolution, str) else reading.resolution or 0


def edge(moment: float | str | None, blank: float, calendar: bool, reading: Reading) -> float:
    """--start or --end on the clock."""
    if moment is None:
        return blank
    if isinstance(moment, str):
        if not calendar:
            raise InputError(f"The times are plain numbers, so the window cannot be at {moment}. Give a number.")
        when = dt.datetime.fromisoformat(moment)
    elif not calendar:
        return moment
    elif reading.time_unit == "excel" and abs(moment) < 5e5:
        return EXCEL_EPOCH + round(moment * DAY / 1000) * 1000
    elif reading.time_unit in MICROSECONDS and abs(moment * MICROSECONDS[reading.time_unit]) < 5e16:
        when = dt.datetime.fromtimestamp(moment * MICROSECONDS[reading.time_unit] / 1e6, dt.UTC)
    else:
        raise InputError(f"The times are dates, so the window cannot be at {moment:.15g}. Write a date: 2024-03-31.")
    if when.tzinfo and reading.timezone:
        when = when.astimezone(zone_info(reading.timezone))
    return (when.replace(tzinfo=None) - dt.datetime(1970, 1, 1)) // dt.timedelta(microseconds=1)


def has_offset(window: Window) -> bool:
    return any(isinstance(m, str) and dt.datetime.fromisoformat(m).tzinfo for m in (window.start, window.end))


def model_zone(reading: Reading, roster: Roster | None, tally: Tally) -> str | None:
    """The zone whose clock the model uses, if it has a name. Refuses files whose clocks cannot be compared."""
    zoned = {zone: file for zone, file in sorted(tally.zones.items()) if zone != NAIVE}
    if zoned and NAIVE in tally.zones and not reading.source_timezone:
        raise InputError(
            f"{tally.zones[NAIVE]} has times with no zone, and {next(iter(zoned.values()))} has times with one. Say "
            "what zone the former are in with --source-timezone."
        )
    if reading.timezone:
        return zone_name(reading.timezone)
    if roster and roster.zone.min(initial=0) >= 0 and roster.zones:
        return None
    if len(zoned) > 1:
        (one, file), (other, second), *_ = zoned.items()
        raise InputError(f"{file} keeps time by {one}, and {second} by {other}. Choose the clock with --timezone.")
    zone = next(iter(zoned), None)
    if zone in (None, AS_WRITTEN):
        return reading.source_timezone and zone_name(reading.source_timezone)
    return zone


def without_strays(tally: Tally) -> tuple[float, float]:
    """Limits that shut out dates such as 1900 or 9999.

    Walking outward from the middle 80% of rows, the data end at the first gap longer than a year and than the
    span so far.
    """
    indices = np.array(sorted(index for index, rows in tally.stretches.items() if rows))
    if len(indices) < 2:
        return -math.inf, math.inf
    shares = np.cumsum([tally.stretches[index] for index in indices]) / tally.stretches.total()
    first, last = np.searchsorted(shares, 0.1, side="right"), np.searchsorted(shares, 0.9)
    while True:
        allowed = max(YEAR, indices[last] - indices[first]) + 1
        if first > 0 and indices[first] - indices[first - 1] <= allowed:
            first -= 1
        elif last + 1 < len(indices) and indices[last + 1] - indices[last] <= allowed:
            last += 1
        else:
            break
    start = int(indices[first]) << EPOCH_BITS if first > 0 else -math.inf
    return start, int(indices[last] + 1) << EPOCH_BITS if last + 1 < len(indices) else math.inf


def without_lone_days(tally: Tally, limits: tuple[float, float]) -> tuple[float, float]:
    """Narrow the `limits` to leave out a few events that a week or more of silence parts from the rest."""
    days = np.array(sorted(day for day in tally.days if limits[0] <= day * DAY < limits[1]), dtype=np.int64)
    if len(days) < 2:
        return limits
    events = np.array([tally.days[day] for day in days.tolist()], dtype=float)
    before, weeks = np.cumsum(events)[:-1], np.diff(days) / 7
    few = np.minimum(LONE_SHARE * weeks, 0.5) * np.average(events, weights=events)
    is_gap = weeks > 1
    early, late = (np.flatnonzero(is_gap & (beyond <= few)) for beyond in (before, events.sum() - before))
    start = int(days[early[-1] + 1]) * DAY if len(early) else limits[0]
    return start, int(days[late[0]] + 1) * DAY if len(late) else limits[1]


def default_window(tally: Tally, calendar: bool, period: float | None, step: float) -> tuple[float, float]:
    """The window that the data suggest: whole days for dates, and the first and last event for numbers."""
    low, high = tally.low, tally.high
    if calendar:
        high += max(int(step), 1)
        return (
            (low, high)
            if period is None and high - low < DAY and low % DAY
            else (low // DAY * DAY, -(-high // DAY) * DAY)
        )
    if period and low // period == high // period:
        return low // period * period, (low // period + 1) * period
    return low, high + step


def describe_moment(clock: float, calendar: bool) -> float | str:
    """A window's edge as --start and --end would take it."""
    if not calendar:
        return float(clock)
    unit = "D" if clock % DAY == 0 else "m" if clock % (HOUR // 60) == 0 else "us"
    return str(np.datetime64(int(clock), "us").astype(f"datetime64[{unit}]"))


def rounding_step(tally: Tally, calendar: bool) -> int:
    """The coarsest step, in clock ticks, of which nearly all times are a multiple; 0 if there is none."""
    total = tally.steps.total()
    if total < 20:
        return 0
    steps = [step * (SECOND if calendar else 1) for step in range(1, 3601) if NUMERIC_STEPS % step == 0]
    steps += [step * (SECOND if calendar else 1) for step in (7200, 10800, 14400, 21600, 43200, 86400)]
    fitting = [
        s for s in steps if sum(n for step, n in tally.steps.items() if step and step % s == 0) >= NEARLY_ALL * total
    ]
    return max(fitting, default=0)
