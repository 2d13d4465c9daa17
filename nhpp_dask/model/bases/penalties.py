"""The penalty on roughness: a weighted sum of squared differences of the coefficients, so the M-step stays convex.

Second differences are weighed against the rate's mean times its level nearby. That is the curvature of √λ, on which
Poisson noise is the same everywhere, and it does not depend on the rate's scale or on the size of the axis.

Rounded times say nothing of detail within a step, however many they are. So third differences are weighed against the
information in the data, which cuts off waves shorter than two steps and with them the staircase.

Neither applies where the data go from almost nothing to many events, so an opening time stays sharp. Any other
clear jump has the first of them eased.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Protocol, Self

import numpy as np

from nhpp_dask.compiled import frozen, kernel
from nhpp_dask.model.arrays import Array, outer, strides
from nhpp_dask.model.bases.axis import Axis

STENCILS = (np.array([1.0, -2.0, 1.0]), np.array([1.0, -3.0, 3.0, -1.0]))
UNIT = 1e-4  # of ∫ (λ″)² / (λ · mean λ) dt on a domain of length 1; it puts usual strengths between 0.1 and 100
LOWEST_LEVEL = 0.05  # of the mean


class Penalty(Protocol):
    """½ cᵀΩc, with an Ω for each of K components."""

    def bands(self) -> Array:
        """Ω as the solver takes it."""

    def at(self, coefficients: Array) -> Array:
        """Its value for each component."""

    def dof(self, information: Array) -> float:
        """The effective number of parameters, tr (H + Ω)⁻¹H, from the local ratio of the two at each frequency.

        `information` has the sums of the rows of each component's H.
        """


@dataclass(frozen=True)
class TimePenalty:
    """`weights[s][q, j]` is that of stencil s when it begins at coefficient j."""

    weights: tuple[Array, Array]

    @classmethod
    def of(cls, axis: Axis, counts: Array, exposure: Array, strengths: Array, step: float) -> "TimePenalty":
        """From each coarse function's events and exposure. `step` is the clock's resolution, or 0."""
        knots = step * axis.intervals / axis.length  # in a step
        reach = max(3, round(knots))
        mean = (counts.sum(axis=1, keepdims=True) + 0.5) / exposure.sum(axis=1, keepdims=True)
        left, right = (
            [_window(values, first, reach, axis.periodic) for values in (counts, exposure)] for first in (2 - reach, 2)
        )
        level = (left[0] + right[0] + 1) / (left[1] + right[1] + 1 / mean) + LOWEST_LEVEL * mean
        opening, jump = (_window(sureness**2, -1, 3, axis.periodic) for sureness in _edges(left, right))
        second = strengths[:, None] * UNIT * axis.intervals**3 / (mean * level)
        cutoff = (2 * np.sin(np.pi / 2 / knots)) ** -6 if knots > 1.5 else 0.0
        third = cutoff * (strengths[:, None] > 0) * (left[1] + right[1]) / (2 * reach) / level
        weights = second / (1 + 1e4 * opening + 10 * jump), third / (1 + 1e4 * opening)
        for stencil, weight in zip(STENCILS, weights, strict=True) if not axis.periodic else ():
            weight[:, 1 - len(stencil) :] = 0
        return cls(weights)

    def bands(self) -> Array:
        components, size = self.weights[0].shape
        bands = np.zeros((components, size + 3, 4))
        for stencil, weight in zip(STENCILS, self.weights, strict=True):
            if weight.any():
                _add_bands(frozen(weight), stencil, bands)
        return bands

    def at(self, coefficients: Array) -> Array:
        total = np.zeros(len(coefficients))
        for order, weight in enumerate(self.weights, 2):
            if weight.any():
                total += (weight * np.diff(coefficients, order, append=coefficients[:, :order]) ** 2).sum(axis=1)
        return total / 2

    def dof(self, information: Array) -> float:
        (overlap, bend), information = _spectra(32), information[..., None]
        second, third = (np.roll(weight, 1, axis=1)[..., None] for weight in self.weights)
        return float((1 / (1 + (second * bend**2 + third * bend**3) / (information * overlap))).mean(axis=2).sum())


@dataclass(frozen=True)
class ProductPenalty:
    """Second differences along each axis. `weights[q, a, j]` is that of the one along axis a from coefficient j on."""

    weights: Array
    axes: tuple[Axis, ...]
    knots: tuple[float, ...]  # how many intervals would span a unit of each axis

    @classmethod
    def of(
        cls, axes: tuple[Axis, ...], spans: Sequence[float], counts: Array, exposure: Array, strengths: Array
    ) -> Self:
        """`spans` are the axes' lengths in units that count alike."""
        shape, knots = [axis.size for axis in axes], tuple(a.intervals / s for a, s in zip(axes, spans, strict=True))
        mean = (counts.sum(axis=1, keepdims=True) + 0.5) / exposure.sum(axis=1, keepdims=True)
        level = (nearby(axes, counts) + 0.1) / (nearby(axes, exposure) + 0.1 / mean) + LOWEST_LEVEL * mean
        each = strengths[:, None] * UNIT / math.prod(axis.intervals for axis in axes) / (mean * level)
        weights = np.empty((len(counts), len(axes), *shape))
        for a, axis in enumerate(axes):
            weights[:, a] = np.roll(each.reshape(-1, *shape), -1, axis=1 + a) * knots[a] ** 4
            if not axis.periodic:
                np.moveaxis(weights[:, a], 1 + a, 0)[-2:] = 0
        return cls(weights.reshape(len(counts), len(axes), -1), axes, knots)

    def bands(self) -> Array:
        return self.weights

    def at(self, coefficients: Array) -> Array:
        total = np.zeros(len(coefficients))
        for a, stride in enumerate(strides([axis.size for axis in self.axes])):
            ahead = [np.roll(coefficients, -n * stride, axis=1) for n in (1, 2)]
            total += (self.weights[:, a] * (coefficients - 2 * ahead[0] + ahead[1]) ** 2).sum(axis=1)
        return total / 2

    def dof(self, information: Array) -> float:
        weight = (self.weights / np.array(self.knots)[:, None] ** 4).max(axis=1)
        kept = _shares_kept(self.knots, self.axes[0].refine > 1)
        return float(np.interp(np.log(weight / information + 1e-300), *kept).sum())


