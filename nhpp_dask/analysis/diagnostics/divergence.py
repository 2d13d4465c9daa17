"""How far each observation lies from each group, as features for other models."""

import numpy as np

from nhpp_dask.analysis.diagnostics.residuals import Residuals
from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.bases.bins import Bins
from nhpp_dask.model.block import Block
from nhpp_dask.model.likelihoods.likelihood import Components
from nhpp_dask.model.likelihoods.poisson import Poisson
from nhpp_dask.model.mixture import Mixture


def divergences(block: Block, task: tuple[Mixture, Bins]) -> Array:
    """The Kullback-Leibler divergence per event from each group, of shape (n, groups).

    That from the nearest component is taken in wide bins, where chance adds little. The others exceed it by exactly
    what they lack in log-likelihood.
    """
    mixture, bins = task
    poisson = Components.of(Poisson(mixture.domain.basis, mixture.by), [mixture.parameters])
    terms = poisson.log_likelihoods(block)
    nearest = Residuals.of(block, poisson, terms.argmax(axis=1), bins)
    counts, expected = bins.widen(nearest.counts), np.maximum(bins.widen(nearest.expected), TINY)
    least = (counts * (np.log(np.maximum(counts, TINY)) - np.log(expected)) - counts + expected).sum(
        axis=1
    ) / bins.covers
    total = (least + terms.max(axis=1))[:, None] - mixture.group_likelihoods(terms)
    return np.maximum(total, 0) / np.maximum(block.events, 1)[:, None]
