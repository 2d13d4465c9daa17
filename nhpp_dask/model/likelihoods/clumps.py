"""Clumps: members that have habits, or wild hours, which put many events into a bin or two.

An observation's counts are Dirichlet-multinomial around a component's shares, with the concentration α = 1/φ. That is
the same as events that come in clumps: each joins an earlier one, or begins a new clump in a bin drawn from the shares.
A heap in one bin is then a single clump, and says little more of the member's group than one event does.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from nhpp_dask.model.arrays import Array
from nhpp_dask.model.block import Block
from nhpp_dask.model.likelihoods.likelihood import Components
from nhpp_dask.model.likelihoods.random_effects import RandomEffects


@dataclass(frozen=True)
class Clumps(RandomEffects):
    """It only scores members, and is never fitted. It knows nothing inside a bin, and the bins must be one stratum."""

    form: ClassVar[str] = "clumped"

    def log_likelihoods(self, block: Block, at: Components, log_rates: Array, wanted: Array | None = None) -> Array:
        from scipy.special import gammaln

        counts = block.times(self.bins.matrix)
        alpha = 1 / at.parameters.phi
        in_bins = [(gammaln(counts + own) - gammaln(own)).sum(axis=1) for own in self._concentrations(block, at)]
        terms = np.column_stack(in_bins) + gammaln(alpha) - gammaln(block.events[:, None] + alpha)
        return terms - self._evenly(block, counts)[:, None] + self.volume_terms(block, at)

    def _concentrations(self, block: Block, at: Components) -> Array:
        """Of shape (K, n, bins). They add up to α over the bins."""
        expected = np.maximum(self.bins.expected(block.exposures, at.fine), 1e-30)
        shares = expected / expected.sum(axis=2, keepdims=True)
        return (shares / at.parameters.phi[:, None])[block.exposure_row].transpose(1, 0, 2)
