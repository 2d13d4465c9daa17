"""Rates in space as arrays of cells, of shape (times, y, x), for the page and the figures alike."""

import itertools
from collections.abc import Sequence

import numpy as np

from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import Domain


def in_cells(domain: Domain, coefficients: Array, shape: Sequence[int], points: int = 1) -> Array:
    """A rate's mean in each even cell, from so many `points` along each side of it, and more along time."""
    basis = domain.basis
    values = coefficients.reshape(basis.shape)
    for axis, cells in zip(basis.axes, shape[-len(basis.axes) :], strict=True):
        each = max(points, 2 * axis.size // cells)
        at = axis.start + axis.length * (np.arange(cells * each) + 0.5) / (cells * each)
        values = np.tensordot(values, axis.evaluate(at).matrix.toarray().reshape(cells, each, -1).mean(axis=1), (0, 1))
    return np.maximum(values, 0).reshape(shape)


def map_shape(domain: Domain, side: int) -> tuple[int, int, int]:
    """With so many cells along the longer side."""
    assert domain.place
    longer = max(axis.length for axis in domain.place.axes)
    up, across = (max(round(side * axis.length / longer), 2) for axis in domain.place.axes)
    return domain.maps, up, across


def time_titles(domain: Domain, count: int) -> list[str]:
    if not domain.timed:
        return [""]
    edges = domain.axis.start + domain.axis.length * np.arange(count + 1) / count
    names = [domain.describe_time(t) if domain.calendar or domain.clock_days else f"{t:.3g}" for t in edges]
    if domain.calendar and domain.axis.length == 24 * count and domain.axis.periodic:
        return [name.removesuffix(" 00:00").rstrip(",") for name in names[:-1]]
    names = [name[:10] for name in names] if domain.dated and domain.axis.length > 48 * count else names
    return [f"{begin} to {end}" for begin, end in itertools.pairwise(names)]


def unit_of(domain: Domain) -> str:
    """Of a rate."""
    area = "" if not domain.place else " per km²" if domain.place.geographic else " per unit of area"
    time = " per hour" if domain.calendar else " per unit of time" if domain.timed else ""
    return f"events{area}{time}"
