"""What clustering and classification share: the sample on the driver, and turning a fit into a model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nhpp_dask.engine.executor import machine_memory
from nhpp_dask.errors import InputError
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.em import Checkpoint, Fit, Problem
from nhpp_dask.model.likelihoods.random_effects import LEVEL
from nhpp_dask.model.mixture import Mixture
from nhpp_dask.reduction.passes import TRANSACTION_ID
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.settings.model import Fitting

SAMPLE_EVENTS = 2_000_000
SAMPLE_OBSERVATIONS = (4096, 16384)


def problem_for(data: Reduced, fitting: Fitting, checkpoint: Checkpoint | None, k: int) -> Problem:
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
    return Problem(
        data.domain.basis,
        fitting.by,
        fitting.tol,
        fitting.max_iter,
        checkpoint,
        data.account.resolution,
    )


def sample_rows(data: Reduced, among: Array | None = None) -> Array:
    """Enough observations to seed and compare restarts on, in block order: all of them unless they are many."""
    rows = np.arange(len(data)) if among is None else among
    size = int(np.clip(SAMPLE_EVENTS / max(np.median(data.events[rows]), 1), *SAMPLE_OBSERVATIONS))
    size = min(size, 2**24 // data.domain.basis.fine_size)
    return rows if len(rows) <= 2 * size else np.sort(np.random.default_rng(0).choice(rows, size, replace=False))


def mixture_of(data: Reduced, problem: Problem, fits: Sequence[Fit], names: list[Any], priors: Array) -> Mixture:
    """With a fit for each group, or one fit whose components are the groups.

    Its rates are in events per unit of time. Where only shapes were fitted, that is for a component's average member.
    """
    volumes = np.concatenate([fit.volumes if problem.shaped == "shape" else np.ones(fit.k) for fit in fits])
    joined, alone = problem.components(fits), len(fits) < len(names)
    spreads = joined.spreads
    if problem.variation:
        spreads[:, LEVEL] -= np.log(volumes)
    weights = np.ones(len(names)) if alone else joined.weights
    groups = np.arange(len(names)) if alone else np.repeat(np.arange(len(names)), [fit.k for fit in fits])
    coefficients = joined.coefficients * volumes[:, None]
    extras: dict[str, Any] = {"smooth": fits[0].smooth, "variation": problem.variation, "spreads": spreads}
    return Mixture(data.domain, problem.by, coefficients, weights, groups, names, priors, **extras)
