"""Checks of the amounts of --value."""

from collections.abc import Iterator

from nhpp_dask.errors import InputError
from nhpp_dask.events.amounts import LARGEST_TOTAL
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.tally import Tally
from nhpp_dask.notices import Notice


def check_size(tally: Tally, plan: Plan) -> None:
    if tally.value_size > LARGEST_TOTAL:
        raise InputError(
            f"The amounts in {plan.reading.value!r} add up to over 9 × 10^16, which is the limit. Check that --value "
            "names an amount, and not an id or a time."
        )


def value_notices(tally: Tally, plan: Plan) -> Iterator[Notice]:
    for rows, state in ((tally.blank_values, "blank"), (tally.unreadable_values, "unreadable")):
        if rows:
            yield Notice(
                "blank_values",
                f"{plan.reading.value!r} is {state} in {rows:,} row{'' if rows == 1 else 's'}. Such rows add nothing "
                "to the totals, and still count as events.",
            )
