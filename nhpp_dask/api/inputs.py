"""An estimator's `X`, which is arrays of times or reduced observations, on the basis that is wanted."""

import os
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from nhpp_dask.api.reducing import checked
from nhpp_dask.errors import InputError, warn
from nhpp_dask.events.tally import Tally
from nhpp_dask.events.window import default_window
from nhpp_dask.model.basis import Array
from nhpp_dask.model.domain import Domain
from nhpp_dask.model.rate import event_times
from nhpp_dask.reduction.reduced import Reduced, reduce_arrays
from nhpp_dask.runs.model_file import SavedModel
from nhpp_dask.settings import Splines

USUAL_BINS = (24, 48, 96, 168)
_COUNTS = (
    "For counts by hour, make a table with a row for each id and hour, and use reduce_events(table, id=..., "
    "time='hour', count=..., resolution=1, period=24)."
)


def for_fitting(X: Any, window: Any, period: float | None, n_basis: int | None, refine: int | None) -> Reduced:
    splines = checked(Splines, period=period, basis=n_basis, refine=refine)
    if isinstance(X, Reduced):
        basis = X.domain.basis
        if window is not None and not np.array_equal(window, (X.account.start, X.account.end)):
            raise _its_own("window")
        if period is not None and not (
            basis.periodic and {"day": 24, "week": 168}.get(str(period), period) == basis.length
        ):
            raise _its_own("period")
        return X.on(replace(basis, size=splines.basis or basis.size, refine=refine or basis.refine))
    arrays, low, high = _as_arrays(X)
    if isinstance(splines.period, str):
        raise InputError("Arrays hold plain numbers, so period must be a number. For timestamps use reduce_events.")
    if low > high:
        raise InputError("There are no events in X.")
    if window is not None and np.shape(window) != (2,):
        raise InputError("window must be a pair, (start, end).")
    seen = Tally(low=low, high=high)
    start, end = map(float, default_window(seen, False, splines.period, 0) if window is None else window)
    if low < start or high > end:
        raise InputError(f"{_outside(low, high, start, end)} Widen the window, or remove those events.")
    domain = Domain.interval(start, end, False, splines.size(), splines.refine)
    if splines.period:
        domain = Domain.circle(splines.period, False, splines.size(), splines.refine)
    return reduce_arrays(arrays, domain, start, end, window is not None)


def for_model(X: Any, model: SavedModel) -> Reduced:
    domain, basis = model.mixture.domain, model.mixture.domain.basis
    if isinstance(X, Reduced):
        if replace(X.domain, basis=replace(X.domain.basis, size=basis.size, refine=basis.refine)) != domain:
            raise InputError(
                "X was reduced on another window or period than the model's. Use reduce_events(like=model)."
            )
        return X.on(basis)
    arrays, low, high = _as_arrays(X)
    start, end = span_of_arrays(model)
    if basis.periodic:
        longest = max((np.ptp(times) for times in arrays if len(times)), default=0)
        if model.mixture.by == "rate" and longest > end - start + basis.length / 2:
            watched = f"Arrays are taken to be watched for {end - start:g}, as in training"
            warn([f"{watched}, but one spans {longest:g}. To state their window, use reduce_events(like=, window=)."])
    elif low < start or high > end:
        if model.stated:
            raise InputError(f"{_outside(low, high, start, end)} Remove those events, or fit on a wider window.")
        warn([f"{_outside(low, high, start, end)} They count as at its ends. Fit with a window to avoid this."])
    return reduce_arrays(arrays, Domain(basis), start, end, model.stated)


def span_of_arrays(model: SavedModel) -> tuple[float, float]:
    """What an array of times is taken to cover. For a model of timestamps that is one period, in hours."""
    domain = model.mixture.domain
    return (domain.basis.start, domain.basis.end) if domain.calendar else model.window


def _as_arrays(X: Any) -> tuple[list[Array], float, float]:
    """The observations, and the first and last time in them."""
    if hasattr(X, "columns") or isinstance(X, str | os.PathLike) or not isinstance(X, Iterable):
        raise InputError(
            f"X must be a list with an array of times for each observation, or come from reduce_events. {_COUNTS}"
        )
    arrays = [event_times(times, f"Observation {number}") for number, times in enumerate(X)]
    if not arrays:
        raise InputError("X has no observations.")
    if len(set(map(len, arrays))) == 1 and _looks_binned(np.array(arrays[:2000])):
        raise InputError(
            f"X looks like a table of counts or shares in {len(arrays[0])} bins, and its numbers would be taken for "
            f"times. {_COUNTS} If they are times, sort each row."
        )
    everything = np.concatenate(arrays)
    return arrays, float(everything.min(initial=np.inf)), float(everything.max(initial=-np.inf))


def _looks_binned(table: Array) -> bool:
    """Times are sorted or in no order at all. In a table of counts the columns rise and fall together."""
    if table.shape[1] < 4 or table.min() < 0 or (np.diff(table) >= 0).all() or (np.diff(table) <= 0).all():
        return False
    if len(table) > 1 and np.allclose(table.sum(axis=1), 1):
        return True
    if not np.array_equal(table, np.round(table)):
        return False
    if table.shape[1] in USUAL_BINS or len(table) < 4:
        return table.shape[1] in USUAL_BINS and len(table) > 1
    ranks = np.argsort(np.argsort(table + np.random.default_rng(0).random(table.shape), axis=1), axis=1)
    friedman = len(table) * ranks.mean(axis=0).var() / ranks.var()  # about 1 for rows in no order
    return bool(friedman > 1 + 8 * np.sqrt(2 / table.shape[1]))


def _outside(low: float, high: float, start: float, end: float) -> str:
    return f"Event times run from {low:g} to {high:g}, outside the window from {start:g} to {end:g}."


def _its_own(name: str) -> InputError:
    return InputError(f"A reduced X has its own {name}. Leave it out here, and give it to reduce_events.")
