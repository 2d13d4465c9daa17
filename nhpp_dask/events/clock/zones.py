"""Time zones, as small tables of their changes of offset. Most batches of events lie between two changes."""

import bisect
import datetime as dt
import re
import zoneinfo
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from nhpp_dask.compiled import kernel
from nhpp_dask.errors import InputError
from nhpp_dask.events.clock.extent import extent
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import DAY, SECOND

FARTHEST = 2**60  # µs; some systems write "infinity" as the largest number they have
_STRETCH = 256 * DAY
_FIRST, _LAST = -100, 330  # stretches: offsets are taken as fixed before 1900 and after 2200
_UTC = {"utc", "etc/utc", "z", "gmt", "etc/gmt", "+00:00", "+0000", "-00:00", "uct", "zulu"}
NAIVE = "no time zone"


def zone_name(name: str) -> str:
    return "UTC" if name.lower() in _UTC else name


def zone_info(name: str) -> dt.tzinfo:
    if match := re.fullmatch(r"([+-])(\d\d):?(\d\d)", name):
        return dt.timezone(int(match[1] + "1") * dt.timedelta(hours=int(match[2]), minutes=int(match[3])))
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(f"The time zone {name!r} is not known. Give --timezone, such as Europe/London.") from None


@lru_cache(maxsize=4096)
def _stretch(name: str, number: int) -> list[tuple[int, int]]:
    """The instant at which the stretch begins and each at which the offset changes, with the offset from then on."""
    zone = zone_info(name)
    epoch = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)

    def offset(second: int) -> int:
        return int(
            ((epoch + dt.timedelta(seconds=second)).astimezone(zone).utcoffset() or dt.timedelta()).total_seconds()
        )

    first = number * _STRETCH // SECOND
    table = [(first, offset(first))]
    for day in range(first, first + _STRETCH // SECOND, 86400):
        if offset(day + 86400) != table[-1][1]:
            seconds = range(day, day + 86401)
            change = seconds[bisect.bisect_left(seconds, True, key=lambda second: offset(second) != table[-1][1])]
            table.append((change, offset(change)))
    return [(second * SECOND, seconds * SECOND) for second, seconds in table]


def offsets(name: str, low: int, high: int) -> tuple[Array, Array]:
    """The instants in (low, high] at which the offset changes, and the offsets: one before them and one after each."""
    first, last = (min(max(int(instant) // _STRETCH, _FIRST), _LAST) for instant in (low, high))
    changes: list[int] = []
    values = [_stretch(name, first)[0][1]]
    for number in range(first, last + 1):
        for instant, value in _stretch(name, number):
            if instant <= low:
                values[0] = value
            elif instant <= high and value != values[-1]:
                changes.append(instant)
                values.append(value)
    return np.array(changes, dtype=np.int64), np.array(values, dtype=np.int64)


@kernel
def _shift(times: Array, which: Array, changes: Array, shifts: Array, out: Array) -> None:
    for i in range(len(times)):
        zone = which[i] if len(which) else 0
        out[i] = times[i] + shifts[zone, np.searchsorted(changes[zone], times[i], side="right")]


def _apply(times: Array, tables: Sequence[tuple[Array, Array]], which: Array | None) -> Array:
    width = max(len(changes) for changes, _ in tables)
    if len(tables) == 1 and width <= 4:
        changes, shifts = tables[0]
        out = times + shifts[0]
        for change, jump in zip(changes, np.diff(shifts), strict=True):
            out += (times >= change) * jump
        return out
    changes = np.array([np.pad(c, (0, width - len(c)), constant_values=2**62) for c, _ in tables], dtype=np.int64)
    shifts = np.array([np.pad(s, (0, width + 1 - len(s)), mode="edge") for _, s in tables])
    out = np.empty_like(times)
    _shift(np.array(times), np.zeros(0, np.int32) if which is None else which.astype(np.int32), changes, shifts, out)
    return out


def _bounded(times: Array) -> tuple[Array, int, int]:
    """The times, kept from where adding an offset would overflow, and their range."""
    low, high = extent(times)
    return (
        (times, low, high) if low >= -FARTHEST and high <= FARTHEST else _bounded(np.clip(times, -FARTHEST, FARTHEST))
    )


def to_wall(instants: Array, names: Sequence[str], which: Array | None = None) -> Array:
    """What the clock showed at these instants, in the one zone of `names` or in each instant's own."""
    if list(names) == ["UTC"] or not len(instants):
        return instants
    instants, low, high = _bounded(instants)
    return _apply(instants, [offsets(name, low, high) for name in names], which)


def to_instants(wall: Array, name: str) -> Array:
    """When the zone's clock showed these times. In the hour that is shown twice, the first time."""
    if name == "UTC" or not len(wall):
        return wall
    wall, low, high = _bounded(wall)
    changes, values = offsets(name, low - DAY, high + DAY)
    return _apply(wall, [(changes + np.maximum(values[:-1], values[1:]), -values)], None)


def clock_changes(name: str, start: int, end: int) -> list[tuple[int, int, int]]:
    """Spans of wall-clock time near [start, end) that were skipped (−1) or lived through twice (+1)."""
    changes, values = offsets(name, start - DAY, end + DAY)
    return [
        (int(change + min(before, after)), int(change + max(before, after)), 1 if after < before else -1)
        for change, before, after in zip(changes, values, values[1:], strict=False)
    ]
