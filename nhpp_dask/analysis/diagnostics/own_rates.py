"""Each observation's own smooth rate: its component's, bent as far as its own events bear out.

On the scale of square roots, Poisson noise is about the same at every level. There the residuals are smoothed as a
Gaussian process, whose size and roughness are averaged over by how well they explain this one observation.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from nhpp_dask.analysis.diagnostics.own_patterns import OwnPatterns
from nhpp_dask.analysis.diagnostics.residuals import Residuals
from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.bases.bins import Bins
from nhpp_dask.model.bases.penalties import nearby
from nhpp_dask.model.block import Block, row_pieces
from nhpp_dask.model.likelihoods.likelihood import Components

BORROWED = 3.0  # events, which draw a member's neighbourhood in space toward its component
SIZES = np.r_[0, 4.0 ** np.arange(-1, 14)]  # of the slowest wave's variance, against the noise's
CYCLES = (1, 2, 4, 8, 16)  # in the domain, beyond which waves fade


@dataclass(frozen=True)
class Drawing:
    components: Components
    bins: Bins
    t: Array


def own_rates(block: Block, drawing: Drawing, member_of: Array) -> Array:
    """Of shape (n, len(t)). `member_of` is each observation's component."""
    rates = _on_one_axis if len(drawing.components.likelihood.basis.axes) == 1 else _on_several_axes
    return np.concatenate(
        [rates(p, drawing, own) for p, own in zip(block.pieces(), row_pieces(member_of), strict=True)]
    )


def _on_several_axes(block: Block, drawing: Drawing, member_of: Array) -> Array:
    """The component's rate, times the ratio of the events nearby to those that it expects there."""
    components, basis = drawing.components, drawing.components.likelihood.basis
    exposure = (block.exposures @ basis.refinement)[block.exposure_row]

    def scaled(coefficients: Array) -> Array:
        return coefficients * (block.events / np.maximum((coefficients * exposure).sum(axis=1), TINY))[:, None]

    typical, reach = scaled(components.parameters.coefficients[member_of]), max(basis.shape[-2:]) / 24
    seen, expected = (nearby(basis.axes, v, reach) for v in (block.times(basis.refinement), typical * exposure))
    return basis.rates(scaled(typical * (seen + BORROWED) / (expected + BORROWED)), drawing.t)


def _on_one_axis(block: Block, drawing: Drawing, member_of: Array) -> Array:
    components, bins, basis = drawing.components, drawing.bins, drawing.components.likelihood.basis
    (axis,) = basis.axes
    residuals = Residuals.of(block, components, member_of, bins)
    exposure = (block.exposures @ bins.matrix)[block.exposure_row]
    watched = exposure > 1e-3 * exposure.max(axis=1, keepdims=True)
    likely = residuals.shaped
    if components.likelihood.varies:
        likely = _with_pattern(block, components, member_of, bins, likely)
    own = np.where(watched, _smoothed_counts(residuals.counts, likely, axis.periodic), 0)
    bend = np.where(watched, (np.sqrt(own) - np.sqrt(residuals.shaped)) / np.sqrt(np.maximum(exposure, TINY)), 0)
    scale = block.events / components.expected(block)[block.exposure_row, member_of]

    def at(t: Array) -> Array:
        typical = basis.rates(components.parameters.coefficients, t)[member_of] * scale[:, None]
        return np.maximum(np.sqrt(typical) + _interpolated(bend, bins, t), 0) ** 2

    expected = (at(axis.start + axis.length * axis.centres) * block.exposures[block.exposure_row]).sum(axis=1)
    return at(drawing.t.ravel()) * (block.events / np.maximum(expected, TINY))[:, None]


def _with_pattern(block: Block, components: Components, member_of: Array, bins: Bins, expected: Array) -> Array:
    """The expected counts, bent first in the ways that the component's members are known to vary."""
    own = OwnPatterns.of(block, components, member_of)
    density = own.patterns() / 2 / np.sqrt(np.diff(own.bins.edges[0]))
    bend = _interpolated(density, own.bins, bins.centres) * np.sqrt(np.diff(bins.edges[0]))
    return np.maximum(np.sqrt(expected) + bend, 0) ** 2


def _smoothed_counts(counts: Array, expected: Array, periodic: bool) -> Array:
    means, mean_roots, variances = _root_moments()
    centre = np.where(expected < means[-1], np.interp(expected, means, mean_roots), np.sqrt(4 * expected + 1))
    noise = np.maximum(np.interp(np.maximum(expected, counts / 2), means, variances).mean(axis=1), 1e-3)
    waves, spectra = _waves(counts.shape[1], periodic)
    sizes = (_root(counts) - centre) @ waves
    evidence = -0.5 * ((sizes**2 / noise[:, None]) @ (1 / (1 + spectra)).T + np.log1p(spectra).sum(axis=1))
    weights = np.exp(evidence - np.logaddexp.reduce(evidence, axis=1, keepdims=True))
    roots = centre + (sizes * (weights @ (spectra / (1 + spectra)))) @ waves.T
    return np.where(roots < mean_roots[-1], np.interp(roots, mean_roots, means), (roots**2 - 1) / 4)


def _interpolated(values: Array, bins: Bins, t: Array) -> Array:
    from scipy.interpolate import make_interp_spline

    centres, (axis,) = bins.centres, bins.axes
    if axis.periodic:
        closed = np.r_[centres, centres[0] + axis.length], np.column_stack([values, values[:, 0]])
        return make_interp_spline(*closed, bc_type="periodic", axis=1)(centres[0] + (t - centres[0]) % axis.length)
    return make_interp_spline(centres, values, min(3, len(centres) - 1), axis=1)(np.clip(t, centres[0], centres[-1]))


def _root(counts: Array) -> Array:
    """Freeman and Tukey's."""
    return np.sqrt(counts) + np.sqrt(counts + 1)


@cache
def _root_moments() -> tuple[Array, Array, Array]:
    """Poisson means, and the mean and the variance of the root of such a count."""
    means, y = np.r_[0, np.geomspace(1e-3, 50, 80)], np.arange(200.0)[:, None]
    chance = np.exp(y * np.log(np.maximum(means, TINY)) - means - np.cumsum(np.log(np.maximum(y, 1)), axis=0))
    first = (chance * _root(y)).sum(axis=0)
    return means, first, (chance * _root(y) ** 2).sum(axis=0) - first**2


@cache
def _waves(bins: int, periodic: bool) -> tuple[Array, Array]:
    """Orthonormal waves as columns, and a row of their variances for each size and roughness."""
    index, number = np.arange(bins)[:, None] + 0.5, np.arange(bins)
    cycles = np.minimum(number, bins - number) if periodic else number / 2
    angle = 2 * np.pi * index / bins * (number if periodic else cycles)
    waves = np.cos(angle) + np.sin(angle) if periodic else np.cos(angle)
    spectra = [size / (1 + (cycles / fading) ** 2) ** 3 for size in SIZES for fading in CYCLES]
    return waves / np.linalg.norm(waves, axis=0), np.array(spectra)
