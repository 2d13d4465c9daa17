"""A file's events in the nightly state, one by one, where its observations have too few for sums to be any smaller.

A long list is stored in 2^b *pieces*, by the leading bits of its keys' hashes. Blocks go by the same bits, so each
block's task reads its own pieces, and these events are never shuffled. Rows keep the file's order, in which they
compress at least as well as they did there.
"""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from nhpp_dask import storage
from nhpp_dask.events.amounts import Amounts
from nhpp_dask.events.clock.extent import extent
from nhpp_dask.events.fingerprints import buffers
from nhpp_dask.events.ids import TEXT, Coded
from nhpp_dask.events.reader import Events
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import HOUR, SECOND
from nhpp_dask.nightly.stored import Stored, arrays_in, fetch, store_arrays
from nhpp_dask.reduction.accumulator import Accumulator
from nhpp_dask.reduction.id_table import leading_bits, stable_hashes
from nhpp_dask.reduction.passes import sketch_of
from nhpp_dask.reduction.shuffle import LISTED_BYTES_PER_EVENT, bits_for_size
from nhpp_dask.storage.timeouts import overlapped

SPARSE_UP_TO = 2  # events an hour, of an average observation
LEAST_IN_PIECE = 2**13  # rows
PIECES_AT_ONCE = 64
UNITS = (SECOND, SECOND // 1000, 1)  # in which times are stored


@dataclass(frozen=True)
class EventList:
    """`sketch` holds the smallest hashes of its keys, if it has several pieces."""

    rows: int
    pieces: tuple[Stored, ...]
    sketch: Stored | None

    @property
    def bits(self) -> int:
        return len(self.pieces).bit_length() - 1

    def to_json(self) -> dict[str, Any]:
        return {
            "rows": self.rows,
            "pieces": list(map(astuple, self.pieces)),
            "sketch": self.sketch and astuple(self.sketch),
        }

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "EventList":
        pieces = tuple(Stored(*piece) for piece in saved["pieces"])
        return cls(saved["rows"], pieces, Stored(*saved["sketch"]) if saved["sketch"] else None)

    def of_block(self, block: int, bits: int) -> tuple[Stored, ...]:
        """The pieces with the events of one of 2^bits blocks. If the pieces are fewer, several blocks share each."""
        first = block << self.bits >> bits
        return self.pieces[first : first + (1 << max(self.bits - bits, 0))]


@dataclass(frozen=True)
class BlockEvents:
    """One block's events in some lists. `shared` is whether the pieces may hold those of other blocks too."""

    folder: str
    pieces: list[Stored]
    block: int
    bits: int
    shared: bool
    recent: int

    def add_to(self, accumulator: Accumulator) -> None:
        for first in range(0, len(self.pieces), PIECES_AT_ONCE):
            events = _joined(list(map(decoded, self._fetched(self.pieces[first : first + PIECES_AT_ONCE]))))
            if self.shared:
                events = _taken(
                    events, np.flatnonzero(leading_bits(stable_hashes(events.keys), self.bits) == self.block)
                )
            if len(events.times):
                accumulator.add_list(events, self.recent)

    def _fetched(self, pieces: list[Stored]) -> list[bytes]:
        get = partial(fetch, self.folder)
        return overlapped(get, pieces) if storage.is_url(self.folder) else list(map(get, pieces))


def is_sparse(batches: Sequence[Events]) -> bool:
    """Whether these events are better kept in a list. Those with event ids cannot be counted yet."""
    if not batches or batches[0].event_ids is not None:
        return False
    ranges = [extent(events.times) for events in batches]
    hours = (max(high for _, high in ranges) - min(ranges)[0]) / HOUR + 1
    hashes = np.sort(np.concatenate([stable_hashes(_distinct_keys(events)) for events in batches]))
    observations = 1 + np.count_nonzero(np.diff(hashes))
    return sum(len(events.times) for events in batches) <= SPARSE_UP_TO * observations * hours


def _distinct_keys(events: Events) -> pa.Array:
    """Or nearly so."""
    keys = events.keys
    return keys.values.take(np.flatnonzero(np.bincount(keys.codes))) if isinstance(keys, Coded) else keys


def store_list(folder: str, batches: Sequence[Events], window: float) -> tuple[EventList, Events]:
    """With the events as one batch. There are as many pieces as a `window` full of such files would have blocks."""
    events = _joined(batches)
    hashes = stable_hashes(events.keys)
    rows = len(hashes)
    low, high = extent(events.times)
    in_window = rows * window / (high - low + 1)
    wanted = bits_for_size(rows, int(in_window * LISTED_BYTES_PER_EVENT))
    bits = min(wanted, max(int(math.log2(rows / LEAST_IN_PIECE)), 0))
    if not bits:
        return EventList(rows, (store_arrays(folder, _encoded(events)),), None), events

    piece_of = leading_bits(hashes, bits).astype(np.uint16)
    ends = np.cumsum(np.bincount(piece_of, minlength=1 << bits))
    members = np.split(np.argsort(piece_of, kind="stable"), ends[:-1])
    pieces = tuple(store_arrays(folder, _encoded(_taken(events, own))) for own in members)
    return EventList(rows, pieces, store_arrays(folder, {"hashes": sketch_of(hashes)})), events


def read_sketch(folder: str, sketch: Stored) -> Array:
    return arrays_in(fetch(folder, sketch))["hashes"].to_numpy()


def _encoded(events: Events) -> dict[str, Array]:
    """Keys as their lengths and bytes, and times as the steps from row to row, with the sign in the lowest bit."""
    ends, text = buffers(events.keys)
    unit = next(unit for unit in UNITS if not (events.times % unit).any())
    times = events.times // unit
    steps = np.diff(times, prepend=times[:1])
    arrays = {
        "lengths": np.diff(ends),
        "text": text[ends[0] : ends[-1]],
        "clock": np.r_[unit, times[:1]],
        "steps": (steps << 1) ^ (steps >> 63),
    }
    optional = {"counts": events.counts, "spots": events.spots, **(vars(events.amounts) if events.amounts else {})}
    return arrays | {name: own for name, own in optional.items() if own is not None}


def decoded(content: bytes) -> Events:
    arrays = {name: cell.to_numpy() for name, cell in arrays_in(content).items()}
    ends = np.zeros(len(arrays["lengths"]) + 1, np.int64)
    np.cumsum(arrays["lengths"], out=ends[1:], dtype=np.int64)
    keys = pa.Array.from_buffers(TEXT, len(ends) - 1, [None, pa.py_buffer(ends), pa.py_buffer(arrays["text"])])
    clock = arrays["clock"].astype(np.int64)
    steps = arrays["steps"].astype(np.int64)
    times = (np.cumsum((steps >> 1) ^ -(steps & 1)) + clock[1:]) * clock[0]
    counts, cents, crumbs = (
        arrays[name].astype(np.int64) if name in arrays else None for name in ("counts", "cents", "crumbs")
    )
    spots = arrays["spots"].astype(np.int32) if "spots" in arrays else None
    return Events(keys, times, counts, None, spots=spots, amounts=None if cents is None else Amounts(cents, crumbs))


def _joined(batches: Sequence[Events]) -> Events:
    """With a key for each row."""
    keys = [events.keys.decoded() if isinstance(events.keys, Coded) else events.keys for events in batches]

    def column(name: str) -> Any:
        parts = [getattr(events, name) for events in batches]
        return None if parts[0] is None else np.concatenate(parts)

    whole = pa.concat_arrays([own.cast(TEXT) for own in keys])
    amounts = Amounts.joined(parts) if (parts := [events.amounts for events in batches if events.amounts]) else None
    return Events(whole, column("times"), column("counts"), None, spots=column("spots"), amounts=amounts)


def _taken(events: Events, rows: Array) -> Events:
    counts, spots = (None if own is None else own[rows] for own in (events.counts, events.spots))
    amounts = events.amounts and events.amounts[rows]
    return Events(events.keys.take(rows), events.times[rows], counts, None, spots=spots, amounts=amounts)
