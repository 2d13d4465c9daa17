"""Noticing days whose rows all come twice, as when an export was appended or loaded again.

The hashes of a day's rows are combined by exclusive or, which leaves 0 if each comes an even number of times. That
does not depend on their order or their files. A mask with a bit for each hash shows whether there were enough different
rows for that not to be chance. Large batches give only the rows that are early in their hour, which are kept apart.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from nhpp_dask.compiled import frozen, kernel
from nhpp_dask.events.clock.extent import EARLY, extent
from nhpp_dask.events.gaps import listed
from nhpp_dask.events.tally import Pairings
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import DAY, HOUR
from nhpp_dask.notices import Notice

MOST_DAYS = 2**14  # of one batch
ENOUGH = 40  # different rows


def pairings_of(times: Array, hashes: Array, calendar: bool) -> Pairings:
    """Return those of a batch. Times that are plain numbers count as one day."""
    clock = frozen(times.view(np.int64) if calendar else np.zeros(len(times), np.int64))
    first, last = (int(time) // DAY for time in extent(clock))
    if last - first >= MOST_DAYS:
        return Pairings()
    cells = np.zeros((2 * (last + 1 - first), 2), np.uint64)
    _pair_off(clock, frozen(hashes), first, cells)
    used = np.flatnonzero(cells[:, 1])
    return Pairings(zip((2 * first + used).tolist(), cells[used].tolist(), strict=True))


@kernel
def _pair_off(clock: Array, hashes: Array, first: int, cells: Array) -> None:
    for row in range(len(clock)):
        cell = 2 * (clock[row] // DAY - first) + (clock[row] % HOUR < EARLY)
        cells[cell, 0] ^= hashes[row]
        cells[cell, 1] |= np.uint64(1) << (hashes[row] >> np.uint64(58))


def doubled_rows(pairings: Pairings, calendar: bool) -> Iterator[Notice]:
    days: set[int] = set()
    for early in (0, 1):
        cells = sorted(cell for cell in pairings if cell % 2 == early)
        for is_paired, run in itertools.groupby(cells, lambda cell: pairings[cell][0] == 0):
            own = list(run)
            if is_paired and sum(pairings[cell][1].bit_count() for cell in own) >= ENOUGH:
                days.update(cell // 2 for cell in own)
    if days:
        rows = f"Every row of {listed(days)}" if calendar else "Every row"
        yield Notice(
            "doubled_rows",
            f"{rows} comes twice, as when an export is loaded again, and would be counted twice. Remove the repeats. "
            "Or give --event-id, with which each event counts once, though amounts do not.",
        )
