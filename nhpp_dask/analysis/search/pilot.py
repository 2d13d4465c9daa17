"""What a first rough grouping shows: how much to smooth, and how far members differ from their groups."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nhpp_dask.analysis.diagnostics.residuals import Residuals
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.bases.bins import Bins
from nhpp_dask.model.block import Block
from nhpp_dask.model.em import Fit, Problem
from nhpp_dask.model.likelihoods.likelihood import Components, Statistics
from nhpp_dask.model.strength import chosen_strength
from nhpp_dask.reduction.reduced import Reduced

LEAST_EXTRA = 1e-4  # relative variance of a bin
TYPICAL_MEMBERS = 96
VARIED_FROM = 0.08  # dispersion beyond 1, which must also be three standard errors


def effect_bins(data: Reduced) -> Bins:
    """In time, 24 bins, or eight a day in a period of several days."""
    axis, in_hours = data.domain.axis, data.domain.calendar or data.domain.days > 1
    wide = min(round(axis.length / 3), 96) if in_hours and axis.periodic and axis.length > 72 else 24
    return data.domain.basis.bins(data.account.resolution, wide, finer=False)


@dataclass(frozen=True)
class Pilot:
    """Some observations, each with one of `k` labels. The problem's likelihood is Poisson's."""

    block: Block
    problem: Problem
    labels: Array
    k: int
    bins: Bins

    @classmethod
    def of(cls, data: Reduced, block: Block, problem: Problem, labels: Array, k: int) -> "Pilot":
        return cls(block, problem, labels, k, effect_bins(data))

    def strength(self, phi: float = 0.0) -> float:
        return self.strengths([phi])[0]

    def strengths(self, phis: Sequence[float]) -> list[float]:
        """For the groups' rates, when each member counts for 1/φ events at most. One search serves every φ.

        Members' own patterns are mostly smooth, so fine detail is still known from all of their events.
        """
        events, found = self.block.events, self._strength_for(self._of_groups, self._fine_burstiness)
        return [float(f"{found * (events / (1 + phi * events)).sum() / max(events.sum(), 1):.2g}") for phi in phis]

    def coarse_strength(self, phi: float) -> float:
        """One that would leave in the pooled rate only the detail which a typical member's own events show."""
        events = self.block.events
        typical = np.argsort(np.abs(np.log1p(events) - np.median(np.log1p(events))), kind="stable")
        typical = typical[: max(TYPICAL_MEMBERS // self.problem.basis.marks, 8)]
        each = self._statistics(self.block.take(typical), np.eye(len(typical)))
        alone = self._strength_for(each, 1.0)
        return float(f"{alone * (events / (1 + phi * events)).sum() / max(events[typical].mean(), 1):.2g}")

    @cached_property
    def phi(self) -> float:
        return max(self.residuals.extra_variance(), LEAST_EXTRA) / len(self.bins)

    @cached_property
    def dispersion(self) -> tuple[float, float]:
        """The mean over the members, allowing for the rates having been fitted to them, and its standard error."""
        each = self.residuals.dispersion()
        each = each[~np.isnan(each)]
        if len(each) <= self.k:
            return 1.0, np.inf
        scale = len(each) / (len(each) - self.k)
        return float(each.mean() * scale), float(scale * np.sqrt(2 / (len(self.bins) - 1) / len(each)))

    def varies(self) -> bool:
        """Whether members clearly differ from their groups by more than chance."""
        dispersion, error = self.dispersion
        return dispersion - 1 > max(VARIED_FROM, 3 * error)

    def calls_for_effects(self) -> bool:
        """Heaped times do too, since random effects compare only the bins that no rounding changes."""
        return (self.problem.resolution.heaped and not self.bins.within) or self.varies()

    def burstiness(self, bins: Bins) -> float:
        return Residuals.of(self.block, self._rough, self.labels, bins).burstiness(self.k) if bins.in_line else 1.0

    def _strength_for(self, statistics: Statistics, burstiness: float) -> float:
        basis, resolution, noise = self.problem.basis, self.problem.resolution, None
        if self.problem.pooling is not None:
            statistics, left = self.problem.pooling.applied(statistics)
            noise = max(basis.burstiness(statistics.sums), burstiness) * left
        return chosen_strength(basis, statistics, resolution, noise)

    @cached_property
    def _fine_burstiness(self) -> float:
        """With pooling, in whole events, on the scale of the detail that smoothing decides on."""
        if self.problem.pooling is None:
            return 1.0
        return self.burstiness(self.problem.basis.bins(self.problem.resolution, 96, finer=False)) // 1

    @cached_property
    def _of_groups(self) -> Statistics:
        return self._statistics(self.block, np.eye(self.k)[self.labels])

    @cached_property
    def _rough(self) -> Components:
        rough = self.problem.m_step([Fit(self.problem.likelihood.initial(self.k))], self._of_groups)
        return Components.of(self.problem.likelihood, rough)

    @cached_property
    def residuals(self) -> Residuals:
        """Against the rate of each one's own cluster."""
        return Residuals.of(self.block, self._rough, self.labels, self.bins)

    def _statistics(self, block: Block, weights: Array) -> Statistics:
        poisson = self.problem.likelihood
        return poisson.statistics(block, Components.of(poisson, [poisson.initial(weights.shape[1])]), weights)
