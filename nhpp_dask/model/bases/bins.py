"""Bins: a few wide cells of a basis, in which counts are compared with what a rate expects."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import ClassVar

import numpy as np
from scipy import sparse

from nhpp_dask.compiled import frozen, kernel
from nhpp_dask.model.arrays import TINY, Array, kron, outer
from nhpp_dask.model.bases.axis import Axis

PRIOR_PAIRS = 16.0  # of events, since the margins of a few say little about a member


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

    covers: ClassVar[int] = 1  # how many of the bins hold each event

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

    @cached_property
    def distances(self) -> Array:
        """Between each two bins, in bins."""
        squares = np.zeros((1, 1))
        for axis, count in zip(self.axes, self.shape, strict=True):
            own = axis.bin_distances(count) ** 2
            squares = np.kron(squares, np.ones_like(own)) + np.kron(np.ones_like(squares), own)
        return np.sqrt(squares)

    @property
    def in_line(self) -> int:
        """How many of the first bins follow each other along one axis, so that their counts are nearly alike."""
        return len(self) if len(self.axes) == 1 else 0

    @cached_property
    def strata(self) -> Array:
        """Of shape (bins, strata). The bins of a stratum share out its events, however many those are."""
        return np.ones((len(self), 1))

    def expected(self, exposures: Array, fine: Array) -> Array:
        """Of shape (rows, K, bins), from (rows, G) and (G, K). The loop is over whichever are fewer, rows or bins."""
        cells = self._cells
        if len(exposures) < len(self):
            return np.stack([(cells @ (own[:, None] * fine)).T for own in exposures])
        return np.stack([exposures[:, own] @ fine[own] for own in np.split(cells.indices, cells.indptr[1:-1])], axis=2)

    @cached_property
    def _cells(self) -> sparse.csr_array:
        return sparse.csr_array(self.matrix.T > 0, dtype=float)

    def foretold(self, counts: Array, masses: Array) -> Array | float:
        """What the detail inside the bins gains in log-likelihood from their `counts` alone, which is nothing."""
        return 0.0

    def widen(self, counts: Array) -> Array:
        return _widened(frozen(counts, float), self.together) if self.together > 1 else counts


@kernel
def _widened(counts: Array, together: int) -> Array:
    narrow = counts.shape[1]
    wide = np.empty((len(counts), -(-narrow // together)))
    for i in range(len(counts)):
        for w in range(wide.shape[1]):
            total = 0.0
            for b in range(w * together, min((w + 1) * together, narrow)):
                total += counts[i, np.uint64(b)]
            wide[i, w] = total
    return wide


@dataclass(frozen=True, kw_only=True)
class Overlaid(Bins):
    """Two sets of bins over the same events: the `whole` ones for all the marks together, and then those for `each`.

    Their product would be too many to learn members' variation in.
    """

    whole: Bins
    each: Bins

    covers: ClassVar[int] = 2

    def __len__(self) -> int:
        return len(self.whole) + len(self.each)

    @property
    def matrix(self) -> sparse.csr_array:
        return _side_by_side(self.axes, self.edges, self.each.edges)

    @property
    def stored(self) -> Array:
        return self.whole.stored

    @cached_property
    def distances(self) -> Array:
        own = self.each.distances
        distances, first = np.full((len(self), len(self)), own.max()), len(self.whole)
        distances[:first, :first], distances[first:, first:] = self.whole.distances, own
        return distances

    @property
    def in_line(self) -> int:
        return self.whole.in_line

    @cached_property
    def strata(self) -> Array:
        """The whole bins say when events come. The others say which marks, given that, so nothing is said twice."""
        marks = self.each.shape[0]
        return sparse.block_diag([self.whole.strata, np.tile(np.eye(len(self.each) // marks), (marks, 1))]).toarray()

    def foretold(self, counts: Array, masses: Array) -> Array:
        """Of shape (n, K), for rates with these `masses` on the fine functions.

        A rate that has more of a mark at some hour suits whoever has more of that mark and more of that hour, even if
        not together. The bins have judged both already.
        """
        first, found = len(self.whole), np.zeros((len(counts), len(masses)))
        whole, each, parts = self.matrix[:, :first], self.matrix[:, first:], self.strata[first:, 1:]
        events = counts[:, first:] @ parts
        for q, mass in enumerate(masses):
            joint = ((whole.T * mass) @ each).toarray()
            given_part = (mass @ each) / np.maximum(mass @ each @ parts @ parts.T, TINY)
            lift = joint / np.maximum(np.outer(mass @ whole, given_part), TINY)
            pairs = (counts[:, :first] @ lift * counts[:, first:]) @ parts
            found[:, q] = (events * np.log((pairs + PRIOR_PAIRS) / (events**2 + PRIOR_PAIRS))).sum(axis=1)
        return found


@lru_cache(maxsize=16)
def _side_by_side(axes: tuple[Axis, ...], *edges: tuple[tuple[float, ...], ...]) -> sparse.csr_array:
    return sparse.hstack([_matrix(axes, own) for own in edges], format="csr")


@lru_cache(maxsize=32)
def _matrix(axes: tuple[Axis, ...], edges: tuple[tuple[float, ...], ...]) -> sparse.csr_array:
    return kron([axis.binning(np.array(own)) for axis, own in zip(axes, edges, strict=True)])
