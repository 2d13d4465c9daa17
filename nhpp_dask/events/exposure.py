"""When each observation was watched, and the exposure that follows from it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from nhpp_dask.events.clock.units import unit_starts, weekday
from nhpp_dask.events.clock.zones import clock_changes
from nhpp_dask.events.ids import without_unit
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.side.unwatched import ALL_IDS
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.block import distinct_rows
from nhpp_dask.model.domain import DAY, Domain

WEEKS_TO_TELL = 3  # without events on a weekday, before an observation is taken to be shut on it


class Spans(NamedTuple):
    """[start, end) on the wall clock, each for the kind of observation numbered `kind`."""

    kind: Array
    start: Array
    end: Array


@dataclass(frozen=True)
class Exposures:
    """`zone` is the model's clock, and `shut` the weekdays on which no observation ever has events."""

    domain: Domain
    plan: Plan
    start: float
    end: float
    zone: str | None = None
    shut: tuple[int, ...] = ()

    def exposures(self, keys: pa.Array, days: dict[str, Array], closures: Spans | None = None) -> tuple[Array, Array]:
        """The distinct exposures, a row for each, and each observation's row.

        `days` has the `owner` and the `day` of each day with events. The `kind` of a closure is its observation.
        """
        own_days = days if self.plan.reading.empty_days == "unwatched" else None
        kind_of, zones, spans = self._spans(keys, own_days, closures)
        parts = [(spans, 1)]
        for number in np.unique(zones) if self.domain.calendar else ():
            zone = self.plan.roster.zones[number] if self.plan.roster and number >= 0 else self.zone
            for begin, finish, sign in clock_changes(zone, int(self.start), int(self.end)) if zone else ():
                rows = (zones[spans.kind] == number) & (spans.start < finish) & (spans.end > begin)
                cut = np.maximum(spans.start[rows], begin), np.minimum(spans.end[rows], finish)
                parts.append((Spans(spans.kind[rows], *cut), sign))
        exposures, exposure_row = self._integrals(parts, len(zones))
        return self.domain.basis.exposures(exposures), exposure_row[kind_of]

    def unseen(self) -> list[tuple[float, float]]:
        """Return the stretches of the time axis, in its own unit, that the window and everyone's outages leave out."""
        roster, (origin, finish) = self.plan.roster, self.domain.bounds
        start = max(self.start, roster.start.min()) if roster else self.start
        end = min(self.end, roster.end.max()) if roster else self.end
        only = np.zeros(1, np.int64)
        watched = Spans(only, np.array([start], float), np.array([end], float))
        if self.plan.unwatched:
            watched = _overlap(watched, self._outages(np.array([ALL_IDS])), -1)
        if self.domain.axis.periodic:
            turns = (watched.start - origin) // (finish - origin)
            shifts = np.r_[turns, turns + 1] * (finish - origin)
            watched = Spans(
                np.tile(watched.kind, 2), np.tile(watched.start, 2) - shifts, np.tile(watched.end, 2) - shifts
            )
        rest = _overlap(Spans(only, np.array([origin], float), np.array([finish], float)), watched, -1)
        starts, ends = self.domain.to_basis(rest.start), self.domain.to_basis(rest.end)
        is_wide = ends - starts > self.domain.axis.length / self.domain.axis.cells
        return list(zip(starts[is_wide].tolist(), ends[is_wide].tolist(), strict=True))

    def whole_days(self, keys: pa.Array, days: Array) -> Array:
        """Whether the roster and --unwatched leave each observation all of each day, of shape (keys, days)."""
        kind_of, zones, spans = self._spans(keys, None)
        whole = np.zeros((len(zones), len(days)), dtype=bool)
        np.logical_or.at(
            whole, spans.kind, (spans.start[:, None] <= days * DAY) & (spans.end[:, None] >= (days + 1) * DAY)
        )
        return whole[kind_of]

    def shares_of_days(self, keys: pa.Array, days: Array, hours: Array) -> tuple[Array, Array]:
        """Each observation's kind, and for each kind and day the share of a day's events that fall in watched time.

        `hours` are the shares of a day's events in each of its hours.
        """
        kind_of, zones, spans = self._spans(keys, None)
        edges, passed = np.linspace(0, DAY, len(hours) + 1), np.r_[0, np.cumsum(hours)]
        start, end = (np.interp(times[:, None] - days * DAY, edges, passed) for times in (spans.start, spans.end))
        shares = np.zeros((len(zones), len(days)))
        np.add.at(shares, spans.kind, end - start)
        return kind_of, shares

    def _spans(
        self, keys: pa.Array, days: dict[str, Array] | None, closures: Spans | None = None
    ) -> tuple[Array, Array, Spans]:
        """Each observation's kind, each kind's zone, and the spans watched. Those of a kind are watched alike."""
        per, roster, unwatched = self.plan.reading.per, self.plan.roster, self.plan.unwatched
        start, end = np.full(len(keys), float(self.start)), np.full(len(keys), float(self.end))
        zone, listed = np.full(len(keys), -1), np.full(len(keys), ALL_IDS)
        if per and self.plan.days_each:
            dates = pc.utf8_slice_codeunits(keys, -10).cast(pa.string()).cast(pa.date32()).cast(pa.int32())
            first = dates.to_numpy().astype(np.int64) * DAY
            after = unit_starts(first + self.plan.days_each * DAY, per) * DAY
            start, end, keys = np.maximum(first, start), np.minimum(after, end), without_unit(keys)
        if roster:
            indices = roster.indices(keys)
            start = np.clip(roster.start[indices], start, end)
            end, zone = np.clip(roster.end[indices], start, end), roster.zone[indices]
        if unwatched:
            listed = unwatched.indices(keys)
        closures = closures if closures is not None and len(closures.kind) else None
        if days is not None:
            kind_of = chosen = np.arange(len(keys))
        elif per or roster or (unwatched and len(unwatched.keys)) or closures:
            own = np.full(len(keys), -1)
            if closures:
                own[closures.kind] = closures.kind
            described = np.column_stack([start, end, zone, listed, own])
            _, chosen, kind_of = np.unique(described, axis=0, return_index=True, return_inverse=True)
        else:
            kind_of, chosen = np.zeros(len(keys), dtype=np.int64), np.arange(len(keys))[:1]
        spans = Spans(np.arange(len(chosen)), start[chosen], end[chosen])
        if days is not None:
            spans = _overlap(spans, self._days_watched(days, len(keys)), 1)
        if unwatched:
            spans = _overlap(spans, self._outages(listed[chosen]), -1)
        if closures:
            spans = _overlap(spans, closures._replace(kind=kind_of.ravel()[closures.kind]), -1)
        return kind_of.ravel(), zone[chosen], spans

    def _outages(self, listed: Array) -> Spans:
        """For each kind, those of everyone, and those of its index in the file."""
        unwatched = self.plan.unwatched
        assert unwatched
        order = np.argsort(unwatched.owner, kind="stable")
        kinds = np.r_[np.arange(len(listed)), np.flatnonzero(listed != ALL_IDS)]
        owners = np.r_[np.full(len(listed), ALL_IDS), listed[listed != ALL_IDS]]
        first, last = np.searchsorted(unwatched.owner[order], [owners, owners + 1])
        rows = order[_ranges(first, last)]
        return Spans(np.repeat(kinds, last - first), unwatched.start[rows], unwatched.end[rows])

    def _days_watched(self, days: dict[str, Array], observations: int) -> Spans:
        """The days with events. Where the basis tells weekdays apart, also those on which one is always shut.

        Otherwise nothing at all would be known of the rate on such a weekday.
        """
        owner, day = (days.get(name, np.zeros(0, np.int32)).astype(np.int64) for name in ("owner", "day"))
        if self.domain.axis.periodic and self.domain.axis.length % 168 == 0 and len(day):
            first, last = np.full(observations, day.max()), np.full(observations, day.min() - 1)
            np.minimum.at(first, owner, day)
            np.maximum.at(last, owner, day)
            trading = np.zeros((observations, 7), dtype=bool)
            trading[owner, weekday(day)] = True
            shut = ~trading & ((last - first >= 7 * WEEKS_TO_TELL - 2)[:, None] | np.isin(np.arange(7), self.shut))
            chosen = np.flatnonzero(shut.any(axis=1) & trading.any(axis=1))
            # Two days more at each end, so that a window which ends on a shut weekend has it too.
            others = np.repeat(chosen, (last - first + 5)[chosen])
            between = _ranges(first[chosen] - 2, last[chosen] + 3)
            closed = shut[others, weekday(between)]
            owner, day = np.r_[owner, others[closed]], np.r_[day, between[closed]]
        return Spans(owner, day * float(DAY), (day + 1) * float(DAY))

    def _integrals(self, parts: list[tuple[Spans, int]], kinds: int) -> tuple[Array, Array]:
        """The distinct signed sums of spans' exposures, and which of them each kind has.

        A span's is the difference of the exposures up to its two edges, and few edges differ on a circle.
        """
        basis, (origin, finish) = self.domain.axis, self.domain.bounds
        kind = np.concatenate([np.r_[spans.kind, spans.kind] for spans, _ in parts])
        edges = np.concatenate([np.r_[spans.end, spans.start] for spans, _ in parts]) - origin
        signs = np.concatenate([np.repeat([sign, -sign], len(spans.kind)) for spans, sign in parts])
        turns, phases = np.divmod(edges, finish - origin) if basis.periodic else (0 * edges, edges)
        phases, column = np.unique(np.r_[phases, finish - origin], return_inverse=True)
        where = np.r_[kind, kind], np.r_[column[:-1], np.full(len(kind), column[-1])]
        weights = sparse.csr_array((np.r_[signs, signs * turns], where), shape=(kinds, len(phases)))
        _, chosen, which = np.unique(weights @ np.sqrt(np.arange(len(phases)) + math.pi), True, True)
        reached = basis.start + phases / self.domain.unit
        exposures = weights[chosen] @ basis.exposure(np.full(len(phases), basis.start), reached)
        exposures, merged = distinct_rows(np.where(exposures > 1e-12 * basis.fine_integrals, exposures, 0.0))
        return exposures, merged[which]


def _ranges(first: Array, last: Array) -> Array:
    """Each range(first, last), one after another."""
    sizes = last - first
    return np.arange(sizes.sum()) + np.repeat(first - np.cumsum(sizes) + sizes, sizes)


def _overlap(spans: Spans, others: Spans, sign: int) -> Spans:
    """The parts of `spans` that `others` of the same kind cover, or with a `sign` of −1 the parts that they do not."""
    kind = np.r_[spans.kind, spans.kind, others.kind, others.kind]
    time = np.r_[spans.start, spans.end, others.start, others.end]
    order, sizes = np.lexsort((time, kind)), np.repeat([len(spans.kind), len(others.kind)], 2)
    inside, covered = (np.cumsum(np.repeat(steps, sizes)[order]) > 0 for steps in ([1, -1, 0, 0], [0, 0, 1, -1]))
    kind, time = kind[order], time[order]
    rows = np.flatnonzero((inside & (covered == (sign > 0)))[:-1] & (time[1:] > time[:-1]))
    return Spans(kind[rows], time[rows], time[rows + 1])
