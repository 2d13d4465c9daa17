"""`fit_rate`."""

from dataclasses import replace
from typing import Any

import numpy as np

from nhpp_dask.api.blas import one_blas_thread
from nhpp_dask.api.inputs import for_fitting
from nhpp_dask.api.reducing import checked
from nhpp_dask.errors import InputError
from nhpp_dask.model.bases.basis import EXACT, Basis
from nhpp_dask.model.bases.time import TimeBasis
from nhpp_dask.model.block import Block, LocalBlocks
from nhpp_dask.model.em import Fit, Problem, run_em
from nhpp_dask.model.estep import e_step
from nhpp_dask.model.likelihoods.poisson import Poisson
from nhpp_dask.model.rate import Rate, exact_rate, raw_axis
from nhpp_dask.model.strength import chosen_strength
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.settings.model import DEFAULT_BASIS, Fitting, Splines
from nhpp_dask.settings.validation import from_python


@one_blas_thread()
def fit_rate(
    times: Any,
    window: tuple[float, float] | None = None,
    n_basis: int = DEFAULT_BASIS,
    *,
    auto: bool = True,
    smooth: float | str | None = None,
    box: Any = None,
    space_basis: int | None = None,
) -> Rate:
    """The rate of one observation, by penalised maximum likelihood under λ(t) ≥ 0.

    Parameters
    ----------
    times : array, or one reduced observation
        Event times, points (x, y) or (x, y, t), or `X[0]` from `reduce_events`. If that was read from timestamps, call
        the fitted rate with times in hours.
    window : (start, end), optional
        The span of time in which events were recorded, which must hold them all. By default it runs from the first to
        the last. Leave it out for an observation from `reduce_events`.
    n_basis : int, default 100
        Basis functions in time. A reduced observation keeps its own unless this is changed.
    auto : bool, default True
        Lets the events choose the smoothing. With False there is none in time, as in Barrack and Preston's paper.
    smooth : float or "auto", optional
        The penalty on roughness, usually 0.1 to 100, in place of the one that `auto` gives.
    box : (x0, y0, x1, y1), optional
        The rectangle that is modelled, for points. By default it encloses them, except any that lie far from the rest.
    space_basis : int, optional
        Basis functions along the box's longer side. By default 32, or 16 with time.

    Returns
    -------
    Rate
        Call it with times or points. `integral()` is the expected number of events, and `log_likelihood(times)` that of
        an observation.

    Examples
    --------
    >>> import numpy as np
    >>> from nhpp_dask import fit_rate
    >>> rng = np.random.default_rng(0)
    >>> X = [rng.normal(peak, 1.5, 300) for peak in (9, 15) * 3]
    >>> rate = fit_rate(X[0], window=(0, 24))
    >>> round(rate.integral()), bool(rate(9.0) > rate(15.0))
    (300, True)
    """
    reduced = isinstance(times, Reduced)
    in_space = bool(times.domain.place) if reduced else np.ndim(times) == 2 and np.shape(times)[1] in (2, 3)
    strength = from_python(Fitting, {"smooth": smooth, "auto": auto}).strength(in_space)
    if in_space and not reduced:
        splines = checked(
            Splines, basis=None if n_basis == DEFAULT_BASIS else n_basis, box=box, space_basis=space_basis
        )
        times, window, n_basis = for_fitting([times], window, splines), None, DEFAULT_BASIS
    elif box is not None or space_basis is not None:
        raise InputError("box and space_basis are for an array of points. For a table, give them to reduce_events.")
    basis: Basis
    if isinstance(times, Reduced):
        data = _reduced(times, window, n_basis).unmarked
        basis = data.domain.basis
        block = data.blocks.take(np.arange(1))
        resolution = data.account.resolution
    else:
        axis, events = raw_axis(times, window, n_basis)
        if strength == 0:
            return exact_rate(axis, events)
        basis, resolution = TimeBasis((replace(axis, refine=min(axis.refine, Splines().refine)),)), EXACT
        block = Block(
            basis.fine_sums(events)[None], np.array([len(events)], float), basis.fine_integrals[None], np.zeros(1, int)
        )
    problem = Problem(Poisson(basis, "rate"), 1e-6, 20, resolution=resolution)
    fit = Fit(problem.likelihood.initial(1))
    statistics = e_step(block, problem.components([fit])).statistics
    fit.smooth = chosen_strength(basis, statistics, resolution) if strength is None else strength
    run_em(LocalBlocks(block), problem, [fit])
    return Rate(basis, fit.parameters.coefficients[0], fit.smooth, data.domain.coordinates if in_space else None)


def _reduced(X: Any, window: Any, n_basis: int) -> Any:
    if len(X) != 1:
        raise InputError(f"fit_rate takes one observation, such as X[0], not {len(X):,}. For all, use NHPPMixture.")
    if window is not None:
        raise InputError("A reduced observation has its own window. Leave it out here, and give it to reduce_events.")
    return X if n_basis == DEFAULT_BASIS else X.on(replace(X.domain, axis=replace(X.domain.axis, size=n_basis)))
