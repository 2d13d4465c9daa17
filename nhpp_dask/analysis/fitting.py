"""What clustering and classification share: the sample on the driver, and turning a fit into a model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nhpp_dask.engine.executor import machine_memory
from nhpp_dask.errors import InputError
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.em import Checkpoint, Fit, Problem
from nhpp_dask.model.likelihoods.likelihood import By
from nhpp_dask.model.likelihoods.poisson import Poisson
from nhpp_dask.model.mixture import Mixture
from nhpp_dask.model.pooling import Pooling
from nhpp_dask.model.recipe import Recipe
from nhpp_dask.notices import Notice
from nhpp_dask.reduction.passes import TRANSACTION_ID
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.settings.model import Fitting

SAMPLE_EVENTS = 2_000_000
SAMPLE_OBSERVATIONS = (4096, 16384)


def recipe_for(data: Reduced, fitting: Fitting, by: By) -> Recipe:
    """Return the recipe that the settings ask for. Nothing else in the analysis reads `auto`."""
    smooth = fitting.strength(data.domain.basis.overcomplete)
    if not fitting.auto:
        return Recipe.of_paper(by, smooth)
    return Recipe(by, smooth=smooth, coarse_smooth=smooth)


def problem_for(data: Reduced, fitting: Fitting, recipe: Recipe, checkpoint: Checkpoint | None, k: int) -> Problem:
    """The problem, once it is clear that it makes sense and has room."""
    if len(data) >= 1000 and data.account.single_moment > 0.95 * data.volumes.at_least(1).count:
        raise InputError(
            f"Nearly all of the {len(data):,} observations have events at a single moment. {TRANSACTION_ID}"
        )
    _check_room(data, k, fitting.restarts)
    likelihood = Poisson(data.domain.basis, recipe.by)
    pooling = Pooling(data.domain.basis, data.account.resolution, data.domain.days) if recipe.pooling else None
    return Problem(likelihood, fitting.tol, fitting.max_iter, checkpoint, data.account.resolution, pooling)


def _check_room(data: Reduced, k: int, restarts: int) -> None:
    """Raise InputError if the driver cannot hold the restarts, or the workers everyone's probabilities."""
    for needed, memory, holder, remedy in (
        (64 * k * restarts * data.domain.basis.fine_size, machine_memory(), "the driver", "k, --restarts or --basis"),
        (16 * k * len(data), data.block_keys.executor.memory(), "the workers", "k"),
    ):
        if needed > memory / 2:
            raise InputError(
                f"{k} components for {len(data):,} observations need about {needed / 1e9:.1f} GB on {holder}, over "
                f"half of the memory there. Lower {remedy}, or add memory."
            )


def sample_rows(data: Reduced, least_events: float = 0) -> Array:
    """Return the rows of a sample of those with so many events, to compare restarts on: all, unless they are many."""
    volumes = data.volumes.at_least(least_events)
    size = int(np.clip(SAMPLE_EVENTS / max(volumes.median, 1), *SAMPLE_OBSERVATIONS))
    size = min(size, 2**24 // data.domain.basis.fine_size)
    return data.rows_with(
        least_events, drawn_ranks(volumes.count, volumes.count if volumes.count <= 2 * size else size)
    )


def drawn_ranks(count: int, most: int) -> Array:
    """Return at most so many of the numbers below `count`, drawn at random, and rising."""
    return np.arange(count) if count <= most else np.sort(np.random.default_rng(0).choice(count, most, replace=False))


def mixture_of(data: Reduced, problem: Problem, fits: Sequence[Fit], names: list[Any], priors: Array) -> Mixture:
    """With a fit for each group, or one fit whose components are the groups."""
    volumes = np.concatenate([fit.volumes for fit in fits])
    parameters = problem.likelihood.in_events(problem.components(fits).parameters, volumes)
    groups = np.arange(len(names))
    if len(fits) < len(names):
        parameters = replace(parameters, weights=np.ones(len(names)))
    else:
        groups = np.repeat(groups, [fit.k for fit in fits])
    return Mixture(data.domain, problem.likelihood, parameters, groups, names, priors, smooth=fits[0].smooth)


def not_converged(fitting: Fitting) -> Notice:
    return Notice("not_converged", f"EM had not converged after {fitting.max_iter} rounds. Raise --max-iter.")
