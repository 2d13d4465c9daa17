"""The penalty on roughness: a weighted sum of squared differences of the coefficients, so the M-step stays convex.

Second differences are weighed against the rate's mean times its level nearby. That is the curvature of √λ, on which
Poisson noise is the same everywhere, and it does not depend on the rate's scale or on the size of the basis.

Rounded times say nothing of detail within a step, however many they are. So third differences are weighed against the
information in the data, which cuts off waves shorter than two steps and with them the staircase.

Neither applies where the data go from almost nothing to many events, so an opening time stays sharp. Any other
clear jump has the first of them eased.
"""

import math
from dataclasses import dataclass

import numpy as np

from nhpp_dask.model.arrays import Array
from nhpp_dask.model.bases.space import AnyBasis, Tensor

STENCILS = (np.array([1.0, -2.0, 1.0]), np.array([1.0, -3.0, 3.0, -1.0]))
UNIT = 1e-4  # of ∫ (λ″)² / (λ · mean λ) dt on a domain of length 1; it puts usual strengths between 0.1 and 100
LOWEST_LEVEL = 0.05  # of the mean


@dataclass(frozen=True)
class Penalty:
    """For K components. `weights[s][q, j]` is that of stencil s when it begins at coefficient j."""

    weights: tuple[Array, Array]

    @classmethod
    def of(cls, basis: AnyBasis, table: Array, strengths: Array, step: float) -> "Penalty | TensorPenalty | None":
        """From rows of `Statistics.table`. `step` is the clock's resolution, or 0."""
        if not strengths.any():
            return None
        if isinstance(basis, Tensor):
            return TensorPenalty.of(basis, table, strengths)
        counts = table[:, : basis.fine_size] @ basis.refinement.matrix
        exposure = table[:, basis.fine_size : basis.fine_size + basis.size] + 1e-9 * basis.integrals
        knots = step * basis.intervals / basis.length  # in a step
        reach = max(3, round(knots))
        mean = (counts.sum(axis=1, keepdims=True) + 0.5) / exposure.sum(axis=1, keepdims=True)
        left, right = (
            [_window(values, first, reach, basis.periodic) for values in (counts, exposure)] for first in (2 - reach, 2)
        )
        level = (left[0] + right[0] + 1) / (left[1] + right[1] + 1 / mean) + LOWEST_LEVEL * mean
        opening, jump = (_window(sureness**2, -1, 3, basis.periodic) for sureness in _edges(left, right))
        second = strengths[:, None] * UNIT * basis.intervals**3 / (mean * level)
        cutoff = (2 * np.sin(np.pi / 2 / knots)) ** -6 if knots > 1.5 else 0.0
        third = cutoff * (strengths[:, None] > 0) * (left[1] + right[1]) / (2 * reach) / level
        weights = second / (1 + 1e4 * opening + 10 * jump), third / (1 + 1e4 * opening)
        for stencil, weight in zip(STENCILS, weights, strict=True) if not basis.periodic else ():
            weight[:, 1 - len(stencil) :] = 0
        return cls(weights)

    def bands(self) -> Array:
        """Ω as the solver takes it."""
        components, size = self.weights[0].shape
        bands = np.zeros((components, size + 3, 4))
        for stencil, weight in zip(STENCILS, self.weights, strict=True):
            for first in range(len(stencil)) if weight.any() else ():
                bands[:, first : first + size, : len(stencil) - first] += (
                    weight[..., None] * stencil[first] * stencil[first:]
                )
        return bands

    def at(self, coefficients: Array) -> Array:
        """½ cᵀΩc for each component."""
        total = np.zeros(len(coefficients))
        for stencil, weight in zip(STENCILS, self.weights, strict=True):
            total += (
                weight * np.diff(coefficients, len(stencil) - 1, append=coefficients[:, : len(stencil) - 1]) ** 2
            ).sum(axis=1)
        return total / 2


