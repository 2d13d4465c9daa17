"""Checks of the marks."""

from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa

from nhpp_dask.events.checks.spelling import spelt_twice
from nhpp_dask.events.ids import TEXT
from nhpp_dask.events.marks import MOST_MARKS, OTHER, listed
from nhpp_dask.events.tally import Tally
from nhpp_dask.notices import Notice


def mark_notices(tally: Tally, marks: Sequence[Any]) -> Iterator[Notice]:
    """`marks` are the model's."""
    yield from spelt_twice(pa.array(sorted(tally.marks), TEXT), "marks")
    names = set(map(str, marks))
    if not (rest := [name for name, _ in tally.marks.most_common() if name not in names]):
        return
    share = sum(tally.marks[name] for name in rest) / tally.marks.total()
    if OTHER in names:
        yield Notice(
            "pooled_marks",
            f"{len(rest):,} marks with {share:.1%} of the events are pooled as {OTHER!r}, since a model has at most "
            f"{MOST_MARKS}: {listed(rest)}.",
        )
    else:
        yield Notice(
            "unknown_marks",
            f"The model does not know some marks, so their rows, with {share:.1%} of the events, were left out: "
            f"{listed(rest)}. Fit again to take them in.",
        )
