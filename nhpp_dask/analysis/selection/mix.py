"""Clusters by the mix of marks alone: k-means on the square roots of the shares.

A likelihood weighs mix against timing as if events were independent. Where each case has one triage, or contacts come
in long runs, the mix says far more or far less than that, and its clusters may be the only ones that repeat.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from nhpp_dask.analysis.search.multistart import Search
from nhpp_dask.analysis.search.pilot import Pilot
from nhpp_dask.analysis.selection.evidence import Evidence, draw_halves, in_own_order
from nhpp_dask.analysis.selection.halves import agreement_of, record_of
from nhpp_dask.analysis.selection.points import Points
from nhpp_dask.analysis.selection.records import Record
from nhpp_dask.analysis.selection.thresholds import UNLIKE_CHANCE
from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.bases.bins import Bins
from nhpp_dask.model.ensemble import LinearLearner
from nhpp_dask.model.mixture import Temperature


@dataclass(frozen=True)
class Mix:
    """`features` and `weights` have a row for each observation of the search's sample."""

    search: Search
    scales: Array
    features: Array
    weights: Array

    @classmethod
    def of(cls, search: Search) -> "Mix":
        bins = _by_mark(search)
        of_volume = 0.5 if search.recipe.by == "rate" else 0.0  # half its log changes as the root of a rate does
        scales = np.r_[np.full(len(bins), np.sqrt(bins.covers)), of_volume]
        events = search.sample.events
        return cls(search, scales, LinearLearner.features(search.sample, bins) * scales, (events + 1e-9) / (events + 1))

    def learner(self, k: int, before: Array | None = None) -> LinearLearner:
        """Gaussians of one variance around the centres. `before` are labels of the sample, to go on from."""
        known = None if before is None or len(np.unique(before)) < k else before
        centres = self.centres(k, in_own_order(self.search.sample), known)
        centres = centres[np.argsort(-np.bincount(self.labels(centres), minlength=k), kind="stable")]
        lines = np.linalg.svd(centres - centres.mean(axis=0), full_matrices=False)[2][: k - 1]
        residuals = (self.features - centres[self.labels(centres)]) @ lines.T
        variance = max(float(np.average((residuals**2).mean(axis=1), weights=self.weights)), 1e-6)
        slopes = (centres * self.scales).T / variance
        intercepts = -(centres**2).sum(axis=1) / 2 / variance
        # Chance alone gives the root of a share of N events the variance 1 / 4N, which is the least there can be.
        return LinearLearner(_by_mark(self.search), slopes, intercepts, Temperature(1.0, -1.0, 1 / (4 * variance)))

    def centres(self, k: int, rows: Array, labels: Array | None = None) -> Array:
        from sklearn.cluster import KMeans

        means = KMeans(k, n_init=self.search.fitting.restarts, random_state=self.search.fitting.seed)
        if labels is not None:
            means = KMeans(k, n_init=1, init=np.array([self.features[labels == q].mean(axis=0) for q in range(k)]))
        with warnings.catch_warnings(action="ignore"):
            return np.asarray(means.fit(self.features[rows], sample_weight=self.weights[rows]).cluster_centers_)

    def explained(self, labels: Array) -> float:
        """Return the share of the differences in mix that lies between the clusters."""
        return max(1 - sum(self._scatter(labels == q) for q in np.unique(labels)) / self._scatter(labels >= 0), 0.0)

    def _scatter(self, rows: Array) -> float:
        features, weights = self.features[rows], self.weights[rows]
        return float(weights @ ((features - np.average(features, axis=0, weights=weights)) ** 2).sum(axis=1)) + TINY

    def labels(self, centres: Array) -> Array:
        return (self.features @ centres.T - (centres**2).sum(axis=1) / 2).argmax(axis=1)


def mix_records(evidence: Evidence, pilots: dict[int, Pilot]) -> list[Record]:
    """For each k within whose pilot's clusters the mix varies unlike that of independent events."""
    records = []
    for k, pilot in pilots.items():
        dispersion = replace(pilot, bins=_by_mark(evidence.base)).dispersion[0]
        if not 1 / UNLIKE_CHANCE < dispersion < UNLIKE_CHANCE * evidence.burstiness:
            records.append(_record(evidence, k, dispersion))
    return records


def _record(evidence: Evidence, k: int, dispersion: float) -> Record:
    mix = Mix.of(evidence.variants.base)
    halves = draw_halves(len(evidence.sample), least_splits=2).T
    labels = [mix.labels(mix.centres(k, np.flatnonzero(half))) for half in halves]
    noise = np.diag(mix.scales**2) * min(dispersion / evidence.burstiness, 1) / 4
    points = Points(mix.features, noise, evidence.sample.events)
    record = record_of(evidence, points, "mix", np.eye(k)[labels[0]], agreement_of(labels))
    return replace(record, explained=mix.explained(labels[0]))


def _by_mark(search: Search) -> Bins:
    return search.data.domain.basis.stored_bins([0.0, 1.0])
