"""Applying fitted models to observations."""

from collections.abc import Iterator, Sequence

import numpy as np

from nhpp_dask.engine.kept import Kept
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.block import Block
from nhpp_dask.model.ensemble import Model, Posterior
from nhpp_dask.reduction.reduced import Reduced


def likeliest_groups(block: Block, model: Model) -> Array:
    return model.posterior(block, iter(())).labels


def total_log_likelihood(block: Block, model: Model) -> float:
    return float(model.posterior(block, iter(())).log_likelihood.sum())


def exact_log_rates(data: Reduced, models: Sequence[Model]) -> Kept[Array]:
    """Return Σ ln λ(t_i) under every component of the models, from one more pass over the events."""
    return data.log_rates(np.concatenate([own.parameters.coefficients for model in models for own in model.mixtures]))


def block_posterior(block: Block, model: Model, log_rates: Array | None = None) -> Posterior:
    """Apply a model to a block. `log_rates` are its rows of `exact_log_rates`."""
    remaining: Iterator[Array] = iter(())
    if log_rates is not None:
        remaining = iter(np.split(log_rates, np.cumsum(_widths(model))[:-1], axis=1))
    return model.posterior(block, remaining)


def _widths(model: Model) -> list[int]:
    """Return how many columns of `exact_log_rates` each of the model's mixtures has."""
    return [len(own.parameters.coefficients) for own in model.mixtures]


def posteriors(data: Reduced, models: Sequence[Model], wanted: Array, exact: bool = False) -> list[Posterior]:
    """Return each model's posterior of the observations in its column of `wanted`, in block order."""
    blocks = data.kept_blocks
    log_rates = [exact_log_rates(data, models)] if exact else []
    by_model = zip(*blocks.derive(_of_the_wanted, models, blocks.split(wanted), *log_rates), strict=True)
    return [
        Posterior(*map(np.concatenate, zip(*(vars(part).values() for part in own), strict=True))) for own in by_model
    ]


def _of_the_wanted(
    block: Block, models: Sequence[Model], wanted: Array, log_rates: Array | None = None
) -> list[Posterior]:
    ends = np.cumsum([sum(_widths(model)) for model in models])
    found = []
    for model, mask, first, last in zip(models, wanted.T, [0, *ends], ends, strict=False):
        rows = np.flatnonzero(mask)
        found.append(
            block_posterior(block.take(rows), model, None if log_rates is None else log_rates[rows, first:last])
        )
    return found
