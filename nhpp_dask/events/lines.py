"""The lines of one event. An export often fills an order's own columns on its first line, and leaves the rest blank."""

import numpy as np

from nhpp_dask.events.files.columns import Chunk
from nhpp_dask.events.ids import event_fingerprints
from nhpp_dask.model.arrays import Array


class Lines:
    """Follows the event ids in one table's `column`, chunk by chunk. Without a column every row is an event."""

    def __init__(self, column: str | None, file: str) -> None:
        self.column = column
        self.file = file
        self.event_ids: Array | None = None  # the fingerprints of the current chunk
        self._carried: dict[str, Array] = {}  # for each column, the event of the last row that filled it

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


def first_lines(events: Array, among: Array) -> Array:
    """For each of some event ids, its first place `among` others, or −1."""
    known, firsts = np.unique(among, return_index=True)
    places = np.minimum(np.searchsorted(known, events), len(known) - 1)
    return np.where(known[places] == events, firsts[places], -1)
