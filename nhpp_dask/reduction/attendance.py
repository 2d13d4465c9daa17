"""The days on which each of a few observations has any event. That costs far less to keep than its events by day."""

import numpy as np

from nhpp_dask.compiled import frozen, kernel
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import DAY
from nhpp_dask.reduction.activity import by_day
from nhpp_dask.reduction.partial import Table

MOST_CELLS = 2**24  # codes times days in one batch, beyond which the pairs that occur are looked up


class Attendance:
    def __init__(self) -> None:
        self.present: dict[int, Array] = {}  # for each day, whether each owner has events
        self.owners = 0

    def see(
        self, owners: Array, codes: Array, times: Array, counts: Array | None, seen: Array, first: int, last: int
    ) -> None:
        """A batch as `by_day` takes it, whose times are on the days `first` to `last`."""
        self.owners = max(self.owners, int(owners.max()) + 1)
        if counts is None and first == last:
            self._on(first)[owners[seen > 0]] = True
        elif (last + 1 - first) * len(owners) <= MOST_CELLS:
            rows = slice(None) if counts is None else counts > 0
            marked = np.zeros((last + 1 - first, len(owners)), dtype=bool)
            _mark(frozen(codes[rows], np.int32), frozen(times[rows]), first * DAY, marked)
            for day in np.flatnonzero(marked.any(axis=1)):
                self._on(first + int(day))[owners[marked[day]]] = True
        else:
            table = by_day(owners, codes, times, counts)
            for day in np.unique(table["day"]):
                self._on(int(day))[table["owner"][table["day"] == day]] = True

    def table(self) -> Table:
        """As `Partial.days`, in order, with one event for each day."""
        if not self.present:
            return {}
        days = np.array(sorted(self.present), dtype=np.int32)
        owners, places = np.nonzero(np.column_stack([self._on(day) for day in days.tolist()]))
        return {"owner": owners.astype(np.int32), "day": days[places], "count": np.ones(len(owners), dtype=np.int64)}

    def _on(self, day: int) -> Array:
        known = self.present.get(day, np.zeros(0, dtype=bool))
        if len(known) < self.owners:
            self.present[day] = np.r_[known, np.zeros(self.owners - len(known), dtype=bool)]
        return self.present[day]


@kernel
def _mark(codes: Array, times: Array, midnight: int, out: Array) -> None:
    for row in range(len(codes)):
        out[np.uint64(times[row] - midnight) // np.uint64(DAY), np.uint32(codes[row])] = True
