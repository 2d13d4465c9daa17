"""The compiled loops of `random_effects`: the likelihood of residuals with the effects integrated out, and moments."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from nhpp_dask.compiled import kernel
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.likelihoods.effects import SCALES, Effects

LOG_MEANS = np.linspace(-12, 12, 193)  # the kernel knows these
NEGLIGIBLE = 1e-5  # a weight in the moments


@cache
def mean_residuals() -> Array:
    """A Poisson count's mean deviance residual at each of `LOG_MEANS`. Left in, it would pass for a pattern."""
    y, means = np.arange(200.0)[:, None], np.exp(np.minimum(LOG_MEANS, 4))
    chance = np.exp(y * np.log(means) - means - np.cumsum(np.log(np.maximum(y, 1)), axis=0))
    residual = np.sign(y - means) * np.sqrt(np.maximum(2 * (y * np.log(np.maximum(y, 1) / means) - y + means), 0))
    return (chance * residual).sum(axis=0) * np.exp(-np.maximum(LOG_MEANS - 4, 0) / 2)


@dataclass(frozen=True)
class Marginal:
    """n observations against K components, in B bins.

    counts: (n, B). which: (n,), the row of exposures. shares: (rows, K, B), what each component expects of the events
    in each bin's stratum. strata: (B, strata).
    """

    counts: Array
    which: Array
    shares: Array
    strata: Array
    effects: Effects

    def likelihoods(self, wanted: Array) -> tuple[Array, Array]:
        """For the `wanted` pairs: the Poisson deviance, and what the effects add to the log-likelihood."""
        deviances, gains, *_ = self._run(np.ascontiguousarray(wanted, dtype=float), False)
        return deviances, gains

    def moments(self, memberships: Array) -> tuple[Array, ...]:
        """Summed over members: the scales' probabilities, and in Σ's eigenvectors its information and its score.

        With g = N s / (1 + N s λ) and y the residuals, those are g² and g gᵀ y yᵀ / N s − diag g.
        """
        return self._run(np.ascontiguousarray(memberships), True)[2:]

    def _run(self, weights: Array, summing: bool) -> tuple[Array, ...]:
        scales, values, vectors = self.effects.scale_weights, self.effects.eigenvalues, self.effects.eigenvectors
        results = tuple(np.zeros(like.shape) for like in (weights, weights, scales, values, vectors))
        within, stratum = self.counts @ self.strata, self.strata.argmax(axis=1)
        logs = np.log(np.maximum(self.counts, 1e-300)), np.log(np.maximum(within, 1e-300))[:, stratum]
        given = (self.counts, within[:, stratum], *logs, self.which, self.shares, np.log(self.shares))
        model = (vectors, values, np.log(scales), SCALES, mean_residuals())
        _each_pair(*map(np.ascontiguousarray, (*given, *model)), weights, summing, *results)
        return results


@kernel
def _each_pair(
    counts: Array, within: Array, log_counts: Array, log_within: Array, which: Array, shares: Array, log_shares: Array,
    eigenvectors: Array, eigenvalues: Array, log_weights: Array, scales: Array, means: Array,
    weights: Array, summing: bool,
    deviances: Array, gains: Array, scale_counts: Array, information: Array, score: Array,
) -> None:  # fmt: skip
    bins, steps = counts.shape[1], len(scales)
    r, y, z = np.empty(bins), np.empty(bins), np.empty(bins)
    fit, product, reach = np.empty(steps), np.empty(steps), np.empty(steps)
    totals = np.zeros(len(counts))
    for i in range(len(counts)):
        for b in range(bins):
            totals[i] += counts[i, b]
    for q in range(len(eigenvectors)):
        for i in range(len(counts)):
            if weights[i, q] <= NEGLIGIBLE:
                continue
            share, log_share, n, log_n = shares[which[i], q], log_shares[which[i], q], counts[i], log_counts[i]
            total, among, log_among, deviance = totals[i], within[i], log_within[i], 0.0
            for b in range(bins):
                excess = n[b] - among[b] * share[b]
                y[b] = abs(2 * (n[b] * (log_n[b] - log_among[b] - log_share[b]) - excess))
                r[b] = np.copysign(np.sqrt(y[b]), excess)
            for b in range(bins):
                position = min(max((log_among[b] + log_share[b] + 12.0) * 8.0, 0.0), 191.999)
                below = np.uint64(position)
                r[b] -= means[below] + (position - below) * (means[below + np.uint64(1)] - means[below])
                deviance += y[b]
                y[b] = 0.0
            for b in range(bins):
                axis, residual = eigenvectors[q, b], r[b]
                for j in range(bins):
                    y[j] += residual * axis[j]
            for s in range(steps):
                fit[s], product[s], reach[s] = 2 * log_weights[q, s], 1.0, total * scales[s]
            for j in range(bins):
                variance, square = eigenvalues[q, j], y[j] * y[j]
                for s in range(steps):
                    own = reach[s] * variance
                    fit[s] += square * own / (1.0 + own)
                    product[s] *= 1.0 + own
                if j % 20 == 19 or j == bins - 1:  # one logarithm for many factors, before they can overflow
                    for s in range(steps):
                        fit[s], product[s] = fit[s] - np.log(product[s]), 1.0
            top, mass = -np.inf, 0.0
            for s in range(steps):
                top = max(top, fit[s])
            for s in range(steps):
                fit[s] = np.exp((fit[s] - top) / 2) if fit[s] > top - 60.0 else 0.0
                mass += fit[s]
            deviances[i, q], gains[i, q] = deviance, top / 2 + np.log(mass)
            for s in range(steps if summing else 0):
                weight = weights[i, q] * fit[s] / mass
                if weight > NEGLIGIBLE:
                    scale_counts[q, s] += weight
                    root = np.sqrt(reach[s])
                    for j in range(bins):
                        z[j] = root / (1.0 + reach[s] * eigenvalues[q, j])
                        r[j], z[j] = z[j] * root, z[j] * y[j]
                    for a in range(bins):
                        row, pull = score[q, a], weight * z[a]
                        for j in range(bins):
                            row[j] += pull * z[j]
                        row[a] -= weight * r[a]
                        information[q, a] += weight * r[a] * r[a]
