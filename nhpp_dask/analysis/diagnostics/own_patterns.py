"""Observations measured against the variation of their components, and not against Poisson noise alone."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from nhpp_dask.analysis.diagnostics.residuals import looked_up, mean_deviance, normal_score
from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.bases.bins import Bins
from nhpp_dask.model.block import Block
from nhpp_dask.model.likelihoods.effects import SCALES
from nhpp_dask.model.likelihoods.likelihood import Components
from nhpp_dask.model.likelihoods.marginal import LOG_MEANS, mean_residuals
from nhpp_dask.model.likelihoods.random_effects import RandomEffects


@dataclass(frozen=True)
class OwnPatterns:
    """For n observations, each against one component.

    sizes: (n, B), the residuals along Σ's `eigenvectors`. own: (n, scales, B), their variances beyond the noise.
    noise: (n,), the Poisson variance of a residual, which is under 1 where bins expect few events.
    """

    sizes: Array
    own: Array
    noise: Array
    scale_weights: Array
    eigenvectors: Array
    member_of: Array
    bins: Bins

    @classmethod
    def of(cls, block: Block, components: Components, member_of: Array) -> "OwnPatterns":
        likelihood, effects = cast(RandomEffects, components.likelihood), components.parameters
        binned = likelihood.marginal(block, components)
        counts, events = binned.counts, likelihood.bins.covers * block.events
        among = (counts @ binned.strata) @ binned.strata.T
        expected = np.maximum(binned.shares[binned.which, member_of] * among, TINY)
        logs = np.log(expected)
        deviance = 2 * (counts * (np.log(np.maximum(counts, TINY)) - logs) - counts + expected)
        usual = looked_up(logs, LOG_MEANS, mean_residuals())
        residuals = np.sign(counts - expected) * np.sqrt(np.abs(deviance)) - usual
        sizes = np.empty_like(residuals)
        for q in np.unique(member_of):
            sizes[member_of == q] = residuals[member_of == q] @ effects.eigenvectors[q]
        own = events[:, None, None] * SCALES[:, None] * effects.eigenvalues[member_of, None]
        noise = (looked_up(logs, *mean_deviance()) - usual**2).mean(axis=1)
        return cls(
            sizes, own, noise, effects.scale_weights[member_of], effects.eigenvectors, member_of, likelihood.bins
        )

    def z_score_and_p_value(self) -> tuple[Array, Array]:
        """The distance at the usual scale as a normal score, and the chance of a greater one over all scales."""
        from scipy.special import chdtrc

        distance, dof = self._distances()
        usual = np.arange(len(distance)), (np.cumsum(self.scale_weights, axis=1) < 0.5).sum(axis=1)
        return normal_score(distance[usual], dof[usual]), (self.scale_weights * chdtrc(dof, distance)).sum(axis=1)

    def _distances(self) -> tuple[Array, Array]:
        """Mahalanobis's, squared, and what it averages, for each scale. The total is given, which costs one degree."""
        weights = 1 / (1 + self.own)
        dof = self.sizes.shape[1] - self.bins.covers - (1 - self.noise[:, None]) * weights.sum(axis=2)
        return np.einsum("nb,nsb->ns", self.sizes**2, weights), np.maximum(dof, 1)
