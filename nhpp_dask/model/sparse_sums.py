"""S for observations with few events, kept as the events themselves: 4 bytes each, where a sparse matrix takes 48."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from nhpp_dask.compiled import frozen, kernel
from nhpp_dask.intrinsics import gather_eight, gather_four, scatter_eight, scatter_four
from nhpp_dask.model.arrays import Array, kron

U = np.uint64


@dataclass(frozen=True)
class SparseSums:
    """S = (E + `heavy`) · `change`, of shape (n, G).

    Row i of E is the sum over its events, `ticks[ends[i]:ends[i + 1]]`. An event adds the four `weights` of its offset
    (its tick's last 8 bits) from the column of its cell (the other bits) on. `heavy` has the rows of the few
    observations with many events, and `change` leads from the uniform basis to the fine one.
    """

    ends: Array
    ticks: Array
    heavy: sparse.csr_array
    weights: Array
    change: sparse.csr_array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.ends) - 1, self.change.shape[1]

    @property
    def nbytes(self) -> int:
        return int(self.ends.nbytes + self.ticks.nbytes + 12 * self.heavy.nnz)

    def __getitem__(self, rows: Any) -> "SparseSums":
        first, last = self.ends[:-1][rows], self.ends[1:][rows]
        ends = np.r_[0, np.cumsum(last - first)]
        if isinstance(rows, slice) and len(first):
            ticks = self.ticks[first[0] : last[-1]]
        else:
            ticks = self.ticks[np.arange(ends[-1]) + np.repeat(first - ends[:-1], last - first)]
        return replace(self, ends=ends, ticks=ticks, heavy=self.heavy[rows])

    def __matmul__(self, matrix: Any) -> Array:
        uniform = self.change @ (matrix[:, None] if matrix.ndim == 1 else matrix)
        if sparse.issparse(uniform):
            _times_sparse(*self._events, *_entries(uniform), out := np.zeros((self.shape[0], uniform.shape[1])))
        else:
            strips = _in_strips(uniform)
            products = _aligned_zeros(len(strips), self.shape[0], strips.shape[2])
            _times(*self._events, strips, products)
            out = _side_by_side(products, uniform.shape[1])
        if self.heavy.nnz:
            out += self.heavy @ uniform
        return out[:, 0] if matrix.ndim == 1 else out

    def total(self, weights: Any) -> Array:
        """weightsᵀ S."""
        if sparse.issparse(weights):
            _total_sparse(*self._events, *_entries(weights), out := np.zeros((self.change.shape[0], weights.shape[1])))
        else:
            strips = _in_strips(weights)
            sums = _aligned_zeros(len(strips), self.change.shape[0], strips.shape[2])
            _total(*self._events, strips, sums)
            out = _side_by_side(sums, weights.shape[1])
        if self.heavy.nnz:
            out += self.heavy.T @ weights
        return np.maximum(self.change.T @ out, 0).T  # clamping the ends can turn rounding into tiny negatives

    def side_by_side(self, count: int) -> "SparseSums":
        """Each `count` rows as one."""
        rows, width = self.heavy.shape
        shifts = np.repeat((np.arange(rows, dtype=np.int32) % count * width) << 8, np.diff(self.ends))
        heavy = sparse.csr_array(self.heavy.reshape(rows // count, count * width))
        change = kron([sparse.eye_array(count, format="csr"), self.change])
        return replace(self, ends=self.ends[::count].copy(), ticks=self.ticks + shifts, heavy=heavy, change=change)

    def tocsr(self) -> sparse.csr_array:
        columns = (self.ticks >> 8)[:, None] + np.arange(4, dtype=np.int32)
        whole = sparse.csr_array(
            (self.weights[self.ticks & 255].ravel(), columns.ravel(), 4 * self.ends), self.heavy.shape
        )
        whole.sum_duplicates()
        sums = (whole + self.heavy) @ self.change
        np.maximum(sums.data, 0, out=sums.data)
        sums.sort_indices()
        return sums

    @classmethod
    def stacked(cls, parts: Sequence["SparseSums"]) -> "SparseSums":
        ends = np.r_[0, np.cumsum(np.concatenate([np.diff(part.ends) for part in parts]))]
        heavy = sparse.vstack([part.heavy for part in parts], format="csr")
        return replace(parts[0], ends=ends, ticks=np.concatenate([part.ticks for part in parts]), heavy=heavy)

    @property
    def _events(self) -> tuple[Array, Array, Array]:
        return frozen(self.ends, np.int64), frozen(self.ticks, np.int32), frozen(self.weights, float)


def _entries(matrix: Any) -> tuple[Array, Array, Array]:
    matrix = sparse.csr_array(matrix)
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data.astype(float)


def _aligned_zeros(*shape: int) -> Array:
    """Beginning on a cache line, so that no vector lies across two."""
    size = math.prod(shape)
    room = np.zeros(size + 8)
    first = -room.ctypes.data % 64 // 8
    return room[first : first + size].reshape(shape)


def _in_strips(matrix: Array) -> Array:
    """Of shape (strips, rows, width). A strip is four or eight columns, which is what a vector instruction takes."""
    rows, columns = matrix.shape
    width = 4 if columns <= 4 else 8
    strips = _aligned_zeros(-(-columns // width), rows, width)
    for strip, first in zip(strips, range(0, columns, width), strict=True):
        strip[:, : columns - first] = matrix[:, first : first + width]
    return strips


def _side_by_side(strips: Array, columns: int) -> Array:
    count, rows, width = strips.shape
    return np.ascontiguousarray(strips.swapaxes(0, 1).reshape(rows, count * width)[:, :columns])


@kernel
def _times(ends: Array, ticks: Array, weights: Array, matrix: Array, out: Array) -> None:
    for strip in range(len(out)):
        table, own = matrix[strip], out[strip]
        for i in range(len(ends) - 1):
            if matrix.shape[2] == 4:
                gather_four(own, 4 * i, table, ticks, ends[i], ends[i + 1], weights)
            else:
                gather_eight(own, 8 * i, table, ticks, ends[i], ends[i + 1], weights)


@kernel
def _total(ends: Array, ticks: Array, weights: Array, shares: Array, out: Array) -> None:
    for strip in range(len(out)):
        table, own = out[strip], shares[strip]
        for i in range(len(ends) - 1):
            if shares.shape[2] == 4:
                scatter_four(own, 4 * i, table, ticks, ends[i], ends[i + 1], weights)
            else:
                scatter_eight(own, 8 * i, table, ticks, ends[i], ends[i + 1], weights)


@kernel
def _times_sparse(
    ends: Array, ticks: Array, weights: Array, firsts: Array, columns: Array, values: Array, out: Array
) -> None:
    """Mostly all four of an event's functions lie in one bin, which then gets the whole event at once."""
    within, whole = np.ones(len(firsts) - 4, np.bool_), weights[0, 0] + weights[0, 1] + weights[0, 2] + weights[0, 3]
    for row in range(len(within)):
        for j in range(4):
            at, first = firsts[row + j], firsts[row]
            single = within[row] and firsts[row + j + 1] == at + 1
            within[row] = single and columns[at] == columns[first] and abs(values[at] / values[first] - 1) < 1e-14
    for i in range(len(out)):
        for e in range(ends[i], ends[i + 1]):
            cell, offset = U(ticks[U(e)]) >> U(8), U(ticks[U(e)]) & U(255)
            if within[cell]:
                out[i, U(columns[U(firsts[cell])])] += whole * values[U(firsts[cell])]
                continue
            for j in range(4):
                for at in range(firsts[cell + U(j)], firsts[cell + U(j + 1)]):
                    out[i, U(columns[U(at)])] += weights[offset, j] * values[U(at)]


@kernel
def _total_sparse(
    ends: Array, ticks: Array, weights: Array, firsts: Array, columns: Array, values: Array, out: Array
) -> None:
    for i in range(len(firsts) - 1):
        for at in range(firsts[i], firsts[i + 1]):
            column, value = U(columns[at]), values[at]
            for e in range(ends[i], ends[i + 1]):
                cell, offset = U(ticks[U(e)]) >> U(8), U(ticks[U(e)]) & U(255)
                for j in range(4):
                    out[cell + U(j), column] += weights[offset, j] * value
