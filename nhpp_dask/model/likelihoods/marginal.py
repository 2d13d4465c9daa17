"""The compiled loops of `random_effects`: the likelihood of residuals with the effects integrated out, and moments."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from nhpp_dask.compiled import frozen, kernel, vector_kernel
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.elementary import exp_each, log_each
from nhpp_dask.model.likelihoods.effects import SCALES, Effects

LOG_MEANS = np.linspace(-12, 12, 193)  # the kernel knows these
NEGLIGIBLE = 1e-5  # a weight in the moments
TILE, STRIDE = 128, 8  # observations that are worked on together, and those that one turn of a vector loop takes
LARGEST_POWER = 250  # of ten, that a product may reach
Arrays = tuple[Array, ...]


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

    def saturated(self) -> Array:
        """The log-likelihood of each observation's counts under its own shares."""
        counts, within, log_counts, log_within, *_ = self._given
        return np.einsum("bn,bn->n", counts, log_counts) - np.einsum("sn,sn->n", within, log_within)

    def _run(self, weights: Array, summing: bool) -> tuple[Array, ...]:
        scales, values, vectors = self.effects.scale_weights, self.effects.eigenvalues, self.effects.eigenvectors
        results = tuple(np.zeros(like.shape) for like in (weights, weights, scales, values, vectors))
        model = tuple(map(frozen, (vectors, values, np.log(scales), SCALES, mean_residuals())))
        _each_pair(self._given, model, frozen(weights), summing, results)
        return results

    @cached_property
    def _given(self) -> tuple[Array, ...]:
        """With the observations along the last axis."""
        counts, within = np.ascontiguousarray(self.counts.T), self.strata.T @ self.counts.T
        logs = [np.maximum(values, 1e-300, order="C") for values in (counts, within, self.shares)]
        for values in logs:
            log_each(values.reshape(-1), values.size)
        observed = counts, within, *logs[:2], self.strata.argmax(axis=1), counts.sum(axis=0)
        return tuple(map(frozen, (*observed, self.which, self.shares, logs[2])))


