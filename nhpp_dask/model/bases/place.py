"""Where the basis lies on the ground: a box in the plane, or one of longitudes and latitudes.

The globe is laid out by a cylindrical equal-area projection of the WGS 84 ellipsoid, true to scale at the box's middle
latitude. So a box is a rectangle, and its area in km² is exact. A box whose east is less than its west crosses the date
line.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nhpp_dask.compiled import frozen, kernel
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.bases.axis import Axis

RADIUS, ECCENTRICITY2 = 6378.137, 0.00669437999  # km
OFFSETS = 16  # within a fine cell, to which a position is rounded
SPOT_BITS = 12  # of each of a spot's two halves, y above x
MAX_SIDE_CELLS = 2**SPOT_BITS // OFFSETS
Box = tuple[float, float, float, float]


def _zone(sines: Any) -> Any:
    """The area from the equator to a latitude, in km² for each radian of longitude."""
    squares = ECCENTRICITY2 * sines * sines
    return RADIUS**2 * (1 - ECCENTRICITY2) * sines * (1 + squares * (2 / 3 + squares * (3 / 5 + squares * 4 / 7)))


@kernel
def _spots(x: Array, y: Array, box: Box, steps_x: int, steps_y: int, out: Array) -> None:
    scale_x, scale_y = steps_x / (box[2] - box[0]), steps_y / (box[3] - box[1])
    for i in range(len(x)):
        inside = (x[i] >= box[0]) & (x[i] <= box[2]) & (y[i] >= box[1]) & (y[i] <= box[3])
        across, up = (x[i] - box[0]) * scale_x if inside else 0.0, (y[i] - box[1]) * scale_y if inside else 0.0
        spot = min(int(up), steps_y - 1) << SPOT_BITS | min(int(across), steps_x - 1)
        out[i] = spot if inside else -1


@dataclass(frozen=True)
class Place:
    """`box` is in the data's own coordinates. `size` functions lie along its longer side. `timed` adds a time axis."""

    box: Box
    geographic: bool
    size: int
    refine: int
    timed: bool

    @property
    def names(self) -> tuple[str, str]:
        return ("lon", "lat") if self.geographic else ("x", "y")

    @cached_property
    def axes(self) -> tuple[Axis, Axis]:
        """Along y, and along x."""
        (left, right), (bottom, top) = self.projected(np.array(self.box[::2]), np.array(self.box[1::2]))
        if self.geographic:
            right = self._degrees * self._km_a_degree
        longer = max(right - left, top - bottom)

        def axis(low: float, high: float) -> Axis:
            return Axis(
                float(low), float(high), 3 + max(round((self.size - 3) * (high - low) / longer), 1), self.refine
            )

        return axis(bottom, top), axis(left, right)

    def projected(self, x: Array, y: Array) -> tuple[Array, Array]:
        """In the basis's coordinates: the same, or km from the box's south-west corner."""
        if not self.geographic:
            return x, y
        east = x - self.box[0]
        if len(east) and not (east.min() >= 0 and east.max() <= 360):
            east = np.where(np.abs(x) <= 360, east % 360, np.nan)
        north = (_zone(np.sin(np.radians(y))) - _zone(np.sin(np.radians(self.box[1])))) / self._parallel
        return east * self._km_a_degree, north if np.abs(y).max(initial=0) <= 90 else np.where(
            np.abs(y) <= 90, north, np.nan
        )

    def unprojected(self, x: Array, y: Array) -> tuple[Array, Array]:
        if not self.geographic:
            return x, y
        wanted, sines = y * self._parallel + _zone(math.sin(math.radians(self.box[1]))), 0 * y
        for _ in range(8):  # the zone is within 1% of linear in the sine
            sines = sines + (wanted - _zone(sines)) / RADIUS**2
        lon = self.box[0] + x / self._km_a_degree
        lon = np.where(lon > 180, lon - 360, lon) if self.box[2] < self.box[0] else lon
        return lon.round(10), np.degrees(np.arcsin(np.clip(sines, -1, 1))).round(10)

    def spots(self, x: Array, y: Array) -> Array:
        """Each position as one whole number, or −1 outside the box."""
        up, across = self.axes
        slack = 1e-12 * max(up.length, across.length) * self.geographic
        box = across.start - slack, up.start - slack, across.end + slack, up.end + slack
        spots = np.empty(len(x), dtype=np.int32)
        _spots(*map(frozen, self.projected(x, y)), box, across.cells * OFFSETS, up.cells * OFFSETS, spots)
        return spots

    def at(self, spots: Array) -> tuple[Array, Array]:
        """The middles of spots, in the basis's coordinates."""
        steps = zip(self.axes[::-1], np.divmod(spots, 2**SPOT_BITS)[::-1], strict=True)
        x, y = (axis.start + axis.length * (step + 0.5) / (axis.cells * OFFSETS) for axis, step in steps)
        return x, y

    def describe(self, x: float, y: float) -> str:
        """A point of the basis, to about a hundredth of the box."""
        side = max(self._degrees if self.geographic else self.box[2] - self.box[0], self.box[3] - self.box[1])
        digits = 2 - math.floor(math.log10(side * 3))
        digits = max(digits, 0) if self.geographic else digits
        first, second = (
            round(float(value[0]), digits) + 0.0 for value in self.unprojected(np.array([x]), np.array([y]))
        )
        if not self.geographic:
            return f"({first:.{max(digits, 0)}f}, {second:.{max(digits, 0)}f})"
        first = (first + 180) % 360 - 180
        return f"{abs(second):.{digits}f}{'NS'[second < 0]} {abs(first):.{digits}f}{'EW'[first < 0]}"

    @property
    def _degrees(self) -> float:
        return (self.box[2] - self.box[0]) % 360 or 360.0

    @property
    def _parallel(self) -> float:
        """The radius of the middle one."""
        middle = math.radians((self.box[1] + self.box[3]) / 2)
        return RADIUS * math.cos(middle) / math.sqrt(1 - ECCENTRICITY2 * math.sin(middle) ** 2)

    @property
    def _km_a_degree(self) -> float:
        return math.radians(self._parallel)
