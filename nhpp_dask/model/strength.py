"""Choosing the strength of the penalty from the data, by Akaike's criterion on the sums of some components."""

import numpy as np

from nhpp_dask.model.arrays import Array
from nhpp_dask.model.bases.basis import Basis
from nhpp_dask.model.bases.bins import Resolution
from nhpp_dask.model.bases.penalties import Penalty
from nhpp_dask.model.likelihoods.likelihood import Statistics
from nhpp_dask.model.likelihoods.rate_step import best_rates

STRENGTHS = 10.0 ** np.arange(-2, 5.1, 0.5)
COST = 1.5  # of a degree of freedom, in nats; Akaike's own 1 is known to leave wiggles


def chosen_strength(basis: Basis, statistics: Statistics, resolution: Resolution, noise: float | None = None) -> float:
    """One for all of these components. `noise` is that of their sums against Poisson's, by default their own."""
    sums, exposure = statistics.sums, statistics.exposure
    coefficients, scores, burstiness = np.ones_like(exposure), list[float](), noise or basis.burstiness(sums)
    tried = STRENGTHS[::-2] if basis.costly else STRENGTHS  # a smooth fit is then the best start
    for strength in tried:
        penalty = basis.penalty(sums, exposure, np.full(len(sums), strength), resolution)
        coefficients = best_rates(basis, "rate", sums, exposure, coefficients, 1, penalty)
        fine = np.maximum(basis.refined(coefficients), 1e-100)
        fit = (sums * np.log(fine)).sum() - (exposure * coefficients).sum()
        scores.append(fit / burstiness - COST * effective_dof(basis, sums, coefficients, penalty))
        if scores[-1] < max(scores) - 20:
            break
    return float(f"{tried[int(np.argmax(scores))]:.2g}")


def effective_dof(basis: Basis, sums: Array, coefficients: Array, penalty: Penalty) -> float:
    """The degrees of freedom that the penalty leaves these rates, which were fitted to these rows of RᵀS."""
    curvature = sums / np.maximum(basis.refined(coefficients), 1e-100) ** 2
    return penalty.dof(np.maximum(curvature @ basis.refinement, 1e-100))
