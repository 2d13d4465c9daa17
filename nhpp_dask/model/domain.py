"""Where the basis lies on the data's clock, and on the ground."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from nhpp_dask.errors import InputError
from nhpp_dask.model.arrays import Array, kron
from nhpp_dask.model.bases.axis import Axis
from nhpp_dask.model.bases.basis import Basis
from nhpp_dask.model.bases.marks import MarkedBasis
from nhpp_dask.model.bases.place import Place
from nhpp_dask.model.bases.space import SpaceBasis
from nhpp_dask.model.bases.time import TimeBasis

SECOND = 1_000_000
HOUR = 3600 * SECOND
DAY = 24 * HOUR
MONDAY = -3 * DAY  # 1970-01-01 was a Thursday
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


@dataclass(frozen=True)
class Domain:
    """A basis and its clock.

    Calendar times are wall-clock microseconds since 1970, and the basis counts hours from `origin`.
    Plain numbers are the basis's own unit. With a `place`, the model's `basis` is a product, in which the time
    `axis` has a part only if the place is `timed`. Otherwise that only measures how long each observation was watched.
    With `marks`, the basis has a copy for each of them.
    """

    axis: Axis
    calendar: bool = False
    origin: int = 0
    place: Place | None = None
    marks: tuple[Any, ...] = ()

    @cached_property
    def basis(self) -> Basis:
        if len(self.marks) > 1:
            return MarkedBasis.of(self.unmarked.basis, len(self.marks))
        if self.place:
            return SpaceBasis((self.axis,) * self.timed + self.place.axes, self.timed)
        return TimeBasis((self.axis,))

    @cached_property
    def unmarked(self) -> "Domain":
        return replace(self, marks=()) if self.marks else self

    def taking_over(self, other: "Domain") -> sparse.csr_array:
        """Carries sums on `other` over to this, which may have a part of its period and may lack its marks."""
        together = self.basis.marks < other.basis.marks
        marks = np.ones((other.basis.marks, 1)) if together else np.eye(self.basis.marks)
        same = self.axis == other.axis
        each = sparse.eye_array(self.unmarked.basis.fine_size) if same else self.axis.taking_over(other.axis)
        return kron([sparse.csr_array(marks), each])

    @property
    def timed(self) -> bool:
        """Whether the rate changes with time."""
        return self.place is None or self.place.timed

    @property
    def days(self) -> int:
        """In the period, if a rate in time alone can show each one's shape, or 1. Plain numbers' 168 is a week."""
        whole = self.axis.length % 24 == 0 if self.calendar else self.axis.length == 168
        days = round(self.axis.length / 24)
        return days if whole and self.axis.periodic and self.axis.size >= 2 * days and not self.place else 1

    @property
    def clock_days(self) -> int:
        """1 if the period is a day and 7 if it is a week, as plain numbers' 24 and 168 are taken to be. Otherwise 0."""
        return {24.0: 1, 168.0: 7}.get(self.axis.length, 0) if self.axis.periodic else 0

    @property
    def words(self) -> tuple[str, str]:
        """For what is compared."""
        return ("where", "place") if self.place else ("when", "timing")

    @classmethod
    def circle(cls, period: float, calendar: bool, size: int, refine: int) -> "Domain":
        return cls(Axis(0.0, float(period), size, refine, periodic=True), calendar, MONDAY if calendar else 0)

    @classmethod
    def interval(cls, start: float, end: float, calendar: bool, size: int, refine: int) -> "Domain":
        if calendar:
            return cls(Axis(0.0, (end - start) / HOUR, size, refine), True, int(start))
        return cls(Axis(float(start), float(end), size, refine))

    @property
    def unit(self) -> int:
        """Clock ticks in one unit of the basis."""
        return HOUR if self.calendar else 1

    @property
    def dated(self) -> bool:
        """Whether a point of the basis is a timestamp."""
        return self.calendar and not self.axis.periodic

    @property
    def bounds(self) -> tuple[float, float]:
        """The ends of the basis on the clock."""
        if self.calendar:
            return self.origin, self.origin + round(self.axis.end * HOUR)
        return self.axis.start, self.axis.end

    def to_basis(self, clock: Array) -> Array:
        return (clock - self.origin) / self.unit

    def times_of(self, points: Array) -> Array:
        """Return the times of some `coordinates`. In space alone they are all the axis's start."""
        if not self.place:
            return np.ravel(points)
        return points[:, 2] if self.timed else np.full(len(points), self.axis.start)

    def coordinates(self, t: Any, zone: str | None = None) -> Array:
        """Numbers as they are, and timestamps or lengths of time in the basis's unit.

        A timestamp that has a zone is moved to the model's `zone`, if that is known. In space `t` is rows of points.
        """
        if not self.place:
            return self._in_time(t, zone)
        names = [*self.place.names, *"t" * self.timed]
        points = np.atleast_2d(np.asarray(t[names] if set(names) == set(getattr(t, "columns", ())) else t))
        if points.ndim != 2 or points.shape[1] != 2 + self.timed:
            raise InputError(
                f"This model takes points ({', '.join(names)}), as an array of shape (points, {len(names)})."
            )
        times = [self._in_time(points[:, 2].tolist(), zone)] if self.timed else []
        return np.column_stack([*self.place.projected(*points[:, :2].astype(float).T), *times])

    def _in_time(self, t: Any, zone: str | None) -> Array:
        if not self.calendar or np.asarray(t).dtype.kind in "iuf":
            return np.asarray(t, dtype=float)
        import pandas as pd

        times = pd.Index(t if np.ndim(t) else [t])
        if isinstance(times, pd.TimedeltaIndex):
            return np.asarray(times / pd.Timedelta(hours=1))
        times = pd.DatetimeIndex(times)
        wall = (times.tz_convert(zone) if times.tz and zone else times).tz_localize(None)
        return self.to_basis(wall.to_numpy().astype("datetime64[us]").astype(np.int64))

    def timestamps(self, t: Any) -> Array:
        return (np.round(np.asarray(t) * HOUR).astype(np.int64) + self.origin).astype("datetime64[us]")

    def grid(self) -> Array:
        """Even points, ends included, close enough to draw a rate by. Days that share their knots share these too."""
        if self.place:
            return np.column_stack([along.ravel() for along in np.meshgrid(*self.grid_lines(), indexing="ij")[::-1]])
        basis, days = self.axis, self.axis.length / 24
        if self.calendar and basis.periodic and days % 1 == 0 and basis.size % days == 0 and 480 % days:
            return np.linspace(0, basis.end, int(days) * 96 * -(-basis.size // int(24 * days)) + 1)
        return np.linspace(basis.start, basis.end, 480 * -(-basis.size // 120) + 1)

    def grid_lines(self) -> list[Array]:
        """In space, the grid's points along each of the basis's axes."""
        across = max(*self.basis.shape[-2:], 24) * (1 if self.timed else 2)
        longer = max(axis.length for axis in self.basis.axes[-2:])
        steps = [2 * self.axis.size] * self.timed + [
            max(round(across * a.length / longer), 4) for a in self.basis.axes[-2:]
        ]
        return [
            np.linspace(axis.start, axis.end, n + 1) for axis, n in zip(self.unmarked.basis.axes, steps, strict=True)
        ]

    @property
    def maps(self) -> int:
        """In how many stretches of time a rate in space is shown. A week has one for each day."""
        return 1 if not self.timed else 7 if self.calendar and self.axis.length == 168 else 4

    def describe(self, point: Any) -> str:
        """A point of the basis as a person would say it."""
        if not self.place:
            return self.describe_time(point)
        when = (
            f", {'' if self.calendar or self.clock_days else 'time '}{self.describe_time(point[2])}"
            if self.timed
            else ""
        )
        return self.place.describe(*point[:2]) + when

    def describe_time(self, t: float) -> str:
        if not self.calendar and not self.clock_days:
            return f"{t:.6g}"
        if self.dated:
            return str(self.timestamps(t).astype("datetime64[m]")).replace("T", " ")
        day, minute = divmod(round(t * 60) % max(round(self.axis.end * 60), 1), 1440)
        clock = f"{minute // 60:02d}:{minute % 60:02d}"
        if self.calendar and self.axis.end == 168:
            return f"{WEEKDAYS[day]} {clock}"
        return clock if self.axis.end <= 24 else f"day {day + 1}, {clock}"
