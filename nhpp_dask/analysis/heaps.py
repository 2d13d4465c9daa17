"""Allowing for heaped times, and what to say of them."""

from dataclasses import replace

from nhpp_dask.notices import Notice
from nhpp_dask.reduction.reduced import Reduced

_NAMES = {60: "the hour", 30: "the half hour", 15: "the quarter hour", 5: "five minutes"}


def allowing_for_heaps(data: Reduced, auto: bool) -> tuple[Reduced, list[Notice]]:
    """With --auto the clock is taken to be as coarse as the heaps. Either way there is a warning."""
    if not (found := data.heaping):
        return data, []
    step, known = found.step, found.step <= 1.001 * data.account.resolution.step
    name = _NAMES[round(60 * step)] if data.domain.calendar else f"multiples of {step:.3g}"
    effect = (
        "So the clock was taken to be that coarse, and the rates show no finer detail."
        if auto
        else "The rates may have spikes there, and the groups may follow habits of rounding. --auto allows for that."
    )
    if auto:
        data = replace(data, account=replace(data.account, resolution=found))
    return data, [] if known else [Notice("heaped_times", f"Some of the times look rounded to {name}. {effect}")]
