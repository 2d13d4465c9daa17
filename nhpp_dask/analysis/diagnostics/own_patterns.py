"""Observations measured against the variation of their components, and not against Poisson noise alone."""

from dataclasses import dataclass

import numpy as np

from nhpp_dask.analysis.diagnostics.residuals import mean_deviance, normal_score
from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.block import Block
from nhpp_dask.model.estep import Components
from nhpp_dask.model.likelihoods.marginal import LOG_MEANS, mean_residuals
from nhpp_dask.model.likelihoods.random_effects import SCALES


@dataclass(frozen=True)
class OwnPatterns:
    """For n observations, each against one component.

    sizes: (n, B), the residuals along Σ's `axes`. own: (n, scales, B), their variances beyond the noise.
    noise: (n,), the Poisson variance of a residual, which is under 1 where bins expect few events.
    """

    sizes: Array
    own: Array
    noise: Array
    chances: Array
    axes: Array
    member_of: Array

    @classmethod
    def of(cls, block: Block, components: Components, member_of: Array) -> "OwnPatterns":
        binned = components.binned(block)
        counts, expected = (
            binned.counts,
            np.maximum(binned.shares[binned.which, member_of] * block.events[:, None], TINY),
        )
        deviance = 2 * (counts * np.log(np.maximum(counts, TINY) / expected) - counts + expected)
        usual = np.interp(np.log(expected), LOG_MEANS, mean_residuals())
        residuals = np.sign(counts - expected) * np.sqrt(np.abs(deviance)) - usual
        sizes = np.empty_like(residuals)
        for q in np.unique(member_of):
            sizes[member_of == q] = residuals[member_of == q] @ binned.axes[q]
        own = block.events[:, None, None] * SCALES[:, None] * binned.variances[member_of, None]
        noise = (np.interp(np.log(expected), *mean_deviance()) - usual**2).mean(axis=1)
        return cls(sizes, own, noise, binned.chances[member_of], binned.axes, member_of)

    def z_score(self) -> Array:
        """The distance at the usual scale, as a standard normal score."""
        distance, dof = self._distances()
        usual = np.arange(len(distance)), (np.cumsum(self.chances, axis=1) < 0.5).sum(axis=1)
        return normal_score(distance[usual], dof[usual])

    def p_value(self) -> Array:
        """The chance of straying further, over all the scales."""
        from scipy.special import chdtrc

        distance, dof = self._distances()
        return (self.chances * chdtrc(dof, distance)).sum(axis=1)

    def patterns(self) -> Array:
        """The part of the residuals that is likely to be each observation's own pattern, of shape (n, B)."""
        evidence = np.log(self.chances) - (self._distances()[0] + np.log1p(self.own).sum(axis=2)) / 2
        posterior = np.exp(evidence - np.logaddexp.reduce(evidence, axis=1, keepdims=True))
        shrunk = self.sizes * np.einsum("ns,nsb->nb", posterior, self.own / (1 + self.own))
        return np.einsum("nab,nb->na", self.axes[self.member_of], shrunk)

    def _distances(self) -> tuple[Array, Array]:
        """Mahalanobis's, squared, and what it averages, for each scale. The total is given, which takes one freedom."""
        weights = 1 / (1 + self.own)
        dof = self.sizes.shape[1] - 1 - (1 - self.noise[:, None]) * weights.sum(axis=2)
        return np.einsum("nb,nsb->ns", self.sizes**2, weights), np.maximum(dof, 1)
