"""Who changed, beyond what everyone did and beyond chance."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from nhpp_dask.analysis.comparison.scatter import (
    FALSE_DISCOVERIES,
    LEAST_EVENTS,
    LEAST_SPARE_FOLDS,
    Common,
    FoldCounts,
    Scatter,
    q_values,
    scatters,
)
from nhpp_dask.analysis.description.sides import WEEKEND
from nhpp_dask.analysis.search.pilot import effect_bins
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.block import indicator
from nhpp_dask.reduction.folds import Folded, TwoPeriods
from nhpp_dask.reduction.reduced import Reduced

CELLS_AT_ONCE = 2**20
COMMON_STEPS = 2
VOICE = 4.0  # times a typical member's events, beyond which one has little more say in what everyone did


@dataclass(frozen=True)
class Verdicts:
    """For each member. `q_value` is NaN where it could not be tested. The other two say in what way it changed.

    steady: those that speak for everyone. They have events in both periods, and unless most changed, did not.
    """

    q_value: Array
    in_shape: Array
    in_volume: Array
    steady: Array

    @property
    def changed(self) -> Array:
        return self.in_shape | self.in_volume


@dataclass(frozen=True)
class _Task:
    bins: sparse.csr_array
    common: Common


def judge_members(two: TwoPeriods, events: Array, cuts: Array, by_rate: bool) -> Verdicts:
    """`events` has shape (members, 2), and the `cuts` part its rows into blocks. By rate a volume is a change too.

    Those who changed would sway what everyone is taken to have done, so all are judged again without them.
    """
    bins, folds = _compared_bins(two.both), len(two.periods.is_after)
    enough = (events.min(axis=1) >= LEAST_EVENTS) & two.periods.measurable
    totals = events.sum(axis=1)
    voices = 1 / (1 + totals / max(VOICE * np.median(totals), 1))

    def judged(steady: Array) -> Verdicts:
        common = Common(np.ones((folds, bins.shape[1])), np.ones(folds))
        for _ in range(COMMON_STEPS):
            common = _updated(common, two.sum(_pooled, _Task(bins, common), np.split(voices * steady, cuts)))
        parts = [pair for found in two.map(_scatters, _Task(bins, common)) for pair in found]
        shape, volume = (Scatter.joined(list(own)) for own in zip(*parts, strict=True))
        return _verdicts(shape, volume if by_rate else None, enough & (shape.spare >= LEAST_SPARE_FOLDS), steady)

    first = judged(events.min(axis=1) > 0)
    if not 0 < np.count_nonzero(first.changed) < np.count_nonzero(enough) / 2:
        return first
    return judged(first.steady & ~first.changed)


def _compared_bins(data: Reduced) -> sparse.csr_array:
    """Sums the fine functions into them.

    A week's hours are too many to test in, and longer bins would hide a move of an hour or two. So it has the hours of
    a weekday, those of the weekend, and the seven days.
    """
    domain = data.domain
    if domain.clock_days != 7 or domain.basis.axes != (domain.axis,) or data.account.resolution.step > 1:
        return effect_bins(data).matrix
    hourly = domain.axis.binning(np.linspace(0, 1, 169))
    day, hour = np.divmod(np.arange(168), 24)
    return hourly @ sparse.hstack([indicator(hour + 24 * np.isin(day, WEEKEND), 48), indicator(day, 7)], format="csr")


def _verdicts(shape: Scatter, volume: Scatter | None, tested: Array, steady: Array) -> Verdicts:
    p_values = np.array([own.p_values(tested) for own in (shape, volume) if own])
    least = len(p_values) * p_values.min(axis=0)
    q_value = q_values(least)
    changed = q_value <= FALSE_DISCOVERIES
    ways = changed & (len(p_values) * p_values <= least[changed].max(initial=0))
    return Verdicts(q_value, ways[0], ways[1:].any(axis=0), steady)


def _updated(common: Common, sums: Array) -> Common:
    """Half an event on each side keeps a factor finite where there are none."""
    factors = (np.maximum(sums[0], 0) + 0.5) / (sums[1] + 0.5)
    return Common(common.shape * factors[:, :-1], common.volume * factors[:, -1])


def _pieces(folded: Folded, bins: sparse.csr_array) -> Iterator[tuple[slice, FoldCounts]]:
    step = max(CELLS_AT_ONCE // (len(folded.folds) * bins.shape[1]), 1)
    for first in range(0, len(folded.keys), step):
        rows = slice(first, first + step)
        blocks = [block.take(rows) for block in folded.folds]
        counts = np.stack([block.times(bins) for block in blocks], axis=1)
        exposure = np.stack([(block.exposures @ bins)[block.exposure_row] for block in blocks], axis=1)
        yield rows, FoldCounts(np.maximum(counts, 0), exposure)


def _pooled(folded: Folded, task: _Task, weights: Array) -> Array:
    """The weighted counts, and those expected. Each has a row for each fold, with the volume after the bins."""
    sums = np.zeros((2, len(folded.is_after), task.bins.shape[1] + 1))
    for rows, own in _pieces(folded, task.bins):
        for total, (counts, volumes) in zip(sums, ((own.counts, own.events), own.expected(task.common)), strict=True):
            total[:, :-1] += np.tensordot(weights[rows], counts, 1)
            total[:, -1] += weights[rows] @ volumes
    return sums


def _scatters(folded: Folded, task: _Task) -> list[tuple[Scatter, Scatter]]:
    return [scatters(own, task.common, folded.is_after) for _, own in _pieces(folded, task.bins)]
