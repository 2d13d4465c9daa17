"""Choosing the strength of the penalty from the data, by Akaike's criterion on the sums of some components."""

from functools import lru_cache, reduce

import numpy as np

from nhpp_dask.model.arrays import Array
from nhpp_dask.model.bases.penalties import Penalty, TensorPenalty, knots_along
from nhpp_dask.model.bases.space import AnyBasis, Tensor, outer
from nhpp_dask.model.likelihoods.poisson import m_step

STRENGTHS = 10.0 ** np.arange(-2, 5.1, 0.5)
COST = 1.5  # of a degree of freedom, in nats; Akaike's own 1 is known to leave wiggles


def chosen_strength(basis: AnyBasis, table: Array, step: float) -> float:
    """For rows of `Statistics.table`."""
    table = table[:, : basis.fine_size + basis.size]
    (sums, exposure), in_space = np.split(table, [basis.fine_size], axis=1), isinstance(basis, Tensor)
    coefficients, scores, clumping = np.ones_like(exposure), list[float](), 1.0 if in_space else _clumping(sums)
    tried = STRENGTHS[::-2] if in_space else STRENGTHS  # there each costs more, and a smooth one is the best start
    for strength in tried:
        penalty = Penalty.of(basis, table, np.full(len(table), strength), step)
        assert penalty
        coefficients = m_step(basis, "rate", table, coefficients, 1, penalty)
        fine = np.maximum(basis.refinement.apply(coefficients), 1e-100)
        fit = (sums * np.log(fine)).sum() - (exposure * coefficients).sum()
        scores.append(fit / clumping - COST * dof(basis, sums / fine**2, penalty))
        if scores[-1] < max(scores) - 20:
            break
    return float(f"{tried[int(np.argmax(scores))]:.2g}")


def dof(basis: AnyBasis, curvature: Array, penalty: Penalty | TensorPenalty) -> float:
    """The effective number of parameters, tr (H + Ω)⁻¹H, from the local ratio of the two at each frequency."""
    information = np.maximum(curvature @ basis.refinement.matrix, 1e-100)[..., None]
    if isinstance(basis, Tensor):
        weight = np.max(
            [own / knots**4 for own, knots in zip(np.swapaxes(penalty.weights, 0, 1), knots_along(basis), strict=True)],
            axis=0,
        )
        return float(np.interp(np.log(weight / information[..., 0] + 1e-300), *_shares_kept(basis)).sum())
    overlap, bend = _spectra(32)
    second, third = (np.roll(weight, 1, axis=1)[..., None] for weight in penalty.weights)
    return float((1 / (1 + (second * bend**2 + third * bend**3) / (information * overlap))).mean(axis=2).sum())


def _spectra(count: int) -> tuple[Array, Array]:
    """At so many frequencies: the B-splines' overlap, and a second difference."""
    angle = np.pi * (np.arange(count) + 0.5) / count
    overlap = (2416 + 2382 * np.cos(angle) + 240 * np.cos(2 * angle) + 2 * np.cos(3 * angle)) / 5040
    return overlap, 2 - 2 * np.cos(angle)


@lru_cache(maxsize=8)
def _shares_kept(basis: Tensor) -> tuple[Array, Array]:
    """Logs of a penalty's weight over the information, and the share of a parameter that is left at each.

    With no refinement the overlap has smoothed the sums themselves, and so their noise, before any penalty.
    """
    overlap, bend = _spectra(24)
    overlaps, logs = outer([overlap] * len(basis.axes)), np.linspace(-25, 10, 71)
    bends = reduce(np.add.outer, [knots**4 * bend**2 for knots in knots_along(basis)]).ravel()
    penalties = np.exp(logs)[:, None] * bends
    return logs, (overlaps / ((1 if basis.refine == 1 else overlaps) + penalties)).mean(axis=1)


def _clumping(sums: Array) -> float:
    """How many times noisier than Poisson neighbouring cells are, as they are when a receipt has several lines."""
    wiggles = np.abs(np.diff(sums, 2, axis=1))
    busy = sums[:, 1:-1] + sums[:, :-2] + sums[:, 2:]
    ratios = wiggles[busy > 3] ** 2 / (busy[busy > 3] / 3) / (5208 / 5040)  # that is a second difference's variance
    return max(float(np.median(ratios)) / 0.455, 1.0) if len(ratios) > 20 else 1.0  # the median of χ²