@kernel
def _each_pair(given: Arrays, model: Arrays, weights: Array, summing: bool, results: Arrays) -> None:
    """A component's observations go a tile at a time, and every inner loop runs along the tile."""
    (eigenvectors, eigenvalues, log_weights, scales, means), (deviances, gains, counts, information, score) = (
        model,
        results,
    )
    bins, totals = eigenvalues.shape[1], given[5]
    padded = np.zeros(-(-bins // 4) * 4)  # with variances and residuals of 0, which change nothing
    r, y, posterior = np.zeros((len(padded), TILE)), np.empty((bins, TILE)), np.empty((len(scales), TILE))
    rows, events, weight, found = np.empty(TILE, np.uint64), np.empty(TILE), np.empty(TILE), np.empty(TILE)
    scratch = np.empty(TILE), np.empty(TILE), np.empty(TILE), np.empty(TILE)
    for q in range(len(eigenvectors)):
        i = 0
        for j in range(bins):
            padded[j] = eigenvalues[q, j]
        while i < len(totals):
            size = 0
            while size < TILE and i < len(totals):
                rows[size], events[size], weight[size] = i, totals[i], weights[i, q]
                size, i = size + (weights[i, q] > NEGLIGIBLE), i + 1
            if not size:
                break
            used, size = size, -(-size // STRIDE) * STRIDE  # the rest repeat the first, with no weight
            for t in range(used, size):
                rows[t], events[t], weight[t] = rows[0], events[0], 0.0
            _residuals(given, q, means, rows, size, scratch, r, found)
            for t in range(used):
                deviances[rows[t], q] = found[t]
            _rotate(eigenvectors[q], r, size, y)
            _over_scales(padded, log_weights[q], scales, y, events, size, scratch, r, posterior, found)
            for t in range(used):
                gains[rows[t], q] = found[t]
            for s in range(len(scales) if summing else 0):
                own = eigenvalues[q], y, events, weight, posterior[s]
                counts[q, s] += _add_moments(own, scales[s], size, scratch, r, information[q], score[q])
        for a in range(bins):
            for j in range(a):
                score[q, j, a] = score[q, a, j]


@vector_kernel
def _residuals(
    given: Arrays, q: int, means: Array, rows: Array, size: int, scratch: Arrays, r: Array, out: Array
) -> None:
    """Signed deviance residuals less their means go to `r`, and the deviances to `out`."""
    counts, within, log_counts, log_within, stratum, _, which, shares, log_shares = given
    excess, gap, usual = scratch[0], scratch[1], scratch[2]
    out[:size] = 0.0
    for b in range(len(counts)):
        n, log_n, among, log_among, own = counts[b], log_counts[b], within[stratum[b]], log_within[stratum[b]], r[b]
        for t in range(size):
            i = rows[t]
            log_expected = log_among[i] + log_shares[np.uint64(which[i]), q, b]
            excess[t], gap[t] = n[i] - among[i] * shares[np.uint64(which[i]), q, b], n[i] * (log_n[i] - log_expected)
            position = min(max((log_expected + 12.0) * 8.0, 0.0), 191.999)
            below = np.uint32(np.int32(position))
            usual[t] = means[below] + (position - below) * (means[below + np.uint32(1)] - means[below])
        for t in range(size):
            deviance = abs(2 * (gap[t] - excess[t]))
            own[t] = np.copysign(np.sqrt(deviance), excess[t]) - usual[t]
            out[t] += deviance


@vector_kernel
def _rotate(axes: Array, r: Array, size: int, y: Array) -> None:
    """y = axesᵀ r."""
    bins = len(axes)
    for j in range(bins):
        for t in range(size):
            y[j, t] = 0.0
        for b in range(0, bins - 3, 4):
            w0, w1, w2, w3 = axes[b, j], axes[b + 1, j], axes[b + 2, j], axes[b + 3, j]
            for t in range(size):
                y[j, t] += w0 * r[b, t] + w1 * r[b + 1, t] + w2 * r[b + 2, t] + w3 * r[b + 3, t]
        for b in range(bins - bins % 4, bins):
            w0 = axes[b, j]
            for t in range(size):
                y[j, t] += w0 * r[b, t]


@vector_kernel
def _over_scales(
    variances: Array, log_weights: Array, scales: Array, y: Array, events: Array, size: int,
    scratch: Arrays, squares: Array, posterior: Array, gains: Array,
) -> None:  # fmt: skip
    """The probability of each scale, and what the effects add to the log-likelihood."""
    (above, below, top, mass), bins = scratch, len(variances)
    largest = events[:size].max() * scales[-1] * variances.max()
    at_once = 4 * max(int(LARGEST_POWER / np.log10(2.0 + largest) / 4), 1)
    for j in range(len(y)):
        for t in range(size):
            squares[j, t] = y[j, t] * y[j, t] * variances[j]
    top[:size], mass[:size] = -np.inf, 0.0
    for s in range(len(scales)):
        fit = posterior[s]
        for t in range(size):
            fit[t] = log_weights[s]
        for first in range(0, bins, at_once):
            _fraction(variances[first : first + at_once], squares[first:], scales[s], events, size, above, below)
            log_each(below, size)
            for t in range(size):
                fit[t] += (above[t] - below[t]) / 2
        for t in range(size):
            top[t] = fit[t] if fit[t] > top[t] else top[t]
    for fit in posterior:
        for t in range(size):
            fit[t] -= top[t]
        exp_each(fit, size, -30.0)
        for t in range(size):
            mass[t] += fit[t]
    for fit in posterior:
        for t in range(size):
            fit[t] /= mass[t]
    log_each(mass, size)
    for t in range(size):
        gains[t] = top[t] + mass[t]


@vector_kernel
def _fraction(
    variances: Array, squares: Array, scale: float, events: Array, size: int, above: Array, below: Array
) -> None:
    """With v = N s λ: Σ y² v / (1 + v) and Π (1 + v), over a multiple of four bins. `squares` are y² λ.

    The sum is kept as one fraction, which spares the divisions.
    """
    for t in range(size):
        above[t], below[t] = 0.0, 1.0
    for j in range(0, len(variances), 4):
        v0, v1, v2, v3 = (
            scale * variances[j],
            scale * variances[j + 1],
            scale * variances[j + 2],
            scale * variances[j + 3],
        )
        for t in range(size):
            n, top, bottom = events[t], above[t], below[t]
            top, bottom = top * (1.0 + n * v0) + squares[j, t] * bottom, bottom * (1.0 + n * v0)
            top, bottom = top * (1.0 + n * v1) + squares[j + 1, t] * bottom, bottom * (1.0 + n * v1)
            top, bottom = top * (1.0 + n * v2) + squares[j + 2, t] * bottom, bottom * (1.0 + n * v2)
            above[t], below[t] = top * (1.0 + n * v3) + squares[j + 3, t] * bottom, bottom * (1.0 + n * v3)
    for t in range(size):
        above[t] *= events[t] * scale / below[t]


@vector_kernel
def _add_moments(
    own: Arrays, scale: float, size: int, scratch: Arrays, z: Array, information: Array, score: Array
) -> float:
    """For one scale, into the lower half of `score`. Returns the weight of the members at that scale."""
    (variances, y, events, membership, posterior), weight, root, total = own, scratch[0], scratch[1], 0.0
    for t in range(size):
        weight[t] = membership[t] * posterior[t] if membership[t] * posterior[t] > NEGLIGIBLE else 0.0
        root[t] = np.sqrt(weight[t] * events[t] * scale)
        total += weight[t]
    for a in range(len(variances) if total else 0):
        za, ya, each, first, second = z[a], y[a], scale * variances[a], 0.0, 0.0
        for t in range(size):
            shrink = 1.0 / (1.0 + events[t] * each)
            za[t], g = root[t] * shrink * ya[t], events[t] * scale * shrink
            first += weight[t] * g
            second += weight[t] * g * g
        score[a, a] -= first
        information[a] += second
        for j in range(0, a + 1, 4):  # past the diagonal nothing is kept
            j1, j2, j3 = min(j + 1, a), min(j + 2, a), min(j + 3, a)
            s0 = s1 = s2 = s3 = 0.0
            for t in range(size):
                s0, s1, s2, s3 = (
                    s0 + za[t] * z[j, t],
                    s1 + za[t] * z[j1, t],
                    s2 + za[t] * z[j2, t],
                    s3 + za[t] * z[j3, t],
                )
            for step, found in enumerate((s0, s1, s2, s3)):
                if j + step <= a:
                    score[a, j + step] += found
    return total
