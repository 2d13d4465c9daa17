"""Accuracy on simulated chains, over many seeds."""

import warnings

import numpy as np
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from nhpp_dask import NHPPMixture
from nhpp_dask.simulate import Chain
from tests.analysis.trials import band_coverage, outlier_scores

ACCURACY = ("Median events", "Noise", "Overlap", "nhpp_dask", "KMeans", "GaussianMixture")
TRUST = ("Trial", "Result")


def accuracy():
    """Adjusted Rand index on 1,500 stores of 6 kinds, as the mean of 6 data sets."""
    for overlap in (0.0, 0.7):
        for events, noise in ((60, 0.0), (300, 0.0), (5000, 0.1)):
            scores = []
            for seed in range(6):
                chain = Chain(1500, events, 6, noise, overlap, seed=seed)
                X = chain.arrays()
                shares = np.array([np.histogram(x, 24, (0, 24))[0] / max(len(x), 1) for x in X])
                others = KMeans(6, n_init=10, random_state=0), GaussianMixture(6, n_init=3, random_state=0)
                found = [NHPPMixture(6, period=24, by="shape").fit_predict(X), *(m.fit_predict(shares) for m in others)]
                scores.append([adjusted_rand_score(chain.kind, labels) for labels in found])
            yield (
                f"{events:,}",
                f"{noise:.0%}",
                f"{overlap:.0%}",
                *(f"{score:.3f}" for score in np.mean(scores, axis=0)),
            )


def trust():
    for kinds, events, noise in ((4, 300, 0.0), (4, 5000, 0.1), (4, 50_000, 0.1), (1, 5000, 0.1), (1, 50_000, 0.1)):
        with warnings.catch_warnings(action="ignore"):
            chains = (Chain(600, events, kinds, noise, seed=seed) for seed in range(10))
            found = [NHPPMixture("1:9", period=24, by="shape").fit(chain.arrays()).n_components_ for chain in chains]
        yield (
            f"`-k 1:9` finds the true {kinds}: median {events:,} events, noise {noise:.0%}",
            f"{found.count(kinds)} of 10",
        )
    for noise in (0.0, 0.1):
        yield (
            f"95% bands hold the true rate, noise {noise:.0%}",
            f"{np.mean([band_coverage(noise, s) for s in range(10)]):.1%}",
        )
        caught = sum((np.argsort(-outlier_scores(noise, seed)[0])[:20] < 10).sum() for seed in range(10))
        yield f"Planted outliers in the top 20, noise {noise:.0%}", f"{caught} of 100"
