"""Bins: a few wide cells of a basis, in which counts are compared with what a rate expects."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from nhpp_dask.model.arrays import Array, kron, outer
from nhpp_dask.model.bases.axis import Axis


@dataclass(frozen=True)
class Resolution:
    """The step to which times were rounded, in the basis's unit, or 0 for exact times.

    lead: bins begin this long before each step from the axis's start, so that rounding moves no event out of its bin.
    heaped: whether the rounded times are to be evened out, as --resolution would have spread them.
    """

    step: float = 0.0
    lead: float = 0.0
    heaped: bool = False


@dataclass(frozen=True)
class Bins:
    """The product of some bins along each axis, whose `edges` are shares of its length.

    together: how many neighbours make a wide bin. Narrow ones suit distributions, and wide ones counts.
    noise: the variance that chance gives a wide bin, against a Poisson count's.
    within: whether anything is known inside a bin. It is not where times are rounded to whole bins.
    """

    axes: tuple[Axis, ...]
    edges: tuple[tuple[float, ...], ...]
    together: int = 1
    noise: float = 1.0
    within: bool = True

    def __len__(self) -> int:
        return math.prod(self.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(edges) - 1 for edges in self.edges)

    @property
    def matrix(self) -> sparse.csr_array:
        """Sums the fine functions into the bins."""
        return _matrix(self.axes, self.edges)

    @property
    def volumes(self) -> Array:
        return outer([axis.fine_integrals for axis in self.axes]) @ self.matrix

    @property
    def stored(self) -> Array:
        """As files hold them: the edges of one axis, and of several only the number. See `Basis.stored_bins`."""
        return np.array(self.edges[0]) if len(self.axes) == 1 else np.linspace(0, 1, len(self) + 1)

    @property
    def centres(self) -> Array:
        """Along the first axis."""
        axis, edges = self.axes[0], np.array(self.edges[0])
        return axis.start + axis.length * (edges[:-1] + edges[1:]) / 2

    @property
    def distances(self) -> Array:
        """Between each two bins, in bins."""
        squares = np.zeros((1, 1))
        for axis, count in zip(self.axes, self.shape, strict=True):
            own = axis.bin_distances(count) ** 2
            squares = np.kron(squares, np.ones_like(own)) + np.kron(np.ones_like(squares), own)
        return np.sqrt(squares)

    def widen(self, counts: Array) -> Array:
        return np.add.reduceat(counts, np.arange(0, counts.shape[1], self.together), axis=1)


@lru_cache(maxsize=32)
def _matrix(axes: tuple[Axis, ...], edges: tuple[tuple[float, ...], ...]) -> sparse.csr_array:
    return kron([axis.binning(np.array(own)) for axis, own in zip(axes, edges, strict=True)])
