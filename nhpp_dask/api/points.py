"""An estimator's `X` when each observation is an array of points: (x, y) or (x, y, t)."""

from typing import Any

import numpy as np

from nhpp_dask.api.messages import heed
from nhpp_dask.errors import InputError
from nhpp_dask.events import positions
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import Domain
from nhpp_dask.notices import Notice
from nhpp_dask.settings.model import Splines


def as_points(observations: list[Any]) -> list[Array] | None:
    """None if they are arrays of times. An observation with no events may have any shape."""
    arrays = [np.asarray(one) for one in observations]
    width = next((array.shape[1] for array in arrays if array.ndim == 2 and array.size), 0)
    width = width or next((array.shape[1] for array in arrays if array.ndim == 2), 0)
    if width not in (2, 3):
        return None
    for number, array in enumerate(arrays):
        if array.size and (array.shape[1:] != (width,) or array.dtype.kind not in "iuf"):
            raise InputError(f"Observation {number} must be numbers of shape (events, {width}), as the others are.")
        if array.size and not np.isfinite(array).all():
            raise InputError(f"Observation {number} holds NaN or infinity. Remove those rows.")
    return [array.astype(float).reshape(-1, width) for array in arrays]


def placed(domain: Domain, points: list[Array], splines: Splines) -> Domain:
    """On the box that is given, or else on that of the points without their strays."""
    box, everything = splines.box, np.concatenate(points)
    if box is None:
        (scatter := positions.Scatter()).see(everything[:, 0], everything[:, 1])
        box = scatter.box(geographic=False)
    return positions.placed(domain, box, False, everything.shape[1] == 3, splines)


def inside(points: list[Array], domain: Domain) -> list[Array]:
    assert domain.place
    kept = [array[domain.place.spots(array[:, 0], array[:, 1]) >= 0] for array in points]
    if outside := sum(map(len, points)) - sum(map(len, kept)):
        text = f"{outside:,} events lie outside the box {positions.shown(domain.place.box)}"
        if not any(map(len, kept)):
            raise InputError(f"All {text}. Check the box, and the order of the columns.")
        heed([Notice("outside_box", f"{text}, and were left out. To keep them, fit with a larger box.")])
    return kept
