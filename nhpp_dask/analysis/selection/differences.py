"""How the members differ from the rate that they have in common, beyond what chance gives."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nhpp_dask.analysis.diagnostics.residuals import Residuals
from nhpp_dask.analysis.selection.thresholds import SURE_Z
from nhpp_dask.model.arrays import TINY, Array

CLOSED_HOURS = 0.1  # of an even share, added to each bin's so that hours which are all but closed do not lead


@dataclass(frozen=True)
class Spread:
    """The members' standard deviation along the direction in which they differ most, relative to the rate.

    z: how many standard errors its square is above chance.
    """

    size: float
    z: float


@dataclass(frozen=True)
class Differences:
    """Pearson's residuals of each member's shares, of shape (n, columns), and how much each member counts.

    Chance gives a member's row the covariance diag(`noise`) − `common` `common`ᵀ, as for a multinomial.
    Directions are found in each column of `halves`, and measured on the members outside it.
    """

    apart: Array
    noise: Array
    common: Array
    weights: Array
    halves: Array

    @classmethod
    def in_shape(cls, residuals: Residuals, phi: float, halves: Array) -> "Differences":
        """`residuals` are against a single rate. A member counts for 1/φ events at most."""
        events = np.maximum(residuals.bins.covers * residuals.events, 1e-9)[:, None]
        shares = residuals.shaped / events
        scale = np.sqrt(shares + CLOSED_HOURS / shares.shape[1])
        weights = (events / (1 + phi * events))[:, 0] ** 2
        weights /= weights.sum()
        apart = (residuals.counts / events - shares) / scale
        noise = residuals.bins.noise * shares / scale**2 / events
        return cls(apart - weights @ apart, noise, shares / scale / np.sqrt(events), weights, halves)

    def with_volumes(self, residuals: Residuals) -> "Differences":
        """With one more column, since by rate a volume is a difference too. Large members then count for less."""
        events = residuals.events
        apart = np.c_[self.apart, residuals.log_volumes()]
        noise = np.c_[self.noise, 1 / (events + 1)]
        common = np.c_[self.common, np.zeros(len(events))]
        weights = np.sqrt(self.weights) / np.sqrt(self.weights).sum()
        return Differences(apart - weights @ apart, noise, common, weights, self.halves)

    def spread(self) -> Spread:
        variance, error = self._mean(self._along_leading(1))
        return Spread(variance**0.5, variance / (error + TINY))

    def explained(self, memberships: Array) -> float:
        """The share of all the differences that lies between the clusters' centres, for memberships of shape (n, k)."""
        weighted = memberships * self.weights[:, None]
        sizes = np.maximum(weighted.sum(axis=0), TINY)
        squares = ((weighted.T @ self.apart) ** 2).sum(axis=1) - self._chance @ weighted**2
        return float(np.clip((squares / sizes).sum() / self._whole, 0, 1))

    @cached_property
    def _chance(self) -> Array:
        return (self.noise - self.common**2).sum(axis=1)

    @cached_property
    def _whole(self) -> float:
        """At one standard error above its estimate. Where nothing clearly differs it is infinite: nothing is explained.

        A basis blurs counts a little, and leaves jagged directions with less than chance. That would hide faint kinds
        from the sum over all directions, so the sum over those that pass chance is taken if it is more.
        """
        in_all = (self.apart**2).sum(axis=1) - self._chance
        sums = [self._mean(variances) for variances in (in_all, self._along_leading(None), self._along_leading(1))]
        differ = any(variance > SURE_Z * error for variance, error in sums)
        return max(variance + error for variance, error in sums) if differ else np.inf

    def _along_leading(self, count: int | None) -> Array:
        """Each member's estimate of the variance beyond chance in so many directions, or in all that show any."""
        along = np.zeros(len(self.weights))
        for half in self.halves.T:
            excess, directions = self._directions(self.weights * half)
            lines = directions[:, -count:] if count else directions[:, excess > 0]
            chance = self.noise @ lines**2 - (self.common @ lines) ** 2
            along[~half] += ((self.apart @ lines) ** 2 - chance).sum(axis=1)[~half]
        return along / (~self.halves).sum(axis=1)

    def _directions(self, weights: Array) -> tuple[Array, Array]:
        seen = (self.apart.T * weights) @ self.apart
        chance = np.diag(weights @ self.noise) - (self.common.T * weights) @ self.common
        return np.linalg.eigh(seen - chance)

    def _mean(self, variances: Array) -> tuple[float, float]:
        """Of the members' estimates of a variance, and its standard error."""
        mean = max(float(self.weights @ variances), 0.0)
        return mean, float(np.linalg.norm(self.weights * (variances - mean)))
