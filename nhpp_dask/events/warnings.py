"""What a reading has to warn of."""

import re
import shlex

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.events import damaged_ids
from nhpp_dask.events.clock.formatted import Format
from nhpp_dask.events.clock.times import likely_unit
from nhpp_dask.events.duplicates import duplicate_warnings
from nhpp_dask.events.files.columns import normalise
from nhpp_dask.events.files.delimited import WITHIN_QUOTES
from nhpp_dask.events.files.parquet import MICROSECONDS
from nhpp_dask.events.ids import SEPARATOR, shown, without_unit
from nhpp_dask.events.observer import NUMERIC_STEPS
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.positions import position_warnings
from nhpp_dask.events.reader import NAIVE
from nhpp_dask.events.side.table import code_page_warning
from nhpp_dask.events.tally import Tally
from nhpp_dask.events.window import YEAR, describe_moment, step_length
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import DAY, SECOND, Domain
from nhpp_dask.settings.conditions import parse_condition
from nhpp_dask.settings.reading import Reading
from nhpp_dask.settings.values import parse_alias

FEWEST_ALIKE = 5  # observations, which by chance would hardly have the same number of events
SPIKE = 3  # times the events on the nearest other hours
NOTICEABLE = 0.005  # of all events: a tenth or so of an hour's
_ROW_WARNINGS = {
    "no_id": "have no id",
    "no_time": "have no time",
    "no_position": "have no position",
    "no_count": "have no count",
    "unreadable": "could not be read",
    "not_in_roster": "have an id that is not in the roster",
}


def rounding_step(tally: Tally, calendar: bool) -> int:
    """The coarsest step, in clock ticks, of which nearly all times are a multiple; 0 if there is none."""
    total = tally.steps.total()
    if total < 20:
        return 0
    steps = [step * (SECOND if calendar else 1) for step in range(1, 3601) if NUMERIC_STEPS % step == 0]
    steps += [step * (SECOND if calendar else 1) for step in (7200, 10800, 14400, 21600, 43200, 86400)]
    fitting = [s for s in steps if sum(n for step, n in tally.steps.items() if step and step % s == 0) >= 0.95 * total]
    return max(fitting, default=0)


def reading_warnings(tally: Tally, plan: Plan, domain: Domain, span: float) -> list[str]:
    reading = plan.reading
    found = [
        f"{tally.left_out[reason]:,} rows {problem} and were left out"
        + (f" (for example in {tally.notes[reason]})." if reason in tally.notes else ".")
        for reason, problem in _ROW_WARNINGS.items()
        if tally.left_out[reason]
    ]
    if file := tally.notes.get("outside_roster_dates"):
        found.append(
            f"Some rows of {file} lie outside their observation's start and end in the roster, and were left out. "
            "An end is the first day that is not included."
        )
    for text in reading.where:
        if parse_condition(text).negative and f"where:{text}" not in tally.notes:
            found.append(f"--where {text!r} left no row out. If it should, check the spelling and the case.")
    if causes := tally.noted("passed_over"):
        found.append(f"{len(causes)} JSON files were not read. {causes[0]}")
    if file := tally.notes.get("header_like_data"):
        found.append(
            f"The columns named in {file} look like a row of data, and that row was not counted. If there is no "
            "header, give --no-header and name the columns by place, from 1."
        )
    if claim := tally.notes.get("row_count"):
        found.append(f"{claim}. Check that it is whole.")
    if file := tally.notes.get("code_page"):
        found.append(code_page_warning(file))
    if place := tally.notes.get("within_quotes"):
        found.append(
            f"{tally.left_out['within_quotes']:,} rows were left out, for example in {place}. They {WITHIN_QUOTES}"
        )
    found += [f"No file has the field {name!r}, so it was taken to be null." for name in absent_fields(tally)]
    found += tally.noted("damaged")
    named = {normalise(plan.wanted.current(name)) for name in plan.wanted.required}
    idle = [alias for alias in reading.alias if normalise(parse_alias(alias)[1]) not in named]
    found += [f"--alias {alias} is about no column that is read from the events." for alias in idle if not plan.sides]
    found += duplicate_warnings(tally.checksums) + _zone_warnings(tally, plan)
    if (file := tally.notes.get("late")) and not reading.no_pruning:
        found.append(
            f"{file} has events from days before its partition's date. Partitions outside a window are only sampled, "
            "so give --no-pruning to be sure of finding all such events."
        )
    found += position_warnings(tally, reading, domain.place) if domain.place else []
    found += _unit_warnings(tally, reading) + (_rounding_warnings(tally, reading, domain) if domain.timed else [])
    if domain.timed and domain.axis.periodic and span / domain.unit < 0.999 * domain.axis.length:
        found.append("The window is shorter than the period, so the rates over the rest of it rest on no data.")
    return found


