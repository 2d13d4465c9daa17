"""`fit_rate`."""

from dataclasses import replace
from typing import Any

import numpy as np

from nhpp_dask.errors import InputError
from nhpp_dask.model.em import Fit, Problem, run_em
from nhpp_dask.model.rate import Rate, exact_rate
from nhpp_dask.settings import DEFAULT_BASIS


def fit_rate(times: Any, window: tuple[float, float] | None = None, n_basis: int = DEFAULT_BASIS) -> Rate:
    """The maximum-likelihood rate of one observation, under λ(t) ≥ 0.

    times: an array of event times, or one observation from `reduce_events`, as in `X[0]`. That has its own window,
        and its own basis unless `n_basis` is changed. If its times were dates, the rate takes hours.
    window: the span that was watched, by default from the first event to the last. It must hold every event.
    """
    if not hasattr(times, "blocks"):
        return exact_rate(times, window, n_basis)
    if len(times) != 1:
        raise InputError(f"fit_rate takes one observation, such as X[0], not {len(times):,}. For all, use NHPPMixture.")
    if window is not None:
        raise InputError("A reduced observation has its own window. Leave it out here, and give it to reduce_events.")
    data = times if n_basis == DEFAULT_BASIS else times.on(replace(times.domain.basis, size=n_basis))
    basis = data.domain.basis
    (fit,) = run_em(data.blocks, Problem(basis, "rate", 1e-6, 20), [Fit(np.ones((1, basis.size)), np.ones(1))])
    return Rate(basis, fit.coefficients[0])
