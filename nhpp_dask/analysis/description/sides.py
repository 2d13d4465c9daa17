"""The windows that a claim may be about: stretches of the clock or of an interval, and rectangles of a place.

A *side* is time, place or the marks, cut into slots. Its windows are runs of those slots.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from nhpp_dask.model.arrays import Array, kron
from nhpp_dask.model.bases.axis import Axis
from nhpp_dask.model.domain import Domain

Stretch = dict[str, Any]  # a window as a summary holds it; docs/commands.md has the keys

EVERY_DAY, WORKDAYS, WEEKEND = tuple(range(7)), tuple(range(5)), (5, 6)
DAY_SETS = (EVERY_DAY, WORKDAYS, WEEKEND, *((day,) for day in range(7)))
CLOCK_WIDTHS = (0.5, 1, 2, 3, 4, 6, 12, 24)  # hours
LONGEST = 2 / 3  # of a side, for a run; the rest of the side says the same of a longer one
CENTRAL = 0.4  # of the events' spread, within which a place is in the centre
_COMPASS = (("south-west", "south", "south-east"), ("west", "centre", "east"), ("north-west", "north", "north-east"))
_PAGE = (
    ("lower left", "lower middle", "lower right"),
    ("left", "centre", "right"),
    ("upper left", "upper middle", "upper right"),
)


@dataclass(frozen=True, eq=False)
class Side(ABC):
    """`edges` are the slots' along each of the `axes`, in its unit."""

    domain: Domain
    axes: tuple[Axis, ...]
    edges: tuple[Array, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(edges) - 1 for edges in self.edges)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    @abstractmethod
    def runs_of(self) -> Sequence[Array]:
        """For each axis, a row for each run that marks its slots. The windows are every choice of one run on each."""

    @property
    @abstractmethod
    def whole(self) -> Array:
        """Which windows need no word about hours or places: whole days, all the time, or everywhere."""

    @abstractmethod
    def stretch(self, window: int, events: Array) -> Stretch:
        """`events` are everyone's in each slot."""

    def within(self, values: Array) -> Array:
        """Each window's sum of `values`, whose first axis is the slots."""
        running = values.reshape(*self.shape, -1)
        for axis in range(len(self.shape)):
            running = running.cumsum(axis=axis)
        return (self._steps @ running.reshape(self.size, -1)).reshape(-1, *values.shape[1:])

    def slots_of(self, window: int) -> Array:
        runs = np.unravel_index(window, [len(rows) for rows in self.runs_of])
        own = [rows[run] for rows, run in zip(self.runs_of, runs, strict=True)]
        return np.prod(np.meshgrid(*own, indexing="ij"), axis=0).ravel()

    @cached_property
    def lengths(self) -> Array:
        """Each window's, as a share of the longest that is not whole."""
        slots = self.within(np.ones(self.size))
        return slots / slots[~self.whole].max(initial=1)

    @cached_property
    def _steps(self) -> sparse.csr_array:
        """The few terms of the running sums that give each window's."""
        return kron([sparse.csr_array(-np.diff(rows, axis=1, append=0)) for rows in self.runs_of])


def _runs(slots: int, periodic: bool) -> Array:
    """Rows of a first slot and a length. The last is all the slots."""
    sizes = range(1, int(LONGEST * slots) + 1)
    return np.array([*((at, n) for n in sizes for at in range(slots if periodic else slots - n + 1)), (0, slots)])


def _marked(runs: Array, slots: int) -> Array:
    return ((np.arange(slots) - runs[:, :1]) % slots < runs[:, 1:]).astype(np.int8)


class Span(Side):
    """An interval, or a circle that is neither a day nor a week."""

    @classmethod
    def of(cls, domain: Domain, most: int, step: float) -> "Span":
        """Edges are round times, and multiples of the `step` to which times were rounded."""
        axis = domain.axis
        least = max(axis.length / min(most, axis.cells), step)
        decade = 10.0 ** math.floor(math.log10(least))
        widths = [n * decade for n in (1, 2, 5, 10)]
        if domain.calendar:
            widths = [1 / 60, 1 / 12, 1 / 4, *CLOCK_WIDTHS, 24 * math.ceil(least / 24)]
        width = _first_fitting(widths, least, step) or step * math.ceil(least / step - 1e-9)
        phase = float(domain.to_basis(np.zeros(1))[0]) * (not axis.periodic)
        inner = np.arange(axis.start + (phase - axis.start) % width, axis.end, width)
        inner = inner[(inner > axis.start + width / 4) & (inner < axis.end - width / 4)]
        return cls(domain, (axis,), (np.r_[axis.start, inner, axis.end],))

    @cached_property
    def runs(self) -> Array:
        return _runs(self.size, self.axes[0].periodic)

    @cached_property
    def runs_of(self) -> Sequence[Array]:
        return [_marked(self.runs, self.size)]

    @cached_property
    def whole(self) -> Array:
        return self.runs[:, 1] == self.size

    def stretch(self, window: int, events: Array) -> Stretch:
        if self.whole[window]:
            return {}
        first, length = self.runs[window]
        ends = self.edges[0][[first, (first + length - 1) % self.size + 1]]
        if self.domain.dated:
            start, end = np.datetime_as_string(self.domain.timestamps(ends), "s").tolist()
            return {"start": start, "end": end}
        return {"start": float(f"{ends[0]:.12g}"), "end": float(f"{ends[1]:.12g}")}


