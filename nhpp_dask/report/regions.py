"""In words, where one pattern in space differs most from another: a scan of rectangles, at all times and at some.

The score is that of `contrast`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, reduce

import numpy as np

from nhpp_dask.model.basis import Array
from nhpp_dask.model.domain import Domain
from nhpp_dask.report.contrast import NOTHING_BELOW

AREA_COST = 0.5  # of the score, for a region as large as the box; it keeps empty ground out
ALL_DAY_BONUS = 1.15
_COMPASS = (("south-west", "south", "south-east"), ("west", "centre", "east"), ("north-west", "north", "north-east"))
_PAGE = (
    ("lower left", "lower middle", "lower right"),
    ("left", "centre", "right"),
    ("upper left", "upper middle", "upper right"),
)


@dataclass(frozen=True)
class Region:
    """`part` is a ninth of the box, `around` its coordinates, and `when` empty for all times."""

    ratio: float
    score: float
    part: str
    around: str
    when: str

    @property
    def gist(self) -> str:
        if self.ratio < NOTHING_BELOW:
            return f"almost nothing in the {self.part}{self.when}"
        size = "much " if not 0.4 < self.ratio < 2.5 else ""
        return f"{size}{'more' if self.ratio > 1 else 'less'} in the {self.part}{self.when}"

    def __str__(self) -> str:
        return f"{self.gist}, around {self.around}"


@cache
def _windows(bins: int, periodic: bool) -> Array:
    """Rows that each mark a run of up to half the bins, and a last one for all of them."""
    runs = [(first, size) for size in range(1, bins // 2 + 1) for first in range(bins if periodic else bins - size + 1)]
    return np.array([(np.arange(bins) - first) % bins < size for first, size in [*runs, (0, bins)]], dtype=float)


def regions(own: Array, other: Array, domain: Domain, only_more: bool = False) -> Iterator[Region]:
    """Between two arrays of events in even bins, of shape (times, y, x), the greatest first. They do not overlap."""
    own, other = own / max(float(own.sum()), 1e-300), other / max(float(other.sum()), 1e-300)
    windows = [_windows(bins, domain.axis.periodic and not axis) for axis, bins in enumerate(own.shape)]

    def within(values: Array) -> Array:
        for window in windows:
            values = np.tensordot(values, window, (0, 1))
        return values

    p, q = within(own) + 1e-9, within(other) + 1e-9
    sizes = reduce(np.multiply.outer, [window.mean(axis=1) for window in windows])
    scores = (p * np.log(p / q) - p + q) * (1 - AREA_COST * sizes) * (p > q if only_more else 1)
    scores[-1] *= ALL_DAY_BONUS
    while scores[best := np.unravel_index(scores.argmax(), scores.shape)] > 1e-9:
        marks = [window[place] for window, place in zip(windows, best, strict=True)]
        gaps = np.maximum((own - other) * np.sign(p[best] - q[best]), 0) * reduce(np.multiply.outer, marks)
        yield _worded(domain, float(p[best] / q[best]), float(scores[best]), gaps.sum(axis=0), marks[0])
        touching = reduce(np.multiply.outer, [window @ mark > 0 for window, mark in zip(windows, marks, strict=True)])
        scores[touching] = 0


def _worded(domain: Domain, ratio: float, score: float, gaps: Array, times: Array) -> Region:
    assert domain.place
    weights = gaps**2 / (gaps**2).sum()
    up, across = (float(weights.sum(axis=1 - a) @ (np.arange(bins) + 0.5) / bins) for a, bins in enumerate(gaps.shape))
    y, x = (axis.start + axis.length * share for axis, share in zip(domain.place.axes, (up, across), strict=True))
    part = (_COMPASS if domain.place.geographic else _PAGE)[int(3 * up)][int(3 * across)]
    when = ""
    if not times.all():
        first = int(np.flatnonzero((times > 0) & (np.roll(times, 1) == 0))[0])
        edges = domain.axis.start + domain.axis.length * np.array([first, first + times.sum()]) / len(times)
        edges[1] -= domain.axis.length * (edges[1] > domain.axis.end + 1e-9)
        begin, finish = (domain.describe_time(t) if domain.calendar else f"{t:.3g}" for t in edges)
        when = f" from {begin} to {finish}"
    return Region(ratio, score, part, domain.place.describe(x, y), when)
