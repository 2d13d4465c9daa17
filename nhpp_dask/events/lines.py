"""The lines of one event. An export often fills an order's own columns on its first line, and leaves the rest blank."""

from collections import Counter

import numpy as np
import pyarrow as pa

from nhpp_dask.events.files.columns import Chunk
from nhpp_dask.events.ids import as_it_stands, event_fingerprints, id_column, is_text
from nhpp_dask.events.numbers import truth
from nhpp_dask.model.arrays import Array

LINES_SEEN = 4096  # of a batch, for whether the lines of an event have one amount


class Lines:
    """Follows the event ids in one table's `column`, chunk by chunk. Without a column every row is an event."""

    def __init__(self, column: str | None, file: str) -> None:
        self.column = column
        self.file = file
        self.event_ids: Array | None = None  # the fingerprints of the current chunk
        self._carried: dict[str, Array] = {}  # for each column, the event of the last row that filled it
        self._last_lines: dict[str, tuple[int, pa.Array]] = {}  # for each column that is filled in, its last row

    def begin(self, chunk: Chunk) -> None:
        self.event_ids = event_fingerprints(chunk, self.column, self.file) if self.column else None

    def continuing(self, subject: str, blank: Array | None) -> Array | None:
        """Those of the `blank` rows whose event has a line that is not. That line may end the chunk before."""
        if self.event_ids is None:
            return None
        before = self._carried.get(subject, self.event_ids[:0])
        filled = self.event_ids if blank is None else self.event_ids[~blank]
        self._carried[subject] = filled[-1:].copy() if len(filled) else before
        if blank is None or not blank.any():
            return None
        found = blank & (self.event_ids != 0)
        found[found] = np.isin(self.event_ids[found], np.r_[before, filled])
        return found

    def filled_in(self, chunk: Chunk, name: str) -> tuple[pa.Array, int]:
        """Return a column with each event's value on all its lines, and how many cells that fills.

        A column that some later lines fill for themselves belongs to the lines, and is left as it is.
        """
        column, events = chunk.columns[name], self.event_ids
        if events is None:
            return column, 0
        blank = self._blanks(chunk, name)
        filled = 0
        if blank is not None:
            event, value = self._last_lines.get(name, (0, column[:0]))
            if value.type != column.type or event != events[0]:
                value = column[:0]
            events, blank = np.r_[events[: len(value)], events], np.r_[np.zeros(len(value), bool), blank]
            sources = _lines_with_values(events, blank)
            filled = int(np.count_nonzero(blank & ~blank[sources]))
            column = pa.concat_arrays([value, column]).take(sources[len(value) :])
        self._last_lines[name] = int(events[-1]), column[-1:]
        return column, filled

    def _blanks(self, chunk: Chunk, name: str) -> Array | None:
        column = chunk.columns[name]
        if not is_text(column.type):
            return truth(column.is_null()) if column.null_count else None
        return id_column(chunk, name, self.file).missing() if as_it_stands(chunk, name) is None else None


def _lines_with_values(events: Array, blank: Array) -> Array:
    """Return, for each row, the row that has its value."""
    rows = np.arange(len(events))
    begins = np.r_[True, events[1:] != events[:-1]] | (events == 0)
    if (~blank & ~begins).any():
        return rows
    sources = np.maximum.accumulate(np.where(begins, rows, 0))
    with_values = rows[~blank]
    if (blank & begins).any() and 0 < len(np.unique(events[with_values])) == len(with_values):
        places = first_lines(events, events[with_values])
        if places.min() >= 0:  # the lines are in no order, but each event has just one with a value
            return with_values[places]
    return sources


def first_lines(events: Array, among: Array) -> Array:
    """For each of some event ids, its first place `among` others, or −1."""
    known, firsts = np.unique(among, return_index=True)
    places = np.minimum(np.searchsorted(known, events), len(known) - 1)
    return np.where(known[places] == events, firsts[places], -1)


def amounts_alike(events: Array, times: Array, cents: Array) -> Counter[str]:
    """Count the pairs of `lines` of one event and of different `events`, and how many of each have the same amount."""
    rows = np.flatnonzero((events[:LINES_SEEN] != 0) & (cents[:LINES_SEEN] != 0))
    rows = rows[np.lexsort((times[rows], events[rows]))]
    is_one_event = (np.diff(events[rows]) == 0) & (np.diff(times[rows]) == 0)
    is_equal = np.diff(cents[rows]) == 0
    pairs = {"lines": is_one_event, "events": ~is_one_event}
    pairs |= {f"equal {name}": own & is_equal for name, own in pairs.items()}
    return Counter({name: int(own.sum()) for name, own in pairs.items()})
