"""Each observation's amounts by hour of the period, from the reading to the groups' totals.

A table of takings has an `owner`, a `cell` and a `count`. The cell is twice the hour, plus 1 for crumbs.
"""

import math

import numpy as np
from scipy import sparse

from nhpp_dask.compiled import frozen, kernel
from nhpp_dask.events.amounts import Amounts, in_units
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.block import indicator
from nhpp_dask.model.domain import Domain
from nhpp_dask.reduction.id_table import grown
from nhpp_dask.reduction.partial import Table, joined_tables, summed

MOST_HOURS = 744  # of a period. A longer one, or one of plain numbers that is no day or week, has OTHER_PARTS
OTHER_PARTS = 24
MOST_CELLS = 2**22  # of a task's full matrix. Observations beyond it keep a row for each event
UNTIDY_ROWS = 2**22
U = np.uint64


def hour_starts(domain: Domain) -> Array:
    """In the basis's unit. Without a period there is one, for all the time."""
    length = domain.axis.length
    if not (domain.timed and domain.axis.periodic):
        return np.zeros(1)
    if domain.clock_days or (domain.calendar and length <= MOST_HOURS):
        return np.arange(math.ceil(length), dtype=float)
    return np.arange(OTHER_PARTS) * (length / OTHER_PARTS)


class Till:
    """Adds up takings within one task."""

    def __init__(self, domain: Domain) -> None:
        starts = hour_starts(domain)
        self.domain = domain
        self.hours = len(starts)
        self.step = float(starts[1] if self.hours > 1 else domain.axis.length) * domain.unit
        self.cents = np.zeros((0, self.hours), np.int64)  # of the first observations
        self.tables: list[Table] = []
        self._tidy_from = UNTIDY_ROWS

    @property
    def nbytes(self) -> int:
        return self.cents.nbytes + 16 * self._rows

    @property
    def _rows(self) -> int:
        return sum(len(table["owner"]) for table in self.tables)

    def add(self, owners: Array, codes: Array, times: Array, amounts: Amounts) -> None:
        """Each row belongs to `owners[code]`."""
        hours = self._hours_of(times)
        size = int(owners.max()) + 1
        if size * self.hours <= min(MOST_CELLS, max(len(self.cents) * self.hours, len(codes))):
            self.cents = grown(self.cents, size)
            _add_cents(frozen(owners), frozen(codes), hours, frozen(amounts.cents), self.cents)
        else:
            self.add_table({"owner": owners[codes], "cell": 2 * hours, "count": amounts.cents})
        if amounts.crumbs is not None:
            rows = np.flatnonzero(amounts.crumbs)
            self.add_table({"owner": owners[codes[rows]], "cell": 2 * hours[rows] + 1, "count": amounts.crumbs[rows]})

    def add_table(self, table: Table) -> None:
        self.tables.append(table)
        if self._rows > self._tidy_from:
            self.tables = [summed(joined_tables(self.tables), "cell")]
            self._tidy_from = max(self._tidy_from, 2 * self._rows)

    def table(self) -> Table:
        owners, hours = (index.astype(np.int32) for index in np.nonzero(self.cents))
        if not (len(owners) or self.tables):
            return {}
        full: Table = {"owner": owners, "cell": 2 * hours, "count": self.cents[owners, hours]}
        table = summed(joined_tables([*self.tables, full]), "cell")
        return table if len(table["owner"]) else {}

    def _hours_of(self, times: Array) -> Array:
        hours = np.zeros(len(times), np.int32)
        if self.hours > 1:
            start, end = self.domain.bounds
            _find_hours(frozen(times), float(start), float(end - start), self.step, self.hours - 1.0, hours)
        return hours


@kernel
def _find_hours(times: Array, origin: float, length: float, step: float, last: float, out: Array) -> None:
    """True divisions, so that a time on the hour falls in the hour that it begins."""
    for i in range(len(times)):
        x = float(times[i]) - origin
        x = (x - np.floor(x / length) * length) / step
        x = x if x > 0.0 else 0.0
        out[i] = np.int32(x if x < last else last)


@kernel
def _add_cents(owners: Array, codes: Array, hours: Array, cents: Array, out: Array) -> None:
    for i in range(len(codes)):
        out[U(owners[U(codes[i])]), U(hours[i])] += cents[i]


def as_matrix(table: Table, observations: int, domain: Domain) -> sparse.csr_array:
    """A row for each owner, and a column for each cell."""
    shape = observations, 2 * len(hour_starts(domain))
    if not table:
        return sparse.csr_array(shape, dtype=np.int64)
    return sparse.csr_array((table["count"], (table["owner"], table["cell"])), shape=shape)


def row_totals(matrix: sparse.csr_array) -> Array:
    """In the amounts' own unit."""
    is_crumbs = np.arange(matrix.shape[1]) % 2
    return in_units(matrix @ (1 - is_crumbs), matrix @ is_crumbs)


def cells_by_group(matrix: sparse.csr_array, member_of: Array, k: int) -> Array:
    """Return the sums of each group's rows. Whole numbers add up the same in any order."""
    return (indicator(member_of, k).astype(np.int64).T @ matrix).toarray()


def totals_and_hours(cells: Array) -> tuple[Array, Array]:
    """Return each row's total, and its total in each hour, in the amounts' own unit."""
    cents, crumbs = cells[:, ::2], cells[:, 1::2]
    return in_units(cents.sum(axis=1), crumbs.sum(axis=1)), in_units(cents, crumbs)
