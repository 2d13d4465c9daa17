"""The M-step of the rates: one convex problem for each component, under a weak prior.

The prior is half an event spread evenly over the domain. With u the fine functions' shares of the length, it adds

    α (u·ln d − ln u·d)

to the objective. That is the barrier which keeps the rate positive, it makes a stray event in closed hours cost a
finite amount, and it does not depend on the rate's scale, so the fitted number of events is not biased. Its second
term is replaced by its tangent at the current rate, which leaves a convex problem and can only raise the objective.
"""

import numpy as np

from nhpp_dask.model.arrays import Array
from nhpp_dask.model.bases.basis import Basis
from nhpp_dask.model.bases.penalties import Penalty
from nhpp_dask.model.likelihoods.likelihood import By, Components
from nhpp_dask.model.solvers.interior_point import solve

# By rate the scale matters too. These keep it above zero with no events, and finite with no members.
SCALE_EVENTS = 5e-4
SCALE_EXPOSURE = 1e-9


def log_prior(components: Components) -> Array:
    """The prior's term for each component."""
    basis = components.likelihood.basis
    shares = basis.fine_integrals / basis.volume
    mean = shares @ components.fine
    term = basis.pseudo_events * (shares @ components.log_fine - np.log(mean))
    if components.likelihood.rates_by == "rate":
        term += SCALE_EVENTS * np.log(mean * basis.volume) - SCALE_EXPOSURE * basis.volume * mean
    return term


def best_rates(
    basis: Basis, by: By, sums: Array, exposure: Array, current: Array, threads: int = 1, penalty: Penalty | None = None
) -> Array:
    """New coefficients from rows of `Statistics` and the `current` ones. By shape their mean rate is 1."""
    events = sums.sum(axis=1, keepdims=True)
    flat = basis.integrals / basis.volume

    def rescale(c: Array) -> Array:
        if by == "shape":
            return c / (c @ flat)[:, None]
        return c * (events + SCALE_EVENTS) / (exposure * c).sum(axis=1, keepdims=True)

    tangent = basis.pseudo_events
    if by == "rate":
        exposure = exposure + SCALE_EXPOSURE * basis.integrals
        tangent -= SCALE_EVENTS
    start = rescale(current)
    weights = sums + basis.pseudo_events * basis.fine_integrals / basis.volume
    costs = exposure + tangent * flat / (start @ flat)[:, None]
    return rescale(solve(basis.system, weights, costs, start, threads, penalty.bands() if penalty else None))
