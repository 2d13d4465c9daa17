"""Who changed, beyond what everyone did and beyond chance."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nhpp_dask.analysis.comparison.scatter import (
    FALSE_DISCOVERIES,
    LEAST_EVENTS,
    LEAST_SPARE_FOLDS,
    Common,
    FoldCounts,
    Scatter,
    Typical,
    q_values,
    scatters,
)
from nhpp_dask.analysis.description.sample import MOST_DRAWN
from nhpp_dask.analysis.description.sides import WEEKEND
from nhpp_dask.analysis.fitting import drawn_ranks
from nhpp_dask.analysis.search.pilot import effect_bins
from nhpp_dask.engine.kept import Kept
from nhpp_dask.events.volumes import Volumes
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.block import indicator
from nhpp_dask.reduction.folds import Folded, TwoPeriods
from nhpp_dask.reduction.reduced import Reduced

CELLS_AT_ONCE = 2**20
COMMON_STEPS = 2
FIXED_THRESHOLDS = np.geomspace(1e-300, 2.001, 2**14)  # 4% apart, for p-values that are rare in the sample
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
    """`loud` is the number of events beyond which a member has little more say in what everyone did."""

    bins: sparse.csr_array
    common: Common
    loud: float
    by_rate: bool
    measurable: bool


class _Tests(NamedTuple):
    """Which of a block's members can be tested, and their scatters: in shape, and by rate in volume too."""

    is_tested: Array
    scatters: list[Scatter]


@dataclass(frozen=True)
class _Rule:
    """Each threshold has a q-value. The `largest` p-value that counts as a change decides in which way."""

    typical: list[Typical]
    thresholds: Array
    q_values: Array
    largest: float


def judge_members(two: TwoPeriods, by_rate: bool) -> Kept[Verdicts]:
    """Return each block's verdicts. By rate a volume is a change too.

    Those who changed would sway what everyone is taken to have done, so all are judged again without them.
    """
    bins, folds, folded = _compared_bins(two.both), len(two.periods.is_after), two.folded
    common = Common(np.ones((folds, bins.shape[1])), np.ones(folds))
    task = _Task(bins, common, max(VOICE * folded.sum(_volumes).median, 1), by_rate, two.periods.measurable)
    first = _judge(folded, task, folded.derive(_are_in_both))
    changed, testable = folded.sum(_count_changed, task, first)
    if not 0 < changed < testable / 2:
        return first
    return _judge(folded, task, first.derive(_are_unchanged))


def _judge(folded: Kept[Folded], task: _Task, steady: Kept[Array]) -> Kept[Verdicts]:
    for _ in range(COMMON_STEPS):
        task = replace(task, common=_updated(task.common, folded.sum(_pooled, task, steady)))
    tests = folded.derive(_tests, task).resized(_count_tested)
    return tests.derive(_verdicts, _rule(tests) if len(tests) else None, steady)


def _rule(tests: Kept[_Tests]) -> _Rule:
    """A sample gives what is typical, and thresholds among which all the p-values are then counted."""
    drawn = tests.derive(_scatters_at, None, tests.places(drawn_ranks(len(tests), MOST_DRAWN))).fetch()
    sample = [Scatter.joined(list(own)) for own in zip(*drawn, strict=True)]
    typical = [own.typical() for own in sample]
    least = _p_values(sample, typical).min(axis=0)
    thresholds = np.union1d(least[~np.isnan(least)], FIXED_THRESHOLDS)
    counts = tests.sum(_count_p_values, (typical, thresholds))
    found = q_values(thresholds, counts)
    return _Rule(typical, thresholds, found, thresholds[(found <= FALSE_DISCOVERIES) & (counts > 0)].max(initial=0))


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


def _have_enough(folded: Folded, task: _Task) -> Array:
    return (folded.events.min(axis=1) >= LEAST_EVENTS) & task.measurable


def _count_changed(folded: Folded, task: _Task, verdicts: Verdicts) -> Array:
    """Return how many changed, and how many have the events to be tested."""
    return np.count_nonzero([verdicts.changed, _have_enough(folded, task)], axis=1)


def _count_tested(tests: _Tests, _: None) -> int:
    return int(np.count_nonzero(tests.is_tested))


def _scatters_at(tests: _Tests, _: None, places: Array) -> list[Scatter]:
    return [own[places] for own in tests.scatters]


def _p_values(scatters: list[Scatter], typical: list[Typical]) -> Array:
    """Return a row for each way of changing, with Bonferroni's allowance for their number."""
    return len(scatters) * np.array([own.p_values(usual) for own, usual in zip(scatters, typical, strict=True)])


def _count_p_values(tests: _Tests, task: tuple[list[Typical], Array]) -> Array:
    typical, thresholds = task
    least = _p_values(tests.scatters, typical).min(axis=0)
    return np.bincount(np.searchsorted(thresholds, least[~np.isnan(least)]), minlength=len(thresholds))


def _verdicts(tests: _Tests, rule: _Rule | None, steady: Array) -> Verdicts:
    """There is no rule if nobody can be tested."""
    q_value, ways = np.full(len(steady), np.nan), np.zeros((len(tests.scatters), len(steady)), dtype=bool)
    if rule:
        p_values = _p_values(tests.scatters, rule.typical)
        found = np.r_[rule.q_values, np.nan][np.searchsorted(rule.thresholds, p_values.min(axis=0))]
        q_value[tests.is_tested] = found
        ways[:, tests.is_tested] = (found <= FALSE_DISCOVERIES) & (p_values <= rule.largest)
    return Verdicts(q_value, ways[0], np.logical_or.reduce(ways[1:]), steady)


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
        for total, (counts, volumes) in zip(sums, ((own.counts, own.events), own.expected(task.common)), strict=True):
            total[:, :-1] += np.tensordot(weights[rows], counts, 1)
            total[:, -1] += weights[rows] @ volumes
    return sums


def _tests(folded: Folded, task: _Task) -> _Tests:
    parts = [scatters(own, task.common, folded.is_after) for _, own in _pieces(folded, task.bins)]
    shape, volume = (Scatter.joined(list(own)) for own in zip(*parts, strict=True))
    is_tested = _have_enough(folded, task) & (shape.spare >= LEAST_SPARE_FOLDS)
    return _Tests(is_tested, [shape[is_tested], volume[is_tested]] if task.by_rate else [shape[is_tested]])
