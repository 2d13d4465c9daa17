"""Traits: the ways in which a group differs from the others, counted from its events and tested against chance."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypedDict

import numpy as np

from nhpp_dask.analysis.description import chance
from nhpp_dask.analysis.description.sample import Sample
from nhpp_dask.analysis.description.scan import Difference, Scan
from nhpp_dask.analysis.description.sides import Stretch
from nhpp_dask.analysis.diagnostics.residuals import Residuals
from nhpp_dask.events.ids import id_order
from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.bases.heaping import FOOTPRINT
from nhpp_dask.model.block import Block, indicator
from nhpp_dask.model.mixture import Mixture
from nhpp_dask.reduction.reduced import Reduced

Trait = dict[str, Any]  # a stretch, with `direction`, `share` and `others`

MOST_CLAIMS = 2  # peaks of a group, and traits
CANDIDATES = 4  # differences that are tested for each group
WORTH_SAYING = 0.1  # of the greatest difference's score
SLIGHT = 5e-4  # a score: a tenth more than the others in a tenth of the events
SLIGHT_VOLUME = 1.15  # times the others'
OWN_PATTERN_FROM = 50  # events, beyond which a member's share says little more about its group's
TESTED = 4096  # members, at random
LEAST_TESTED = 32  # of each group, besides


class Findings(TypedDict, total=False):
    """`volume` is the members' events against the others' in the same time, and `mix` each mark's share of them."""

    busiest: list[Stretch]
    traits: list[Trait]
    volume: float
    mix: list[float]


@dataclass(frozen=True)
class Counts:
    """Events and time watched in each slot, with a row for each group.

    units: for each of the `members`, the same number for those that were given their group together. None if the
    events chose the groups.
    """

    data: Reduced
    mixture: Mixture
    members: Sample
    units: Array | None
    scan: Scan
    events: Array
    exposure: Array

    @classmethod
    def of(cls, data: Reduced, mixture: Mixture, members: Sample, units: Array | None, totals: Array) -> "Counts":
        """`totals` are the sum of all the blocks' `group_totals`."""
        scan = scan_for(data)
        events, exposure = np.split(scan.counted(totals), 2)
        return cls(data, mixture, members, units, scan, events, np.maximum(exposure, 0))

    def findings(self) -> list[Findings]:
        found, most = [], 1 if self.data.domain.place else MOST_CLAIMS  # a rectangle takes many words
        scan, by_mark = self.scan.unmarked, (len(self.events), self.data.domain.basis.marks, -1)
        totals, watched = self.events.reshape(by_mark).sum(axis=1), self.exposure.reshape(by_mark).max(axis=1)
        for group, events in enumerate(totals):
            peaks = scan.peaks(events / self.noise, watched[group], chance.critical(scan.windows))
            busiest: list[Stretch] = []
            for window in itertools.islice(peaks, most):
                stretch = scan.stretch(window, totals.sum(axis=0))
                if not any(_repeats(stretch, other) for other in busiest):
                    busiest.append(scan.with_like_days(stretch, window, events / self.noise, watched[group]))
            own = Findings(busiest=busiest, traits=[])
            if self.data.domain.marks:
                counts = np.maximum(self.events.reshape(by_mark)[group].sum(axis=1), 0)
                own["mix"] = (counts / max(counts.sum(), 1)).round(4).tolist()
            if self.everyone.sum() - events.sum() >= 1:
                own |= {"traits": self.traits(group)} | (self.volume(group) if self.mixture.by == "rate" else {})
            found.append(own)
        if len(pair := np.flatnonzero(totals.sum(axis=1) >= 1)) == 2:
            for one, other in (pair, pair[::-1]):
                found[one] = _with_mirror(found[one], found[other])
        return found

    def trait(self, found: Difference) -> Trait:
        return as_trait(self.scan, found, self.everyone)

    @cached_property
    def everyone(self) -> Array:
        return np.maximum(self.events.sum(axis=0), 0)

    @cached_property
    def noise(self) -> float:
        """How many events come as one."""
        marks, own = self.data.domain.basis.marks, self.sample
        counts, shaped = (values.reshape(len(values), marks, -1).sum(axis=1) for values in (own.counts, own.shaped))
        return Residuals(self.scan.unmarked.bins, own.events, counts, shaped, shaped).burstiness(len(self.events))

    @cached_property
    def common_rate(self) -> Array:
        return self.everyone / np.maximum(self.exposure.sum(axis=0), 1e-3 * self.exposure.max())

    def differences(self, own: Array, critical: float) -> Iterator[Difference]:
        """Between these events and all the others, where so many events make them clear."""
        others = self.events.sum(axis=0) - own
        sizes = own.sum() / self.noise, others.sum() / self.noise
        found = list(itertools.islice(self.scan.differences(own, others, 0.5 / max(min(sizes), 1)), CANDIDATES))
        for one in found:
            counted = chance.of_counts(one.share * sizes[0], sizes[0], one.others * sizes[1], sizes[1])
            if one.score >= max(SLIGHT, WORTH_SAYING * found[0].score) and abs(counted) > critical:
                yield one

    def traits(self, group: int) -> list[Trait]:
        critical = chance.critical(self.scan.windows * len(self.events))
        found = self.differences(self.events[group], critical)
        clear = (one for one in found if self._borne_out(group, one.slots, np.sign(one.share - one.others)) > critical)
        return [self.trait(one) for one in itertools.islice(clear, MOST_CLAIMS)]

    def _borne_out(self, group: int, slots: Array, sign: float) -> float:
        """Members' shares are taken against what the common rate gives in the time for which each was watched."""
        usual = self._expected @ slots / np.maximum(self._expected.sum(axis=1), TINY)
        events = self._by_unit(self.sample.events)
        excess = self._by_unit(self.sample.counts @ slots - self.sample.events * usual)
        weights = events / (events + OWN_PATTERN_FROM * self.noise)
        variance = self._by_unit(self.sample.events * usual * (1 - usual))
        squares = excess**2 / np.maximum(self.noise * variance, 1e-9)
        return self._tested(group, sign, excess / np.maximum(events, 1), weights, squares)

    def volume(self, group: int) -> Findings:
        """Return a group's `volume`, if that is clearly unlike the others'."""
        expected = self.exposure @ self.common_rate
        if not expected[group] or self.everyone.sum() - self.events[group].sum() < 1:
            return {}
        own, rest = self.events[group].sum(), expected.sum() - expected[group]
        ratio = float(max(own, 0) / expected[group] * rest / (self.everyone.sum() - own))
        events, usual = self._by_unit(self.sample.events), self._by_unit(self._expected.sum(axis=1)) + TINY
        squares, logs = (events - usual) ** 2 / usual / self.noise, np.log((events + 0.5) / (usual + 0.5))
        score = self._tested(group, np.sign(ratio - 1), logs, np.ones(len(logs)), squares)
        clear = score > chance.critical(5 * len(self.events))  # a fifth of the false alarms is the volumes'
        return {"volume": float(f"{ratio:.3g}")} if clear and not 1 / SLIGHT_VOLUME < ratio < SLIGHT_VOLUME else {}

    def _tested(self, group: int, sign: float, values: Array, weights: Array, squares: Array) -> float:
        """Groups that were cut from pure noise differ too.

        So where the events chose them, the members must really vary.
        """
        groups = np.zeros(len(values), dtype=np.int64)
        groups[self._unit] = self.members.member_of[self._rows]
        score = sign * chance.of_scatter(values, weights, groups, group)
        return min(score, chance.of_dispersion(squares, weights)) if self.units is None else score

    def _by_unit(self, values: Array) -> Array:
        return np.bincount(self._unit, values)

    @cached_property
    def _unit(self) -> Array:
        return np.unique(self._rows if self.units is None else self.units[self._rows], return_inverse=True)[1]

    @cached_property
    def _rows(self) -> Array:
        """Those of the `members` that are tested, chosen by their place in id order."""
        order, member_of = id_order(self.data.id_columns.table(self.members.keys)), self.members.member_of
        rows = order[member_of[order] >= 0]
        if len(rows) > TESTED:
            np.random.default_rng(0).shuffle(rows)
        groups = member_of[rows]
        few = np.flatnonzero(np.bincount(groups[:TESTED], minlength=len(self.events)) < LEAST_TESTED)
        return np.unique(np.concatenate([rows[:TESTED], *(rows[groups == group][:LEAST_TESTED] for group in few)]))

    @cached_property
    def _block(self) -> Block:
        return self.data.blocks.take(self.members.rows[self._rows])

    @cached_property
    def sample(self) -> Residuals:
        """Some of the members, against their own components."""
        return Residuals.of(self._block, self.mixture.components, self.members.component[self._rows], self.scan.bins)

    @cached_property
    def _expected(self) -> Array:
        return ((self._block.exposures @ self.scan.bins.matrix) * self.common_rate)[self._block.exposure_row]


