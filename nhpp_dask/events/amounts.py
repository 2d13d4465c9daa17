"""The amounts of --value. They are kept as whole numbers, so that their sums are the same in any order."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from nhpp_dask.compiled import frozen, kernel
from nhpp_dask.events.ids import encode
from nhpp_dask.events.money import read_written
from nhpp_dask.model.arrays import Array

CENTS = 100  # in a unit
CRUMBS = 10**8  # in a cent
LARGEST = 1e13  # of one amount; beyond it a float cannot hold the cents
LARGEST_TOTAL = 9e16  # of all the amounts' sizes, which keeps every sum of cents within 64 bits


@dataclass(frozen=True)
class Amounts:
    """Each row's whole `cents`, and the `crumbs` of a cent that are left over. Money has none, and they are None."""

    cents: Array
    crumbs: Array | None

    def __getitem__(self, rows: Any) -> "Amounts":
        return Amounts(self.cents[rows], None if self.crumbs is None else self.crumbs[rows])

    @classmethod
    def joined(cls, parts: list["Amounts"]) -> "Amounts":
        cents = np.concatenate([part.cents for part in parts])
        if all(part.crumbs is None for part in parts):
            return cls(cents, None)
        return cls(cents, np.concatenate([0 * part.cents if part.crumbs is None else part.crumbs for part in parts]))

    def plus(self, rows: Array, more: "Amounts") -> "Amounts":
        """With `more` added to these rows."""
        both, size = Amounts.joined([self, more]), len(self.cents)
        for column in (both.cents, both.crumbs):
            if column is not None:
                np.add.at(column, rows, column[size:])
        return both[:size]


@dataclass(frozen=True)
class Parsed:
    """Blank and unreadable rows have the amount 0. Either is None if there are none. `size` sums absolute values.

    `spellings` are the `Written.examples` of the rows that are used.
    """

    amounts: Amounts
    blank: Array | None
    unreadable: Array | None
    size: float
    spellings: dict[str, str]


def read_amounts(column: pa.Array, decimal: str | None = None, used: Array | None = None) -> Parsed:
    numbers, blank, spellings = _numbers(column, decimal, used)
    cents = np.empty(len(numbers), np.int64)
    size, odd, fine = _to_cents(frozen(numbers), cents)
    if not (odd or fine):
        return Parsed(Amounts(cents, None), None, None, size, spellings)
    usable = np.abs(numbers) <= LARGEST
    crumbs = np.rint((np.where(usable, numbers, 0) * CENTS - cents) * CRUMBS).astype(np.int64) if fine else None
    blank = np.isnan(numbers) if blank is None else blank
    return Parsed(Amounts(cents, crumbs), blank, ~usable & ~blank, size, spellings)


def _numbers(column: pa.Array, decimal: str | None, used: Array | None) -> tuple[Array, Array | None, dict[str, str]]:
    """Floats, and for text which rows are blank. Text is read once for each spelling."""
    kind = column.type
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False), None, {}
    coded = encode(column)
    written = read_written(coded.values, decimal)
    is_used = np.bincount(coded.codes, used, len(coded.values)) > 0
    return written.numbers[coded.codes], written.blank[coded.codes], written.examples(is_used)


@kernel
def _to_cents(numbers: Array, cents: Array) -> tuple[float, bool, bool]:
    """Returns the sum of their sizes, whether any is no usable number, and whether any leaves crumbs."""
    size, odd, fine = 0, False, False
    for i in range(len(numbers)):
        usable = abs(numbers[i]) <= LARGEST
        exact = numbers[i] * CENTS if usable else 0.0
        whole = np.rint(exact)
        cents[i] = np.int64(whole)
        size += abs(cents[i]) >> 10  # so that a whole batch cannot overflow
        odd |= not usable
        fine |= abs(exact - whole) * CRUMBS > 0.5
    return size * 2.0**10 / CENTS, odd, fine


def in_units(cents: Array, crumbs: Array) -> Array:
    return np.asarray((cents + crumbs / CRUMBS) / CENTS)
