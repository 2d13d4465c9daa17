"""One rate function: the paper's exact fit to raw events, and simulation by thinning."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nhpp_dask.errors import InputError
from nhpp_dask.model.arrays import Array, SparseRows
from nhpp_dask.model.bases.axis import MAX_CELLS, Axis
from nhpp_dask.model.bases.basis import Basis
from nhpp_dask.model.bases.time import TimeBasis
from nhpp_dask.model.solvers.interior_point import System, solve

BARRIER = 1e-4  # events' worth of weight on the constraint, and so the most it can cost in nats
CONSTRAINT_REFINE = 32


@dataclass(frozen=True)
class Rate:
    """A fitted rate. Call it with times to get events per unit of time, or in space with points."""

    basis: Basis
    coefficients: Array
    smooth: float = 0.0
    located: Callable[[Any], Array] | None = None  # in space, from the caller's points to the basis's

    def __repr__(self) -> str:
        basis = self.basis
        reach = "in space" if self.located else f"{basis.axes[0].start:g} to {basis.axes[0].end:g}"
        return f"Rate({reach}, {self.integral():,.1f} events, n_basis={basis.size})"

    def __call__(self, t: ArrayLike) -> Array:
        shape = np.shape(t)
        if self.located:
            rows = t if len(shape) == 2 else np.reshape(t, (-1, shape[-1] if shape else 1))
            shape, t = shape[:-1], self.located(rows)
        return self.basis.rates(self.coefficients[None], t)[0].reshape(shape)[()]

    def integral(self) -> float:
        """The expected number of events in the window."""
        return float(self.basis.integrals @ self.coefficients)

    def log_likelihood(self, times: ArrayLike) -> float:
        """Σ ln λ(t_i) − ∫λ, for the events of one observation."""
        return float(np.log(np.maximum(self(times), np.finfo(float).tiny)).sum() - self.integral())


def event_times(times: ArrayLike, name: str = "times") -> Array:
    """`times` as a flat array of finite numbers."""
    values = np.asarray(times)
    if values.ndim != 1 or values.dtype.kind not in "iuf":
        raise InputError(
            f"{name} must be a flat array of numbers, or points of shape (events, 2) or (events, 3). "
            "For timestamps and tables, use reduce_events."
        )
    if not np.isfinite(values).all():
        raise InputError(f"{name} holds NaN or infinity. Remove those entries.")
    return values.astype(float, copy=False)


def raw_axis(times: ArrayLike, window: tuple[float, float] | None, n_basis: int) -> tuple[Axis, Array]:
    """The basis for one observation's raw events, and those events."""
    events = event_times(times)
    if window is None and len(events) == 0:
        raise InputError("There are no events to take a window from. Give window=(start, end).")
    start, end = (events.min(), events.max()) if window is None else window
    return Axis(float(start), float(end), n_basis, min(CONSTRAINT_REFINE, MAX_CELLS // max(n_basis, 1))), events


def exact_rate(axis: Axis, events: Array) -> Rate:
    """The maximum-likelihood rate, under λ(t) ≥ 0."""
    (distinct, repeats), basis = np.unique(events, return_counts=True), TimeBasis((axis,))
    data, constraint = axis.evaluate(distinct), axis.refinement
    rows = SparseRows(np.r_[data.columns, constraint.columns], np.r_[data.values, constraint.values], axis.size)
    barrier = BARRIER * axis.fine_integrals / axis.length
    # Most of the steps are taken with the events moved to the constraint's own points, where a step is cheap.
    nearest = np.interp((distinct - axis.start) / axis.length, axis.centres, np.arange(axis.fine_size)).round()
    binned = np.bincount(nearest.astype(np.int64), repeats, axis.fine_size) + barrier
    rough = solve(basis.system, binned[None], basis.integrals[None])
    return Rate(basis, solve(System.banded(rows), np.r_[repeats, barrier][None], basis.integrals[None], rough)[0])


def thin(
    rate: Callable[[Array], Array],
    ceiling: float,
    start: float,
    end: float,
    rng: np.random.Generator,
    scale: float = 1.0,
) -> Array:
    """Sorted event times at `scale` times a rate that never passes `ceiling`, by Lewis and Shedler's thinning."""
    candidates = np.sort(rng.uniform(start, end, rng.poisson(scale * ceiling * (end - start))))
    return candidates[rng.uniform(0, ceiling, len(candidates)) < rate(candidates)]
