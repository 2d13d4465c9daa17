"""Clumps: members that have habits, or wild hours, which put many events into a bin or two.

An observation's counts are Dirichlet-multinomial around a component's shares, with the concentration α = 1/φ. That is
the same as events that come in clumps: each joins an earlier one, or begins a new clump in a bin drawn from the shares.
A heap in one bin is then a single clump, and says little more of the member's group than one event does.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from nhpp_dask.model.arrays import TINY, Array, product
from nhpp_dask.model.bases.penalties import Penalty
from nhpp_dask.model.block import Block
from nhpp_dask.model.likelihoods.effects import PRIOR_SCALE_WEIGHTS, Effects, EffectStatistics, EffectStep
from nhpp_dask.model.likelihoods.likelihood import Components
from nhpp_dask.model.likelihoods.poisson import Poisson
from nhpp_dask.model.likelihoods.random_effects import RandomEffects


@dataclass(frozen=True)
class ClumpStatistics(EffectStatistics):
    """The `sums` are of clumps, and not of events. openings: (K,), the clumps that would be expected, over α."""

    openings: Array


@dataclass(frozen=True)
class Clumps(RandomEffects):
    """It only assigns members, so it knows nothing inside a bin, and Σ is not used. The bins must be one stratum."""

    form: ClassVar[str] = "clumped"

    def log_likelihoods(self, block: Block, at: Components, log_rates: Array, wanted: Array | None = None) -> Array:
        from scipy.special import gammaln

        counts = block.times(self.bins.matrix)
        alpha = 1 / at.parameters.phi
        in_bins = [(gammaln(counts + own) - gammaln(own)).sum(axis=1) for own in self._concentrations(block, at)]
        terms = np.column_stack(in_bins) + gammaln(alpha) - gammaln(block.events[:, None] + alpha)
        return terms - self._evenly(block, counts)[:, None] + self._of_volumes(block, at)

    def statistics(self, block: Block, at: Components, memberships: Array) -> ClumpStatistics:
        """Each member's clumps are spread evenly over its time watched in their bins."""
        from scipy.special import digamma

        matrix = self.bins.matrix
        clumps = self.clumps(block, at)
        watched = np.maximum(product(block.exposures, matrix), TINY)
        densities = (
            block.by_exposure(own * weights[:, None]) / watched
            for own, weights in zip(clumps, memberships.T, strict=True)
        )
        sums = np.array([(product(own, matrix.T) * block.exposures).sum(axis=0) for own in densities])

        expected = at.expected(block)
        members = block.by_exposure(memberships)
        scales = block.by_exposure(memberships * clumps.sum(axis=2).T) / expected
        exposure = scales.T @ (block.exposures @ self.basis.refinement)
        of_rates = sums, exposure, members.sum(axis=0), (members * expected).sum(axis=0), block.events @ memberships

        alpha = 1 / at.parameters.phi
        openings = (memberships * (digamma(block.events[:, None] + alpha) - digamma(alpha))).sum(axis=0)
        unused = np.zeros_like(at.parameters.eigenvalues), np.zeros_like(at.parameters.eigenvectors)
        of_shapes = np.outer(members.sum(axis=0), PRIOR_SCALE_WEIGHTS), *unused
        of_levels = self._level_statistics(block, at, memberships)
        return ClumpStatistics(*[*of_rates, *of_shapes, *of_levels, openings])

    def m_step(self, at: Components, statistics: Any, penalty: Penalty | None, threads: int = 1) -> Effects:
        """φ is one for a whole family, and takes a step of Minka's fixed point."""
        rates = Poisson.m_step(self, at, statistics, penalty, threads)
        step = EffectStep(at.parameters, statistics, at.families)
        phi = (step.pooled(statistics.openings) + TINY) / (step.pooled(statistics.sums.sum(axis=1)) + TINY)
        level, level_variance = step.levels()
        return replace(at.parameters, **vars(rates), phi=phi, level=level, level_variance=level_variance)

    def clumps(self, block: Block, at: Components) -> Array:
        """How many each observation probably has in each bin, under each component. The shape is (K, n, bins)."""
        from scipy.special import digamma

        counts = block.times(self.bins.matrix)
        return np.array([own * (digamma(counts + own) - digamma(own)) for own in self._concentrations(block, at)])

    def design_effect(self, block: Block, at: Components, memberships: Array) -> float:
        """How many times over the same evidence is counted, because a clump may straddle two neighbouring bins."""
        clumps = self.clumps(block, at)
        shares = self._concentrations(block, at) * at.parameters.phi[:, None, None]
        expected = shares * clumps.sum(axis=2, keepdims=True)
        residuals = (clumps - expected) * np.sqrt(memberships.T / np.maximum(block.events, 1))[:, :, None]
        squares = (residuals**2).sum() + TINY
        # Residuals add up to nothing, which by itself gives neighbours a small negative correlation.
        by_chance = (shares[..., 1:] * shares[..., :-1]).sum() / (shares * (1 - shares)).sum()
        return max(1 + 2 * float((residuals[..., 1:] * residuals[..., :-1]).sum() / squares + by_chance), 1.0)

    def _concentrations(self, block: Block, at: Components) -> Array:
        """Of shape (K, n, bins). They add up to α over the bins."""
        expected = np.maximum(self.bins.expected(block.exposures, at.fine), 1e-30)
        shares = expected / expected.sum(axis=2, keepdims=True)
        return (shares / at.parameters.phi[:, None])[block.exposure_row].transpose(1, 0, 2)