def absent_fields(tally: Tally) -> list[str]:
    return sorted(name for name, files in tally.lacking.items() if files >= tally.files - tally.empty_files)


def _zone_warnings(tally: Tally, plan: Plan) -> list[str]:
    """Of zones that were given and moved nothing."""
    reading, listed = plan.reading, plan.roster and plan.roster.zones
    if NAIVE in tally.zones and not reading.source_timezone and (reading.timezone or listed):
        spark = " Spark writes INT96 timestamps such as these in UTC." * ("int96" in tally.notes)
        zone = "the roster's zones" if listed else f"--timezone {reading.timezone}"
        return [
            f"The times in {tally.zones[NAIVE]} state no zone, so they were taken as the wall clock, and {zone} did "
            f"not move them.{spark} If they are in UTC or another zone, say which with --source-timezone."
            + f" If they are local, --source-timezone {reading.timezone} ends this warning."
            * (not listed)
        ]
    if set(tally.zones) == {NAIVE} and reading.source_timezone == "UTC" and not (reading.timezone or listed):
        return ["--source-timezone UTC moved no time by itself. For local hours, add --timezone."]
    return []


def id_warnings(plan: Plan, keys: pa.Array, events: Array) -> list[str]:
    ids, names = pc.unique(without_unit(keys)) if plan.reading.per else keys, plan.reading.id
    parts, found = pc.split_pattern(ids, SEPARATOR, max_splits=len(names) - 1, reverse=True) if names[1:] else None, []
    for index, name in enumerate(names):
        values = ids if parts is None else pc.unique(pc.list_element(parts, index))
        found += damaged_ids.damage(values, name) + damaged_ids.spelt_twice(values)
    if plan.roster:
        active = ids if plan.reading.per else keys.filter(events > 0)
        silent = plan.roster.keys.filter(pc.invert(pc.is_in(plan.roster.keys, active)))
        found += damaged_ids.strangers(silent, active, plan.roster.name)
    if plan.roster and plan.reading.per and (absent := len(plan.roster.keys) - len(ids)):
        found.append(f"{absent:,} ids in the roster have no events. With --per, they give no observations.")
    if plan.unwatched and len(strangers := plan.unwatched.keys.filter(pc.invert(pc.is_in(plan.unwatched.keys, ids)))):
        found.append(
            f"{len(strangers):,} ids in {plan.unwatched.name} have no events in the time that is left, such as "
            f"{shown(strangers[0].as_py())!r}. Check their spelling."
        )
    return found


def uncounted_warning(plan: Plan, events: Array, domain: Domain, step: float) -> list[str]:
    """`step` is that of the clock, as stated or seen."""
    rounded = step > _knot_interval(domain)
    if plan.reading.count or not rounded or len(events) < FEWEST_ALIKE or not 1 < events.min() == events.max():
        return []
    return [
        f"Every observation has exactly {events[0]:,.0f} events, at rounded times. If each row holds a count, name "
        "that column with --count."
    ]


def quiet_days_warning(plan: Plan, events: Array, days_with_events: int) -> list[str]:
    if plan.reading.empty_days != "unwatched":
        return []
    usual = np.median(events[events > 0]) / (days_with_events / np.count_nonzero(events))
    text = (
        f"A typical observation has about {usual:.1f} events on a day with any, so many days are empty by chance. "
        "--empty-days unwatched leaves those out too, so the rates are too high. Use --unwatched for known outages."
    )
    return [text] if usual < 3 else []


def empty_units_warning(plan: Plan, units: int) -> list[str]:
    text = f"With --per {plan.reading.per}, {units:,} observations have only counts of 0, and were left out."
    return [text] if units else []


def reuse_warning(events: int) -> list[str]:
    text = (
        f"{events:,} event ids have rows over 12 hours apart, and each counted as one event. If the ids start again "
        "every day, as receipt numbers do, give --event-id a column that is unique."
    )
    return [text] if events else []