def nearby(axes: Sequence[Axis], values: Array, reach: float = 1.5) -> Array:
    """Rows of values on the coarse functions, summed with weights that fade over `reach` intervals."""
    values = values.reshape(-1, *(axis.size for axis in axes))
    for axis in axes:
        values = np.tensordot(values, np.exp(-0.5 * (axis.bin_distances(axis.size) / reach) ** 2), (1, 0))
    return values.reshape(len(values), -1)


def _window(values: Array, first: int, size: int, periodic: bool) -> Array:
    """At each place j, the sum over `size` places from j + `first` on."""
    out = np.zeros(values.shape)
    _add_windows(frozen(values), first, size, periodic, out)
    return out


@kernel
def _add_windows(values: Array, first: int, size: int, periodic: bool, out: Array) -> None:
    width = values.shape[1]
    wide = np.zeros(width + size)
    for q in range(len(values)):
        for j in range(len(wide)):
            at = j + first
            wide[j] = values[q, at] if 0 <= at < width else values[q, at % width] * periodic
        for step in range(size):
            for j in range(width):
                out[q, j] += wide[j + step]


@kernel
def _add_bands(weights: Array, stencil: Array, bands: Array) -> None:
    for q in range(len(weights)):
        for first in range(len(stencil)):
            for gap in range(len(stencil) - first):
                for j in range(weights.shape[1]):
                    bands[q, j + first, gap] += weights[q, j] * stencil[first] * stencil[first + gap]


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


def _spectra(count: int) -> tuple[Array, Array]:
    """At so many frequencies: the B-splines' overlap, and a second difference."""
    angle = np.pi * (np.arange(count) + 0.5) / count
    overlap = (2416 + 2382 * np.cos(angle) + 240 * np.cos(2 * angle) + 2 * np.cos(3 * angle)) / 5040
    return overlap, 2 - 2 * np.cos(angle)


@lru_cache(maxsize=8)
def _shares_kept(knots: tuple[float, ...], refined: bool) -> tuple[Array, Array]:
    """Logs of a penalty's weight over the information, and the share of a parameter that is left at each.

    With no refinement the overlap has smoothed the sums themselves, and so their noise, before any penalty.
    """
    overlap, bend = _spectra(24)
    overlaps, logs = outer([overlap] * len(knots)), np.linspace(-25, 10, 71)
    bends = reduce(np.add.outer, [count**4 * bend**2 for count in knots]).ravel()
    penalties = np.exp(logs)[:, None] * bends
    return logs, (overlaps / ((overlaps if refined else 1) + penalties)).mean(axis=1)
