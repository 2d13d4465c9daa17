"""Marks as an axis of categories: a copy of the basis for each, side by side. The marks are the first axis.

A rate's copies share nothing but the observation's scale, so each M-step is one problem for each mark.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from nhpp_dask.model.arrays import Array, SparseRows, kron
from nhpp_dask.model.bases.axis import Axis
from nhpp_dask.model.bases.basis import EXACT, Basis
from nhpp_dask.model.bases.bins import Bins, Overlaid, Resolution
from nhpp_dask.model.bases.penalties import Penalty
from nhpp_dask.model.solvers.interior_point import System

JOINT_BINS = 32  # for all the marks together, unless there are more marks
MOST_PARTS = 4  # of time or place, for each mark
UNRELATED = 1e3  # bins; the distance between two categories


@dataclass(frozen=True)
class Categories(Axis):
    """Function m is 1 from m up to m + 1, and 0 elsewhere."""

    @classmethod
    def of(cls, count: int) -> "Categories":
        return cls(0.0, float(count), count, 1)

    def __post_init__(self) -> None:
        pass

    @property
    def intervals(self) -> int:
        return self.size

    @property
    def fine_size(self) -> int:
        return self.size

    @cached_property
    def fine_integrals(self) -> Array:
        return np.ones(self.size)

    @cached_property
    def centres(self) -> Array:
        return (np.arange(self.size) + 0.5) / self.size

    def evaluate(self, t: ArrayLike) -> SparseRows:
        columns = np.asarray(t).astype(np.int32).reshape(-1, 1)
        return SparseRows(columns, np.ones(columns.shape), self.size)

    evaluate_fine = evaluate

    def counting(self, edges: Array) -> Array:
        return self.binning(edges / self.size).toarray()

    def bin_distances(self, bins: int) -> Array:
        return UNRELATED * (1 - np.eye(bins))


@dataclass(frozen=True)
class EachPenalty:
    """The penalty of every mark's own rate. `inner` has a row for each component and mark."""

    inner: Penalty
    marks: int

    def bands(self) -> Array:
        return self.inner.bands()

    def at(self, coefficients: Array) -> Array:
        return self.inner.at(by_mark(coefficients, self.marks)).reshape(-1, self.marks).sum(axis=1)

    def dof(self, information: Array) -> float:
        return self.inner.dof(by_mark(information, self.marks))


def by_mark(rows: Array, marks: int) -> Array:
    """A row for each mark of each row."""
    return rows.reshape(len(rows) * marks, -1)


@dataclass(frozen=True)
class MarkedBasis(Basis):
    inner: Basis

    @classmethod
    def of(cls, inner: Basis, marks: int) -> "MarkedBasis":
        return cls((Categories.of(marks), *inner.axes), inner)

    @property
    def marks(self) -> int:
        return self.axes[0].size

    @property
    def unmarked(self) -> Basis:
        return self.inner

    @property
    def overcomplete(self) -> bool:
        return self.inner.overcomplete

    @property
    def costly(self) -> bool:
        return self.inner.costly

    @property
    def earliness(self) -> Array:
        return np.tile(self.inner.earliness, self.marks)

    @property
    def pseudo_events(self) -> float:
        return self.marks * self.inner.pseudo_events

    @cached_property
    def system(self) -> System:
        return self.inner.system._replace(copies=self.marks)

    def evaluate(self, points: ArrayLike, fine: bool = False) -> SparseRows:
        at = np.reshape(points, (-1, len(self.axes)))
        return self.axes[0].evaluate(at[:, -1]).row_products(self.inner.evaluate(at[:, :-1], fine))

    def penalty(self, sums: Array, exposure: Array, strengths: Array, resolution: Resolution) -> Penalty:
        own = by_mark(sums, self.marks), by_mark(exposure, self.marks), np.repeat(strengths, self.marks)
        return EachPenalty(self.inner.penalty(*own, resolution), self.marks)

    def even_bins(self, most: int) -> Bins:
        """Each mark has as many as all of them together."""
        whole = self.inner.even_bins(-(-most // self.marks))
        return self._overlaid(whole, whole.edges)

    def bins(self, resolution: Resolution = EXACT, wide: int | None = None, finer: bool = True) -> Bins:
        return self._with_parts(self.inner.bins(resolution, wide, finer=False))

    def stored_bins(self, edges: Sequence[float]) -> Bins:
        return self._with_parts(self.inner.stored_bins(edges))

    def _with_parts(self, whole: Bins) -> Bins:
        """All the marks together in the `whole` bins, and each by itself in a few runs of those."""
        first, *rest = whole.edges
        parts = int(np.clip(JOINT_BINS // self.marks, 1, min(MOST_PARTS, len(first) - 1)))
        coarse = tuple(first[round(part * (len(first) - 1) / parts)] for part in range(parts + 1))
        return self._overlaid(whole, (coarse, *((edges[0], edges[-1]) for edges in rest)))

    def _overlaid(self, whole: Bins, edges: tuple[tuple[float, ...], ...]) -> Bins:
        each = Bins(self.axes, (tuple(np.linspace(0, 1, self.marks + 1).tolist()), *edges))
        return Overlaid(self.axes, ((0.0, 1.0), *whole.edges), 1, whole.noise, whole.within, each=each, whole=whole)

    def exposures(self, in_time: Array) -> Array:
        return np.tile(self.inner.exposures(in_time), self.marks)

    def burstiness(self, sums: Array) -> float:
        return self.inner.burstiness(by_mark(sums, self.marks))

    def taking_over(self, other: Basis) -> sparse.csr_array:
        return kron([sparse.eye_array(self.marks, format="csr"), self.inner.taking_over(other.unmarked)])