@dataclass(frozen=True)
class TensorPenalty:
    """Second differences along each axis. `weights[q, a, j]` is that of the one along axis a from coefficient j on."""

    weights: Array
    shape: tuple[int, ...]

    @classmethod
    def of(cls, basis: Tensor, table: Array, strengths: Array) -> "TensorPenalty":
        counts = table[:, : basis.fine_size] @ basis.refinement.matrix
        exposure = table[:, basis.fine_size : basis.fine_size + basis.size] + 1e-9 * basis.integrals
        mean = (counts.sum(axis=1, keepdims=True) + 0.5) / exposure.sum(axis=1, keepdims=True)
        level = (nearby(basis, counts) + 0.1) / (nearby(basis, exposure) + 0.1 / mean) + LOWEST_LEVEL * mean
        each = strengths[:, None] * UNIT / math.prod(axis.intervals for axis in basis.axes) / (mean * level)
        weights = np.empty((len(table), len(basis.axes), *basis.shape))
        for a, (axis, knots) in enumerate(zip(basis.axes, knots_along(basis), strict=True)):
            weights[:, a] = np.roll(each.reshape(-1, *basis.shape), -1, axis=1 + a) * knots**4
            if not axis.periodic:
                np.moveaxis(weights[:, a], 1 + a, 0)[-2:] = 0
        return cls(weights.reshape(len(table), len(basis.axes), -1), basis.shape)

    def bands(self) -> Array:
        return self.weights

    def at(self, coefficients: Array) -> Array:
        total = np.zeros(len(coefficients))
        for a in range(len(self.shape)):
            ahead = [np.roll(coefficients, -n * math.prod(self.shape[a + 1 :]), axis=1) for n in (1, 2)]
            total += (self.weights[:, a] * (coefficients - 2 * ahead[0] + ahead[1]) ** 2).sum(axis=1)
        return total / 2


def knots_along(basis: Tensor) -> list[float]:
    """How many intervals would span a unit on each axis. That is the whole of time, and the longer side of the box."""
    longer = max(axis.length for axis in basis.axes[-2:])
    return [basis.axes[0].intervals] * basis.timed + [a.intervals * longer / a.length for a in basis.axes[-2:]]


def nearby(basis: Tensor, values: Array, reach: float = 1.5) -> Array:
    """Rows of values on the coarse functions, summed with weights that fade over `reach` intervals."""
    values = values.reshape(-1, *basis.shape)
    for axis in basis.axes:
        values = np.tensordot(values, np.exp(-0.5 * (axis.bin_distances(axis.size) / reach) ** 2), (1, 0))
    return values.reshape(len(values), -1)


def _window(values: Array, first: int, size: int, periodic: bool) -> Array:
    """At each place j, the sum over `size` places from j + `first` on."""
    width = values.shape[1]
    indices = np.arange(first - 1, width + first + size - 1)
    running = np.cumsum(values[:, indices % width] * (periodic | ((indices >= 0) & (indices < width))), axis=1)
    return np.maximum(running[:, size:] - running[:, :-size], 0)


def _edges(left: list[Array], right: list[Array]) -> tuple[Array, Array]:
    """From 0 to 1: how surely one side has events and the other all but none, and how surely one has twice as many.

    Each side has its counts and its exposure.
    """
    shared = np.minimum(left[1], right[1])
    one, other = (counts * shared / np.maximum(exposure, 1e-300) for counts, exposure in (left, right))
    contrast, sigmas = np.abs(one - other) / (one + other + 1e-9), np.abs(one - other) / np.sqrt(one + other + 1e-9)
    return _ramp(contrast, 0.8, 0.95) * _ramp(sigmas, 2.5, 4.5), _ramp(contrast, 0.25, 0.5) * _ramp(sigmas, 4, 7)


def _ramp(values: Array, low: float, high: float) -> Array:
    return np.clip((values - low) / (high - low), 0, 1)
