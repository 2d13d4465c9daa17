"""Who changed, beyond what everyone did and beyond chance."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from nhpp_dask.analysis.comparison.everyone import time_watched
from nhpp_dask.analysis.comparison.scatter import (
    FALSE_DISCOVERIES,
    LEAST_EVENTS,
    LEAST_SPARE_FOLDS,
    Common,
    FoldCounts,
    Scatter,
    Typical,
    q_values,
    scatter_in_shape,
)
from nhpp_dask.analysis.comparison.volume import VolumeScatter, usual_events
from nhpp_dask.analysis.description.sample import MOST_DRAWN
from nhpp_dask.analysis.description.sides import WEEKEND
from nhpp_dask.analysis.fitting import drawn_ranks
from nhpp_dask.analysis.search.pilot import effect_bins
from nhpp_dask.engine.kept import Kept, count_rows
from nhpp_dask.events.volumes import Volumes
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.block import indicator
from nhpp_dask.reduction.folds import Folded, TwoPeriods
from nhpp_dask.reduction.reduced import Reduced

CELLS_AT_ONCE = 2**20
COMMON_STEPS = 2
FIXED_THRESHOLDS = np.geomspace(1e-300, 1, 2**14)  # 4% apart, for p-values that are rare in the sample
VOICE = 4.0  # times a typical member's events, beyond which one has little more say in what everyone did


@dataclass(frozen=True)
class Verdicts:
    """For each member. `q_value` is that of its pattern, and NaN where that could not be tested.

    faded, grew: whether its volume fell, or rose, clearly against everyone's.
    steady: those that speak for everyone. They have events in both periods, and unless most changed, did not.
    """

    q_value: Array
    volume_is_tested: Array
    faded: Array
    grew: Array
    steady: Array

    @property
    def in_shape(self) -> Array:
        return self.q_value <= FALSE_DISCOVERIES

    @property
    def in_volume(self) -> Array:
        return self.faded | self.grew

    @property
    def changed(self) -> Array:
        return self.in_shape | self.in_volume


@dataclass(frozen=True)
class _Task:
    """`loud` is the number of events beyond which a member has little more say in what everyone did."""

    bins: sparse.csr_array
    common: Common
    loud: float
    measurable: bool


class _Tests(NamedTuple):
    """The scatters of those of a block's members that can be tested, and which members those are."""

    shape: Scatter
    has_shape: Array
    volume: VolumeScatter
    has_volume: Array


@dataclass(frozen=True)
class _ShapeRule:
    """Each threshold of the p-values has a q-value."""

    typical: Typical
    thresholds: Array
    q_values: Array


def judge_members(two: TwoPeriods) -> Kept[Verdicts]:
    """Return each block's verdicts.

    Those who changed would sway what everyone is taken to have done, so all are judged again without them.
    """
    bins, folds, folded = _compared_bins(two.both), len(two.periods.is_after), two.folded
    common = Common(np.ones((folds, bins.shape[1])), np.ones(folds))
    task = _Task(bins, common, max(VOICE * folded.sum(_volumes).median, 1), two.periods.measurable)
    first = _judge(folded, task, folded.derive(_are_in_both))
    changed, tested = first.sum(_count_changed)
    if not 0 < changed < tested / 2:
        return first
    return _judge(folded, task, first.derive(_are_unchanged))


def _judge(folded: Kept[Folded], task: _Task, steady: Kept[Array]) -> Kept[Verdicts]:
    for _ in range(COMMON_STEPS):
        task = replace(task, common=_updated(task.common, folded.sum(_pooled, task, steady)))
    tests = folded.derive(_tests, task)
    shapes, volumes = (tests.derive(getattr, name).resized(count_rows) for name in ("shape", "volume"))
    rule = _shape_rule(shapes) if len(shapes) else None
    growth = VolumeScatter.joined(_sample_of(volumes)).growth() if len(volumes) else 0.0
    return tests.derive(_verdicts, (rule, growth), steady)


