"""Dates on which little trade is no fault."""

import re

import numpy as np

from nhpp_dask.errors import InputError
from nhpp_dask.events.files.columns import Wanted, normalise
from nhpp_dask.events.side.table import DATE_LIKE, SideTable
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import DAY
from nhpp_dask.notices import Notice
from nhpp_dask.settings.reading import Reading
from nhpp_dask.settings.values import Frame


def read_holidays(given: str | Frame, reading: Reading) -> tuple[Array, list[Notice]]:
    """Days counted from 1970, and notices. The dates are the column `date`, or the only one that holds any."""
    wanted = Wanted([], everything=True, hints=("date", "day", "holiday"))
    table = SideTable(given, "holidays", wanted, reading, headless=not isinstance(given, Frame))
    firsts = [table.text(name)[0].as_py() or "" for name in table.others] if table.parts else []
    if not isinstance(given, Frame) and not any(re.match(rf"(\w+,? )?\d?({DATE_LIKE})", first) for first in firsts):
        table = SideTable(given, "holidays", wanted, reading)
    if not table.parts:
        return np.zeros(0, np.int64), [
            Notice("no_holidays", f"{table.location} lists no dates, so no day is a holiday. Check the file.")
        ]
    dated = [name for name in table.others if normalise(name) == "date"] or list(
        filter(table.holds_dates, table.others)
    )
    if len(dated) != 1:
        found = f"dates in both {dated[0]!r} and {dated[1]!r}" if dated else "no column of dates"
        raise InputError(
            f"{table.location} has {found}. Give a column called date, with a row for each day: 2024-12-25."
        )
    days = []
    for times in table.times(dated[0]):
        if times.calendar is False:
            raise InputError(
                f"{table.location}: the column {dated[0]!r} holds numbers. Write dates such as 2024-12-25."
            )
        days.append((times.wall() // DAY)[slice(None) if times.missing is None else ~times.missing])
    ids = [name for name in table.others if normalise(name) in map(normalise, reading.id)]
    notices = [
        Notice(
            "no_id_column",
            f"{table.location} has a column {name!r}, but holidays are for everyone. Use --unwatched for single ids.",
        )
        for name in ids
    ]
    return np.unique(np.concatenate(days)).astype(np.int64), notices
