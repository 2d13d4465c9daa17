"""A roster: every observation, with its opening dates and its time zone."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from nhpp_dask.errors import InputError
from nhpp_dask.events.clock.times import Times
from nhpp_dask.events.clock.zones import to_wall, zone_name
from nhpp_dask.events.files.columns import Wanted
from nhpp_dask.events.ids import shown
from nhpp_dask.events.side.table import SideTable
from nhpp_dask.model.basis import Array
from nhpp_dask.settings import Frame, Reading, known_zone


@dataclass(frozen=True)
class Roster:
    """Every observation, with when it was watched (on its own clock; infinite if not said) and in which zone."""

    name: str
    keys: pa.Array
    start: Array
    end: Array
    zone: Array  # a place in `zones`, or −1
    zones: list[str]
    calendar: bool | None
    warnings: list[str]

    @cached_property
    def _places(self) -> dict[str, int]:
        return {key: place for place, key in enumerate(self.keys.to_pylist())}

    def places(self, keys: pa.Array) -> Array:
        """Each key's row, or −1."""
        return np.array([self._places.get(key, -1) for key in keys.to_pylist()], dtype=np.int64)

    @cached_property
    def limited(self) -> bool:
        return bool(np.isfinite(self.start).any() or np.isfinite(self.end).any())


def read_roster(given: str | Frame, reading: Reading) -> Roster:
    if not reading.id:
        raise InputError("A roster lists ids, so --roster needs --id.")
    table = SideTable(given, "roster", Wanted(reading.id, ["start", "end", "timezone"]), reading)
    location = table.location
    keys, zones = table.keys(None), table.text("timezone").to_pylist()
    if keys.null_count == len(keys):
        raise InputError(f"{location} has no ids. Fill in {' and '.join(reading.id)}.")
    proper = {}
    for name in set(zones) - {None}:
        try:
            proper[name] = zone_name(known_zone(name))
        except ValueError as error:
            raise InputError(f"{location}: {name!r} is {error}.") from None
    names = sorted(set(proper.values()))
    zone = np.array([names.index(proper[name]) if name else -1 for name in zones], dtype=np.int32)
    columns = {name: table.times(name) for name in ("start", "end")}
    kinds = {times.calendar for parts in columns.values() for times in parts} - {None}
    if len(kinds) > 1:
        raise InputError(f"{location} mixes dates and numbers in start and end. Use the same kind as the events.")
    start = _edges(columns["start"], -np.inf, names, zone, reading)
    end = _edges(columns["end"], np.inf, names, zone, reading)
    rows: dict[str, int] = {}
    for row, key in enumerate(keys.to_pylist()):
        first = row if key is None else rows.setdefault(key, row)
        if (start[first], end[first], zone[first]) != (start[row], end[row], zone[row]):
            raise InputError(f"{location} lists {shown(key)!r} twice, with different details. Keep one row.")
        if start[row] > end[row]:
            raise InputError(f"{location}: {shown(key or '')!r} has an end before its start. Correct that row.")
    kept = np.array(list(rows.values()), dtype=np.int64)
    calendar = kinds.pop() if kinds else None
    return Roster(location, keys.take(kept), start[kept], end[kept], zone[kept], names, calendar, table.warnings(keys))


def _edges(parts: Sequence[Times], blank: float, zones: list[str], zone: Array, reading: Reading) -> Array:
    edges = []
    for times, own in zip(parts, np.split(zone, np.cumsum([len(part.values) for part in parts])), strict=False):
        values = times.values if times.offset is None else times.values + times.offset
        if times.zone and times.offset is None:
            values = to_wall(values, [*zones, reading.timezone or times.zone], np.where(own < 0, len(zones), own))
        edges.append(values.astype(float) if times.missing is None else np.where(times.missing, blank, values))
    return np.concatenate(edges)
