"""Observed rates, and 95% bands on the fitted ones from a bootstrap over observations.

One pass sums each group's members into a few hundred random *bundles* at most. Resampling bundles on the driver has
the same spread as resampling the observations, and costs the same however many there are.
"""

from dataclasses import dataclass, replace

import numpy as np

from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.bases.bins import Bins, Resolution
from nhpp_dask.model.block import Block, indicator
from nhpp_dask.model.likelihoods.likelihood import Components, Parameters
from nhpp_dask.model.likelihoods.poisson import Poisson
from nhpp_dask.model.likelihoods.rate_step import best_rates
from nhpp_dask.model.mixture import Mixture
from nhpp_dask.reduction.reduced import Reduced

RESAMPLES = 100
FEW_MEMBERS = 10  # below this, the Poisson error alone sets a floor on the band


@dataclass(frozen=True)
class Bundles:
    """`sums` and `exposures` have shape (bundles, fine size). By shape the exposures carry the members' scales."""

    group: Array
    sums: Array
    exposures: Array
    sizes: Array  # of the groups
    resolution: Resolution

    def unmarked(self, marks: int) -> "Bundles":
        sums, exposures = (
            rows.reshape(len(rows), marks, rows.shape[1] // marks) for rows in (self.sums, self.exposures)
        )
        return replace(self, sums=sums.sum(axis=1), exposures=exposures.max(axis=1))


@dataclass(frozen=True)
class Bundled:
    """For some rising `codes` of bundles, their members' sums beside their exposures. Code −1 is for no group."""

    codes: Array
    totals: Array

    def __add__(self, other: "Bundled") -> "Bundled":
        codes = np.union1d(self.codes, other.codes)
        totals = np.zeros((len(codes), self.totals.shape[1]))
        for part in (self, other):
            totals[np.searchsorted(codes, part.codes)] += part.totals
        return Bundled(codes, totals)


@dataclass(frozen=True)
class Bundler:
    """Cuts the `observations` into so many runs as `count`, each of which gives a bundle for each group."""

    rates: Components
    phi: float
    observations: int
    count: int
    resolution: Resolution

    @classmethod
    def of(cls, data: Reduced, mixture: Mixture) -> "Bundler":
        count = int(np.clip(2**21 // (len(mixture.names) * data.domain.basis.fine_size), 20, 256))
        poisson = Poisson(data.domain.basis, mixture.likelihood.rates_by)
        rates = Components.of(poisson, [Parameters(mixture.group_coefficients, mixture.priors)])
        phi = float(mixture.likelihood.spread(mixture.parameters)[0][0])
        return cls(rates, phi, len(data), count, data.account.resolution)

    def add(self, block: Block, member_of: Array, first: int) -> Bundled:
        """Sum a block, which comes after `first` observations. Members that vary are weighted as in the fit."""
        k, runs = len(self.rates), (first + np.arange(len(block))) * self.count // self.observations
        codes, which = np.unique(np.where(member_of >= 0, runs * k + member_of, -1), return_inverse=True)
        members = indicator(which, len(codes))
        members.data /= 1 + self.phi * block.events
        scales = indicator(block.exposure_row, len(block.exposures))
        if self.rates.likelihood.by == "shape":
            scales.data = block.events / self.rates.expected(block)[block.exposure_row, member_of]
        return Bundled(codes, np.column_stack([block.total(members), (members.T @ scales) @ block.exposures]))

    def finish(self, whole: Bundled, sizes: Array) -> Bundles:
        """Return the bundles from the sum over all the blocks. `sizes` are the groups'."""
        used = whole.codes >= 0
        sums, exposures = np.split(whole.totals[used], 2, axis=1)
        return Bundles(whole.codes[used] % len(self.rates), sums, exposures, sizes, self.resolution)


def observed_rates(bundles: Bundles, mixture: Mixture, bins: Bins) -> Array:
    """Events over exposure in each bin, for each group. NaN where a group was not watched."""
    binning = bins.matrix
    pooling = indicator(bundles.group, len(mixture.names)).T
    counts, exposure = pooling @ bundles.sums @ binning, pooling @ bundles.exposures @ binning
    return np.where(exposure > 1e-6 * exposure.max(axis=1, keepdims=True), counts / np.maximum(exposure, TINY), np.nan)


def half_widths(bundles: Bundles, mixture: Mixture, t: Array, seed: int, threads: int = 1) -> Array:
    """Of the 95% band, of shape (groups, marks, times). By shape the band is about the shape, not the volume."""
    basis, at = mixture.domain.basis, mixture.domain.unmarked.basis.evaluate(t)
    rng, by = np.random.default_rng(seed), mixture.likelihood.rates_by
    resamples = int(np.clip(2**20 // (len(mixture.names) * basis.fine_size), 30, 30 if basis.costly else RESAMPLES))

    def spread(sums: Array, exposures: Array, centre: Array) -> Array:
        level = centre @ basis.integrals / basis.volume if by == "shape" else 1.0
        exposure, strengths = level * exposures @ basis.refinement, np.full(resamples, mixture.smooth)
        penalty = basis.penalty(sums, exposure, strengths, bundles.resolution) if mixture.smooth else None
        refitted = best_rates(basis, by, sums, exposure, np.tile(centre, (resamples, 1)), threads, penalty)
        return (
            at.apply((refitted * level).reshape(-1, at.width)).reshape(resamples, basis.marks, -1).std(axis=0, ddof=1)
        )

    widths = np.zeros((len(mixture.names), basis.marks, len(t)))
    for group, centre in enumerate(mixture.group_coefficients):
        sums, exposures = bundles.sums[bundles.group == group], bundles.exposures[bundles.group == group]
        if not sums.any():
            continue
        events, n = sums.sum(axis=1), len(sums)
        effective = events.sum() ** 2 / (events**2).sum()  # a few large members count for less than many equal ones
        dof = max(effective - 1, 2.0)
        student = 1.96 + 2.37 / dof + 2.82 / dof**2 + 2.56 / dof**3
        weights = rng.multinomial(n, np.full(n, 1 / n), resamples)
        widths[group] = student * np.sqrt(1 + 1 / dof) * spread(weights @ sums, weights @ exposures, centre)
        if effective < FEW_MEMBERS:
            noisy = rng.poisson(sums.sum(axis=0), (resamples, basis.fine_size)).astype(float)
            poisson = spread(noisy, np.tile(exposures.sum(axis=0), (resamples, 1)), centre)
            widths[group] = np.maximum(widths[group], 1.96 * poisson)
    of_volumes = np.bincount(
        mixture.groups, mixture.parameters.weights * mixture.likelihood.spread(mixture.parameters)[1]
    )
    return np.hypot(
        widths, 1.96 * mixture.mark_rates(t) * np.sqrt(of_volumes / np.maximum(bundles.sizes, 1))[:, None, None]
    )