def _sample_of(scatters: Kept[Any]) -> list[Any]:
    return scatters.derive(_rows_at, None, scatters.places(drawn_ranks(len(scatters), MOST_DRAWN))).fetch()


def _shape_rule(shapes: Kept[Scatter]) -> _ShapeRule:
    """A sample gives what is typical, and thresholds among which all the p-values are then counted."""
    sample = Scatter.joined(_sample_of(shapes))
    typical = sample.typical()
    thresholds = np.union1d(_p_values(sample, typical), FIXED_THRESHOLDS)
    return _ShapeRule(typical, thresholds, q_values(thresholds, shapes.sum(_count_p_values, (typical, thresholds))))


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


def _volumes(folded: Folded, _: None) -> Volumes:
    return Volumes.of(folded.events.sum(axis=1))


def _are_in_both(folded: Folded, _: None) -> Array:
    return folded.events.min(axis=1) > 0


def _are_unchanged(verdicts: Verdicts, _: None) -> Array:
    return verdicts.steady & ~verdicts.changed


def _count_changed(verdicts: Verdicts, _: None) -> Array:
    """Return how many changed, and how many were tested at all."""
    return np.count_nonzero([verdicts.changed, verdicts.volume_is_tested | ~np.isnan(verdicts.q_value)], axis=1)


def _rows_at(scatter: Any, _: None, places: Array) -> Any:
    return scatter[places]


def _p_values(shape: Scatter, typical: Typical) -> Array:
    return np.nan_to_num(shape.p_values(typical), nan=1.0)


def _count_p_values(shape: Scatter, task: tuple[Typical, Array]) -> Array:
    typical, thresholds = task
    return np.bincount(np.searchsorted(thresholds, _p_values(shape, typical)), minlength=len(thresholds))


def _verdicts(tests: _Tests, task: tuple[_ShapeRule | None, float], steady: Array) -> Verdicts:
    """There is no rule if nobody's pattern can be tested."""
    rule, growth = task
    q_value, direction = np.full(len(steady), np.nan), np.zeros(len(steady))
    if rule:
        q_value[tests.has_shape] = rule.q_values[np.searchsorted(rule.thresholds, _p_values(tests.shape, rule.typical))]
    direction[tests.has_volume] = np.where(tests.volume.changed(growth), tests.volume.log_ratio, 0)
    return Verdicts(q_value, tests.has_volume, direction < 0, direction > 0, steady)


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


def _pooled(folded: Folded, task: _Task, steady: Array) -> Array:
    """The weighted counts, and those expected. Each has a row for each fold, with the volume after the bins."""
    weights = steady / (1 + folded.events.sum(axis=1) / task.loud)
    sums = np.zeros((2, len(folded.is_after), task.bins.shape[1] + 1))
    for rows, own in _pieces(folded, task.bins):
        expected = own.expected_counts(task.common), own.expected_events(task.common.volume[:, None])
        for total, (counts, volumes) in zip(sums, ((own.counts, own.events), expected), strict=True):
            total[:, :-1] += np.tensordot(weights[rows], counts, 1)
            total[:, -1] += weights[rows] @ volumes
    return sums


def _tests(folded: Folded, task: _Task) -> _Tests:
    shapes, volumes = [], []
    cover = task.bins.sum() / task.bins.shape[0]  # a week's bins count each event twice
    for _, own in _pieces(folded, task.bins):
        shapes.append(scatter_in_shape(own, own.expected_counts(task.common), folded.is_after))
        events = usual_events(own, task.common, folded.is_after)
        volumes.append(VolumeScatter.of(own.events / cover, events / cover, folded.is_after))
    shape, volume = Scatter.joined(shapes), VolumeScatter.joined(volumes)
    has_shape = (folded.events.min(axis=1) >= LEAST_EVENTS) & (shape.spare >= LEAST_SPARE_FOLDS) & task.measurable
    is_watched = np.all([time_watched(block) > 0 for block in folded.periods], axis=0)
    has_volume = volume.can_be_tested & is_watched & task.measurable
    return _Tests(shape[has_shape], has_shape, volume[has_volume], has_volume)
