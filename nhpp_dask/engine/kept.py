"""A value for each block, which stays on the worker that made it.

The data alone decide the blocks. A *share* is a run of 2^j neighbouring blocks, which one task works through, and the
number of workers decides j. Results are added in pairs, so their sum is the same to the last bit for any j.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence, Sized
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from nhpp_dask.engine.executor import Executor
from nhpp_dask.engine.threads import ThreadExecutor
from nhpp_dask.model.arrays import Array

T = TypeVar("T")
R = TypeVar("R")
FAN_IN = 16
SHARES_A_THREAD = 4
FEWEST_SHARES = 16  # for a cluster that may grow
MOST_JOINED = 8  # shares
ROWS_FETCHED = 2**17


def in_groups(items: Sequence[T], size: int) -> list[list[T]]:
    return [list(items[first : first + size]) for first in range(0, len(items), size)]


def add_up(parts: Sequence[Any]) -> Any:
    """Return the sum of the parts, taken in pairs, then in pairs of pairs, and so on."""
    while len(parts) > 1:
        parts = [sum(pair[1:], pair[0]) for pair in in_groups(parts, 2)]
    return parts[0]


def chained(lists: Sequence[Sequence[T]]) -> list[T]:
    return list(itertools.chain.from_iterable(lists))


def count_rows(rows: Sized, _: None = None) -> int:
    return len(rows)


@dataclass(frozen=True)
class _ForEach:
    """The task that calls `function` on each block of a share, and then `finish` on the results."""

    function: Callable[..., Any]
    finish: Callable[[list[Any]], Any]

    @property
    def __name__(self) -> str:
        return getattr(self.function, "func", self.function).__name__

    def __call__(self, argument: Any, *shares: list[Any]) -> Any:
        return self.finish([self.function(first, argument, *rest) for first, *rest in zip(*shares, strict=True)])


@dataclass(frozen=True)
class Kept(Generic[T]):
    """Each handle is to the list of one share's values. `sizes` has the rows of each block, by share.

    A `function` takes a block's value, the `argument`, and that block's value of each of the `others`.
    """

    executor: Executor
    handles: list[Any]
    sizes: list[list[int]]

    @classmethod
    def here(cls, values: Sequence[T], sizes: Sequence[int], threads: int = 1) -> "Kept[T]":
        """Keep values that are in this process."""
        each = _power_of_two_below(len(values) // (SHARES_A_THREAD * threads))
        executor = ThreadExecutor(threads) if threads > 1 and len(values) > 1 else Executor()
        return cls(executor, in_groups(values, each), in_groups(sizes, each))

    @classmethod
    def unsized(cls, executor: Executor, handles: list[Any]) -> "Kept[T]":
        """Keep shares of one value each, whose rows have not been counted."""
        return cls(executor, handles, [[0]] * len(handles))

    def __len__(self) -> int:
        return sum(map(sum, self.sizes))

    def derive(self, function: Callable[..., R], argument: Any = None, *others: "Kept[Any]") -> "Kept[R]":
        """Return the function's results, which stay where they are made."""
        return Kept(self.executor, self._map(_ForEach(function, list), argument, others), self.sizes)

    def sum(self, function: Callable[..., R], argument: Any = None, *others: "Kept[Any]") -> R:
        """Return the sum of the function's results."""
        parts = self._map(_ForEach(function, add_up), argument, others)
        while len(parts) > 2:
            parts = self.executor.map(add_up, in_groups(parts, FAN_IN))
        return add_up(self.executor.gather(parts))

    def __iter__(self) -> Iterator[T]:
        """Fetch the values a few at a time, since they are copied twice or more on their way."""
        together = max(ROWS_FETCHED * len(self.handles) // max(len(self), 1), 1)
        for wave in in_groups(self.handles, together):
            yield from chained(self.executor.gather(wave))

    def fetch(self) -> list[T]:
        """Fetch all the values at once, as suits small ones."""
        return chained(self.executor.gather(self.handles))

    def beside(self, values: Sequence[R]) -> "Kept[R]":
        """Return a value of the driver's for each block, to be sent along with that block's tasks."""
        remaining = iter(values)
        return Kept(self.executor, [list(itertools.islice(remaining, len(own))) for own in self.sizes], self.sizes)

    def split(self, rows: Any) -> "Kept[Any]":
        """Return each block's slice of an array or a matrix that has a row for each of all the rows."""
        return self.beside([rows[start:end] for start, end in itertools.pairwise(self._edges.tolist())])

    @property
    def firsts(self) -> "Kept[int]":
        """How many rows come before each block."""
        return self.beside(self._edges[:-1].tolist())

    def places(self, rows: Array) -> "Kept[Array]":
        """Return the places within each block of those of these rising rows that it holds."""
        parts = np.split(rows, np.searchsorted(rows, self._edges[1:-1]))
        return self.beside([part - first for part, first in zip(parts, self._edges, strict=False)])

    def resized(self, count: Callable[[T, Any], int], argument: Any = None) -> "Kept[T]":
        """Return the values with only so many rows in each block as `count` says, for `places` among those."""
        return replace(self, sizes=self.executor.gather(self.derive(count, argument).handles))

    def first_share(self) -> "Kept[T]":
        return replace(self, handles=self.handles[:1], sizes=self.sizes[:1])

    def shares_to_join(self) -> int:
        """Return how many shares are better as one. Each task costs the driver and the scheduler a millisecond."""
        wanted = max(SHARES_A_THREAD * self.executor.threads(), FEWEST_SHARES)
        return min(_power_of_two_below(len(self.handles) // wanted), MOST_JOINED)

    def joined(self, each: int) -> "Kept[T]":
        """Return the values with every so many shares as one."""
        if each == 1:
            return self
        handles = self.executor.map(chained, in_groups(self.handles, each))
        return Kept(self.executor, handles, [chained(some) for some in in_groups(self.sizes, each)])

    def on(self, executor: Executor) -> "Kept[T]":
        """Return the values for another executor's tasks. Those that are on other workers come to the driver."""
        is_elsewhere = self.executor.has_workers and self.executor is not executor
        return replace(
            self, executor=executor, handles=self.executor.gather(self.handles) if is_elsewhere else self.handles
        )

    @property
    def _edges(self) -> Array:
        return np.cumsum([0, *chained(self.sizes)])

    def _map(self, task: _ForEach, argument: Any, others: Sequence["Kept[Any]"]) -> list[Any]:
        shared = None if argument is None else self.executor.share(argument)
        return self.executor.map(task, [shared] * len(self.handles), *(own.handles for own in (self, *others)))


def _power_of_two_below(number: int) -> int:
    """Return the largest power of two that is no more than the number, and at least 1."""
    return 1 << max(number, 1).bit_length() - 1
