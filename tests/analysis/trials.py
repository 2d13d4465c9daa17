"""Simulations with a known answer. The tests run each once, and the benchmarks on many seeds."""

import numpy as np

from nhpp_dask import NHPPMixture
from nhpp_dask.analysis.diagnostics import bands
from nhpp_dask.results.placing import apply_model
from nhpp_dask.simulate import Chain, kind_profiles


def band_coverage(noise, seed, smooth=None):
    """The share of points at which the band holds the true shape."""
    chain = Chain(600, 2000, 4, noise, seed=seed)
    X, t = chain.arrays(), np.arange(0, 24, 0.05)
    model = NHPPMixture(4, period=24, smooth=smooth).fit(X)
    placement = apply_model(model._reduced(X), model.model_)
    widths = bands.half_widths(placement.bundles, model.model_.mixture, t, seed)[:, 0]
    kinds = [np.bincount(chain.kind[model.labels_ == cluster]).argmax() for cluster in range(4)]
    rates = model.rate(t)
    truth = kind_profiles(t, 4)[kinds] * 24 * rates.mean(axis=1, keepdims=True)
    return float((np.abs(rates - truth) <= widths).mean())


def outlier_scores(noise, seed):
    """Scores of 1,000 stores, and their volumes. The first five keep later hours, and the next five stop at noon."""
    X = Chain(1000, 1000, 4, noise, seed=seed).arrays()
    X[:5] = [(times + 3) % 24 for times in X[:5]]
    X[5:10] = [times[times < 12] for times in X[5:10]]
    return NHPPMixture(4, period=24).fit(X).outlier_scores(X), np.array([len(times) for times in X])
