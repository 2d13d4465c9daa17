"""Applying fitted models to observations."""

import itertools
from collections.abc import Sequence
from dataclasses import fields

import numpy as np

from nhpp_dask.model.arrays import Array
from nhpp_dask.model.block import Block, collect
from nhpp_dask.model.ensemble import Model, Posterior
from nhpp_dask.reduction.reduced import Reduced


def posterior_of(data: Reduced, model: Model, exact: bool = False) -> Posterior:
    """In block order."""
    return posteriors(data, [model], exact)[0]


def posteriors(data: Reduced, models: Sequence[Model], exact: bool = False) -> list[Posterior]:
    """For each model, in one pass over the blocks, and with `exact` in one over the events."""
    rates = [mixture.parameters.coefficients for model in models for mixture in model.mixtures]
    log_rates = (
        np.split(data.log_rates(np.concatenate(rates)), np.cumsum(list(map(len, rates)))[:-1], 1) if exact else []
    )
    arrays = iter(collect(data.blocks, _posteriors, models, *log_rates))
    return [Posterior(*itertools.islice(arrays, len(fields(Posterior)))) for _ in models]


def labels_of(data: Reduced, model: Model) -> Array:
    """Just the groups, in block order."""
    return collect(data.blocks, _labels, model)[0]


def _posteriors(block: Block, models: Sequence[Model], *log_rates: Array) -> list[Array]:
    remaining = iter(log_rates)
    return [array for model in models for array in vars(model.posterior(block, remaining)).values()]


def _labels(block: Block, model: Model) -> list[Array]:
    return [model.posterior(block, iter(())).labels]
