"""The reduction for `compare`: both periods together, and from the same partials each period and each fold alone."""

from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.engine.executor import Executor
from nhpp_dask.engine.kept import Kept
from nhpp_dask.events.exposure import Exposures
from nhpp_dask.events.ids import AFTER_MARK
from nhpp_dask.events.marks import split_keys
from nhpp_dask.events.periods import Periods
from nhpp_dask.events.window import describe_moment
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.block import Block
from nhpp_dask.model.domain import Domain
from nhpp_dask.reduction.accumulator import Addend, Sums, merged
from nhpp_dask.reduction.partial import Partial
from nhpp_dask.reduction.pipeline import assemble, retry_if_event_ids_are_reused
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.reduction.settling import Pass, settled_pass
from nhpp_dask.reduction.shard import Finishing, finish_block
from nhpp_dask.reduction.sources import Source
from nhpp_dask.reduction.takings import row_totals
from nhpp_dask.settings.model import Splines
from nhpp_dask.settings.reading import Reading, Window


@dataclass(frozen=True)
class Folded:
    """Some members, with a row for each in all the blocks. With --value, `values` has a column for each block."""

    keys: pa.Array
    periods: list[Block]
    folds: list[Block]
    is_after: Array  # for each fold
    values: Array | None

    @property
    def events(self) -> Array:
        """Of shape (members, periods)."""
        return np.column_stack([block.events for block in self.periods])

    def __sizeof__(self) -> int:
        return sum(block.nbytes for block in (*self.periods, *self.folds))


@dataclass(frozen=True)
class TwoPeriods:
    """The `folded` members are in blocks of their own."""

    both: Reduced
    periods: Periods
    folded: Kept[Folded]


@dataclass
class _Sorter:
    """See `Keeping`. The `handles` are to a list for each block, with a partial for each fold."""

    target: Sums
    folds: int
    handles: list[Any] = field(default_factory=list)

    def of_blocks(self, bits: int) -> list[list[Addend]]:
        return [[] for _ in range(1 << bits)]

    def regrouped(self, executor: Executor, groups: list[Any], addends: list[list[Addend]]) -> list[Any]:
        self.handles = executor.map(partial(_by_fold, self.target, self.folds), groups)
        return self.handles


def reduce_periods(
    executor: Executor, source: Source, reading: Reading, periods: Periods, splines: Splines | Domain
) -> TwoPeriods:
    start, end = (describe_moment(edge, True) for edge in (periods.before[0], periods.after[1]))
    window = Window(start=start, end=end)

    def reduce(daily_event_ids: bool) -> TwoPeriods:
        done = settled_pass(executor, source, reading, window, splines, periods, daily_event_ids)
        return _with_folds(executor, source, done, periods)

    return retry_if_event_ids_are_reused(reduce)


def _with_folds(executor: Executor, source: Source, done: Pass, periods: Periods) -> TwoPeriods:
    """A member's own silence counts as watched in each period and fold, since it is a change to be found."""
    sorter = _Sorter(Sums(done.domain), done.plan.keys_each)
    both = assemble(executor, source, done, sorter)
    account = both.account

    def finishing(folds: Array) -> Finishing:
        plan = done.plan.without([*periods.outside(folds), *account.gaps.unwatched(account.reading)])
        exposure = Exposures(both.domain, plan, done.start, done.end, account.reading.timezone, account.gaps.shut)
        return Finishing(exposure, account.step, 0, None, account.tally.events, keeps_unwatched=True)

    each = np.arange(done.plan.keys_each)
    subsets = [each[~periods.is_after], each[periods.is_after], *each[:, None]]
    task = executor.share([(folds, finishing(folds)) for folds in subsets])
    handles = executor.map(_folded, sorter.handles, [task] * len(sorter.handles))
    sizes = Kept[Folded].unsized(executor, handles).resized(_count_members).sizes
    filled = [any(own) for own in sizes]
    folded = Kept[Folded](executor, list(compress(handles, filled)), list(compress(sizes, filled)))
    return TwoPeriods(both, periods, folded)


def _count_members(folded: Folded, _: None) -> int:
    return len(folded.keys)


def _by_fold(target: Sums, count: int, partials: list[Partial]) -> list[Partial]:
    """With keys that no longer say which fold they are of."""
    whole = merged(target, partials).finish(keep_empty=True)
    parts = pc.split_pattern(whole.keys, AFTER_MARK, max_splits=1)
    fold = pc.list_element(parts, 0).cast(pa.int32()).to_numpy()
    return replace(whole, keys=pc.list_element(parts, 1)).divide(fold, count)


def _folded(partials: list[Partial], subsets: list[tuple[Array, Finishing]]) -> list[Folded]:
    """The first two subsets of the folds are the periods."""
    exposure = subsets[0][1].exposure
    keys = pa.concat_arrays([own.keys for own in partials])
    members = Partial.without_events((split_keys(keys, ())[0] if exposure.domain.marks else keys).unique())
    shards = [finish_block(finishing, [partials[fold] for fold in folds], [], members) for folds, finishing in subsets]

    before, after = shards[:2]
    kept = np.flatnonzero(before.block.events + after.block.events >= exposure.plan.reading.min_events)
    blocks = [shard.block if len(kept) == len(before.keys) else shard.block.take(kept) for shard in shards]
    values = None if before.takings is None else np.column_stack([row_totals(own.takings) for own in shards])[kept]
    is_after = np.isin(np.arange(len(partials)), subsets[1][0])
    return [Folded(before.keys.take(kept), blocks[:2], blocks[2:], is_after, values)]
