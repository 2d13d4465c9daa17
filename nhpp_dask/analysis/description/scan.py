"""Scans of every window: for where events are densest, and for where one pattern differs most from another.

A window in which two patterns have shares P and Q of their events scores P ln(P/Q) − P + Q, the Poisson deviance.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from nhpp_dask.analysis.description.sides import Clock, Ground, Marks, Side, Span, Stretch
from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.bases.bins import Bins
from nhpp_dask.model.domain import Domain

Window = tuple[int, ...]  # one of each side's

NOTHING_BELOW = 0.05  # of the other's share
WHOLE_BONUS = 1.3  # "less at weekends" says more than a few hours of them would
LENGTH_COST = 0.2  # of the score, for the longest window; it keeps dead hours and empty ground out
VISIBLE_FROM = 0.25  # of a window's mean gap, for a slot or a day at its edge to stay in
PEAK_FROM = 1.15  # times the mean rate
AS_BUSY = 0.9  # of the busiest day's rate
CHANCE_IN_ROOTS = 1.4  # two standard errors of the gap between the roots of two counts
PEAK_LEVEL = 2 / 3  # of the way from the mean rate to the highest


@dataclass(frozen=True)
class Difference:
    """`slots` marks the window's, and `share` and `others` are the two patterns' there."""

    window: Window
    slots: Array
    share: float
    others: float
    score: float


@dataclass(frozen=True, eq=False)
class Scan:
    """Arrays have a value for each slot, flat, in the order of the basis's axes.

    lead: slots in time are counted from this long before their edges, so that a time rounded to an edge falls after it.
    """

    domain: Domain
    sides: tuple[Side, ...]
    lead: float = 0.0

    @classmethod
    def of(cls, domain: Domain, step: float = 0.0, lead: float = 0.0, ground: Sequence[int] = ()) -> "Scan":
        """No slot is shorter than `step`. `ground` is the number of slots along y and x, if that is given."""
        sides, days = list[Side](), domain.clock_days
        if domain.basis.marks > 1:
            sides.append(Marks.of(domain))
        if domain.timed:
            most = (28 if days == 7 else 12) if domain.place else (168 if days == 7 else 48 if days else 72)
            sides.append((Clock if days else Span).of(domain, most, step))
        if domain.place:
            alone = replace(domain.unmarked, place=replace(domain.place, timed=False)).basis
            sides.append(Ground.of(domain, ground or alone.even_bins(64 if domain.timed else 256).shape))
        return cls(domain, tuple(sides), lead)

    @cached_property
    def unmarked(self) -> "Scan":
        return Scan(self.domain.unmarked, tuple(side for side in self.sides if not isinstance(side, Marks)), self.lead)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(side.size for side in self.sides)

    @property
    def windows(self) -> int:
        return math.prod(len(side.whole) for side in self.sides)

    @cached_property
    def bins(self) -> Bins:
        """The slots, each with the fine functions whose centres it holds."""
        axes = self.domain.basis.axes
        shares = (((edges - a.start) / a.length).tolist() for a, edges in zip(axes, self._edges, strict=True))
        return Bins(axes, tuple(map(tuple, shares)))

    def counted(self, sums: Array) -> Array:
        """Rows of sums on the fine functions as the events in each slot, more exactly than `bins` would give them."""
        values = sums.reshape(len(sums), *map(len, self._countings))
        for counting in self._countings:
            values = np.tensordot(values, counting, (1, 0))
        return values.reshape(len(sums), -1)

    @cached_property
    def _countings(self) -> list[Array]:
        return [axis.counting(edges) for axis, edges in zip(self.domain.basis.axes, self._edges, strict=True)]

    def stretch(self, window: Window, events: Array) -> Stretch:
        """`events` are everyone's."""
        parts = (side.stretch(window[n], self._along(n, events)) for n, side in enumerate(self.sides))
        return {key: value for part in parts for key, value in part.items()}

    def differences(self, own: Array, other: Array, floor: float = 1e-9) -> Iterator[Difference]:
        """Between two patterns of events, the greatest first. They do not overlap. A share is at least `floor`.

        After each, the other pattern is scaled to agree there, so that what merely follows from it is not found next.
        """
        own, other = own / max(own.sum(), TINY), other / max(other.sum(), TINY)
        p, raw = (np.maximum(self._within(values), 0) + floor for values in (own, other))
        weights, fitted, q = self._weights.copy(), other, raw
        while True:
            scores = weights * (p * np.log(p / q) - p + q) * ((p > q) == (p > raw))
            best = tuple(map(int, np.unravel_index(scores.argmax(), scores.shape)))
            if scores[best] < 1e-9:
                return
            empty = p[best] < NOTHING_BELOW * raw[best]
            window = best if empty else self._trimmed(best, (own - other) * np.sign(p[best] - raw[best]))
            slots, taken = self._slots_of(window), self._slots_of(best)
            share, others = (float(np.clip(values @ slots, 0, 1)) for values in (own, other))
            yield Difference(window, slots, share, others, float(scores[best] / self._weights[best]))
            outside = (1 + 1e-6 + floor - p[best]) / max(1 + 1e-6 + floor - q[best], 1e-6)
            fitted = fitted * np.where(taken, p[best] / q[best], outside)
            q = np.maximum(self._within(fitted), 0) + floor
            weights[(self._within(taken) > 0.5) | (self._touching(taken) & ((p > raw) == (p > raw)[best]))] = 0

    def peaks(self, events: Array, exposure: Array, z: float) -> Iterator[Window]:
        """The windows in which the rate is near its highest, the one with most events to spare first. None touch.

        Each is above the mean by `z` standard errors of a Poisson count.
        """
        counts, watched = np.maximum(self._within(events), 0), self._within(exposure)
        mean, seen = events.sum() / max(exposure.sum(), TINY), watched > 1e-3 * exposure.max()
        at_least = np.where(seen, np.maximum(np.sqrt(counts) - z / 2, 0) ** 2 / np.maximum(watched, TINY), 0)
        level = mean + PEAK_LEVEL * (at_least.max() - mean)
        spare = (counts - level * watched) * (at_least > PEAK_FROM * mean)
        while spare[best := tuple(map(int, np.unravel_index(spare.argmax(), spare.shape)))] > 0:
            yield self._trimmed(best, events - level * exposure, 0)
            spare[self._touching(self._slots_of(best))] = 0

    def with_like_days(self, stretch: Stretch, window: Window, events: Array, exposure: Array) -> Stretch:
        """For a peak on a single day of a week: with every other day that is as busy then, or may be but for chance."""
        if len(stretch.get("days", ())) != 1:
            return stretch
        (day,) = stretch["days"]
        axis = next(n for n, side in enumerate(self.sides) if isinstance(side, Clock))
        slots = self._slots_of(window).reshape(self.shape)
        each = np.array([np.roll(slots, (other - day) * self.shape[axis] // 7, axis).ravel() for other in range(7)])
        counts, watched = np.maximum(each @ events, 0), each @ exposure
        due = watched * counts[day] / watched[day]
        alike = (counts >= AS_BUSY * due) | (np.sqrt(counts) >= np.sqrt(due) - CHANCE_IN_ROOTS)
        return stretch | {"days": np.flatnonzero(alike & (watched > 1e-3 * watched[day])).tolist()}

    def _trimmed(self, window: Window, gaps: Array, visible: float = VISIBLE_FROM) -> Window:
        """Without the hours, days or ground at its edges that show little of the gap."""
        for n, side in enumerate(self.sides):
            if not side.whole[window[n]]:
                slots, along = side.slots_of(window[n]), self._along(n, gaps * self._slots_of(window))
                kept = side.within(along - visible * along.sum() / slots.sum())
                inner = np.where(side.within(1.0 - slots) < 0.5, kept, -np.inf)
                window = (*window[:n], int(inner.argmax()), *window[n + 1 :])
        return window

    def _touching(self, slots: Array) -> Array:
        """The windows that overlap these slots or go on from them, and so would only say the same again."""
        near = slots.reshape([count for side in self.sides for count in side.shape])
        for axis in (axis for side in self.sides for axis in side.axes):
            near = np.tensordot(near, axis.bin_distances(len(near)) < 1.5, (0, 0))
        return self._within(near) > 0.5

    def _within(self, values: Array) -> Array:
        values = values.reshape(self.shape)
        for side in self.sides:
            values = np.moveaxis(side.within(values), 0, -1)
        return values

    def _along(self, side: int, values: Array) -> Array:
        return np.moveaxis(values.reshape(self.shape), side, 0).reshape(self.shape[side], -1).sum(axis=1)

    def _slots_of(self, window: Window) -> Array:
        own = (side.slots_of(index) for side, index in zip(self.sides, window, strict=True))
        return reduce(np.multiply.outer, own).ravel().astype(float)

    @cached_property
    def _weights(self) -> Array:
        own = (np.where(side.whole, WHOLE_BONUS, 1 - LENGTH_COST * side.lengths) for side in self.sides)
        return reduce(np.multiply.outer, own)

    @cached_property
    def _edges(self) -> list[Array]:
        edges = [edges.copy() for side in self.sides for edges in side.edges]
        if self.domain.timed:
            in_time = edges[self.domain.basis.marks > 1]
            in_time[slice(None) if self.domain.axis.periodic else slice(1, -1)] -= self.lead
        return edges
