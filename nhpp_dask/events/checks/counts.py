"""Checks of --count, and of its absence."""

import re
import shlex
from collections.abc import Iterator
from functools import reduce

import numpy as np
import pyarrow as pa
from pyarrow.types import is_nested

from nhpp_dask.events.files.columns import Chunk, words
from nhpp_dask.events.ids import Coded, combine, id_column
from nhpp_dask.events.numbers import matches
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.tally import Tally
from nhpp_dask.events.volumes import Volumes
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import DAY, SECOND
from nhpp_dask.notices import Notice

FULL = 0.2  # of the steps of the clock, in which events would often coincide
SOME_ROWS = 2000  # that are looked at for a column of counts
TELLING_ROWS = 50
MOST_AT_ONCE = 30  # events a row on average, beyond which they did not all happen at one exact time
_AMOUNT = "amount|price|cents?|pence|revenue|takings|turnover|cost|spend|usd|eur|gbp"


def may_be_counts(tally: Tally, plan: Plan, volumes: Volumes, step: float) -> bool:
    """Whether the observations have a row for many steps of the clock, and none has more rows than there are steps."""
    reading = plan.reading
    if reading.count or reading.event_id or reading.position or not _is_coarse(step, plan):
        return False
    days = min(len(tally.days), plan.days_each or len(tally.days))
    steps = days * DAY / step if plan.calendar else (tally.high - tally.low) / step + 1
    rows = volumes.events / max(len(tally.marks), 1)
    return bool(rows.max() <= steps + 1 and FULL * steps <= np.average(rows, weights=rows * volumes.observations))


def _is_coarse(step: float, plan: Plan) -> bool:
    return step >= (60 * SECOND if plan.calendar else 1)


def uncounted(some: Chunk, plan: Plan, source: str) -> Iterator[Notice]:
    """`some` rows have all the columns. A timetable too has one row for each id and time, but no count beside it."""
    reading = plan.reading
    columns = {name: id_column(some, name, source) for name, own in some.columns.items() if not is_nested(own.type)}
    whose, when = (_joint_codes([columns[name] for name in names], some.rows) for names in (reading.id, reading.time))
    what = _joint_codes([columns[reading.mark]] if reading.mark else [], some.rows)
    if some.rows < TELLING_ROWS or _distinct(whose, when, what) < 0.98 * some.rows:  # the clocks may go back
        return
    for name, column in columns.items():
        text = column.decoded().drop_null()
        if name in reading.columns or not len(text) or not matches(text, r"^\d{1,9}$").all():
            continue
        describes = [_distinct(own, column.codes) == _distinct(own) < some.rows for own in (whose, when)]
        numbers_the_rows = (np.diff(text.cast(pa.int64()).to_numpy()) >= 0).all()
        if not (any(describes) or numbers_the_rows):
            yield Notice(
                "uncounted",
                f"There is one row for each id and rounded time in {source}, as in a table of counts, and each would "
                f"be read as one event. Name the column of counts, as in {shlex.join(['--count', name])}.",
            )
            return


def _joint_codes(columns: list[Coded], rows: int) -> Array:
    return reduce(combine, columns).codes if columns else np.zeros(rows, np.int32)


def _distinct(*codes: Array) -> int:
    return len(np.unique(np.column_stack(codes), axis=0))


def amount_as_count(tally: Tally, plan: Plan, step: float) -> Iterator[Notice]:
    """Rows of counts have rounded times, and a receipt has few items. Where times are rounded, only the name tells."""
    name = plan.reading.count
    if not name or not tally.steps:
        return
    is_exact = not (plan.reading.resolution or plan.reading.position or _is_coarse(step, plan))
    if (is_exact and tally.events > MOST_AT_ONCE * tally.steps.total()) or re.search(f" ({_AMOUNT}) ", words(name)):
        yield Notice(
            "amount_as_count",
            f"--count {name} looks like an amount, such as money, and not a number of events. Each unit would be an "
            "event of its own, which makes chance look like a pattern and invents groups. If each row is one event, "
            f"give --value {name} in place of --count, which adds it up.",
        )


def empty_units(plan: Plan, units: int) -> Iterator[Notice]:
    if units:
        yield Notice(
            "empty_units",
            f"With --per {plan.reading.per}, {units:,} observations have only counts of 0, and were left out.",
        )
