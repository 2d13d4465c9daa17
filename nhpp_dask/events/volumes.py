"""How many observations have each number of events."""

from dataclasses import dataclass

import numpy as np

from nhpp_dask.model.arrays import Array


@dataclass(frozen=True)
class Volumes:
    """So many `observations` have each of these rising numbers of `events`. It stays short however many they are."""

    events: Array
    observations: Array

    @classmethod
    def of(cls, events: Array) -> "Volumes":
        return cls(*np.unique(events, return_counts=True))

    def __add__(self, other: "Volumes") -> "Volumes":
        events, which = np.unique(np.r_[self.events, other.events], return_inverse=True)
        observations = np.bincount(which, np.r_[self.observations, other.observations], len(events))
        return Volumes(events, observations.astype(np.int64))

    def at_least(self, events: float) -> "Volumes":
        """Return those of the observations that have so many events or more."""
        enough = self.events >= events
        return Volumes(self.events[enough], self.observations[enough])

    @property
    def count(self) -> int:
        return int(self.observations.sum())

    @property
    def total(self) -> float:
        return float(self.events @ self.observations)

    @property
    def median(self) -> float:
        return median_of(self.events, self.observations) if self.count else 0.0


def median_of(values: Array, counts: Array) -> float:
    """Return the median of rising values, each of which occurs so many times."""
    total = int(counts.sum())
    middle = np.searchsorted(np.cumsum(counts), [(total - 1) // 2, total // 2], side="right")
    return float(values[middle].mean())
