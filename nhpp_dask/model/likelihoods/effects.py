"""The parameters and statistics of `random_effects`, and the M-step of all but the rates."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from nhpp_dask.compiled import frozen, kernel
from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.bases.bins import Bins
from nhpp_dask.model.likelihoods.likelihood import Parameters, Statistics

SCALES = 8.0 ** (np.arange(-3, 5) / 2)
PRIOR_SCALE_WEIGHTS = np.exp(-0.5 * np.log(SCALES) ** 2) / np.exp(-0.5 * np.log(SCALES) ** 2).sum()
TO_SMOOTH = 1.0  # observations for each bin, with which Σ is a quarter a smooth kernel; that fades fast with more
TO_COMMON = 0.25  # observations' worth for each bin, by which a component's Σ is drawn toward its family's at least
STEP = 0.5  # of Fisher scoring's; longer steps can swing to and fro for ever


@dataclass(frozen=True)
class Effects(Parameters):
    """phi: (K,). level, level_variance: (K,), of ln(N / ∫λ). scale_weights: (K, scales), the probability of each.

    eigenvalues: (K, B), and eigenvectors: (K, B, B) as columns, are Σ's.
    """

    phi: Array
    level: Array
    level_variance: Array
    scale_weights: Array
    eigenvalues: Array
    eigenvectors: Array

    def packed(self) -> Array:
        unused, vectors = np.zeros((len(self.phi), 3)), self.eigenvectors.reshape(len(self.phi), -1)
        return np.c_[self.phi, self.level, self.level_variance, unused, self.scale_weights, self.eigenvalues, vectors]

    @classmethod
    def unpacked(cls, coefficients: Array, weights: Array, packed: Array) -> Self:
        bins = math.isqrt(packed.shape[1] - 6 - len(SCALES))
        first, scales, values, vectors = np.split(packed, np.cumsum([6, len(SCALES), bins]), axis=1)
        phi, level, variance = first.T[:3]
        return cls(coefficients, weights, phi, level, variance, scales, values, vectors.reshape(len(phi), bins, bins))


@dataclass(frozen=True)
class EffectStatistics(Statistics):
    """events: (K,). scale_counts: (K, scales). information: (K, B), and score: (K, B, B), are Σ's, in its eigenvectors.

    The rest are (K,), and zero by shape. With l = ln(N / ∫λ), they are the sums of each member's weight u under
    Student's t, of u l and u l², of its precision, and of that times its Poisson variance.
    """

    events: Array
    scale_counts: Array
    information: Array
    score: Array
    level_weight: Array
    level_sum: Array
    level_squares: Array
    level_precision: Array
    level_noise: Array

    @property
    def volumes(self) -> Array:
        return (self.events + 1e-9) / (self.expected + 1e-9)


@dataclass(frozen=True)
class EffectStep:
    """The M-step from the `old` parameters. The `families` that share a common Σ begin at these components."""

    old: Effects
    statistics: EffectStatistics
    families: Array

    @cached_property
    def members(self) -> Array:
        return self.statistics.scale_counts.sum(axis=1)

    def pooled(self, values: Array) -> Array:
        """For each component, the sum over its family."""
        rows = frozen(values, float).reshape(len(values), -1)
        _sum_runs(rows, frozen(self.families, np.int64), out := np.zeros(rows.shape))
        return out.reshape(values.shape)

    def scale_weights(self) -> Array:
        counts = self.pooled(self.statistics.scale_counts) + 4 * PRIOR_SCALE_WEIGHTS
        return counts / (self.pooled(self.members) + 1e-9 + 4)[:, None]

    def levels(self) -> tuple[Array, Array]:
        """The centre and the variance of ln(N / ∫λ). The variance borrows four members' worth from the family's."""
        sums, members = self.statistics, self.members
        centre = np.where(sums.level_weight > 0, sums.level_sum / np.maximum(sums.level_weight, TINY), self.old.level)
        squares = sums.level_squares - centre * sums.level_sum
        own = np.maximum((squares - sums.level_noise) / np.maximum(sums.level_precision, TINY), 0)
        usual = (self.pooled(own * members) + 0.01) / (self.pooled(members) + 1)
        return centre, (own * members + 4 * usual) / (members + 4) + 1e-6

    def scored(self) -> tuple[Array, Array, Array]:
        """Each Σ after a step of Fisher scoring, the information in its entries, and the family's mean trace.

        EM's own step would take hundreds of rounds to bring an eigenvalue to 0.
        """
        old, each, bins = self.old, self.statistics.information, self.old.eigenvalues.shape[1]
        information = np.sqrt(each[:, :, None] * each[:, None, :]) + 1e-12
        stepped = old.eigenvalues[:, None] * np.eye(bins) + STEP * self.statistics.score / information
        own = old.eigenvectors @ stepped @ old.eigenvectors.mT
        trace = self.pooled(np.einsum("kbb->k", own) * self.members) / (self.pooled(self.members) + 1e-9)
        return own, information, np.maximum(trace, 1e-3 * old.phi * bins)

    def covariances(self, shares: Array, bins: Bins) -> Array:
        """Each Σ, drawn toward its family's. `shares` are the components' of their events in each bin."""
        (own, information, trace), members, size = self.scored(), self.members, len(bins)
        # Members' patterns multiply the rate, so what components have in common is Σ over the roots of their shapes.
        roots = np.sqrt(shares + 0.05 / size)  # kept away from 0, because members also open at other hours
        roots, count = roots[:, :, None] * roots[:, None, :], members[:, None, None]
        common = self.pooled(own * count) / (self.pooled(roots * count) + 1e-12) * roots
        smooth = roots * (0.8 * np.exp(-0.5 * (bins.distances / 1.5) ** 2) + 0.2 * np.eye(size))
        smooth *= (trace / np.einsum("kbb->k", smooth))[:, None, None]
        common += (smooth - common) / (1 + (self.pooled(count) + 1e-9) / (TO_SMOOTH * size)) ** 2
        # As James and Stein would: a component keeps as much of its own Σ as stands out from chance.
        apart = ((self.old.eigenvectors.mT @ (own - common) @ self.old.eigenvectors) ** 2 * information).sum(
            axis=(1, 2)
        )
        kept = np.clip(1 - STEP * size * (size + 1) / (apart + 1e-12), 0, members / (members + TO_COMMON * size))
        kept[self.pooled(np.ones(len(kept))) == 1] = 0
        return common + kept[:, None, None] * (own - common)


@kernel
def _sum_runs(rows: Array, firsts: Array, out: Array) -> None:
    for run, first in enumerate(firsts):
        end = firsts[run + 1] if run + 1 < len(firsts) else len(rows)
        for row in range(first, end):
            for j in range(rows.shape[1]):
                out[first, j] += rows[row, j]
        for row in range(first + 1, end):
            for j in range(rows.shape[1]):
                out[row, j] = out[first, j]