class Clock(Side):
    """A day or a week. A stretch is the same hours on each of some days, and may run into the next."""

    @classmethod
    def of(cls, domain: Domain, most: int, step: float) -> "Clock":
        axis = domain.axis
        width = _first_fitting(CLOCK_WIDTHS, max(axis.length / min(most, axis.cells), step), step) or 24
        return cls(domain, (axis,), (np.linspace(0, axis.length, round(axis.length / width) + 1),))

    @property
    def per_day(self) -> int:
        return self.size // self.domain.clock_days

    @cached_property
    def runs(self) -> Array:
        return _runs(self.per_day, True)

    @property
    def day_sets(self) -> Sequence[Sequence[int]]:
        return DAY_SETS if self.domain.clock_days > 1 else DAY_SETS[:1]

    @cached_property
    def runs_of(self) -> Sequence[Array]:
        first_day = _marked(self.runs, self.size)
        each = [np.roll(first_day, day * self.per_day, axis=1) for day in range(7)]
        return [np.concatenate([np.max([each[day] for day in days], axis=0) for days in self.day_sets])]

    @cached_property
    def whole(self) -> Array:
        return np.tile(self.runs[:, 1] == self.per_day, len(self.day_sets))

    def stretch(self, window: int, events: Array) -> Stretch:
        days, run = divmod(window, len(self.runs))
        first, length = self.runs[run]
        hours = self.edges[0][[first, (first + length - 1) % self.per_day + 1]]
        return {"days": list(self.day_sets[days]), "from": float(hours[0]), "to": float(hours[1])}


class Ground(Side):
    """A place, along y and then x."""

    @classmethod
    def of(cls, domain: Domain, shape: Sequence[int]) -> "Ground":
        axes = domain.basis.axes[-2:]
        return cls(domain, axes, tuple(np.linspace(a.start, a.end, n + 1) for a, n in zip(axes, shape, strict=True)))

    @cached_property
    def runs_of(self) -> Sequence[Array]:
        return [_marked(_runs(slots, False), slots) for slots in self.shape]

    @cached_property
    def whole(self) -> Array:
        return self.within(np.ones(self.size)) == self.size

    def stretch(self, window: int, events: Array) -> Stretch:
        """`part` is the rectangle's direction from the middle of the events, since a box may be mostly empty."""
        place = self.domain.place
        if self.whole[window] or not place:
            return {}
        inside = np.nonzero(self.slots_of(window).reshape(self.shape))
        ends = np.array([edges[[at.min(), at.max() + 1]] for edges, at in zip(self.edges, inside, strict=True)])
        centres = np.reshape(np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in self.edges), indexing="ij"), (2, -1))
        middle = np.average(centres, axis=1, weights=events + 1e-12)
        spread = np.sqrt(np.average((centres.T - middle) ** 2, axis=0, weights=events + 1e-12).max())
        offset = ends.mean(axis=1) - middle
        least = np.maximum(max(CENTRAL * spread, np.tan(np.pi / 8) * np.abs(offset).max()), np.ptp(ends, axis=1) / 4)
        up, across = (np.sign(offset) * (np.abs(offset) > least)).astype(int)
        x, y = place.unprojected(ends[1], ends[0])
        box = [float(f"{value:.12g}") for value in (x[0], y[0], x[1], y[1])]
        return {"box": box, "part": (_COMPASS if place.geographic else _PAGE)[up + 1][across + 1]}


class Marks(Side):
    """Each mark, or all of them."""

    @classmethod
    def of(cls, domain: Domain) -> "Marks":
        return cls(domain, domain.basis.axes[:1], (np.arange(len(domain.marks) + 1.0),))

    @cached_property
    def runs_of(self) -> Sequence[Array]:
        return [np.r_[np.eye(self.size, dtype=np.int8), np.ones((1, self.size), dtype=np.int8)]]

    @cached_property
    def whole(self) -> Array:
        return np.arange(self.size + 1) == self.size

    def stretch(self, window: int, events: Array) -> Stretch:
        return {} if self.whole[window] else {"mark": self.domain.marks[window]}


def _first_fitting(widths: Sequence[float], least: float, step: float) -> float | None:
    """The first that is wide enough and holds whole steps, or so many that a part of one does not matter."""
    fitting = (w for w in widths if not step or w > 20 * step or abs(w / step - round(w / step)) < 1e-6)
    return next((width for width in fitting if width >= least * (1 - 1e-9)), None)
