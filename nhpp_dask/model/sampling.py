"""Simulating a member of a fitted component."""

import numpy as np

from nhpp_dask.model.arrays import Array
from nhpp_dask.model.bases.basis import Basis
from nhpp_dask.model.domain import Domain
from nhpp_dask.model.mixture import Mixture
from nhpp_dask.model.rate import thin


def member(mixture: Mixture, q: int, start: float, end: float, rng: np.random.Generator) -> Array:
    """Its event times, or in space its points. If members vary, it gets a pattern of its own, and by rate a volume."""
    basis, parameters = mixture.domain.basis, mixture.parameters[[q]]
    (fine,), (bins, factors, scale) = basis.refined(parameters.coefficients), mixture.likelihood.draw(parameters, rng)
    if mixture.domain.place:
        heights = fine * (bins.matrix @ factors)
        return _points(mixture.domain, basis, scale * heights, start, end, rng)

    def rate(t: Array) -> Array:
        index = np.searchsorted(bins.stored[1:], (t - mixture.domain.axis.start) / basis.volume % 1, side="right")
        return basis.rates(parameters.coefficients, t)[0] * factors[index % len(bins)]

    return thin(rate, fine.max() * factors.max(), start, end, rng, scale)  # a spline stays below its coefficients


def _points(domain: Domain, basis: Basis, fine: Array, start: float, end: float, rng: np.random.Generator) -> Array:
    """By thinning, under the rate with these coefficients on the fine functions."""
    assert domain.place
    up, across = domain.place.axes
    count = rng.poisson(fine.max() * up.length * across.length * (end - start))
    kept = [np.zeros((0, 3))]
    for first in range(0, count, 2**16):
        drawn = rng.uniform((across.start, up.start, start), (across.end, up.end, end), (min(count - first, 2**16), 3))
        rates = basis.evaluate(drawn[:, : len(basis.axes)], fine=True).apply(fine[None])[0]
        kept.append(drawn[rng.uniform(0, fine.max(), len(drawn)) < rates])
    x, y, t = np.concatenate(kept).T
    return np.column_stack([*domain.place.unprojected(x, y), t])[:, : len(basis.axes)]
