"""In words, where one pattern in space differs most from another: a scan of rectangles, at all times and at some.

The score is that of `contrast`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, reduce

import numpy as np

from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import Domain
from nhpp_dask.report.contrast import NOTHING_BELOW

AREA_COST = 0.5  # of the score, for a region as large as the box; it keeps empty ground out
ALL_DAY_BONUS = 1.15
CENTRAL = 0.4  # of the events' spread
TWIN = 0.7  # of the highest peak, for another to be named with it
_COMPASS = (("south-west", "south", "south-east"), ("west", "centre", "east"), ("north-west", "north", "north-east"))
_PAGE = (
    ("lower left", "lower middle", "lower right"),
    ("left", "centre", "right"),
    ("upper left", "upper middle", "upper right"),
)


@dataclass(frozen=True)
class Region:
    """`part` is a direction from the middle of the events, and `around` its coordinates. Both are empty for all places,
    and `when` for all times.
    """

    ratio: float
    score: float
    part: str
    around: str
    when: str

    @property
    def gist(self) -> str:
        if self.ratio < NOTHING_BELOW:
            return f"almost nothing {f'in the {self.part}' if self.part else 'anywhere'}{self.when}"
        size = "much " if not 0.4 < self.ratio < 2.5 else ""
        return f"{size}{'more' if self.ratio > 1 else 'less'} {self.where}"

    @property
    def where(self) -> str:
        return f"{f'in the {self.part}' if self.part else 'everywhere'}{self.when}"

    @property
    def detail(self) -> str:
        return f", around {self.around}" if self.around else ""

    def __str__(self) -> str:
        return self.gist + self.detail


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
    deviances = p * np.log(p / q) - p + q
    scores = deviances * (1 - AREA_COST * sizes) * (p > q if only_more else 1)
    scores[-1] *= ALL_DAY_BONUS
    while scores[best := np.unravel_index(scores.argmax(), scores.shape)] > 1e-9:
        marks = [window[index] for window, index in zip(windows, best, strict=True)]
        ratio, score, sign = float(p[best] / q[best]), float(scores[best]), np.sign(p[best] - q[best])
        then = best[0], -1, -1
        mine, theirs = (np.tensordot(marks[0], values, 1) + 1e-9 for values in (own, other))
        by_place = (mine * np.log(mine / theirs * theirs.sum() / mine.sum())).sum()
        if by_place < deviances[then] and (p[then] - q[then]) * sign > 0:
            marks[1:] = windows[1][-1], windows[2][-1]
            yield Region(float(p[then] / q[then]), score, "", "", _when(domain, marks[0]))
        else:
            gaps = np.tensordot(marks[0], np.maximum((own - other) * sign, 0), 1)
            peak = int((gaps * np.outer(*marks[1:])).argmax())
            yield Region(ratio, score, *_where(domain, gaps, peak, (own + other).sum(axis=0)), _when(domain, marks[0]))
        touching = reduce(np.multiply.outer, [window @ mark > 0 for window, mark in zip(windows, marks, strict=True)])
        scores[touching] = 0


def _where(domain: Domain, gaps: Array, peak: int, events: Array) -> tuple[str, str]:
    """For a `peak` of the gaps, and its twin if any. A box may be mostly empty, so its own middle is of no use."""
    assert domain.place
    cells = np.indices(gaps.shape).reshape(2, -1)
    centres = np.array(
        [
            a.start + a.length * (at + 0.5) / bins
            for a, at, bins in zip(domain.place.axes, cells, gaps.shape, strict=True)
        ]
    )
    middle = np.average(centres, axis=1, weights=events.ravel())
    spread = np.sqrt(np.average((centres.T - middle) ** 2, axis=0, weights=events.ravel()).max())
    words, heights = _COMPASS if domain.place.geographic else _PAGE, gaps.ravel()
    spots: dict[str, Array] = {}
    for cell in (peak, *np.flatnonzero((heights >= TWIN * heights[peak]) & (TWIN * heights <= heights[peak]))):
        near = np.abs(cells - cells[:, [cell]]).max(axis=0) <= 1
        if cell == peak or (heights[cell] == heights[near].max() and not near[peak]):
            spot = np.average(centres, axis=1, weights=heights**2 * near + 1e-300)
            least = max(CENTRAL * spread, np.tan(np.pi / 8) * np.abs(spot - middle).max())
            up, across = (np.sign(spot - middle) * (np.abs(spot - middle) > least)).astype(int)
            spots.setdefault(words[up + 1][across + 1], spot)
    named = sorted(list(spots)[:2])
    return " and the ".join(named), " and ".join(domain.place.describe(*spots[part][::-1]) for part in named)


def _when(domain: Domain, times: Array) -> str:
    if times.all():
        return ""
    first = int(np.flatnonzero((times > 0) & (np.roll(times, 1) == 0))[0])
    edges = domain.axis.start + domain.axis.length * np.array([first, first + times.sum()]) / len(times)
    edges[1] -= domain.axis.length * (edges[1] > domain.axis.end + 1e-9)
    begin, finish = (domain.describe_time(t) if domain.calendar else f"{t:.3g}" for t in edges)
    return f" from {'' if domain.calendar else 'time '}{begin} to {finish}"