def _with_mirror(own: Findings, other: Findings) -> Findings:
    """Of two groups each is the other's others, so what holds for one holds in reverse for the other."""
    opposite = {"more": "less", "less": "more"}
    mirrored = [
        trait | {"direction": opposite[trait["direction"]], "share": trait["others"], "others": trait["share"]}
        for trait in other["traits"]
    ]
    own = own | {"traits": own["traits"] or mirrored}
    if "volume" not in own and other.get("volume"):
        own["volume"] = float(f"{1 / other['volume']:.3g}")
    return own


def _repeats(stretch: Stretch, earlier: Stretch) -> bool:
    """Whether it lies on days, and shares hours, that an earlier one has taken in."""
    if not set(stretch.get("days", [None])) <= set(earlier.get("days", ())):
        return False
    pairs = (stretch, earlier), (earlier, stretch)
    return any((one["from"] - other["from"]) % 24 < ((other["to"] - other["from"]) % 24 or 24) for one, other in pairs)


def as_trait(scan: Scan, found: Difference, everyone: Array) -> Trait:
    direction = "more" if found.share > found.others else "less"
    stretch = scan.stretch(found.window, everyone)
    return {"direction": direction, **stretch, "share": round(found.share, 4), "others": round(found.others, 4)}


def scan_for(data: Reduced) -> Scan:
    """A heap on an edge is counted after it, as its events' times are."""
    known, heaps, axis = data.account.resolution, data.heaping, data.domain.axis
    if heaps and heaps.step > 1.001 * known.step:
        return Scan.of(data.domain, heaps.step, min(FOOTPRINT * axis.length / axis.cells, heaps.step / 2))
    return Scan.of(data.domain, known.step, known.lead)


def group_totals(block: Block, k: int, member_of: Array) -> Array:
    """Return each group's sums, and then its exposures."""
    members = indicator(np.where(member_of < 0, k, member_of), k + 1)
    watched = (members.T @ indicator(block.exposure_row, len(block.exposures))) @ block.exposures
    return np.concatenate([block.total(members)[:k], watched[:k]])
