"""The two periods of `compare`. Each one's weeks are dealt in turn into *folds*, whose scatter shows what chance does.

Until the blocks are made, each fold of an observation has a key of its own, as each mark has.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from nhpp_dask.events.ids import TEXT, Coded
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import DAY

WEEK = 7 * DAY
MOST_FOLDS = 6  # of a period
Span = tuple[int, int]  # on the wall clock, with the end left out


@dataclass(frozen=True)
class Periods:
    before: Span
    after: Span

    @property
    def between(self) -> Span:
        return self.before[1], self.after[0]

    @property
    def fold_counts(self) -> tuple[int, int]:
        """Every fold has a whole week, unless its period is shorter than that."""
        before, after = (min(max((end - start) // WEEK, 1), MOST_FOLDS) for start, end in (self.before, self.after))
        return before, after

    @property
    def measurable(self) -> bool:
        """Whether each period has a scatter from week to week."""
        return min(self.fold_counts) > 1

    @cached_property
    def is_after(self) -> Array:
        """For each fold. Those of the earlier period come first."""
        return np.repeat([False, True], self.fold_counts)

    @cached_property
    def weeks(self) -> list[tuple[Span, int]]:
        """Each week, counted from its period's start, with its fold. A period's last may be a part of one."""
        found = []
        firsts = 0, self.fold_counts[0]
        for (start, end), count, first in zip((self.before, self.after), self.fold_counts, firsts, strict=True):
            for number, begin in enumerate(range(start, end, WEEK)):
                found.append(((begin, min(begin + WEEK, end)), first + number % count))
        return found

    def folds_of(self, wall: Array) -> Coded:
        """For times within the periods."""
        first = self.before[0] // DAY
        of_day = np.zeros(self.after[1] // DAY - first, np.int32)
        for (start, end), fold in self.weeks:
            of_day[start // DAY - first : end // DAY - first] = fold
        return Coded(of_day[wall // DAY - first], pa.array(np.arange(len(self.is_after))).cast(TEXT))

    def outside(self, folds: Array) -> list[Span]:
        """The time, from the earlier period's start to the later one's end, that is in none of these folds."""
        return [self.between, *(span for span, fold in self.weeks if fold not in folds)]
