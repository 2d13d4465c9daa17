"""What all of the mathematics is written in."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from nhpp_dask.compiled import frozen, kernel

Array = NDArray[Any]
TINY = 1e-300


@dataclass(frozen=True)
class SparseRows:
    """A matrix with as many entries in each row, four on one axis: `columns` and `values` have shape (rows, that)."""

    columns: Array
    values: Array
    width: int

    @cached_property
    def matrix(self) -> sparse.csr_array:
        n, each = self.columns.shape
        entries = (self.values.ravel(), self.columns.ravel(), np.arange(0, each * n + 1, each, dtype=np.int32))
        return sparse.csr_array(entries, shape=(n, self.width), copy=True)

    def apply(self, coefficients: Array) -> Array:
        """The matrix times each row of `coefficients`: (k, width) gives (k, rows)."""
        return np.ascontiguousarray((self.matrix @ coefficients.T).T)

    def row_products(self, other: "SparseRows") -> "SparseRows":
        """The Kronecker product of each row with the same row of `other`."""
        shape = len(self.values), self.values.shape[1] * other.values.shape[1]
        columns = (self.columns[:, :, None] * other.width + other.columns[:, None]).reshape(shape)
        values = (self.values[:, :, None] * other.values[:, None]).reshape(shape)
        return SparseRows(columns, values, self.width * other.width)


def product(left: Any, right: Any) -> Any:
    """`left @ right`. For a dense matrix times a sparse one SciPy would first make a transposed copy of the former."""
    if not (isinstance(left, np.ndarray) and left.ndim == 2 and isinstance(right, sparse.csr_array)):
        return left @ right
    entries = frozen(right.indptr, np.int64), frozen(right.indices, np.uint32), frozen(right.data, float)
    _add_product(frozen(left, float), *entries, out := np.zeros((len(left), right.shape[1])))
    return out


@kernel
def _add_product(left: Array, firsts: Array, columns: Array, values: Array, out: Array) -> None:
    """Several rows take turns, so that an addition need not wait for the one before."""
    for top in range(0, len(left), 8):
        some, sums = left[top : top + 8], out[top : top + 8]
        for g in range(len(firsts) - 1):
            for at in range(firsts[g], firsts[g + 1]):
                column, value = columns[at], values[at]
                for i in range(len(some)):
                    sums[i, column] += some[i, g] * value


def kron(matrices: Sequence[sparse.csr_array]) -> sparse.csr_array:
    whole = sparse.csr_array(reduce(lambda a, b: sparse.kron(a, b, format="csr"), matrices), copy=True)
    whole.eliminate_zeros()
    whole.sort_indices()
    return whole


def outer(vectors: Sequence[Array]) -> Array:
    return np.asarray(reduce(np.multiply.outer, vectors)).ravel()


def strides(shape: Sequence[int]) -> Array:
    """How far apart neighbours along each axis lie in a flat array."""
    return np.array([math.prod(shape[a + 1 :]) for a in range(len(shape))])
