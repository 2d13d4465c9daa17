"""The slots that a profile is made of: the hours of a day or a week, or 24 equal parts of any other stretch of time."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from nhpp_dask.analysis.description.traits import scan_for
from nhpp_dask.model.arrays import TINY, Array, kron
from nhpp_dask.model.bases.axis import Axis
from nhpp_dask.model.block import Block
from nhpp_dask.model.mixture import Mixture
from nhpp_dask.reduction.reduced import Reduced

LEAST_SHARE = 0.01  # of an even spread, that is added to each group's shape


@dataclass(frozen=True)
class Slots:
    """`counting` turns sums on the fine functions into events by slot, and `watching` exposures into time watched.

    Both take all the marks together.
    """

    axis: Axis
    counting: sparse.csr_array
    watching: sparse.csr_array

    @classmethod
    def of(cls, data: Reduced) -> "Slots":
        """A time that was rounded to the edge of a slot counts in the slot that it begins."""
        axis, marks = data.domain.axis, data.domain.basis.marks
        edges = np.linspace(axis.start, axis.end, 24 * max(data.domain.clock_days, 1) + 1)
        early = edges.copy()
        early[slice(None) if axis.periodic else slice(1, -1)] -= scan_for(data).lead
        counting = sparse.csr_array(axis.counting(early).round(4))
        watching = sparse.csr_array(axis.exposure(edges[:-1], edges[1:]).T / axis.fine_integrals[:, None])
        every_mark = sparse.csr_array(np.ones((marks, 1)))
        return cls(axis, kron([every_mark, counting]), kron([every_mark / marks, watching]))

    def __len__(self) -> int:
        return self.counting.shape[1]

    @property
    def width(self) -> float:
        return self.axis.length / len(self)

    def counts(self, block: Block) -> Array:
        return np.maximum(block.times(self.counting), 0)

    def watched(self, block: Block) -> Array:
        """Return for how long each slot was watched, with a row for each of the block's exposures."""
        return block.exposures @ self.watching

    def shapes(self, mixture: Mixture) -> Array:
        """Return each group's share of its events in each slot. None is 0."""
        basis = mixture.domain.basis
        masses = (basis.refined(mixture.group_coefficients) * basis.fine_integrals) @ self.watching
        shares = np.maximum(masses, 0) / np.maximum(masses.sum(axis=1, keepdims=True), TINY) + LEAST_SHARE / len(self)
        return shares / shares.sum(axis=1, keepdims=True)
