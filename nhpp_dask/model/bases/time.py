"""Time alone: a product of one axis, on which the Hessian is a narrow band."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from nhpp_dask.errors import InputError
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.bases.axis import Axis
from nhpp_dask.model.bases.basis import EXACT, Basis
from nhpp_dask.model.bases.bins import Bins, Resolution
from nhpp_dask.model.bases.penalties import Penalty, TimePenalty
from nhpp_dask.model.solvers.interior_point import System

PSEUDO_EVENTS = 0.5


@dataclass(frozen=True)
class TimeBasis(Basis):
    @property
    def axis(self) -> Axis:
        return self.axes[0]

    @property
    def earliness(self) -> Array:
        return self.axis.centres

    @property
    def pseudo_events(self) -> float:
        return PSEUDO_EVENTS

    @cached_property
    def system(self) -> System:
        return System.banded(self.axis.refinement)

    def penalty(self, sums: Array, exposure: Array, strengths: Array, resolution: Resolution) -> Penalty:
        counts, exposure = sums @ self.refinement, exposure + 1e-9 * self.integrals
        return TimePenalty.of(self.axis, counts, exposure, strengths, resolution.step)

    def even_bins(self, most: int) -> Bins:
        return self.bins_of_shape([most])

    def bins(self, resolution: Resolution = EXACT, wide: int | None = None, finer: bool = True) -> Bins:
        """With a rounded clock the edges keep to its steps, where rounding changes no cumulative count."""
        axis, step = self.axis, resolution.step / self.axis.length
        wide = min(axis.size, wide or max(24, axis.size // 4))
        narrow = wide * int(np.clip(axis.cells // (4 * wide), 1, 4 if finer else 1))
        edges, together = np.linspace(0, 1, narrow + 1), narrow // wide
        if 0.5 / axis.cells < step < 0.5:
            width = step * math.ceil(1 / narrow / step - 1e-9)
            edges, together = self._edges(width, resolution), max(round(1 / wide / width), 1)
        return replace(
            self.stored_bins(edges.tolist()), together=together, within=step < 0.99 * max(np.diff(edges).tolist())
        )

    def _edges(self, width: float, resolution: Resolution) -> Array:
        """On a circle with heaps the first bin begins before the start, so that the heap there is whole too."""
        lead = resolution.lead / self.axis.length
        first = -lead if resolution.heaped and self.axis.periodic else 0
        return np.r_[first, np.arange(width, 1 - 1e-9, width) - lead, 1 + first]

    def stored_bins(self, edges: Sequence[float]) -> Bins:
        return Bins(self.axes, (tuple(edges),))

    def exposures(self, in_time: Array) -> Array:
        return in_time

    def burstiness(self, sums: Array) -> float:
        """From how far neighbouring cells differ."""
        wiggles = np.abs(np.diff(sums, 2, axis=1))
        busy = sums[:, 1:-1] + sums[:, :-2] + sums[:, 2:]
        ratios = wiggles[busy > 3] ** 2 / (busy[busy > 3] / 3) / (5208 / 5040)  # that is a second difference's variance
        return max(float(np.median(ratios)) / 0.455, 1.0) if len(ratios) > 20 else 1.0  # the median of χ²

    def taking_over(self, other: Basis) -> sparse.csr_array:
        own = other.axes[0]
        if 2 * self.axis.intervals > max(own.cells, 2 * own.intervals):
            raise InputError(
                f"X was reduced to {own.cells} cells, too few for {self.size} basis functions. Give reduce_events the "
                "largest n_basis that you will use, or like=model."
            )
        return self.axis.taking_over(own)
