"""A box, with time as a further axis if it counts. The axes are time if there is any, then y, then x."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from nhpp_dask.errors import InputError
from nhpp_dask.model.arrays import Array, SparseRows, kron, outer
from nhpp_dask.model.bases.basis import EXACT, Basis
from nhpp_dask.model.bases.bins import Bins, Resolution
from nhpp_dask.model.bases.penalties import Penalty, ProductPenalty
from nhpp_dask.model.bases.time import PSEUDO_EVENTS
from nhpp_dask.model.solvers.interior_point import System

BINS = 64
MOST_BINS = 256
MOST_FACTORED = 1500  # functions
EDGE_LOSS = 0.65  # cells' worth of a bin's Poisson variance that a B-spline's width smooths away at each inner edge


@dataclass(frozen=True)
class SpaceBasis(Basis):
    timed: bool

    @property
    def overcomplete(self) -> bool:
        return True

    @property
    def costly(self) -> bool:
        return True

    @property
    def spans(self) -> tuple[float, ...]:
        """Each axis's length, where the whole of time is 1 and so is the longer side of the box."""
        longer = max(axis.length for axis in self.axes[-2:])
        return (1.0,) * self.timed + tuple(axis.length / longer for axis in self.axes[-2:])

    @property
    def pseudo_events(self) -> float:
        """There are many more functions to keep off zero, and each gets what one of the usual hundred in time does."""
        return PSEUDO_EVENTS * max(self.size / 100, 1)

    @cached_property
    def system(self) -> System:
        if self.refine > 1 and self.size <= MOST_FACTORED:
            return System.factored([axis.refinement.matrix.toarray() for axis in self.axes])
        return System.iterative(self.refinement, self.shape)

    def evaluate(self, points: ArrayLike, fine: bool = False) -> SparseRows:
        at, names = np.atleast_2d(np.asarray(points, dtype=float)), "(x, y, t)" if self.timed else "(x, y)"
        if at.ndim != 2 or at.shape[1] != len(self.axes):
            raise InputError(f"This rate takes points {names}, as an array of shape (points, {len(self.axes)}).")
        for axis, values in zip(self.axes[:-3:-1], at.T, strict=False):
            if not np.all(np.abs(values - (axis.start + axis.end) / 2) <= axis.length * (0.5 + 1e-12)):
                raise InputError("Some points are missing or outside the model's box, where it has no rate.")
        return super().evaluate(at, fine)

    def penalty(self, sums: Array, exposure: Array, strengths: Array, resolution: Resolution) -> Penalty:
        counts, exposure = sums @ self.refinement, exposure + 1e-9 * self.integrals
        return ProductPenalty.of(self.axes, self.spans, counts, exposure, strengths)

    def even_bins(self, most: int) -> Bins:
        """They are about square, and time is cut like the longer side. An event near an edge is shared between two."""
        shape, limits, spans = [1] * len(self.axes), [axis.cells for axis in self.axes], self.spans
        while growing := [a for a, bins in enumerate(shape) if bins < limits[a]]:
            coarsest = min(growing, key=lambda a: shape[a] / spans[a])
            if math.prod(shape) // shape[coarsest] * (shape[coarsest] + 1) > min(most, MOST_BINS):
                break
            shape[coarsest] += 1
        kept = (1 - EDGE_LOSS * (count - 1 + a.periodic) / a.cells for a, count in zip(self.axes, shape, strict=True))
        return replace(self.bins_of_shape(shape), noise=math.prod(max(share, 0.48) for share in kept))

    def bins(self, resolution: Resolution = EXACT, wide: int | None = None, finer: bool = True) -> Bins:
        return self.even_bins(BINS)

    def stored_bins(self, edges: Sequence[float]) -> Bins:
        return self.even_bins(len(edges) - 1)

    def exposures(self, in_time: Array) -> Array:
        """The whole box is watched whenever any of it is."""
        areas = outer([axis.fine_integrals for axis in self.axes[-2:]])
        in_time = in_time if self.timed else in_time.sum(axis=1, keepdims=True)
        return (in_time[:, :, None] * areas).reshape(len(in_time), self.fine_size)

    def burstiness(self, sums: Array) -> float:
        """Neighbouring cells really differ too much to tell."""
        return 1.0

    def spreading(self, step: float) -> sparse.csr_array:
        """As `Axis.spreading`, along time."""
        return kron([self.axes[0].spreading(step), sparse.eye_array(self.fine_size // self.axes[0].fine_size)])
