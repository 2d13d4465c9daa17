"""Accuracy on simulated chains, over many seeds."""

import warnings

import numpy as np

from nhpp_dask import NHPPMixture
from nhpp_dask.simulate import Chain
from tests.analysis.trials import band_coverage, outlier_scores


def trust():
    for kinds, events, noise in ((4, 300, 0.0), (4, 5000, 0.1), (4, 50_000, 0.1), (1, 5000, 0.1), (1, 50_000, 0.1)):
        with warnings.catch_warnings(action="ignore"):
            chains = (Chain(600, events, kinds, noise, seed=seed) for seed in range(10))
            found = [NHPPMixture("1:9", period=24).fit(chain.arrays()).n_components_ for chain in chains]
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
