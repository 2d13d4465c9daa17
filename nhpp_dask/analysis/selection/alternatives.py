"""The coarser and the finer k that are most worth a look beside the chosen one."""

from collections.abc import Sequence

from nhpp_dask.analysis.selection.records import Record
from nhpp_dask.analysis.selection.thresholds import MARGIN, REPEATS, REPEATS_IN_PART


def coarser(chosen: Record, records: Sequence[Record]) -> int | None:
    """The elbow: the smaller k that repeats, and explains most beyond its share of what the chosen one does."""
    smaller = [one for one in records if 1 < one.k < chosen.k and one.agreement >= REPEATS]
    share = chosen.explained / max(chosen.k - 1, 1)
    return max(smaller, key=lambda one: one.explained - share * one.k).k if smaller else None


def finer(chosen: Record, records: Sequence[Record]) -> int | None:
    """A larger k that explains clearly more, and repeats at least in part."""
    larger = [one for one in records if one.k > chosen.k and one.explained >= chosen.explained + MARGIN]
    larger = [one for one in larger if one.agreement >= REPEATS_IN_PART]
    return max(larger, key=lambda one: one.agreement * one.explained).k if larger else None
