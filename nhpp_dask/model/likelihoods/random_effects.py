"""Random effects: each member of a group has a pattern of its own, and by rate a volume of its own.

An observation's N events are counted in B bins, and r is its signed deviance residuals against a component's shape.
Under the Poisson model r is about N(0, I). Here

    r ~ N(0, I + N s Σ),

where Σ is the component's covariance of shapes, and s is one of a few `SCALES`, which gives heavy tails. In Σ's
eigenvectors the likelihood is a product, and the update of Σ is a sum of outer products that adds up over blocks.

What the events say within a bin is weighed by w = 1 / (1 + N φ), φ being a typical eigenvalue, and so is the
observation in the M-step of the rate: beyond 1/φ events it tells little more about its group. With Σ = 0 and φ = 0 all
of this is the Poisson model by shape. By rate, ln N has Student's t distribution around the component's own level.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from nhpp_dask.model.arrays import TINY, Array, product
from nhpp_dask.model.bases.bins import Bins
from nhpp_dask.model.bases.penalties import Penalty
from nhpp_dask.model.block import Block
from nhpp_dask.model.likelihoods.effects import PRIOR_SCALE_WEIGHTS, SCALES, Effects, EffectStatistics, EffectStep
from nhpp_dask.model.likelihoods.likelihood import By, Components, Parameters
from nhpp_dask.model.likelihoods.marginal import Marginal
from nhpp_dask.model.likelihoods.poisson import Poisson

VOLUME_DOF = 5.0


@dataclass(frozen=True)
class RandomEffects(Poisson):
    """The Poisson model by shape, corrected in its `bins`."""

    bins: Bins

    varies: ClassVar[bool] = True
    exact: ClassVar[bool] = False  # the weights w depend on the fit
    least_slack: ClassVar[float] = 1000.0  # Σ settles slowly, long after the memberships have
    settling_steps: ClassVar[int] = 3  # the effects are measured against the rates
    evenness: ClassVar[float] = 0.5  # how far the mixing proportions are drawn toward equal ones, against specks
    form: ClassVar[str] = "patterned"  # its name in files

    @property
    def rates_by(self) -> By:
        """Volume has a term of its own."""
        return "shape"

    def log_likelihoods(self, block: Block, at: Components, log_rates: Array, wanted: Array | None = None) -> Array:
        marginal = self.marginal(block, at)
        deviances, gains = marginal.likelihoods(np.ones(log_rates.shape) if wanted is None else wanted)
        in_bins = (marginal.saturated() - self._evenly(block, marginal.counts))[:, None] - deviances / 2
        terms = in_bins + gains
        if self.bins.within:
            poisson = super().log_likelihoods(block, at, log_rates)
            foretold = self.bins.foretold(marginal.counts, at.fine.T * self.basis.fine_integrals)
            terms += self._weights_in_rates(block, at, poisson - in_bins - foretold)
        return terms + self.volume_terms(block, at)

    def statistics(self, block: Block, at: Components, memberships: Array) -> EffectStatistics:
        of_rates = vars(super().statistics(block, at, memberships)).values()
        of_shapes = self.marginal(block, at).moments(memberships)
        of_levels = self._level_statistics(block, at, memberships)
        return EffectStatistics(*of_rates, *(block.events @ memberships, *of_shapes), *of_levels)

    def m_step(self, at: Components, statistics: Any, penalty: Penalty | None, threads: int = 1) -> Effects:
        rates = super().m_step(at, statistics, penalty, threads)
        step = EffectStep(at.parameters, statistics, at.families)
        effects = at.parameters.phi, *step.levels(), step.scale_weights(), *self._eigen(step, rates.coefficients)
        sizes = np.diff(at.bounds)
        weights = (1 - self.evenness) * rates.weights + self.evenness * np.repeat(1 / sizes, sizes)
        return Effects(rates.coefficients, weights, *effects)

    def initial(self, k: int, phi: Array | float = 0.0) -> Effects:
        flat, phis, size = super().initial(k), np.zeros(k) + phi, len(self.bins)
        levels, scales = (np.zeros(k), np.full(k, 1e4)), np.tile(PRIOR_SCALE_WEIGHTS, (k, 1))
        sigma = np.outer(phis, np.ones(size)), np.tile(np.eye(size), (k, 1, 1))
        return Effects(flat.coefficients, flat.weights, phis, *levels, scales, *sigma)

    def in_events(self, parameters: Effects, volumes: Array) -> Parameters:
        return super().in_events(replace(parameters, level=parameters.level - np.log(volumes)), volumes)

    def spread(self, parameters: Effects) -> tuple[Array, Array]:
        return parameters.phi, parameters.level_variance * (self.by == "rate")

    def draw(self, parameters: Effects, rng: np.random.Generator) -> tuple[Bins, Array, float]:
        own, (shares,) = parameters[0], self.shares(parameters.coefficients)
        scale = rng.choice(SCALES, p=own.scale_weights / own.scale_weights.sum())
        pattern = own.eigenvectors @ rng.normal(0, np.sqrt(own.eigenvalues * scale))
        factors = np.minimum(np.maximum(1 + pattern / 2 / np.sqrt(shares), 0) ** 2, 100)
        by_rate = self.by == "rate"
        level = own.level + np.sqrt(own.level_variance) * np.clip(rng.standard_t(VOLUME_DOF), -4, 4) if by_rate else 0
        return self.bins, factors / (factors @ shares), float(np.exp(level))

    def shares(self, coefficients: Array) -> Array:
        """Of each rate's events in each bin."""
        masses = product(self.basis.refined(coefficients) * self.basis.fine_integrals, self.bins.matrix)
        return masses / masses.sum(axis=1, keepdims=True)

    def marginal(self, block: Block, at: Components) -> Marginal:
        memo, matrix, strata = {} if block.memo is None else block.memo, self.bins.matrix, self.bins.strata
        if "marginal" not in memo:
            shares = np.maximum(_in_strata(self.bins.expected(block.exposures, at.fine), strata), 1e-30)
            rows = np.array(block.exposure_row, dtype=np.int64)
            memo["marginal"] = Marginal(block.times(matrix), rows, shares, strata, at.parameters)
        return memo["marginal"]

    def _eigen(self, step: EffectStep, coefficients: Array) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(step.covariances(self.shares(coefficients), self.bins))
        return np.maximum(values, 0), vectors

    def _weights_in_rates(self, block: Block, at: Components, memberships: Array) -> Array:
        """Times w."""
        return memberships * (1 / (1 + block.events[:, None] * at.parameters.phi))

    def _evenly(self, block: Block, counts: Array) -> Array:
        """Less this, a log-likelihood of the counts is one of the events' times, if each bin's are spread evenly."""
        exposures = product(block.exposures, self.bins.matrix)
        flat = np.log(np.maximum(_in_strata(exposures, self.bins.strata), 1e-30))[block.exposure_row]
        watched = np.log(np.maximum(exposures @ self.bins.strata[:, 0], 1e-30))[block.exposure_row]
        return np.einsum("nb,nb->n", counts, flat) + block.events * watched

    def volume_terms(self, block: Block, at: Components) -> Array | float:
        """By rate, the log-likelihood of each observation's number of events."""
        if self.by != "rate":
            return 0.0
        from scipy.special import gammaln

        level, variance = self._levels(block, at)
        events = block.events[:, None]
        nu = VOLUME_DOF
        terms = -(nu + 1) / 2 * np.log1p((level - at.parameters.level) ** 2 / variance / nu)
        terms += gammaln((nu + 1) / 2) - gammaln(nu / 2) - np.log(np.pi * nu * variance) / 2
        return terms + gammaln(events + 1) - np.log(events + 0.5)

    def _level_statistics(self, block: Block, at: Components, memberships: Array) -> list[Array]:
        if self.by != "rate":
            return list(np.zeros((5, len(at))))
        level, variance = self._levels(block, at)
        precision = memberships / variance
        u = precision * (VOLUME_DOF + 1) / (VOLUME_DOF + (level - at.parameters.level) ** 2 / variance)
        noise = precision * (variance - at.parameters.level_variance)
        return [values.sum(axis=0) for values in (u, u * level, u * level**2, precision, noise)]

    def _levels(self, block: Block, at: Components) -> tuple[Array, Array]:
        """ln(N / ∫λ) and its variance, of shape (n, K). Half an event is added on each side."""
        usual = at.expected(block)[block.exposure_row] * np.exp(at.parameters.level) + 0.5
        level = np.log((block.events[:, None] + 0.5) / usual) + at.parameters.level
        return level, at.parameters.level_variance + 1 / usual


def _in_strata(amounts: Array, strata: Array) -> Array:
    """Each bin's share of its stratum."""
    totals = np.maximum(amounts.reshape(-1, len(strata)) @ strata, TINY)
    return amounts / (totals @ strata.T).reshape(amounts.shape)


@dataclass(frozen=True)
class Segments(RandomEffects):
    """Σ is a multiple of I. It ignores which ways members differ, and so cuts a continuum into compact segments.

    They are equally likely. Otherwise small ones form around whatever chance offers.
    """

    form: ClassVar[str] = "even"
    evenness: ClassVar[float] = 1.0

    def _eigen(self, step: EffectStep, coefficients: Array) -> tuple[Array, Array]:
        return np.outer(step.scored()[2] / len(self.bins), np.ones(len(self.bins))), step.old.eigenvectors
