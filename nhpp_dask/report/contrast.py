"""Where one pattern differs most from another: a scan over every stretch of the day, on every set of days.

A stretch in which the two have shares P and Q of their events scores P ln(P/Q) − P + Q, which is the Poisson deviance.
The best is taken, the other pattern is scaled to agree there, and the scan is repeated on what is left.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np

from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import Domain

Only = Literal["days", "rush"] | None  # whole days, or short stretches with more
EVERY_DAY, WORKDAYS, WEEKEND = tuple(range(7)), tuple(range(5)), (5, 6)
DAY_SETS = (EVERY_DAY, WORKDAYS, WEEKEND, *((day,) for day in range(7)))
NOTHING_BELOW = 0.05  # of the other's share
WHOLE_DAY_BONUS = 1.6  # "quiet at weekends" says more than a few hours of them would
VISIBLE_FROM = 0.25  # of the largest gap within a stretch
RUSH_HOURS = 4.5  # at the most
LENGTH_COST = 0.3  # of the score, for a stretch as long as the day; it keeps dead hours out


@dataclass(frozen=True)
class Slots:
    """The domain in even slots: one row of them, or for a week one for each day."""

    domain: Domain
    days: int
    per_day: int

    @classmethod
    def of(cls, domain: Domain, per_day: int = 48) -> "Slots":
        return cls(domain, 7 if domain.calendar and domain.axis.periodic and domain.axis.length == 168 else 1, per_day)

    @property
    def clocked(self) -> bool:
        """Whether a row is the hours of a day."""
        basis = self.domain.axis
        return self.domain.calendar and basis.periodic and basis.length == 24 * self.days

    @property
    def edges(self) -> Array:
        return np.linspace(0, 1, self.days * self.per_day + 1)

    def shares(self, edges: Array, masses: Array) -> Array:
        """Events in bins with these edges, as shares of their total in each slot."""
        shares = np.maximum(np.diff(np.interp(self.edges, edges, np.r_[0, np.cumsum(masses)])), 0)
        return shares / max(shares.sum(), 1e-300)


@dataclass(frozen=True)
class Difference:
    """On `days`, from slot `first` up to `last`, which count on past the end of a row where the domain is a circle."""

    days: tuple[int, ...]
    first: int
    last: int
    ratio: float  # of the two patterns' shares
    score: float
    height: float  # of the first pattern there, against its mean while active
    from_opening: bool  # whether it has nothing before this either
    to_closing: bool

    @property
    def whole_days(self) -> bool:
        return self.from_opening and self.to_closing


def differences(own: Array, other: Array, slots: Slots, only: Only = None) -> Iterator[Difference]:
    """Between two sets of shares, the greatest first."""
    n, shift = slots.per_day, _day_start(own + other, slots)
    own, other = (np.roll(shares, -shift).reshape(slots.days, n) for shares in (own, other))
    day_sets, (first, last) = DAY_SETS if slots.days == 7 else ((0,),), _stretches(n)
    chosen = _indicators(day_sets)

    def within(values: Array) -> Array:
        running = np.column_stack([np.zeros(len(chosen)), np.cumsum(chosen @ values, axis=1)])
        return np.maximum(running[:, last] - running[:, first], 0) + 1e-9

    p, raw, whole, fitted = within(own), within(other), last - first == n, other
    weights = np.where(whole, WHOLE_DAY_BONUS, 1 - LENGTH_COST * (last - first) / n) * (np.abs(np.log(p / raw)) > 0.05)
    if only:
        weights *= whole if only == "days" else (p > raw) & (last - first <= RUSH_HOURS / 24 * n)
    while True:
        q = within(fitted)
        scores = weights * (p * np.log(p / q) - p + q) * ((p > q) == (p > raw))
        best = row, index = np.unravel_index(scores.argmax(), scores.shape)
        if scores[best] < 1e-9:
            return
        days, a, b = day_sets[row], int(first[index]), int(last[index])
        yield _measured(own, other, days, a, b, shift, float(scores[best]))
        scale = np.full_like(fitted, (1 + 1e-6 - p[best]) / (1 + 1e-6 - q[best]))
        scale[list(days), a:b] = p[best] / q[best]
        fitted = fitted * scale
        # What overlaps this stretch, or goes on from it in the same direction, would only say it again.
        near = ((first < b) & (last > a)) | (
            (first < b + n / 16) & (last > a - n / 16) & ((p > raw) == (p > raw)[best])
        )
        weights[(chosen @ chosen[row] > 0)[:, None] & near & (whole == whole[index])] = 0


def _measured(own: Array, other: Array, days: tuple[int, ...], a: int, b: int, shift: int, score: float) -> Difference:
    """A stretch is cut down to where the difference is large enough to see."""
    mine, theirs = own[list(days)].sum(axis=0), other[list(days)].sum(axis=0)
    whole, empty = b - a == len(mine), NOTHING_BELOW * theirs[a:b].sum()
    if not whole and mine[a:b].sum() >= empty:
        gap = (mine - theirs)[a:b] * np.sign((mine - theirs)[a:b].sum())
        seen = a + np.flatnonzero(gap >= VISIBLE_FROM * gap.max())
        a, b = int(seen[0]), int(seen[-1]) + 1
    ratio = mine[a:b].sum() / (theirs[a:b].sum() + 1e-12)
    height = mine[a:b].mean() / len(days) / own[own >= 0.1 * own.max()].mean()
    ends = (bool(whole or part.sum() < empty) for part in (mine[:b], mine[a:]))
    return Difference(days, a + shift, b + shift, float(ratio), score, float(height), *ends)


@cache
def _indicators(day_sets: tuple[tuple[int, ...], ...]) -> Array:
    return np.array([np.isin(day_sets[0], days) for days in day_sets], dtype=float)


@cache
def _stretches(slots: int) -> tuple[Array, Array]:
    first, last = np.triu_indices(slots + 1, 1)
    return first, last


def _day_start(shares: Array, slots: Slots) -> int:
    """A circle is cut in the middle of its quietest quarter. With a week that keeps Friday's night on Friday."""
    if not slots.domain.axis.periodic:
        return 0
    day, reach = shares.reshape(slots.days, -1).sum(axis=0), slots.per_day // 8
    around = sum(np.roll(day, step) * (reach + 1 - abs(step)) for step in range(-reach, reach + 1))
    start = int(np.argmin(around))
    return start - slots.per_day if start > slots.per_day * 2 // 3 else start
