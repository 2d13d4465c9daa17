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
    if len(data) >= 1000 and data.account.single_moment > 0.95 * np.count_nonzero(data.events):
        raise InputError(
            f"Nearly all of the {len(data):,} observations have events at a single moment. {TRANSACTION_ID}"
        )
    needed = 8 * k * (6 * len(data) + 8 * fitting.restarts * data.domain.basis.fine_size)
    if needed > machine_memory() / 2:
        raise InputError(
            f"{k} components for {len(data):,} observations need about {needed / 1e9:.1f} GB on the driver, over half "
            "of its memory. Lower k, --restarts or --basis, or use a larger driver."
        )
    likelihood = Poisson(data.domain.basis, recipe.by)
    pooling = Pooling(data.domain.basis, data.account.resolution, data.domain.days) if recipe.pooling else None
    return Problem(likelihood, fitting.tol, fitting.max_iter, checkpoint, data.account.resolution, pooling)


def sample_rows(data: Reduced, among: Array | None = None) -> Array:
    """Enough observations to seed and compare restarts on, in block order: all of them unless they are many."""
    rows = np.arange(len(data)) if among is None else among
    size = int(np.clip(SAMPLE_EVENTS / max(np.median(data.events[rows]), 1), *SAMPLE_OBSERVATIONS))
    size = min(size, 2**24 // data.domain.basis.fine_size)
    return rows if len(rows) <= 2 * size else np.sort(np.random.default_rng(0).choice(rows, size, replace=False))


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
