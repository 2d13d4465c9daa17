"""Checks of the amounts of --value."""

from collections.abc import Iterator

from nhpp_dask.errors import InputError
from nhpp_dask.events.amounts import LARGEST_TOTAL
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.tally import Tally
from nhpp_dask.notices import Notice


def check_amounts(tally: Tally, plan: Plan) -> None:
    spelt = tally.value_spellings
    if "unclear" in spelt and "comma" in spelt and not plan.reading.decimal:
        raise InputError(
            f"The amounts in {plan.reading.value!r} include {spelt['comma']!r}, which has a decimal comma, and "
            f"{spelt['unclear']!r}, which can be read two ways. Give --decimal comma, or else --decimal point."
        )
    if tally.value_size > LARGEST_TOTAL:
        raise InputError(
            f"The amounts in {plan.reading.value!r} add up to over 9 × 10^16, which is the limit. Check that --value "
            "names an amount, and not an id or a time."
        )


def value_notices(tally: Tally, plan: Plan) -> Iterator[Notice]:
    if tally.value_spellings.keys() == {"unclear"} and not plan.reading.decimal:
        yield Notice(
            "unclear_amounts",
            f"Amounts in {plan.reading.value!r} such as {tally.value_spellings['unclear']!r} can be read two ways. A "
            "comma was taken to mark thousands, and a point decimals. If that is wrong, give --decimal comma. If it is "
            "right, --decimal point ends this warning.",
        )
    for rows, state in ((tally.blank_values, "blank"), (tally.unreadable_values, "unreadable")):
        if rows:
            yield Notice(
                "blank_values",
                f"{plan.reading.value!r} is {state} in {rows:,} row{'' if rows == 1 else 's'}. Such rows add nothing "
                "to the totals, and still count as events.",
            )
