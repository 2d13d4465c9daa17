"""Allowing for heaped times, and what to say of them."""

from dataclasses import replace

from nhpp_dask.notices import Notice
from nhpp_dask.reduction.reduced import Reduced

_NAMES = {60: "the hour", 30: "the half hour", 15: "the quarter hour", 5: "five minutes"}


def allowing_for_heaps(data: Reduced, coarsen: bool) -> tuple[Reduced, list[Notice]]:
    """Tell of any heaps and, if asked to `coarsen` the clock, take it to be as coarse as they are."""
    if not (found := data.heaping):
        return data, []
    coarsen = coarsen and data.account.reading.mends("heaped_times")
    step, known = found.step, found.step <= 1.001 * data.account.resolution.step
    name = _NAMES[round(60 * step)] if data.domain.calendar else f"multiples of {step:.3g}"
    effect = (
        "So the clock was taken to be that coarse, and the rates show no finer detail."
        if coarsen
        else "The rates may have spikes there, and the groups may follow habits of rounding. "
        "Leave out --no-auto to allow for that."
    )
    if coarsen:
        data = replace(data, account=replace(data.account, resolution=found))
    return data, [] if known else [Notice("heaped_times", f"Some of the times look rounded to {name}. {effect}")]
