"""Noticing heaped times in reduced observations, and what to say of them."""

from dataclasses import replace

import numpy as np

from nhpp_dask.model.bases.bins import Resolution
from nhpp_dask.model.bases.heaping import find_heaping
from nhpp_dask.reduction.reduced import Reduced

MOST_OBSERVATIONS = 8192
HOURS = (1, 60, 3600)  # plain numbers may count hours, minutes or seconds
_NAMES = {60: "the hour", 30: "the half hour", 15: "the quarter hour", 5: "five minutes"}


def heaping_of(data: Reduced) -> Resolution | None:
    """In time alone. In space the cells of time are too wide to show any."""
    domain = data.domain
    if domain.basis.axes != (domain.axis,):
        return None
    block = data.blocks.take(np.arange(0, len(data), -(-len(data) // MOST_OBSERVATIONS)))
    sums = block.total(np.ones((len(block), 1)))
    hours, phase = (1,) if domain.calendar else HOURS, float(domain.to_basis(np.zeros(1))[0])
    return find_heaping(domain.axis, sums[0], hours, phase, domain.basis.burstiness(sums))


def allowing_for_heaps(data: Reduced, auto: bool) -> tuple[Reduced, list[str]]:
    """With --auto the clock is taken to be as coarse as the heaps. Either way there is a warning."""
    if not (found := heaping_of(data)):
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
    return data, [] if known else [f"Some of the times look rounded to {name}. {effect}"]