def stray_warning(tally: Tally, limits: tuple[float, float]) -> str:
    far = [describe_moment(t, True) for t, cut in zip((tally.low, tally.high), limits, strict=True) if np.isfinite(cut)]
    return (
        f"Stray dates far from the rest ({' and '.join(map(str, far))}) were left out, and counted as outside the "
        "window. To keep them, set --start and --end."
    )


def thin_window_warning(tally: Tally, domain: Domain) -> list[str]:
    """For a window taken from the data, when stray times are too many, or too near, to be told from the rest."""
    indices = sorted(index for index, rows in tally.stretches.items() if rows)
    gap = len(indices) > 1 and np.diff(indices).max() > max(YEAR + 1, (indices[-1] - indices[0]) / 2)
    span = tally.high - tally.low
    short = 7 * DAY if domain.calendar else 3 * domain.axis.length if domain.axis.periodic else 0
    if gap or (span > short and 0 <= tally.bulk_high - tally.bulk_low < span / 4):
        first, last = (describe_moment(t, domain.calendar) for t in (tally.low, tally.high))
        return [
            f"The times run from {first} to {last}, but most of that window has hardly any events. If some are stray, "
            "they make the rates too low: set --start and --end."
        ]
    return []


def _unit_warnings(tally: Tally, reading: Reading) -> list[str]:
    if reading.time_format and "%" in reading.time_format and Format(reading.time_format).lacks_year:
        return ["--time-format has no year, so the dates are in 1900 and their weekdays are not the true ones."]
    unit = reading.time_unit
    if unit not in MICROSECONDS:
        return []
    low, high = (time / MICROSECONDS[unit] for time in (tally.low, tally.high))
    meant = likely_unit(low)
    if re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d{4}|\d{6})?", f"{low:.0f}") and meant != unit:
        remedy = "If the numbers spell dates, give --time-format, such as %Y%m%d%H%M%S, in place of --time-unit."
    elif meant not in (None, unit) and likely_unit(high) == meant and (meant != "excel" or high - low < 7300):
        remedy = f"The numbers look like --time-unit {meant}."
    else:
        return []
    return [f"With --time-unit {unit} the first event is at {describe_moment(tally.low, True)}. {remedy}"]


def _midnight_warning(tally: Tally, reading: Reading) -> list[str]:
    """Rounding puts events on every hour. Unknown times put them on midnight alone, here or as they were stored."""
    for first in (0, 24):
        midnight, *others = (tally.on_the_hour[first + hour] for hour in range(24))
        others = [events for events in others if events] or [0]
        share, file = midnight / max(tally.days.total(), 1), tally.notes.get("midnight")
        if midnight <= SPIKE * (max(others[0], others[-1]) + SPIKE) or not (file or share >= NOTICEABLE):
            continue
        if share > 0.5:
            return [
                "Most times are exactly midnight, so the column may hold dates only. Give a second --time column for "
                "the time of day, or --resolution 1d with a longer period."
            ]
        condition = shlex.join(["--where", f"{reading.time[-1]} != 00:00"])
        remedy = "in the export" if first or reading.source_timezone else f"with {condition}"
        return [
            f"{share:.1%} of the events are exactly at midnight{' as stored' * bool(first)}, far more than on the "
            f"hours around it{f', as are most in {file}' if file else ''}. If that stands for an unknown time, it "
            f"makes a false peak: leave such rows out {remedy}."
        ]
    return []


def _knot_interval(domain: Domain) -> float:
    """In clock ticks."""
    return domain.axis.length / domain.axis.intervals * domain.unit


def _rounding_warnings(tally: Tally, reading: Reading, domain: Domain) -> list[str]:
    knot = _knot_interval(domain)
    if domain.calendar and max(knot, step_length(reading, True)) < DAY and (found := _midnight_warning(tally, reading)):
        return found
    if reading.resolution is not None:
        return []
    step = rounding_step(tally, domain.calendar)
    if step < 0.999 * knot:
        return []
    units = ((DAY, "d"), (3600 * SECOND, "h"), (60 * SECOND, "min"), (SECOND, "s")) if domain.calendar else ((1, ""),)
    text = next(f"{step // size}{unit}" for size, unit in units if step % size == 0)
    return [
        f"Times look rounded to {text}, which is coarser than the basis and gives spikes. "
        f"Give --resolution {text}, which takes each time as the start of its step."
    ]
