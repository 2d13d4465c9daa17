"""How each observation's binned counts differ from what its component leads one to expect."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from nhpp_dask.compiled import frozen, kernel
from nhpp_dask.model.arrays import TINY, Array, product
from nhpp_dask.model.bases.bins import Bins
from nhpp_dask.model.block import Block
from nhpp_dask.model.likelihoods.likelihood import Components


@dataclass(frozen=True)
class Residuals:
    """Counts and expected counts in the narrow bins. `shaped` is scaled to each observation's own number of events."""

    bins: Bins
    events: Array
    counts: Array
    shaped: Array
    expected: Array  # what the model says: the same by shape, unscaled by rate

    @classmethod
    def of(cls, block: Block, components: Components, member_of: Array, bins: Bins) -> "Residuals":
        binning = bins.matrix
        k = len(components)
        pairs, which = np.unique(block.exposure_row * k + member_of, return_inverse=True)
        of_pairs = product(block.exposures[pairs // k] * components.fine.T[pairs % k], binning)
        shaped = of_pairs[which]
        shaped *= (bins.covers * block.events / np.maximum(of_pairs.sum(axis=1), TINY)[which])[:, None]
        expected = of_pairs[which] if components.likelihood.by == "rate" else shaped
        return cls(bins, block.events, block.times(binning), shaped, expected)

    @cached_property
    def wide_counts(self) -> Array:
        return self.bins.widen(self.counts)

    @cached_property
    def wide_shaped(self) -> Array:
        return self.bins.widen(self.shaped)

    def log_volumes(self) -> Array:
        """By rate, the log of each observation's events over those that are expected in its time watched."""
        return np.log((self.bins.covers * self.events + 0.5) / (self.expected.sum(axis=1) + 0.5))

    def dispersion(self) -> Array:
        """Squared error over what Poisson noise alone would give, so about 1. NaN for too few events."""
        by_shape = self.expected is self.shaped
        expected = self.wide_shaped if by_shape else self.bins.widen(self.expected)
        variance = np.einsum("nb->n", expected)
        if by_shape:
            variance = variance - self.bins.covers * _squared_lengths(expected) / np.maximum(variance, TINY)
        squares = _squared_lengths(self.wide_counts - expected) / self.bins.noise
        return np.where(variance > 1, squares / np.maximum(variance, 1), np.nan)

    def extra_variance(self) -> float:
        """The typical relative variance of a bin beyond Poisson's, from the larger half of the observations."""
        large = self.events >= max(np.median(self.events), 1)
        counts, shaped = self.bins.widen(self.counts[large]), self.bins.widen(self.shaped[large])
        excess = ((counts - shaped) ** 2 - self.bins.noise * shaped).sum(axis=1) / np.maximum(
            (shaped**2).sum(axis=1), TINY
        )
        return max(float(np.median(excess)), 0.0) if large.any() else 0.0

    def burstiness(self, groups: int) -> float:
        """How many events come as one, from how far each member's residuals jump between neighbouring bins of one axis.

        Members' own patterns are mostly smooth, and hardly count. Each member has the same say.
        """
        jumps = np.diff(np.eye(len(self.bins), self.bins.in_line), 3, axis=1)
        chance = self.shaped @ (jumps**2).sum(axis=1)
        ratios = (((self.counts - self.shaped) @ jumps) ** 2).sum(axis=1)[chance > 0] / chance[chance > 0]
        if len(ratios) <= groups:
            return 1.0
        mean = float(np.minimum(ratios, np.quantile(ratios, 0.95)).mean())
        return max(mean * len(ratios) / (len(ratios) - groups), 1.0)

    def z_score(self, extra_variance: float) -> Array:
        """The negative binomial deviance of the shape, on the standard normal scale."""
        counts, shaped = self.wide_counts, np.maximum(self.wide_shaped, 1e-12)
        phi = max(extra_variance, 1e-9)
        deviance = counts * np.log(np.maximum(counts, TINY) / shaped)
        deviance -= (counts + 1 / phi) * np.log1p(phi * (counts - shaped) / (1 + phi * shaped))
        dof = np.maximum(looked_up(np.log(shaped), *mean_deviance()).sum(axis=1) - self.bins.covers, 1)
        return np.where(self.events > 0, normal_score(2 * deviance.sum(axis=1) / self.bins.noise, dof), 0.0)

    def rescaling_p_value(self) -> Array:
        """Kolmogorov and Smirnov's test that the times, rescaled by the fitted cumulative rate, are uniform."""
        root = np.sqrt(np.maximum(self.events, 1))
        distance = _widest_gaps(frozen(self.counts), frozen(self.shaped)) / root**2
        x = np.maximum(distance * (root + 0.12 + 0.11 / root), 0.3)  # Stephens' correction for few events
        p = sum(2 * (-1) ** (j - 1) * np.exp(-2 * (j * x) ** 2) for j in range(1, 12))
        return np.where(self.events >= 5, np.clip(p, 0, 1), np.nan)


def _squared_lengths(rows: Array) -> Array:
    return np.einsum("nb,nb->n", rows, rows)


@kernel
def _widest_gaps(counts: Array, expected: Array) -> Array:
    """For each row, between its two running totals."""
    widest = np.zeros(len(counts))
    for i in range(len(counts)):
        gap = most = 0.0
        for b in range(counts.shape[1]):
            gap += counts[i, b] - expected[i, b]
            most = abs(gap) if abs(gap) > most else most
        widest[i] = most
    return widest


def looked_up(x: Array, grid: Array, values: Array) -> Array:
    """As `np.interp`, which would search an even grid for each place."""
    return _interpolated(frozen(x).ravel(), grid[0], grid[1] - grid[0], frozen(values)).reshape(x.shape)


@kernel
def _interpolated(x: Array, start: float, step: float, values: Array) -> Array:
    out, last = np.empty(len(x)), len(values) - 1
    for i in range(len(x)):
        position = (x[i] - start) / step
        position = position if position > 0.0 else 0.0
        position = position if position < last else last
        below = min(int(position), last - 1)
        out[i] = values[below] + (position - below) * (values[below + 1] - values[below])
    return out


def normal_score(chi_square: Array, dof: Array) -> Array:
    """Wilson and Hilferty's."""
    spread = 2 / (9 * dof)
    return (np.cbrt(np.maximum(chi_square, 0) / dof) - 1 + spread) / np.sqrt(spread)


@cache
def mean_deviance() -> tuple[Array, Array]:
    """The expected Poisson deviance of one bin against the log of its mean. It is 1 only for large means."""
    log_means = np.linspace(-12, 4, 65)
    y = np.arange(1, 200.0)[:, None]
    chance = np.exp(y * log_means - np.exp(log_means) - np.cumsum(np.log(y), axis=0))
    return log_means, 2 * (chance * y * (np.log(y) - log_means)).sum(axis=0)
