"""A tensor product of B-splines on a box, with time as a further axis if it counts.

It offers the model all that a `Basis` does, with `length` as the volume. Products of functions that are not negative
and sum to one are so too, and their integrals are the products of the axes' exact ones. Arrays are flat, in the order
of `axes`: time if there is any, then y, then x. A *point* is written the other way round, as (x, y) or (x, y, t).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, reduce

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from nhpp_dask.errors import InputError
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.bases.axis import Axis, SparseRows

EDGE_LOSS = 0.65  # cells' worth of a bin's Poisson variance that a B-spline's width smooths away at each inner edge


@dataclass(frozen=True)
class Product:
    """The Kronecker product of the axes' refinements."""

    matrix: sparse.csr_array

    @property
    def width(self) -> int:
        return int(self.matrix.shape[1])

    def apply(self, coefficients: Array) -> Array:
        return np.ascontiguousarray((self.matrix @ coefficients.T).T)


def _kron(matrices: Sequence[sparse.csr_array]) -> sparse.csr_array:
    product = sparse.csr_array(reduce(lambda a, b: sparse.kron(a, b, format="csr"), matrices))
    product.eliminate_zeros()
    product.sort_indices()
    return product


def outer(vectors: Sequence[Array]) -> Array:
    return np.asarray(reduce(np.multiply.outer, vectors)).ravel()


@lru_cache(maxsize=8)
def _refinement(axes: tuple[Axis, ...]) -> Product:
    if axes[0].refine == 1:
        return Product(sparse.csr_array(sparse.identity(math.prod(axis.size for axis in axes))))
    return Product(_kron([axis.refinement.matrix for axis in axes]))


@lru_cache(maxsize=32)
def _binning(axes: tuple[Axis, ...], shape: tuple[int, ...]) -> sparse.csr_array:
    return _kron([axis.binning(np.linspace(0, 1, bins + 1)) for axis, bins in zip(axes, shape, strict=True)])


@dataclass(frozen=True)
class Tensor:
    axes: tuple[Axis, ...]

    @property
    def timed(self) -> bool:
        return len(self.axes) == 3

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def strides(self) -> Array:
        """How far apart the coefficients of neighbours along each axis lie."""
        return np.array([math.prod(self.shape[a + 1 :]) for a in range(len(self.axes))])

    @property
    def fine_shape(self) -> tuple[int, ...]:
        return tuple(axis.fine_size for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def fine_size(self) -> int:
        return math.prod(self.fine_shape)

    @property
    def refine(self) -> int:
        return self.axes[0].refine

    @property
    def length(self) -> float:
        return math.prod(axis.length for axis in self.axes)

    @property
    def refinement(self) -> Product:
        return _refinement(self.axes)

    @cached_property
    def fine_integrals(self) -> Array:
        return outer([axis.fine_integrals for axis in self.axes])

    @cached_property
    def integrals(self) -> Array:
        return self.fine_integrals @ self.refinement.matrix

    @property
    def centres(self) -> Array:
        """Only an order of the fine functions, for breaking ties."""
        return np.linspace(0, 1, self.fine_size)

    def evaluate(self, points: ArrayLike, fine: bool = False) -> SparseRows:
        """The coarse functions at each point, or the `fine` ones."""
        at, names = np.atleast_2d(np.asarray(points, dtype=float)), "(x, y, t)" if self.timed else "(x, y)"
        if at.ndim != 2 or at.shape[1] != len(self.axes):
            raise InputError(f"This rate takes points {names}, as an array of shape (points, {len(self.axes)}).")
        for axis, values in zip(self.axes[:-3:-1], at.T, strict=False):
            if not np.all(np.abs(values - (axis.start + axis.end) / 2) <= axis.length * (0.5 + 1e-12)):
                raise InputError("Some points are missing or outside the model's box, where it has no rate.")
        columns, values = np.zeros((len(at), 1), np.int32), np.ones((len(at), 1))
        for axis, coordinates in zip(self.axes, at.T[::-1], strict=True):
            own = axis.evaluate_fine(coordinates) if fine else axis.evaluate(coordinates)
            columns = (columns[:, :, None] * own.width + own.columns[:, None]).reshape(len(at), 4 * columns.shape[1])
            values = (values[:, :, None] * own.values[:, None]).reshape(columns.shape)
        return SparseRows(columns, values, self.fine_size if fine else self.size)

    def rates(self, coefficients: Array, points: ArrayLike) -> Array:
        return np.maximum(self.evaluate(points).apply(coefficients), 0.0)

    def exposures(self, in_time: Array) -> Array:
        """From rows of exposures on the time axis. The whole box is watched whenever any of it is."""
        areas = outer([axis.fine_integrals for axis in self.axes[-2:]])
        in_time = in_time if self.timed else in_time.sum(axis=1, keepdims=True)
        return (in_time[:, :, None] * areas).reshape(len(in_time), self.fine_size)

    def spreading(self, step: float) -> sparse.csr_array:
        indices = sparse.identity(math.prod(self.fine_shape[-2:]), format="csr")
        return _kron([self.axes[0].spreading(step), indices] if self.timed else [indices])

    def taking_over(self, other: "Tensor") -> sparse.csr_array:
        return _kron([axis.taking_over(old) for axis, old in zip(self.axes, other.axes, strict=True)])

    def bin_shape(self, most: int) -> tuple[int, ...]:
        """Bins along each axis, up to so many in all. They are about square, and time is cut like the longer side."""
        longer = max(axis.length for axis in self.axes[-2:])
        reach = [1.0] * self.timed + [axis.length / longer for axis in self.axes[-2:]]
        shape, limits = [1] * len(self.axes), [axis.cells for axis in self.axes]
        while growing := [a for a, bins in enumerate(shape) if bins < limits[a]]:
            coarsest = min(growing, key=lambda a: shape[a] / reach[a])
            if math.prod(shape) // shape[coarsest] * (shape[coarsest] + 1) > most:
                break
            shape[coarsest] += 1
        return tuple(shape)

    def binning(self, edges: Array) -> sparse.csr_array:
        """Of bins only their number is taken from the `edges`. See `bin_shape`."""
        return self.binning_by(self.bin_shape(len(edges) - 1))

    def binning_by(self, shape: tuple[int, ...]) -> sparse.csr_array:
        return _binning(self.axes, shape)

    def bin_distances(self, bins: int) -> Array:
        squares = np.zeros((1, 1))
        for axis, count in zip(self.axes, self.bin_shape(bins), strict=True):
            own = axis.bin_distances(count) ** 2
            squares = np.kron(squares, np.ones_like(own)) + np.kron(np.ones_like(squares), own)
        return np.sqrt(squares)

    def bin_noise(self, bins: int) -> float:
        """The variance of a bin's sum against a Poisson count's. An event near an edge is shared between two bins."""
        pairs = zip(self.axes, self.bin_shape(bins), strict=True)
        return math.prod(max(1 - EDGE_LOSS * (count - 1 + a.periodic) / a.cells, 0.48) for a, count in pairs)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Tensor, (tuple(replace(axis) for axis in self.axes),)


AnyBasis = Axis | Tensor
