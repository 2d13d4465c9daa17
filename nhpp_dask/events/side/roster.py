"""A roster: every observation, with its opening dates and its time zone."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from nhpp_dask.errors import InputError
from nhpp_dask.events.files.columns import Wanted
from nhpp_dask.events.ids import shown
from nhpp_dask.events.side.spans import adopt_names, edges_of, zones_of
from nhpp_dask.events.side.table import SideTable
from nhpp_dask.model.arrays import Array
from nhpp_dask.notices import Notice
from nhpp_dask.settings.reading import Reading
from nhpp_dask.settings.values import Frame


@dataclass(frozen=True)
class Roster:
    """Every observation, with when it was watched (on its own clock; infinite if not said) and in which zone."""

    name: str
    keys: pa.Array
    start: Array
    end: Array
    zone: Array  # an index into `zones`, or −1
    zones: list[str]
    calendar: bool | None
    notices: list[Notice]
    details: dict[str, pa.Array]  # its further columns, as text

    def __getstate__(self) -> dict[str, Any]:
        """Workers have no use for the details."""
        return {**vars(self), "details": {}}

    @cached_property
    def _places(self) -> dict[str, int]:
        return {key: index for index, key in enumerate(self.keys.to_pylist())}

    def indices(self, keys: pa.Array) -> Array:
        """Each key's row, or −1."""
        return np.array([self._places.get(key, -1) for key in keys.to_pylist()], dtype=np.int64)

    @cached_property
    def limited(self) -> bool:
        return bool(np.isfinite(self.start).any() or np.isfinite(self.end).any())


def read_roster(given: str | Frame, reading: Reading) -> Roster:
    if not reading.id:
        raise InputError("A roster lists ids, so --roster needs --id.")
    table = SideTable(given, "roster", Wanted(reading.id, everything=True), reading)
    location, keys, doubts = table.location, table.keys(None), adopt_names(table)
    if keys.null_count == len(keys):
        raise InputError(f"{location} has no ids. Fill in {' and '.join(reading.id)}.")
    if reading.no_header and (unnamed := [name for name in table.others if name.isdigit()]):
        raise InputError(
            f"{location} has no header to say what its column {unnamed[0]} is. Add one: "
            f"{','.join(reading.id)},start,end."
        )
    names, zone = zones_of(table)
    start, end, calendar = edges_of(table, names, zone)
    rows: dict[str, int] = {}
    for row, key in enumerate(keys.to_pylist()):
        first = row if key is None else rows.setdefault(key, row)
        if (start[first], end[first], zone[first]) != (start[row], end[row], zone[row]):
            raise InputError(f"{location} lists {shown(key)!r} twice, with different details. Keep one row.")
        if start[row] > end[row]:
            raise InputError(f"{location}: {shown(key or '')!r} has an end before its start. Correct that row.")
    kept, notices = np.array(list(rows.values()), dtype=np.int64), table.notices(keys) + doubts
    details = {name: column.take(kept) for name in table.others if (column := table.as_written(name)) is not None}
    return Roster(location, keys.take(kept), start[kept], end[kept], zone[kept], names, calendar, notices, details)
