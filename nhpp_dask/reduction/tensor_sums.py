"""Adding events into sums on a tensor product. The weights are whole numbers, so the order of adding changes nothing.

A *tick* holds the offset of an event along each axis, in the bits that `shifts` give.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from nhpp_dask.compiled import frozen, kernel
from nhpp_dask.intrinsics import prefetch
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.bases.axis import Axis
from nhpp_dask.model.bases.place import OFFSETS, SPOT_BITS
from nhpp_dask.model.bases.space import SpaceBasis
from nhpp_dask.reduction import kernels
from nhpp_dask.reduction.partial import sorted_by_part

U = np.uint64
TOTALS = (2**7, 2**8, 2**8)  # of an event's weights along time, y and x; 10^12 events then just fit in 63 bits
ONE_EVENT = 2**23


def _table(axis: Axis | None, total: int) -> tuple[Array, Array]:
    """For the middle of each offset along an axis: four fine functions, and their weights."""
    if axis is None:
        return np.zeros((1, 1), np.int64), np.full((1, 1), total)
    rows = axis.evaluate_fine(
        axis.start + axis.length * (np.arange(axis.cells * OFFSETS) + 0.5) / (axis.cells * OFFSETS)
    )
    return rows.columns.astype(np.int64), np.diff(np.round(np.cumsum(rows.values, axis=1) * total), prepend=0).astype(
        np.int64
    )


@dataclass(frozen=True)
class TensorSums:
    tables: tuple[Array, ...]
    shifts: tuple[int, int]  # of the offsets along time and along y
    times: int  # offsets along time

    @staticmethod
    @lru_cache(maxsize=4)
    def of(basis: SpaceBasis) -> "TensorSums":
        axes = [None] * (not basis.timed) + list(basis.axes)
        (slabs, in_time), (lines, up), (columns, across) = map(_table, axes, TOTALS)
        height, width = (axis.fine_size for axis in basis.axes[-2:])
        tables = slabs * height * width, in_time, lines[:, 0] * width, up, columns[:, 0].copy(), across
        x_bits, y_bits = ((len(table) - 1).bit_length() for table in (across, up))
        return TensorSums((*tables, np.array([width])), (x_bits + y_bits, x_bits), len(slabs))

    def ticks(self, spots: Array, in_time: Array | None) -> Array:
        ticks = (spots >> SPOT_BITS << self.shifts[1] | spots & 2**SPOT_BITS - 1).astype(np.int32, copy=False)
        return ticks if in_time is None else ticks | in_time << self.shifts[0]

    def add(self, rows: Array, ticks: Array, counts: Array | None, sums: Array) -> None:
        """Add each event to its row of `sums`, unless that is −1. They are sorted first, so a row is fetched once."""
        parts, sizes = frozen(rows + 1, np.int32), np.zeros(len(sums) + 1, np.int64)
        kernels.count_codes(parts, sizes)
        counted = np.zeros(0, np.int64) if counts is None else sorted_by_part(parts, sizes, counts)
        _add(np.cumsum(sizes), sorted_by_part(parts, sizes, ticks), counted, self.tables, *self.shifts, sums)


@kernel
def _add(
    ends: Array, ticks: Array, counts: Array, tables: tuple[Array, ...], t_shift: int, y_shift: int, sums: Array
) -> None:
    slabs, in_time, lines, up, columns, across, widths = tables
    width, flat = U(widths[0]), sums.ravel()
    for row in range(len(ends) - 1):
        line = sums[row]
        if 64 * (ends[row + 1] - ends[row]) > len(line):
            for j in range(0, len(line), 8):
                prefetch(flat, U((row + 1) * len(line) + j))
        for i in range(ends[row], ends[row + 1]):
            tick = U(ticks[i])
            t, y, x = tick >> U(t_shift), (tick & U((1 << t_shift) - 1)) >> U(y_shift), tick & U((1 << y_shift) - 1)
            count = counts[i] if len(counts) else 1
            a, b, c, d = across[x, 0] * count, across[x, 1] * count, across[x, 2] * count, across[x, 3] * count
            for slab in range(slabs.shape[1]):
                at = U(slabs[t, slab] + lines[y] + columns[x])
                for step in range(4):
                    weight = in_time[t, slab] * up[y, step]
                    line[at] += weight * a
                    line[at + U(1)] += weight * b
                    line[at + U(2)] += weight * c
                    line[at + U(3)] += weight * d
                    at += width
