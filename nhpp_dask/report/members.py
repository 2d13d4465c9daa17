"""The members that a page holds, and what their binned events show: spread, outliers' reasons, and a map."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.bases.bins import Bins
from nhpp_dask.report.contrast import Slots
from nhpp_dask.report.descriptions import reason_for, reason_in_space
from nhpp_dask.runs.members import matrix, member_bins, shape_in_space
from nhpp_dask.runs.run import Run

SPREAD = (0.1, 0.9)


@dataclass(frozen=True)
class Curves:
    """`counts` and `exposure` have a row for each member, and `group` is its group's index."""

    run: Run
    edges: Array
    counts: Array
    exposure: Array
    group: Array
    sampled: Array

    @classmethod
    def of(cls, run: Run, group: Array) -> "Curves | None":
        """`group` is for all the assignments. A run of release 0.1 has no curves."""
        if (table := run.tables.get("member_counts")) is None:
            return None
        edges, rows = np.array(run.diagnostics["member_edges"]), table["row"].to_numpy()
        return cls(
            run, edges, matrix(table, "counts"), matrix(table, "exposure"), group[rows], table["sampled"].to_numpy()
        )

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """Of the bins in space: (times, y, x)."""
        return shape_in_space(self.run.model.mixture.domain)

    @cached_property
    def bins(self) -> Bins:
        return member_bins(self.run.model.mixture.domain, self.edges)

    @cached_property
    def events(self) -> Array:
        return self.counts.sum(axis=1)

    @cached_property
    def group_rates(self) -> Array:
        """The mean in each bin, of shape (groups, bins)."""
        mixture = self.run.model.mixture
        basis = mixture.domain.basis
        masses = (basis.refined(mixture.group_coefficients) * basis.fine_integrals) @ self.bins.matrix
        return masses / np.maximum(self.widths, TINY)

    @cached_property
    def widths(self) -> Array:
        return self.bins.volumes

    @cached_property
    def watched(self) -> Array:
        return self.exposure > 1e-3 * self.exposure.max(axis=1, keepdims=True)

    @cached_property
    def rates(self) -> Array:
        """Observed. NaN where a member was not watched."""
        return np.where(self.watched, self.counts / np.maximum(self.exposure, TINY), np.nan)

    @cached_property
    def volumes(self) -> Array:
        """Each member's events, against those of its group's average member over the same time."""
        return self.events / np.maximum((self.exposure * self.group_rates[self.group]).sum(axis=1), TINY)

    @cached_property
    def compared(self) -> Array:
        """The rates as the model compares them: by shape, against their own means. Gaps take the group's rate."""
        rates = np.where(self.watched, self.rates, self.volumes[:, None] * self.group_rates[self.group])
        means = rates @ self.widths / self.widths.sum()
        return rates / np.maximum(means, TINY)[:, None] if self.run.model.mixture.by == "shape" else rates

    def spread(self, index: int) -> Array | None:
        """Between which most of a group's members lie in each bin. Those with few events would show only chance."""
        rows = np.flatnonzero((self.group == index) & self.sampled & (self.events > 0))
        if len(rows) < 3:
            return None
        enough = min(5 * self.counts.shape[1], np.median(self.events[rows]))
        return np.quantile(self.compared[rows[self.events[rows] >= enough]], SPREAD, axis=0)

    def reason(self, member: int) -> str:
        domain = self.run.model.mixture.domain
        expected = self.exposure[member] * self.group_rates[self.group[member]]
        if domain.place:
            return reason_in_space(self.counts[member].reshape(self.shape), expected.reshape(self.shape), domain)
        slots = Slots.of(domain, 24 if domain.axis.length == 168 else 48)
        return reason_for(self.counts[member], expected, self.edges, slots)

    def main_directions(self) -> "Directions | None":
        """Principal components of the square roots, on which chance is as large in a quiet hour as in a busy one."""
        weights = self.sampled * self.events / (self.events + 2 * self.counts.shape[1])
        if np.count_nonzero(weights) < 4:
            return None
        roots, weights = np.sqrt(self.compared), weights / weights.sum()
        centre = weights @ roots
        centred = roots - centre
        variances, axes = np.linalg.eigh((centred * weights[:, None]).T @ centred)
        if variances[-2] < 1e-12 * (centre @ centre):
            return None
        axes, spreads = axes[:, :-3:-1].T, np.sqrt(variances[:-3:-1])
        axes = axes * np.sign(axes[[0, 1], np.abs(axes).argmax(axis=1)])[:, None]
        ends = np.maximum(centre + 1.5 * np.array([-1, 1])[:, None] * (spreads[:, None] * axes)[:, None], 0) ** 2
        coordinates = np.where(self.events[:, None] > 0, centred @ axes.T / spreads[0], np.nan)
        return Directions(coordinates, ends, spreads**2 / variances.sum())


@dataclass(frozen=True)
class Directions:
    """coordinates: (members, 2). ends: (2, 2, bins), the rates at each one's two ends. shares: of variance."""

    coordinates: Array
    ends: Array
    shares: Array
