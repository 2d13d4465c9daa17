"""Choosing the strength of the penalty from the data, by Akaike's criterion on the sums of some components."""

import numpy as np

from nhpp_dask.model.basis import Array, Basis
from nhpp_dask.model.mstep import m_step
from nhpp_dask.model.smoothing import Penalty

STRENGTHS = 10.0 ** np.arange(-2, 5.1, 0.5)
COST = 1.5  # of a degree of freedom, in nats; Akaike's own 1 is known to leave wiggles


def chosen_strength(basis: Basis, table: Array, step: float) -> float:
    """For rows of `Statistics.table`."""
    table = table[:, : basis.fine_size + basis.size]
    sums, exposure = np.split(table, [basis.fine_size], axis=1)
    coefficients, scores, clumping = np.ones_like(exposure), list[float](), _clumping(sums)
    for strength in STRENGTHS:
        penalty = Penalty.of(basis, table, np.full(len(table), strength), step)
        assert penalty
        coefficients = m_step(basis, "rate", table, coefficients, 1, penalty)
        fine = np.maximum(basis.refinement.apply(coefficients), 1e-100)
        fit = (sums * np.log(fine)).sum() - (exposure * coefficients).sum()
        scores.append(fit / clumping - COST * _freedom(basis, sums / fine**2, penalty))
        if scores[-1] < max(scores) - 20:
            break
    return float(f"{STRENGTHS[int(np.argmax(scores))]:.2g}")


def _freedom(basis: Basis, curvature: Array, penalty: Penalty) -> float:
    """The effective number of parameters, tr (H + Ω)⁻¹H, from the local ratio of the two at each frequency."""
    information = np.maximum(curvature @ basis.refinement.matrix, 1e-100)[..., None]
    angle = np.pi * (np.arange(32) + 0.5) / 32
    overlap = (2416 + 2382 * np.cos(angle) + 240 * np.cos(2 * angle) + 2 * np.cos(3 * angle)) / 5040  # of B-splines
    bend = 2 - 2 * np.cos(angle)
    second, third = (np.roll(weight, 1, axis=1)[..., None] for weight in penalty.weights)
    return float((1 / (1 + (second * bend**2 + third * bend**3) / (information * overlap))).mean(axis=2).sum())


def _clumping(sums: Array) -> float:
    """How many times noisier than Poisson neighbouring cells are, as they are when a receipt has several lines."""
    wiggles = np.abs(np.diff(sums, 2, axis=1))
    busy = sums[:, 1:-1] + sums[:, :-2] + sums[:, 2:]
    ratios = wiggles[busy > 3] ** 2 / (busy[busy > 3] / 3) / (5208 / 5040)  # that is a second difference's variance
    return max(float(np.median(ratios)) / 0.455, 1.0) if len(ratios) > 20 else 1.0  # the median of χ²
