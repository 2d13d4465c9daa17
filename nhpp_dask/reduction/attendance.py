"""The days on which each observation has any event. That costs far less to keep than its events by day."""

import numpy as np

from nhpp_dask.compiled import frozen, kernel
from nhpp_dask.events.silence import runs_of
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import DAY
from nhpp_dask.reduction.activity import by_day
from nhpp_dask.reduction.partial import Table

MOST_CELLS = 2**24  # codes times days in one batch, beyond which the pairs that occur are looked up
FEW = 2**14  # keys, whose days are always kept
TOO_MANY = 2**18  # for any chain's stores with their marks


def is_worth_keeping(keys: int, days: int, events: float) -> bool:
    """Whether the keys are few or busy. Otherwise they are customers, who have not closed when they stay away."""
    return keys <= FEW or (keys <= TOO_MANY and 2 * events >= keys * days)


class Attendance:
    def __init__(self) -> None:
        self.present: dict[int, Array] = {}  # for each day, whether each owner has events
        self.owners = self.events = 0
        self.gave_up = False

    def see(
        self, owners: Array, codes: Array, times: Array, counts: Array | None, seen: Array, first: int, last: int
    ) -> None:
        """A batch as `by_day` takes it, whose times are on the days `first` to `last`."""
        if self.gave_up:
            return
        self.owners = max(self.owners, int(owners.max()) + 1)
        self.events += len(times) if counts is None else int(counts.sum())
        if not is_worth_keeping(self.owners, max(len(self.present), last + 1 - first), self.events):
            self.gave_up, self.present = True, {}
        elif counts is None and first == last:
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

    def spells(self) -> Table:
        """Return them as `Partial.spells`."""
        if not self.present:
            return {}
        days = np.array(sorted({*self.present, *(day + 1 for day in self.present)}), dtype=np.int32)  # gaps end spells
        owners, firsts, ends = runs_of(np.column_stack([self._on(day) for day in days.tolist()]))
        return {"owner": owners.astype(np.int32), "day": days[firsts], "last": days[ends - 1]}

    def _on(self, day: int) -> Array:
        known = self.present.get(day, np.zeros(0, dtype=bool))
        if len(known) < self.owners:
            self.present[day] = np.r_[known, np.zeros(self.owners - len(known), dtype=bool)]
        return self.present[day]


@kernel
def _mark(codes: Array, times: Array, midnight: int, out: Array) -> None:
    for row in range(len(codes)):
        out[np.uint64(times[row] - midnight) // np.uint64(DAY), np.uint32(codes[row])] = True
