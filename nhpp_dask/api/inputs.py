"""An estimator's `X`, which is arrays of times or reduced observations, on the basis that is wanted."""

import math
import os
from collections.abc import Iterable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np

from nhpp_dask.analysis.classification.classes import Classes
from nhpp_dask.api import points
from nhpp_dask.api.messages import errors_reworded, heed
from nhpp_dask.engine.cluster import DaskExecutor
from nhpp_dask.engine.executor import Executor
from nhpp_dask.engine.sharing import sharing_with
from nhpp_dask.errors import InputError
from nhpp_dask.events.silence import CHANCE
from nhpp_dask.events.tally import Tally
from nhpp_dask.events.window import default_window
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import Domain
from nhpp_dask.model.rate import event_times
from nhpp_dask.notices import Notice
from nhpp_dask.reduction.reduced import Reduced, reduce_arrays
from nhpp_dask.results.saved_model import SavedModel
from nhpp_dask.runs.suiting import other_days
from nhpp_dask.settings.model import Splines

USUAL_BINS = (24, 48, 96, 168)
_COUNTS = (
    "For counts by hour, make a table with a row for each id and hour, and use reduce_events(table, id=..., "
    "time='hour', count=..., resolution=1, period=24)."
)


def for_fitting(X: Any, window: Any, splines: Splines) -> Reduced:
    if isinstance(X, Reduced):
        return _resized(X, window, splines)
    if splines.period == "none":
        splines = splines.model_copy(update={"period": None})
    arrays, low, high = _as_arrays(X)
    width = arrays[0].shape[1] if arrays[0].ndim == 2 else 1
    _check_meaning(width, window, splines)
    if width == 2:
        window, splines = (0, 1), splines.model_copy(update={"period": 1.0})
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
    if width > 1:
        domain = points.placed(domain, arrays, splines)
        arrays = points.inside(arrays, domain)
    return reduce_arrays(arrays, domain, start, end, window is not None and width != 2)


def on_its_workers(X: Reduced) -> AbstractContextManager[None]:
    """Share a fit's work with the cluster that X was reduced on, if its client is still open."""
    client = X.client and X.client()
    is_open = client is not None and client.status == "running"
    return sharing_with(DaskExecutor(client) if is_open else Executor())


def _check_meaning(width: int, window: Any, splines: Splines) -> None:
    """Of the settings, for arrays of times, of (x, y) or of (x, y, t)."""
    if width == 1 and (splines.box or splines.space_basis):
        raise InputError(
            "box and space_basis are for arrays of shape (events, 2) or (events, 3), and X has only times."
        )
    if width == 2 and (window is not None or splines.period or splines.basis):
        raise InputError("window, period and n_basis are about time, and X has none. Give box and space_basis.")
    if (splines.basis or 4) < 4:
        raise InputError("n_basis must be at least 4.")


def _resized(X: Reduced, window: Any, splines: Splines) -> Reduced:
    axis, place, period = X.domain.axis, X.domain.place, splines.period
    if window is not None and not np.array_equal(window, (X.account.start, X.account.end)):
        raise _its_own("window")
    own_period = axis.length if axis.periodic else "none"
    if period is not None and {"day": 24, "week": 168}.get(str(period), period) != own_period:
        raise _its_own("period")
    if not place and (splines.box or splines.space_basis):
        raise InputError("box and space_basis are about space, and X was reduced without positions.")
    refine = splines.refine if "refine" in splines.model_fields_set else None
    if place:
        place = replace(
            place, box=splines.box or place.box, size=splines.space_basis or place.size, refine=refine or place.refine
        )
    if X.domain.timed:
        axis = replace(axis, size=splines.basis or axis.size, refine=refine or axis.refine)
    elif (splines.basis or 1) != 1:
        raise _its_own("n_basis")
    return X.on(replace(X.domain, axis=axis, place=place))


