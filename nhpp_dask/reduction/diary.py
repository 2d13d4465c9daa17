"""Some observations' exact events in each hour of a fortnight, so that odd weeks or days can be told from even ones.

A table of them has an `owner`, a `cell` and a `count`. The cell is the hour of the fortnight.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from scipy import sparse

from nhpp_dask.events.ids import AFTER_MARK
from nhpp_dask.events.marks import split_keys
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.block import indicator
from nhpp_dask.model.domain import HOUR, Domain
from nhpp_dask.reduction.id_table import IdTable, stable_hashes
from nhpp_dask.reduction.partial import Table, joined_tables, summed

SAMPLED = 2048  # observations: those whose keys have the smallest hashes, whatever the layout of the files
EVERYONE = 2**62
CELLS = 14 * 24
UNTIDY_ROWS = 2**22


def hours_of(domain: Domain) -> int:
    """Return the hours in a period that a diary can be kept of, or 0."""
    return 24 * domain.clock_days if domain.calendar and not domain.place else 0


class Diary:
    """Counts the events of at least the `most` observations with the smallest hashes, within one task."""

    def __init__(self, domain: Domain, most: int) -> None:
        self.origin = int(domain.bounds[0])
        self.most = most if hours_of(domain) else 0
        self.tables: list[Table] = []
        self._rows = 0  # of the tables
        self._hashes = np.zeros(0, np.uint64)  # of each owner's observation
        self._smallest = np.zeros(0, np.uint64)
        self._tidy_from = UNTIDY_ROWS

    @property
    def nbytes(self) -> int:
        return 16 * self._rows

    def add(self, ids: IdTable, owners: Array, codes: Array, seen: Array, times: Array, counts: Array | None) -> None:
        """Each row belongs to `owners[code]`, and `seen` counts each code's rows."""
        if not self.most:
            return
        if self.most < EVERYONE:
            rows = np.flatnonzero(self._are_wanted(ids, owners, seen).take(codes))
            codes, times, counts = codes[rows], times[rows], None if counts is None else counts[rows]
        cells = ((times.astype(np.int64) - self.origin) // HOUR % CELLS).astype(np.int32)
        counts = np.ones(len(cells), np.int64) if counts is None else counts
        self.add_table({"owner": owners[codes], "cell": cells, "count": counts})

    def add_table(self, table: Table) -> None:
        self.tables.append(table)
        self._rows += len(table["owner"])
        if self._rows > self._tidy_from:
            self.tables = [self.table()]
            self._rows = len(self.tables[0]["owner"])
            self._tidy_from = max(self._tidy_from, 2 * self._rows)

    def table(self) -> Table:
        return summed(joined_tables(self.tables), "cell") if self._rows else {}

    def _are_wanted(self, ids: IdTable, owners: Array, seen: Array) -> Array:
        """Return whether each code's observation is among those with the smallest hashes so far."""
        if len(new := ids.keys[len(self._hashes) :]):
            has_marks = AFTER_MARK in new[0].as_py()
            self._hashes = np.r_[self._hashes, stable_hashes(split_keys(new, ())[0] if has_marks else new)]
        hashes = self._hashes[owners]
        candidates = hashes[(hashes <= self._largest_wanted) & (seen > 0)]
        is_new = self._smallest.searchsorted(candidates, "left") == self._smallest.searchsorted(candidates, "right")
        if is_new.any():
            self._smallest = np.union1d(self._smallest, candidates[is_new])[: self.most]
        return hashes <= self._largest_wanted

    @property
    def _largest_wanted(self) -> np.uint64:
        return self._smallest[-1] if len(self._smallest) == self.most else np.uint64(2**64 - 1)


def as_matrix(table: Table, observations: int) -> sparse.csr_array:
    """Return a row for each owner, and a column for each cell."""
    if not table:
        return sparse.csr_array((observations, CELLS), dtype=np.int64)
    return sparse.csr_array((table["count"], (table["owner"], table["cell"])), shape=(observations, CELLS))


def by_hour_of_period(cells: sparse.csr_array, hours: int) -> sparse.csr_array:
    return cells @ indicator(np.arange(CELLS) % hours, hours).astype(np.int64)


@dataclass(frozen=True)
class Weeks:
    """The rows of the sampled observations, with their rising `hashes`."""

    hashes: Array
    counts: sparse.csr_array

    @classmethod
    def of(cls, keys: pa.Array, counts: sparse.csr_array) -> "Weeks":
        return cls(stable_hashes(keys), counts)._sampled()

    def __add__(self, other: "Weeks") -> "Weeks":
        return Weeks(np.r_[self.hashes, other.hashes], sparse.vstack([self.counts, other.counts], "csr"))._sampled()

    def halves(self, hours: int, days: int) -> list[Array]:
        """Return the events by hour of the period in the even stretches of so many `days`, and in the odd ones."""
        is_odd = np.arange(CELLS) // (24 * days) % 2
        return [(self.counts.toarray() * (is_odd == half)).reshape(-1, CELLS // hours, hours).sum(1) for half in (0, 1)]

    def _sampled(self) -> "Weeks":
        rows = np.argsort(self.hashes, kind="stable")[:SAMPLED]
        return Weeks(self.hashes[rows], self.counts[rows])
