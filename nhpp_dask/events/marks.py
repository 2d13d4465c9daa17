"""Marks: the categories of events. They are read as ids are, and a blank is a mark of its own.

Until the blocks are made, each mark of an observation has a key of its own: the mark, `AFTER_MARK`, and the ids. So no
pass needs to know the marks beforehand, and a night's state outlasts their coming and going.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.errors import InputError
from nhpp_dask.events.ids import AFTER_MARK, TEXT, Coded, typed
from nhpp_dask.events.numbers import matches
from nhpp_dask.events.tally import Tally
from nhpp_dask.model.arrays import Array

BLANK, OTHER = "(blank)", "(other)"
MOST_MARKS = 32  # beyond which the rarest are pooled
MOST_VALUES = 1000  # beyond which a column is refused
NEAR_UNIQUE = 0.5  # distinct values for each event
_AMOUNT = r"^\W{0,3}[\d,. ']*\d[.,]\d+\W{0,2}$"


def named(marks: Coded) -> Coded:
    return Coded(marks.codes, pc.replace_substring(marks.values.fill_null(BLANK), AFTER_MARK, " "))


def counted(marks: Coded, counts: Array | None, column: str, file: str) -> Counter[str]:
    """The events of each mark in a batch.

    A column that is not one of categories is refused at the first that shows it.
    """
    events = np.bincount(marks.codes, counts, len(marks.values)).astype(np.int64)
    seen = marks.values.filter(events > 0)
    _check(seen, column, file)
    found = Counter[str]()
    for mark, count in zip(seen.to_pylist(), events[events > 0].tolist(), strict=True):
        found[mark] += count
    return found


def _check(values: pa.Array, column: str, where: str, events: float = np.inf) -> None:
    if len(values) <= MOST_MARKS:
        return
    example = (
        f"{where}: --mark {column} has {len(values):,} different values or more, such as {values[-1].as_py()[:40]!r}"
    )
    if matches(values, _AMOUNT).sum() > MOST_MARKS:
        raise InputError(
            f"{example}. Those are amounts. Cut them into a few bands in a column of their own, and name that."
        )
    if len(values) > min(MOST_VALUES, NEAR_UNIQUE * events):
        raise InputError(
            f"{example}. A mark is one of a few categories, such as a channel or a department. Name a coarser column. "
            "If this one names a receipt, give it to --event-id."
        )


def chosen(tally: Tally, column: str, where: str) -> tuple[Any, ...]:
    """In order: numbers by value or text by its letters, then blanks, then those that are pooled."""
    _check(pa.array(sorted(tally.marks), TEXT), column, where, tally.marks.total())
    names = sorted(tally.marks, key=lambda name: (-tally.marks[name], name))
    kept = set(names) if len(names) <= MOST_MARKS else {*names[: MOST_MARKS - 1], OTHER}
    values = pa.array(sorted(kept - {BLANK, OTHER}), TEXT)
    last, ordered = (
        [name for name in (BLANK, OTHER) if name in kept],
        sorted(typed(values).to_pylist() if values else []),
    )
    return (*map(str, ordered), *last) if last or column in tally.text_columns else tuple(ordered)


def split_keys(keys: pa.Array, marks: Sequence[Any]) -> tuple[pa.Array, Array]:
    """Each key's observation, and its index in `marks`.

    One that is not there is pooled if any are, and otherwise −1.
    """
    parts, names = pc.split_pattern(keys, AFTER_MARK, max_splits=1), list(map(str, marks))
    ends = parts.offsets.to_numpy()
    found = pc.index_in(parts.values.take(ends[:-1]), pa.array(names, TEXT))
    return parts.values.take(ends[1:] - 1), found.fill_null(names.index(OTHER) if OTHER in names else -1).to_numpy()


def listed(marks: Sequence[Any], most: int = 5) -> str:
    return ", ".join(repr(str(mark)[:60]) for mark in marks[:most]) + " and more" * (len(marks) > most)
