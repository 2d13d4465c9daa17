"""Applying fitted models to observations."""

from collections.abc import Sequence

import numpy as np

from nhpp_dask.model.arrays import Array
from nhpp_dask.model.block import Block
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
    parts = zip(*data.blocks.map(_posteriors, models, *log_rates), strict=True)
    return [Posterior(*(np.concatenate([getattr(p, name) for p in own]) for name in vars(own[0]))) for own in parts]


def _posteriors(block: Block, models: Sequence[Model], *log_rates: Array) -> list[Posterior]:
    remaining = iter(log_rates)
    return [model.posterior(block, remaining) for model in models]