@errors_reworded()
def for_model(X: Any, model: SavedModel) -> Reduced:
    domain, basis = model.mixture.domain, model.mixture.domain.axis
    if isinstance(X, Reduced):
        if replace(X.domain, axis=replace(X.domain.axis, size=basis.size, refine=basis.refine)) != domain:
            raise InputError(
                "X was reduced on another window, period, box or set of marks than the model's. "
                "Use reduce_events(like=model)."
            )
        heed(other_days(model, X), [*X.account.reading.accept, *model.reading.accept])
        return X.on(domain)
    if domain.marks:
        raise InputError("The model was fitted with marks, which arrays lack. Use reduce_events(table, like=model).")
    width = 2 + domain.timed if domain.place else 1
    arrays, low, high = _as_arrays(X, width)
    start, end = span_of_arrays(model)
    if domain.place:
        arrays = points.inside(arrays, domain)
    if basis.periodic:
        start, end = _own_span(arrays, model)
    elif low < start or high > end:
        if model.stated:
            raise InputError(f"{_outside(low, high, start, end)} Remove those events, or fit on a wider window.")
        message = f"{_outside(low, high, start, end)} They count as at its ends. Fit with a window to avoid this."
        heed([Notice("model_window", message)])
    return reduce_arrays(arrays, Domain(basis, place=domain.place), start, end, model.stated)


def _own_span(arrays: list[Array], model: SavedModel) -> tuple[float, float]:
    """Return what new arrays cover on a circle: the usual span, or the whole periods that their times clearly show."""
    (start, end), period = span_of_arrays(model), model.mixture.domain.axis.length
    longest = max((np.ptp(_times(array)) for array in arrays if len(array)), default=0)
    own, usual = max(math.ceil(longest / period), 1) * period, end - start
    later_events = sum(max(len(array) - 1, 0) for array in arrays)
    is_longer = longest > usual + period / 2
    is_shorter = own < usual - period / 2 and (later_events + 1) * (own / usual) ** later_events < CHANCE
    return (start, start + own) if is_longer or is_shorter else (start, end)


def classes_of(y: Any, data: Reduced) -> Classes:
    """A column is taken as a vector, with a warning, and a continuous target is refused, as in scikit-learn."""
    import pandas as pd
    from sklearn.utils import column_or_1d, multiclass

    labels, codes = np.asarray(y, dtype=object), np.empty(len(data), dtype=np.int64)
    if labels.shape not in ((len(data),), (len(data), 1)):
        raise InputError(f"y must have one label for each of the {len(data)} observations, not shape {labels.shape}.")
    codes[data.order], names = pd.factorize(column_or_1d(labels, warn=True), sort=True)
    if not len(names := pd.Index(names.tolist())):
        raise InputError("Every label in y is missing.")
    if names.dtype.kind == "f" and multiclass.type_of_target(names) == "continuous":
        raise InputError("Unknown label type: continuous. A classifier needs classes, so cut y into bands first.")
    return Classes(codes, names.tolist())


def span_of_arrays(model: SavedModel) -> tuple[float, float]:
    """What an array of times usually covers. For a model of timestamps that is one period, in hours."""
    domain = model.mixture.domain
    return (domain.axis.start, domain.axis.end) if domain.calendar else model.window


def _times(array: Array) -> Array:
    return array if array.ndim == 1 else array[:, 2] if array.shape[1] == 3 else np.zeros(len(array))


def _as_arrays(X: Any, width: int | None = None) -> tuple[list[Array], float, float]:
    """The observations, and the first and last time in them. `width` is how many coordinates a model needs."""
    if hasattr(X, "columns") or isinstance(X, str | os.PathLike) or not isinstance(X, Iterable):
        raise InputError(
            f"X must be a list with an array of times for each observation, or come from reduce_events. {_COUNTS}"
        )
    if not (given := list(X)):
        raise InputError("X has no observations.")
    located = points.as_points(given)
    if width and width > 1 and not any(map(np.size, given)):
        located = [np.zeros((0, width)) for _ in given]
    if width and width != (located[0].shape[1] if located else 1):
        raise InputError(f"The model takes observations of shape {f'(events, {width})' if width > 1 else '(events,)'}.")
    arrays = located or [event_times(times, f"Observation {number}") for number, times in enumerate(given)]
    if not located and len(set(map(len, arrays))) == 1 and _looks_binned(np.array(arrays[:2000])):
        raise InputError(
            f"X looks like a table of counts or shares in {len(arrays[0])} bins, and its numbers would be taken for "
            f"times. {_COUNTS} If they are times, sort each row."
        )
    everything = _times(np.concatenate(arrays))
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
