"""The members that a page holds, and what their binned events show: spread, outliers' reasons, and a map."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nhpp_dask.analysis.description.scan import Scan
from nhpp_dask.analysis.description.sides import CLOCK_WIDTHS, Marks
from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.bases.bins import Bins
from nhpp_dask.results.comparison import SIDES
from nhpp_dask.results.descriptions import reason_for
from nhpp_dask.results.members import matrix, member_bins, shape_in_space
from nhpp_dask.results.run import Run

SPREAD = (0.1, 0.9)
LEAST_FOR_SPREAD = 5  # members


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
        """Return None for a run that kept no counts."""
        if (table := run.tables.get("member_counts")) is None:
            return None
        edges = np.array(run.diagnostics["member_edges"])
        return cls(run, edges, matrix(table, "counts"), matrix(table, "exposure"), group, table["sampled"].to_numpy())

    @cached_property
    def known(self) -> Array:
        """The group that each member's events count toward: its true class where there is one, and −1 if unlabelled."""
        overview = self.run.overview
        if not overview.grouping.has_known_labels:
            return self.group
        return overview.grouping.described(overview.census.kept["assignments"])

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """Of the bins in space: (times, y, x)."""
        return shape_in_space(self.run.model.mixture.unmarked.domain)

    @cached_property
    def bins(self) -> Bins:
        return member_bins(self.run.model.mixture.unmarked.domain, self.edges)

    @cached_property
    def events(self) -> Array:
        return self.counts.sum(axis=1)

    @cached_property
    def group_rates(self) -> Array:
        """The mean in each bin, of shape (groups, bins)."""
        mixture = self.run.model.mixture.unmarked
        basis = mixture.domain.basis
        masses = (basis.refined(mixture.group_coefficients) * basis.fine_integrals) @ self.bins.matrix
        return masses / np.maximum(self.widths, TINY)

    @cached_property
    def widths(self) -> Array:
        return self.bins.volumes

    @cached_property
    def watched(self) -> Array:
        return _is_watched(self.exposure)

    @cached_property
    def rates(self) -> Array:
        """Observed. NaN where a member was not watched."""
        return _observed_rates(self.counts, self.exposure)

    @cached_property
    def by_period(self) -> list[Array] | None:
        """The rates before and after, if the run kept them."""
        table = self.run.tables["member_counts"]
        if not set(SIDES) <= set(table.column_names):
            return None
        return [_observed_rates(*np.split(matrix(table, side), 2, axis=1)) for side in SIDES]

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
        rows = np.flatnonzero((self.known == index) & self.sampled & (self.events > 0))
        if len(rows) < LEAST_FOR_SPREAD:
            return None
        enough = min(5 * self.counts.shape[1], np.median(self.events[rows]))
        return np.quantile(self.compared[rows[self.events[rows] >= enough]], SPREAD, axis=0)

    def reason(self, member: int) -> str:
        expected = self.exposure[member] * self.group_rates[self.group[member]]
        reasons = [reason_for(self._in_slots(self.counts[member]), self._in_slots(expected), self.scan)]
        if "mix" in (table := self.run.tables["member_counts"]).column_names:
            domain, usual = self.run.model.mixture.domain, self.run.summary["groups"][self.group[member]]["mix"]
            mix = np.array(table["mix"][member].as_py())
            reasons.insert(0, reason_for(mix, np.array(usual) + 1e-4, Scan(domain, (Marks.of(domain),))))
        return "; ".join(filter(None, reasons)) or "many small departures"

    @cached_property
    def scan(self) -> Scan:
        """Its slots are no finer than the bins."""
        domain = self.run.model.mixture.unmarked.domain
        step = domain.axis.length * float(np.median(np.diff(self.bins.edges[0])))
        wider = (width for width in CLOCK_WIDTHS if width > 0.999 * step) if domain.clock_days else iter(())
        return Scan.of(domain, next(wider, step), ground=self.bins.shape[-2:])

    def _in_slots(self, values: Array) -> Array:
        values = values.reshape(self.bins.shape)
        for shares in self._to_slots:
            values = np.tensordot(values, shares, (0, 0))
        return values.ravel()

    @cached_property
    def _to_slots(self) -> list[Array]:
        """For each axis, the share of each bin that lies in each slot. A bin that begins early holds a heap whole."""
        matrices = []
        for own, slots in zip(self.bins.edges, self.scan.bins.edges, strict=True):
            edges = np.array(own) - own[0]
            matrices.append(np.diff(np.clip((np.array(slots) - edges[:-1, None]) / np.diff(edges)[:, None], 0, 1)))
        return matrices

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


def _is_watched(exposure: Array) -> Array:
    return exposure > 1e-3 * exposure.max(axis=1, keepdims=True)


def _observed_rates(counts: Array, exposure: Array) -> Array:
    return np.where(_is_watched(exposure), np.maximum(counts, 0) / np.maximum(exposure, TINY), np.nan)


@dataclass(frozen=True)
class Directions:
    """coordinates: (members, 2). ends: (2, 2, bins), the rates at each one's two ends. shares: of variance."""

    coordinates: Array
    ends: Array
    shares: Array
