"""Segments by the mix of marks alone: k-means on the square roots of the shares.

A likelihood weighs mix against timing as if events were independent. Where each case has one triage, or contacts come
in long runs, the mix says far more or far less than that, and its clusters may be the only ones that repeat.
"""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np

from nhpp_dask.analysis.agreement import adjusted_rand
from nhpp_dask.analysis.search.multistart import Search
from nhpp_dask.analysis.search.pilot import Pilot
from nhpp_dask.analysis.selection.evidence import MOST_OBSERVATIONS, MOST_SPLITS, SPLIT_OBSERVATIONS, in_own_order
from nhpp_dask.analysis.selection.resampling import Resampling
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.ensemble import LinearLearner
from nhpp_dask.model.mixture import Temperature

UNLIKE_CHANCE = 1.5  # times the dispersion of independent events, or that share of it


class Mix:
    def __init__(self, search: Search) -> None:
        self.search, self.bins = search, search.data.domain.basis.stored_bins([0.0, 1.0])
        self.rows, self.stability = in_own_order(search.sample), cache(self._stability)
        block = search.sample.take(self.rows)
        # Half the log of the volume changes as the root of a rate does.
        self.scales = np.r_[np.full(len(self.bins), np.sqrt(self.bins.covers)), 0.5 * (search.fitting.by == "rate")]
        self.features = LinearLearner.features(block, self.bins) * self.scales
        self.weights = (block.events + 1e-9) / (block.events + 1)

    def unexplained(self, pilot: Pilot, burstiness: float) -> bool:
        """Whether, within the pilot's clusters, the mix varies unlike that of independent events."""
        dispersion = replace(pilot, bins=self.bins).dispersion[0]
        return not 1 / UNLIKE_CHANCE < dispersion < UNLIKE_CHANCE * burstiness

    def learner(self, k: int, before: Array | None = None) -> LinearLearner:
        """Gaussians of one variance around the centres. `before` are labels of the sample, to go on from."""
        known = None if before is None or len(np.unique(before)) < k else before[self.rows]
        centres = self._centres(k, slice(None), self.search.fitting.seed, known)
        labels = self._labels(centres)
        centres = centres[np.argsort(-np.bincount(labels, minlength=k), kind="stable")]
        lines = np.linalg.svd(centres - centres.mean(axis=0), full_matrices=False)[2][: k - 1]
        residuals = (self.features - centres[self._labels(centres)]) @ lines.T
        variance = max(float(np.average((residuals**2).mean(axis=1), weights=self.weights)), 1e-6)
        slopes, intercepts = (centres * self.scales).T / variance, -(centres**2).sum(axis=1) / 2 / variance
        # Chance alone gives the root of a share of N events the variance 1 / 4N, which is the least there can be.
        return LinearLearner(self.bins, slopes, intercepts, Temperature(1.0, -1.0, 1 / (4 * variance)))

    def _stability(self, k: int) -> float:
        n = min(len(self.rows), MOST_OBSERVATIONS)
        if k > n // 2:
            return 0.0
        halves = Resampling.draw(n, 0, int(np.clip(SPLIT_OBSERVATIONS // n, 2, MOST_SPLITS)), 0).masks.T
        labels = [self._labels(self._centres(k, np.flatnonzero(half), 0)) for half in halves]
        whole = all(len(np.unique(own)) == k for own in labels)
        return float(np.mean(list(map(adjusted_rand, labels[::2], labels[1::2])))) * whole

    def _centres(self, k: int, rows: Array | slice, seed: int, labels: Array | None = None) -> Array:
        from sklearn.cluster import KMeans

        means = KMeans(k, n_init=self.search.fitting.restarts, random_state=seed)
        if labels is not None:
            means = KMeans(k, n_init=1, init=np.array([self.features[labels == q].mean(axis=0) for q in range(k)]))
        with warnings.catch_warnings(action="ignore"):
            return np.asarray(means.fit(self.features[rows], sample_weight=self.weights[rows]).cluster_centers_)

    def _labels(self, centres: Array) -> Array:
        return (self.features @ centres.T - (centres**2).sum(axis=1) / 2).argmax(axis=1)
