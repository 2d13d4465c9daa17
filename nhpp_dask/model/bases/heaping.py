"""Heaped times: people round some of them to the hour, the half, the quarter or five minutes.

A heap is a spike as narrow as the fine functions can show, exactly on a round time. So the sums are filtered for such
spikes on each multiple of a step, and compared with the same on the next finer step. A timetable's waves are too wide
to count, and no single spike does, such as that of an opening.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from nhpp_dask.model.arrays import Array
from nhpp_dask.model.bases.axis import Axis
from nhpp_dask.model.bases.bins import Resolution

# In hours, each with its next finer step. Two minutes stand for a clock's ordinary readings.
STEPS = ((1, 1 / 2), (1 / 2, 1 / 4), (1 / 4, 1 / 12), (1 / 12, 1 / 30))
LEAST_SHARE = 0.01  # of the events; fewer on the heaps do no harm
LEAST_Z = 5.0  # so that chance alone all but never shows heaps
FOOTPRINT = 1.5  # cells, on each side of an event, that hold 99% of its weight


def find_heaping(axis: Axis, sums: Array, hours: Sequence[float], phase: float, burstiness: float) -> Resolution | None:
    """On the coarsest step that has any. `hours` are the lengths that an hour may have, and `phase` a round time."""
    for step, finer in sorted(((hour * step, hour * finer) for hour in hours for step, finer in STEPS), reverse=True):
        if not 2 * axis.length / axis.cells <= step <= axis.length / 6:
            continue
        marks = np.arange(axis.start + (phase - axis.start) % step, axis.end - 1.001 * finer, step)
        contrast = _spike_filters(axis, marks) - _spike_filters(axis, marks + finer)
        excess, variance = contrast @ sums, burstiness * (contrast * contrast) @ sums / 2  # neighbours share events
        beyond_one = np.sort(excess)[:-3].sum()  # a single spike shows at up to three marks
        if beyond_one > max(LEAST_SHARE * sums.sum(), LEAST_Z * np.sqrt(variance.sum())):
            lead = (_lead(axis, sums, marks, step) - (marks[0] - axis.start)) % step
            return Resolution(step, float(lead), heaped=True)
    return None


def _spike_filters(axis: Axis, times: Array) -> sparse.csr_array:
    """For each time, the weights on the sums that give the events in a spike there, and nothing for a smooth rate."""
    footprints, size = axis.evaluate_fine(times).matrix, axis.fine_size
    steps = sparse.eye_array(size - 1, size, k=1) - sparse.eye_array(size - 1, size)
    filters = footprints @ steps.T @ steps
    return sparse.csr_array(sparse.diags_array(1 / (filters * footprints).sum(axis=1)) @ filters)


def _lead(axis: Axis, sums: Array, marks: Array, step: float) -> float:
    """Half a step if times were rounded to the nearest, a heap's width if down, and nearly a step if up.

    The heaps follow the window that they were gathered from. The nearest is taken unless another halves its misfit.
    """
    width = min(FOOTPRINT * axis.length / axis.cells, step / 2)
    times = axis.start + axis.length * axis.centres
    on_heap = np.abs((times - marks[0] + step / 2) % step - step / 2) <= width

    def gathered(values: Array, lead: float) -> Array:
        return np.bincount(((times - marks[0] + lead) // step % len(marks)).astype(int), values, len(marks)) + 0.5

    def misfit(lead: float) -> float:
        heaps, others = gathered(sums * on_heap, step / 2), gathered(sums * ~on_heap, lead)
        return float(heaps @ np.log(heaps / heaps.sum() / others * others.sum()))

    other = min(width, step - width, key=misfit)
    return other if misfit(other) < misfit(step / 2) / 2 else step / 2
