"""Checks of the amounts of --value."""

from collections import Counter
from collections.abc import Iterator

from nhpp_dask.errors import InputError
from nhpp_dask.events.amounts import LARGEST_TOTAL
from nhpp_dask.events.money import are_one_unit
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.tally import Tally
from nhpp_dask.notices import Notice

NEARLY_ALL = 0.95
TELLING_PAIRS = 20  # of lines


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
    column, spelt = plan.reading.value or "", tally.value_spellings
    if "unclear" in spelt and "point" not in spelt and not plan.reading.decimal:
        yield unclear_amounts(column, spelt["unclear"])
    units = {kind.removeprefix("unit:"): example for kind, example in spelt.items() if kind.startswith("unit:")}
    if not are_one_unit(list(units)):
        examples = " and ".join(repr(units[unit]) for unit in sorted(units)[-2:])
        yield Notice(
            "mixed_currencies",
            f"The amounts in {column!r} are in several currencies or units, such as {examples}, which cannot be added "
            "up. Convert them to one, or choose the rows of one with --where.",
        )
    yield from _repeated_amounts(tally.amount_pairs, column)
    for rows, state in ((tally.blank_values, "blank"), (tally.unreadable_values, "unreadable")):
        if rows:
            yield Notice(
                "blank_values",
                f"{plan.reading.value!r} is {state} in {rows:,} row{'' if rows == 1 else 's'}. Such rows add nothing "
                "to the totals, and still count as events.",
            )


def unclear_amounts(column: str, example: str) -> Notice:
    return Notice(
        "unclear_amounts",
        f"Amounts in {column!r} such as {example!r} can be read two ways, and no other shows which. Name the decimal "
        "mark with --decimal point or --decimal comma.",
    )


def _repeated_amounts(pairs: Counter[str], column: str) -> Iterator[Notice]:
    """Where different events mostly have one amount too, that is a fixed price."""
    lines_agree = pairs["equal lines"] >= max(NEARLY_ALL * pairs["lines"], TELLING_PAIRS)
    if lines_agree and 2 * pairs["equal events"] < pairs["events"]:
        yield Notice(
            "repeated_amounts",
            f"{column!r} is the same on every line of an event, as its total would be, and so would be added once for "
            "each line. Give --value a column with each line's own amount, or keep one line of each with --where.",
        )
