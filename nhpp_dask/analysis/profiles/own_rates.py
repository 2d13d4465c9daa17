"""Each observation's own smooth rate: its component's, bent as far as its own events bear out."""

from dataclasses import dataclass

import numpy as np

from nhpp_dask.analysis.profiles.blend import Profiler
from nhpp_dask.analysis.profiles.slots import LEAST_SHARE
from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.bases.penalties import nearby
from nhpp_dask.model.block import Block, row_pieces
from nhpp_dask.model.likelihoods.likelihood import Components

BORROWED = 3.0  # events, which draw a member's neighbourhood in space toward its component
POINTS_IN_A_SLOT = 16
MATCHING_STEPS = 4


@dataclass(frozen=True)
class Drawing:
    """The `components` have all the marks together. There is a `profiler` for rates in time alone."""

    components: Components
    profiler: Profiler | None
    t: Array


def own_rates(block: Block, drawing: Drawing, component: Array) -> Array:
    """Return rates of shape (n, len(t))."""
    rates = _in_time if drawing.profiler else _in_space
    pairs = zip(block.pieces(), row_pieces(component), strict=True)
    return np.concatenate([rates(piece, drawing, own) for piece, own in pairs])


def _in_space(block: Block, drawing: Drawing, component: Array) -> Array:
    """Return the component's rate, times the ratio of the events nearby to those that it expects there."""
    components, basis = drawing.components, drawing.components.likelihood.basis
    block = block.unmarked(block.exposures.shape[1] // basis.fine_size)
    exposure = (block.exposures @ basis.refinement)[block.exposure_row]

    def scaled(coefficients: Array) -> Array:
        return coefficients * (block.events / np.maximum((coefficients * exposure).sum(axis=1), TINY))[:, None]

    typical, reach = scaled(components.parameters.coefficients[component]), max(basis.shape[-2:]) / 24
    seen, expected = (nearby(basis.axes, v, reach) for v in (block.times(basis.refinement), typical * exposure))
    return basis.rates(scaled(typical * (seen + BORROWED) / (expected + BORROWED)), drawing.t)


def _in_time(block: Block, drawing: Drawing, component: Array) -> Array:
    """Return the component's rate, times a factor that runs straight between the middles of the slots.

    The factors are such that the mean in each slot is the profile's.
    """
    assert drawing.profiler
    profiler, slots, axis = drawing.profiler, len(drawing.profiler.slots), drawing.profiler.slots.axis
    wanted = profiler.rates(block, profiler.shares(block))
    basis, coefficients = drawing.components.likelihood.basis, drawing.components.parameters.coefficients
    floor = LEAST_SHARE * (coefficients @ basis.integrals / basis.volume)[:, None]
    middles = axis.start + axis.length * (np.arange(slots) + 0.5) / slots

    def rates_at(t: Array, factors: Array) -> Array:
        hats = [np.interp(t, middles, own, period=axis.length if axis.periodic else None) for own in np.eye(slots)]
        return (basis.rates(coefficients, t) + floor)[component] * (factors @ np.array(hats))

    points = axis.start + axis.length * (np.arange(slots * POINTS_IN_A_SLOT) + 0.5) / (slots * POINTS_IN_A_SLOT)
    factors = np.ones(wanted.shape)
    for _ in range(MATCHING_STEPS):
        means = rates_at(points, factors).reshape(len(block), slots, -1).mean(axis=2)
        factors *= wanted / np.maximum(means, TINY)
    level = wanted.mean(axis=1) / np.maximum(rates_at(points, factors).mean(axis=1), TINY)
    return rates_at(drawing.t.ravel(), factors) * level[:, None]
