"""Checks of --count, and of its absence."""

import re
from collections.abc import Iterator

from nhpp_dask.events.checks.clock import knot_interval
from nhpp_dask.events.files.columns import words
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.tally import Tally
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import SECOND, Domain
from nhpp_dask.notices import Notice

FEWEST_ALIKE = 5  # observations, which by chance would hardly have the same number of events
MOST_AT_ONCE = 30  # events a row on average, beyond which they did not all happen at one exact time
_AMOUNT = "amount|price|cents?|pence|revenue|takings|turnover|value|cost|spend|usd|eur|gbp"


def uncounted(plan: Plan, events: Array, domain: Domain, step: float) -> Iterator[Notice]:
    """`step` is that of the clock, as stated or seen."""
    all_alike = len(events) >= FEWEST_ALIKE and 1 < events.min() == events.max()
    if all_alike and step > knot_interval(domain) and not plan.reading.count:
        yield Notice(
            "uncounted",
            f"Every observation has exactly {events[0]:,.0f} events, at rounded times. If each row holds a count, name "
            "that column with --count.",
        )


def amount_as_count(tally: Tally, plan: Plan, step: float) -> Iterator[Notice]:
    """Rows of counts have rounded times, and a receipt has few items. Where times are rounded, only the name tells."""
    name = plan.reading.count
    if not name or not tally.steps:
        return
    each = tally.days.total() / tally.steps.total()
    if (each > MOST_AT_ONCE and step <= 60 * SECOND) or re.search(f" ({_AMOUNT}) ", words(name)):
        yield Notice(
            "amount_as_count",
            f"--count {name} looks like an amount, such as money, and not a number of events. Each unit was taken for "
            "an event of its own, which makes chance look like a pattern and invents groups. If each row is one "
            f"event, give --value {name} in place of --count, which adds it up.",
        )


def empty_units(plan: Plan, units: int) -> Iterator[Notice]:
    if units:
        yield Notice(
            "empty_units",
            f"With --per {plan.reading.per}, {units:,} observations have only counts of 0, and were left out.",
        )
