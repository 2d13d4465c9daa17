"""The check that no event was lost or counted twice between the reader and the sums.

Three counts are made apart from each other. The reader counts the events of the rows that it keeps, by day. Each
observation carries its number of rows and, in a nightly run, its events on each day. And since an event's weights
add up to a constant, the sums themselves say how many events they hold.
"""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from nhpp_dask.errors import RunError
from nhpp_dask.events.clock.extent import events_by_day, extent
from nhpp_dask.events.clock.units import iso_dates
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.tally import Tally
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import DAY, SECOND
from nhpp_dask.reduction import kernels, tensor_sums
from nhpp_dask.reduction.partial import Partial, Table

ROUNDING = 1e-13  # of totals that are too large for a float to hold exactly


class Unbalanced(RunError):
    """The sums do not hold the events that were read. Its argument says how they differ."""

    def __str__(self) -> str:
        return (
            f"The books do not balance: {self.args[0]}. No result was written. If the events changed while they were "
            "being read, run the command again. Otherwise this is a fault in nhpp-dask, so please report it."
        )


@dataclass(frozen=True)
class Books:
    """The `events` in the sums of some observations, and their events on each day if those are kept."""

    events: float = 0.0
    days: Counter[int] = field(default_factory=Counter)

    def __add__(self, other: "Books") -> "Books":
        return Books(self.events + other.events, self.days + other.days)


def events_in_sums(total: Partial, in_space: bool) -> Array:
    """Return the number of events that each key's sums hold."""
    one_event = tensor_sums.ONE_EVENT if in_space else kernels.ONE_EVENT
    dense = np.bincount(total.dense_owners, total.dense.sum(axis=1, dtype=float), len(total.keys))
    return dense / one_event + _events_of_owners(total.loose, len(total.keys))


def balance_partial(total: Partial, events: Array, settled: Table, plan: Plan) -> Books:
    """Return a partial's books, or raise Unbalanced if some key's sums do not hold its own events.

    `events` are those in each key's sums. `settled` has the events that are left of rows with event ids.
    """
    dated = [table for table in (total.days, total.lasts) if table and plan.marks_days]
    numbers = [total.dense, *(table["count"] for table in (total.loose, *dated) if "count" in table)]
    if any(own.min(initial=0) < 0 for own in numbers):
        raise Unbalanced("more events were taken out of some sums than had been put in")

    if not plan.reading.count:
        _check_each(events, total.rows)
    if plan.reading.event_id:
        _check_each(events, _events_of_owners(settled, len(events)))
    elif plan.marks_days:
        _check_each(events, sum(_events_of_owners(table, len(events)) for table in dated))
    return Books(float(events.sum()), sum(map(_events_of_days, dated), Counter()))


def check_books(books: Books, tally: Tally, plan: Plan) -> None:
    """Raise Unbalanced unless all the blocks together hold the events that the reader counted.

    The reader cannot know which event ids are repeats, so with those only the days, which keep every row, are compared.
    """
    days = sorted(books.days.keys() | tally.days.keys()) if plan.marks_days else []
    for day in days:
        if not math.isclose(books.days[day], tally.days[day], rel_tol=ROUNDING):
            (date,) = iso_dates(np.array([day]))
            raise Unbalanced(f"{tally.days[day]:,} events were read for {date}, and {books.days[day]:,} are kept")
    if not plan.reading.event_id and not math.isclose(books.events, tally.events, rel_tol=ROUNDING):
        raise Unbalanced(f"{tally.events:,} events were read, and the sums hold {books.events:,.0f}")


def _check_each(events: Array, due: Array | int) -> None:
    excess = np.round(events - due)
    if wrong := np.count_nonzero(excess):
        raise Unbalanced(f"the sums of {wrong:,} observations are out by {np.abs(excess).sum():,.0f} events in all")


def _events_of_owners(table: Table, owners: int) -> Array:
    if not table:
        return np.zeros(owners)
    return np.bincount(table["owner"], table.get("count"), owners)


def _events_of_days(table: Table) -> Counter[int]:
    """Count a partial's `days` or `lasts` by day."""
    if not len(table["owner"]):
        return Counter()
    times = table["second"] * SECOND if "second" in table else table["day"] * np.int64(DAY)
    first, last = (int(time) // DAY for time in extent(times))
    return Counter(events_by_day(times, table.get("count"), first, last))
