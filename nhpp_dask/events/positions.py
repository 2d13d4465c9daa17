"""Where events happened: the box that the data suggest, the basis on it, and what looks wrong with them."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from nhpp_dask.compiled import frozen, kernel
from nhpp_dask.errors import InputError
from nhpp_dask.events.fingerprints import mixed
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.bases.place import MAX_SIDE_CELLS, Box, Place
from nhpp_dask.model.domain import Domain
from nhpp_dask.settings.model import Splines
from nhpp_dask.settings.reading import Reading

SAMPLE = 2**15  # distinct positions
MOST_FUNCTIONS = 2**16  # fine ones. An observation then takes 0.5 MB, and an event's tick still fits in 31 bits
USUAL_FUNCTIONS = {False: 4500, True: 8000}  # without time and with it; a small basis is refined up to about these
SMALL_BASIS = 300  # functions
UNSEEN = 0.1  # of a side, added where a sample's last position need not be the data's
SWAPPED = "If longitude and latitude are swapped, exchange --lon and --lat, or the two numbers of a --point."


@kernel
def _below(x: Array, y: Array, limit: np.uint64, marks: Array, rows: Array) -> int:
    kept = 0
    for i in range(len(x)):
        marks[kept], rows[kept] = mixed(mixed(x[i] + np.uint64(1)) + y[i]), i
        kept += marks[kept] <= limit
    return kept


@dataclass
class Scatter:
    """The range of all positions, and the distinct ones with the smallest hashes. Neither depends on the rows' order.

    A placeholder such as (0, 0) counts once here, however many rows have it.
    """

    marks: Array = field(default_factory=lambda: np.zeros(0, np.uint64))
    points: Array = field(default_factory=lambda: np.zeros((0, 2)))
    low: Array = field(default_factory=lambda: np.full(2, np.inf))
    high: Array = field(default_factory=lambda: np.full(2, -np.inf))

    def see(self, x: Array, y: Array) -> None:
        if not len(x):
            return
        limit = self.marks[-1] if len(self.marks) == SAMPLE else np.uint64(2**64 - 1)
        marks, rows = np.empty(len(x), np.uint64), np.empty(len(x), np.int64)
        kept = _below(frozen(x).view(np.uint64), frozen(y).view(np.uint64), limit, marks, rows)
        points = np.column_stack([x[rows[:kept]], y[rows[:kept]]])
        self.add(Scatter(marks[:kept], points, np.array([x.min(), y.min()]), np.array([x.max(), y.max()])))

    def add(self, other: "Scatter") -> None:
        marks, first = np.unique(np.r_[self.marks, other.marks], return_index=True)
        self.marks, self.points = marks[:SAMPLE], np.r_[self.points, other.points][first[:SAMPLE]]
        self.low, self.high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)

    def box(self, geographic: bool) -> Box:
        """All but the strays, with its edges rounded outward."""
        if not len(self.points):
            raise InputError("Every row's count is 0. Check the --count column.")
        points, low, high = self.points.copy(), self.low.copy(), self.high.copy()
        if geographic:
            possible = (np.abs(points) <= (360, 90)).all(axis=1)
            if possible.mean() < 0.5:
                raise InputError(
                    f"Positions such as lon {points[~possible][0, 0]:g}, lat {points[~possible][0, 1]:g} are not on "
                    f"the globe. {SWAPPED} If they are metres or feet, give them as --x and --y."
                )
            points = points[possible & (points.any(axis=1) | (len(points) == 1))]
            if _narrower_round_the_back(points[:, 0]):
                points[:, 0] = points[:, 0] % 360 if self.low[0] < 0 else (points[:, 0] + 180) % 360 - 180
                low[0], high[0] = -np.inf, np.inf
        fences = np.array([_fences(np.sort(values)) for values in points.T])
        inside = points[((points >= fences[:, 0]) & (points <= fences[:, 1])).all(axis=1)]
        sides = np.ptp(inside, axis=0)
        if not sides.any():
            raise InputError(
                f"All the events are at ({inside[0, 0]:g}, {inside[0, 1]:g}). Check the columns, or give --box."
            )
        margin, thin = UNSEEN * sides * (len(self.marks) == SAMPLE), np.maximum(sides.max() / 50 - sides, 0) / 2
        # Where a side has no stray, the data's own extreme is its edge.
        whole = len(self.marks) < SAMPLE
        low = np.where(whole | (low < fences[:, 0]) | np.isinf(low), inside.min(axis=0) - margin, low) - thin
        high = np.where(whole | (high > fences[:, 1]) | np.isinf(high), inside.max(axis=0) + margin, high) + thin
        digits = 2 - math.floor(math.log10(sides.max()))
        x0, y0 = (_outward(edge, digits, -1) for edge in low)
        x1, y1 = (_outward(edge, digits, 1) for edge in high)
        if not geographic:
            return x0, y0, x1, y1
        x0, x1 = (
            (-180.0, 180.0) if x1 - x0 >= 360 else (x0, round(x1 - 360, 10) if x1 > 180 and self.low[0] < 0 else x1)
        )
        return x0, max(y0, -90.0), x1, min(y1, 90.0)


def _outward(edge: float, digits: int, way: int) -> float:
    rounding, steps = math.ceil if way > 0 else math.floor, round(float(edge) * 10.0**digits, 9)
    nearest, next_out = (round(rounding(steps + nudge) / 10.0**digits, digits) + 0.0 for nudge in (0, way / 2))
    return nearest if (nearest - edge) * way >= 0 else next_out


def _narrower_round_the_back(lon: Array) -> bool:
    """Whether most of them lie closer together across the seam of their own numbering than across its middle."""
    other = lon % 360 if lon.min() < 0 else (lon + 180) % 360 - 180
    return bool(np.ptp(np.quantile(other, [0.005, 0.995])) < np.ptp(np.quantile(lon, [0.005, 0.995])) - 90)


def _fences(values: Array) -> tuple[float, float]:
    """For sorted values. Outward from the middle 80%, the data end at a gap wider than they are so far.

    Wrong positions can also trail off with no such gap, so they end too at twice the reach of the middle 98%.
    """
    cut = int(0.1 * len(values) + 0.5) if len(values) > 4 else 0
    first, last = cut, len(values) - 1 - cut
    while values[last] > values[first]:
        width = values[last] - values[first]
        reached = (
            np.searchsorted(values, values[first] - width),
            np.searchsorted(values, values[last] + width, "right") - 1,
        )
        if reached == (first, last):
            low, high = np.quantile(values, [0.01, 0.99])
            return max(values[first] - width, 2 * low - high), min(values[last] + width, 2 * high - low)
        first, last = map(int, reached)
    return -np.inf, np.inf


def is_timed(reading: Reading, splines: Splines) -> bool:
    return bool(reading.time) and splines.basis != 1


def placed(domain: Domain, box: Box, geographic: bool, timed: bool, splines: Splines) -> Domain:
    """The domain in space, with as fine a basis as the settings ask for or as is usual."""
    _check_box(box, geographic)
    days = domain.axis.length / 24 if domain.calendar and domain.axis.periodic else 0
    in_time = splines.basis if timed and splines.basis else 4 * int(days) if 2 < days <= 14 and days % 1 == 0 else 12
    size = splines.space_basis or (32 if not timed else 16 if in_time <= 16 else 12)

    def with_refine(refine: int) -> Domain:
        axis = replace(domain.axis, size=in_time if timed else 4, refine=refine if timed else 1)
        return replace(domain, axis=axis, place=Place(box, geographic, size, refine, timed))

    check_size(splines, timed)
    if "refine" in splines.model_fields_set:
        return _checked(with_refine(splines.refine))
    usual = with_refine(1)
    for refine in range(2, 65) if size**2 * (in_time if timed else 1) <= SMALL_BASIS else ():
        finer = with_refine(refine)
        if finer.basis.fine_size > USUAL_FUNCTIONS[timed] or (size - 3) * refine > MAX_SIDE_CELLS:
            break
        usual = finer
    return _checked(usual)


def _checked(domain: Domain) -> Domain:
    if domain.basis.fine_size > MOST_FUNCTIONS:
        raise _too_large(domain.basis.fine_size)
    return domain


def check_size(splines: Splines, timed: bool) -> None:
    """Before any reading. The box may not be known yet, so it is taken to be square."""
    refine = splines.refine if "refine" in splines.model_fields_set else 1
    cells = ((splines.space_basis or (12 if timed else 32)) - 3) * refine
    functions = (cells + 3) ** 2 * (((splines.basis or 12) - 3) * refine + 3 if timed else 1)
    if cells > MAX_SIDE_CELLS or functions > MOST_FUNCTIONS:
        raise _too_large(functions)


def _too_large(functions: int) -> InputError:
    return InputError(
        f"This basis has {functions:,} functions once refined, and would take {8 * functions / 1e6:,.1f} MB of "
        f"memory for each observation. The limits are {MOST_FUNCTIONS:,}, and {MAX_SIDE_CELLS} cells along a side. "
        "Lower --space-basis, --basis or --refine."
    )


def _check_box(box: Box, geographic: bool) -> None:
    x0, y0, x1, y1 = box
    if geographic and (max(abs(y0), abs(y1)) > 90 or max(abs(x0), abs(x1), x1 - x0) > 360):
        raise InputError(f"The box {shown(box)} is not on the globe. Write --box west,south,east,north in degrees.")
    if y0 >= y1 or x0 == x1 or (x0 > x1 and not (geographic and (x0 > 0 > x1 or x0 - x1 >= 90))):
        raise InputError(f"The box {shown(box)} is empty. Give its lower left corner first, then the upper right.")


def shown(box: Box) -> str:
    return ",".join(f"{edge:.10g}" for edge in box)
