"""Spans of time that nobody watched, such as outages. Their events and their exposure are both left out."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.errors import InputError
from nhpp_dask.events.files.columns import MissingColumn, Wanted, find
from nhpp_dask.events.ids import TEXT, Coded, shown
from nhpp_dask.events.side.roster import Roster
from nhpp_dask.events.side.spans import HINTS, adopt_names, edges_of
from nhpp_dask.events.side.table import SideTable
from nhpp_dask.model.arrays import Array
from nhpp_dask.notices import Notice
from nhpp_dask.settings.reading import Reading
from nhpp_dask.settings.values import Frame

ALL_IDS = -1


@dataclass(frozen=True)
class Unwatched:
    """The spans [start, end) on the wall clock. `owner` is an index into `keys`, or ALL_IDS."""

    name: str
    keys: pa.Array
    owner: Array
    start: Array
    end: Array
    calendar: bool | None
    notices: list[Notice]
    others: dict[str, pa.Array] = field(default_factory=dict)  # if it has no id column, those that might be it

    def indices(self, keys: pa.Array) -> Array:
        return pc.index_in(keys, self.keys).fill_null(ALL_IDS).to_numpy()

    def covers(self, keys: Coded | None, wall: Array, low: float, high: float) -> Array | None:
        """Which of the events, whose times run from `low` to `high`, are in a span. None if no span is near."""
        if not ((self.start <= high) & (self.end > low)).any():
            return None
        edges, opened, closed = self._ranked
        rank = np.searchsorted(edges, wall, side="right")

        def inside(owners: Array | int) -> Array:
            point = owners * (len(edges) + 1) + rank
            return np.searchsorted(opened, point) > np.searchsorted(closed, point)

        if keys is None or not len(self.keys):
            return inside(ALL_IDS)
        return inside(ALL_IDS) | inside(self.indices(keys.values).astype(np.int64)[keys.codes])

    @cached_property
    def _ranked(self) -> tuple[Array, Array, Array]:
        """The distinct edges, and all the starts and ends on one line, on which each owner has a stretch."""
        edges = np.unique(np.r_[self.start, self.end])
        first = self.owner * (len(edges) + 1)
        return (
            edges,
            np.sort(first + np.searchsorted(edges, self.start)),
            np.sort(first + np.searchsorted(edges, self.end)),
        )


def with_spans(unwatched: Unwatched | None, spans: list[tuple[int, int]]) -> Unwatched | None:
    """With more spans of calendar time, which are for everyone."""
    edges = np.array([span for span in spans if span[0] < span[1]], dtype=float).reshape(-1, 2)
    if not len(edges):
        return unwatched
    own = unwatched or _without_spans("the periods")
    owner = np.r_[own.owner, np.full(len(edges), ALL_IDS)]
    return replace(own, owner=owner, start=np.r_[own.start, edges[:, 0]], end=np.r_[own.end, edges[:, 1]])


def _without_spans(name: str) -> Unwatched:
    return Unwatched(name, pa.array([], TEXT), np.zeros(0, np.int64), np.zeros(0), np.zeros(0), None, [])


def read_unwatched(given: str | Frame, reading: Reading, roster: Roster | None) -> Unwatched:
    table = SideTable(given, "unwatched", Wanted([], everything=True, hints=HINTS), reading)
    location, header = table.location, table.others
    if table.tally.files and not table.tally.bytes_read and not table.parts:
        raise InputError(f"{location} is an empty file. If there are no spans yet, give it the header start,end.")
    if not table.parts:  # a log of outages may well have none yet
        return _without_spans(location)
    keys = _keys(table, reading)
    notices = adopt_names(table)
    if lacking := [name for name in ("start", "end") if name not in table.taken]:
        raise MissingColumn(location, lacking[0], header, "It needs start, and end, which is not included.")
    if "timezone" in table.taken:
        raise InputError(f"{location} has a column of zones. Write the zone with each time instead.")
    unnamed = table.others if reading.id and not set(reading.id) & table.taken else []
    others = {name: column for name in unnamed if (column := table.as_written(name)) is not None}
    zone = np.full(len(keys), -1)
    if roster:
        zone = np.where((indices := roster.indices(keys)) >= 0, roster.zone[indices], -1)
    start, end, calendar = edges_of(table, roster.zones if roster else [], zone)
    if (wrong := (start >= end) | (np.isinf(start) & np.isinf(end))).any():
        key = keys[row := int(wrong.argmax())].as_py()
        raise InputError(
            f"{location}, row {row + 1}{f' ({shown(key)})' if key else ''}: the end must come after the start. It is "
            "not included, so one whole day ends on the day after."
        )
    distinct = pc.unique(keys).drop_null()
    owner = pc.index_in(keys, distinct).fill_null(ALL_IDS).to_numpy().astype(np.int64)
    return Unwatched(location, distinct, owner, start, end, calendar, notices, others)


def _keys(table: SideTable, reading: Reading) -> pa.Array:
    """Null for a span that is for everyone."""
    header = table.others
    indices = {name: find(name, header, table.location) for name in reading.id}
    for name, index in indices.items():
        if index is not None:
            table.rename(header[index], name)
    given = np.array([table.text(name).is_valid() for name in reading.id])
    if not given.any():
        return pa.nulls(sum(chunk.rows for _, chunk in table.parts), TEXT)
    if (given.any(axis=0) != given.all(axis=0)).any():
        raise InputError(f"{table.location} needs all of {', '.join(reading.id)} in a row, or none for everyone.")
    return table.keys(None)
