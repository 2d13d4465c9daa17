"""The columns of a side table that say when and in which zone, under whichever obvious names they have."""

import re

import numpy as np

from nhpp_dask.errors import InputError
from nhpp_dask.events.clock.zones import to_wall, zone_name
from nhpp_dask.events.files.columns import normalise
from nhpp_dask.events.side.table import SideTable
from nhpp_dask.model.arrays import Array
from nhpp_dask.notices import Notice
from nhpp_dask.settings.values import known_zone

HINTS = ("start", "end", "timezone", "start_date", "end_date", "from", "to")
_BEFORE = r"(?:date|day|valid|effective|active|trading|store|site|outage|gap|watched)?"
_AFTER = r"(?:date|day|time|datetime|timestamp|at|on|dt|ts)?"
_START = "start(?:ed|s|ing)?|begins?|from|since|open(?:ed|s|ing)?|first"
_END = "end(?:ed|s|ing)?|to|until|stop(?:ped)?|finish(?:ed)?|clos(?:ed?|es|ing|ure)"
_NAMES = {
    "start": rf"{_BEFORE}(?:{_START}){_AFTER}",
    "end": rf"{_BEFORE}(?:{_END}){_AFTER}",
    "timezone": r"(?:iana|olson|local|store|site)?(?:tz|timezone|zone)(?:name|id|info)?",
}
_INCLUSIVE = rf"{_BEFORE}(?:last|final|through|thru){_AFTER}"
_SUGGESTIVE = "start|begin|open|launch|clos|end|until|from|since|ceas"


def adopt_names(table: SideTable) -> list[Notice]:
    """Rename the columns that stand for start, end and timezone. Returns notices about any that only look so."""
    for role, pattern in _NAMES.items():
        named = [name for name in table.others if re.fullmatch(pattern, normalise(name))]
        named = [n for n in named if normalise(n) == role] or [n for n in named if _may_stand_for(table, n, role)]
        if len({normalise(name) for name in named}) > 1 or table.together(named):
            raise InputError(
                f"{table.location} has the columns {named[0]!r} and {named[1]!r}. Call the one that is meant "
                f"{role!r}, and the other something else."
            )
        for name in named:
            table.rename(name, role)
    notices = []
    for name in table.others:
        if "end" not in table.taken and re.fullmatch(_INCLUSIVE, normalise(name)) and table.holds_dates(name):
            raise InputError(
                f"{table.location}: {name!r} looks like the last day that is included. Give the day after it, in a "
                "column called 'end'. If it is no end of the time watched, remove it."
            )
        if "timezone" not in table.taken and re.fullmatch(
            "(utc|gmt|tz|timezone)offset(hours|minutes)?", normalise(name)
        ):
            raise InputError(
                f"{table.location}: the column {name!r} gives no summer time. Put names such as America/Chicago, or "
                "offsets such as -06:00, in a column called 'timezone'. If the times are local already, remove it."
            )
        if re.search(_SUGGESTIVE, normalise(name)) and table.holds_dates(name):
            notices.append(
                Notice(
                    "unused_dates",
                    f"The dates in the column {name!r} of {table.location} were not used. If they say when an "
                    "observation was watched, rename it to 'start' or 'end'.",
                )
            )
    return notices


def _may_stand_for(table: SideTable, name: str, role: str) -> bool:
    """`zone` may be a sales zone, `opening_time` an hour of every day, and `closed` a yes or no."""
    if role == "timezone":
        return normalise(name) != "zone" or any(_is_zone(value) for value in set(table.text(name).to_pylist()) - {None})
    plain = re.search("date|start|^end", normalise(name)) and not table.holds_times_of_day(name)
    return bool(plain) or table.holds_dates(name)


def _is_zone(name: str) -> bool:
    try:
        return bool(known_zone(name))
    except ValueError:
        return False


def zones_of(table: SideTable) -> tuple[list[str], Array]:
    """The zones that are named, and each row's index among them, or −1."""
    written, proper = table.text("timezone").to_pylist(), {}
    for name in set(written) - {None}:
        try:
            proper[name] = zone_name(known_zone(name))
        except ValueError as error:
            raise InputError(f"{table.location}: {name!r} is {error}.") from None
    names = sorted(set(proper.values()))
    return names, np.array([names.index(proper[name]) if name else -1 for name in written], dtype=np.int32)


def edges_of(table: SideTable, zones: list[str], zone: Array) -> tuple[Array, Array, bool | None]:
    """Each row's start and end on its wall clock, infinite if blank, and whether they are dates."""
    edges, kinds, default = [], set(), table.reading.timezone
    for name, blank in (("start", -np.inf), ("end", np.inf)):
        parts, column = table.times(name), []
        for times, own in zip(parts, np.split(zone, np.cumsum([len(part.values) for part in parts])), strict=False):
            values = times.values if times.offset is None else times.values + times.offset
            if times.zone:
                moved = (own >= 0) | bool(default) | (times.offset is None)
                fallback = default or (times.zone if times.offset is None else "UTC")
                wall = to_wall(times.values, [*zones, fallback], np.where(own < 0, len(zones), own))
                values = np.where(moved if times.zoned is None else moved & times.zoned, wall, values)
            column.append(values.astype(float) if times.missing is None else np.where(times.missing, blank, values))
            kinds.add(times.calendar)
        edges.append(np.concatenate(column))
    if len(kinds := kinds - {None}) > 1:
        raise InputError(f"{table.location} mixes dates and numbers in start and end. Use the same kind as the events.")
    return edges[0], edges[1], kinds.pop() if kinds else None
