"""Checks of --count, and of its absence."""

from collections.abc import Iterator

from nhpp_dask.events.checks.clock import knot_interval
from nhpp_dask.events.plan import Plan
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import Domain
from nhpp_dask.notices import Notice

FEWEST_ALIKE = 5  # observations, which by chance would hardly have the same number of events


def uncounted(plan: Plan, events: Array, domain: Domain, step: float) -> Iterator[Notice]:
    """`step` is that of the clock, as stated or seen."""
    all_alike = len(events) >= FEWEST_ALIKE and 1 < events.min() == events.max()
    if all_alike and step > knot_interval(domain) and not plan.reading.count:
        yield Notice(
            "uncounted",
            f"Every observation has exactly {events[0]:,.0f} events, at rounded times. If each row holds a count, name "
            "that column with --count.",
        )


def empty_units(plan: Plan, units: int) -> Iterator[Notice]:
    if units:
        yield Notice(
            "empty_units",
            f"With --per {plan.reading.per}, {units:,} observations have only counts of 0, and were left out.",
        )
