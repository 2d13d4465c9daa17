"""What a first rough grouping shows: how much to smooth, and how far members stray from their groups."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nhpp_dask.analysis.diagnostics.residuals import Residuals
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.bases.bins import Bins
from nhpp_dask.model.block import Block
from nhpp_dask.model.em import Fit, Problem
from nhpp_dask.model.estep import Components, summarise
from nhpp_dask.model.likelihoods.random_effects import Form, Variation
from nhpp_dask.model.strength import chosen_strength
from nhpp_dask.reduction.reduced import Reduced

LEAST_EXTRA = 1e-4  # relative variance of a bin
TYPICAL_MEMBERS = 96


def variation_for(data: Reduced, form: Form = "patterned") -> Variation:
    """In time, 24 bins, or eight a day in a period of several days."""
    axis = data.domain.axis
    wide = min(round(axis.length / 3), 96) if data.domain.calendar and axis.periodic and axis.length > 72 else 24
    return Variation(data.domain.basis.bins(data.account.resolution, wide, finer=False), form)


@dataclass(frozen=True)
class Pilot:
    """Some observations, each with one of `k` labels."""

    block: Block
    problem: Problem
    labels: Array
    k: int
    bins: Bins

    @classmethod
    def of(cls, data: Reduced, block: Block, problem: Problem, labels: Array, k: int) -> "Pilot":
        return cls(block, replace(problem, variation=None), labels, k, variation_for(data).bins)

    def strength(self, phi: float = 0.0) -> float:
        return self.strengths([phi])[0]

    def strengths(self, phis: Sequence[float]) -> list[float]:
        """For the groups' rates, when each member counts for 1/φ events at most. One search serves every φ.

        Members' own patterns are mostly smooth, so fine detail is still known from all of their events.
        """
        events, table = self.block.events, self._table(self.block, np.eye(self.k)[self.labels])
        found = chosen_strength(self.problem.basis, table, self.problem.resolution)
        return [float(f"{found * (events / (1 + phi * events)).sum() / max(events.sum(), 1):.2g}") for phi in phis]

    def coarse_strength(self, phi: float) -> float:
        """One that would leave in the pooled rate only the detail which a typical member's own events show."""
        events = self.block.events
        typical = np.argsort(np.abs(np.log1p(events) - np.median(np.log1p(events))), kind="stable")[:TYPICAL_MEMBERS]
        alone = chosen_strength(
            self.problem.basis, self._table(self.block.take(typical), np.eye(len(typical))), self.problem.resolution
        )
        return float(f"{alone * (events / (1 + phi * events)).sum() / max(events[typical].mean(), 1):.2g}")

    @cached_property
    def phi(self) -> float:
        return max(self._residuals.extra_variance(), LEAST_EXTRA) / len(self.bins)

    @cached_property
    def dispersion(self) -> tuple[float, float]:
        """The mean over the members, allowing for the rates having been fitted to them, and its standard error."""
        each = self._residuals.dispersion()
        each = each[~np.isnan(each)]
        if len(each) <= self.k:
            return 1.0, np.inf
        scale = len(each) / (len(each) - self.k)
        return float(each.mean() * scale), float(scale * np.sqrt(2 / (len(self.bins) - 1) / len(each)))

    @cached_property
    def _residuals(self) -> Residuals:
        table = self._table(self.block, np.eye(self.k)[self.labels])
        (rough,) = self.problem.maximised([self._flat(self.k)], [table])
        components: Components = self.problem.side_by_side([rough])
        return Residuals.of(self.block, components, self.labels, self.bins)

    def _flat(self, k: int) -> Fit:
        return Fit(np.ones((k, self.problem.basis.size)), np.ones(k))

    def _table(self, block: Block, weights: Array) -> Array:
        return summarise(block, self.problem.components([self._flat(weights.shape[1])]), weights)
