"""Everything that is found when two periods are compared."""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from nhpp_dask.analysis.agreement import contingency
from nhpp_dask.analysis.comparison.everyone import Pooled, Ratio, time_watched
from nhpp_dask.analysis.comparison.members import Verdicts, judge_members
from nhpp_dask.analysis.description.scan import Scan
from nhpp_dask.analysis.description.traits import MOST_CLAIMS, Trait, as_trait, scan_for
from nhpp_dask.analysis.prediction import likeliest_groups
from nhpp_dask.analysis.sums import Summable
from nhpp_dask.engine.kept import Kept
from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.block import Block
from nhpp_dask.model.ensemble import Model
from nhpp_dask.reduction.folds import Folded, TwoPeriods

NO_GROUP = -1
SECOND_CLAIM_FROM = 0.5  # of the first one's score
SAME_WAY = 3.0  # events that are added to each slot of everyone's, before their change is taken


class Members(NamedTuple):
    """A block's. The arrays have a row for each of the `keys`, and but for the verdicts a column for each period.

    traits: by its row, for each member whose pattern changed. Each has its share `before`, and as `others` the share
    that it would have had if it had changed as everyone did.
    """

    keys: pa.Array
    groups: Array
    events: Array
    watched: Array
    values: Array | None
    verdicts: Verdicts
    traits: dict[int, list[Trait]]


@dataclass(frozen=True)
class Totals(Summable):
    """`members` with events, their `events` and their `values` are by period. `flows` are between the groups."""

    members: Array
    events: Array
    values: Array | None
    in_both: int
    tested: int
    changed: int
    volume_tested: int
    faded: int
    grew: int
    flows: Array
    volume: Ratio
    volume_in_both: Ratio
    volume_unchanged: Ratio
    worth: Ratio | None


@dataclass(frozen=True)
class Compared:
    members: Kept[Members]
    totals: Totals
    pooled: Pooled
    common: list[Trait]


@dataclass(frozen=True)
class _Task:
    """`rate` is everyone's on the fine functions. Their change in each slot is a `factor`, beside their `events`."""

    model: Model
    rate: Array
    scan: Scan
    factor: Array
    events: Array


def compare(two: TwoPeriods, model: Model) -> Compared:
    verdicts, scan = judge_members(two), scan_for(two.both)
    pooled = Pooled.of(two, scan, two.folded.derive(_everyone))
    steady = Pooled.of(two, scan, verdicts.derive(getattr, "steady"))
    if not steady.events.any():
        steady = pooled

    sums, exposure = two.both.blocks.sum(_common_rate, None)
    before, after = (steady.shares(side) * steady.events.sum() for side in (~steady.is_after, steady.is_after))
    task = _Task(model, sums / (exposure + TINY), scan, (after + SAME_WAY) / (before + SAME_WAY), before + after)
    members = two.folded.derive(_members, task, verdicts)
    common = pooled.traits(steady) if two.periods.measurable else []
    return Compared(members, members.sum(_totals, task, two.folded), pooled, common)


def _everyone(folded: Folded, _: None) -> Array:
    return np.ones(len(folded.keys), dtype=bool)


def _common_rate(block: Block, _: None) -> Array:
    """Everyone's sums, and their exposure."""
    ones = np.ones((len(block), 1))
    return np.array([block.total(ones)[0], block.by_exposure(ones)[:, 0] @ block.exposures])


def _members(folded: Folded, task: _Task, verdicts: Verdicts) -> Members:
    watched = np.column_stack([time_watched(block, task.rate) for block in folded.periods])
    groups = np.full(watched.shape, NO_GROUP)
    for side, block in enumerate(folded.periods):
        if len(rows := np.flatnonzero(block.events)):
            groups[rows, side] = likeliest_groups(block.take(rows), task.model)
    traits = {row: _traits(folded, row, task) for row in np.flatnonzero(verdicts.in_shape).tolist()}
    values = None if folded.values is None else folded.values[:, :2]
    return Members(folded.keys, groups, folded.events, watched, values, verdicts, traits)


def _totals(members: Members, task: _Task, folded: Folded) -> Totals:
    events, values, verdicts, k = members.events, members.values, members.verdicts, len(task.model.mixture.names)
    by_fold = np.column_stack([block.events for block in folded.folds])
    watched = np.column_stack([time_watched(block, task.rate) for block in folded.folds])

    def ratio(amounts: Array, rows: Array | slice = slice(None)) -> Ratio:
        return Ratio.of(amounts[rows], by_fold[rows], watched[rows], folded.is_after)

    in_both = events.min(axis=1) > 0
    unchanged = in_both & ~verdicts.changed
    return Totals(
        members=np.count_nonzero(events, axis=0),
        events=events.sum(axis=0),
        values=None if values is None else np.array([math.fsum(own) for own in values.T]),
        in_both=int(np.count_nonzero(in_both)),
        tested=int(np.count_nonzero(~np.isnan(verdicts.q_value))),
        changed=int(np.count_nonzero(verdicts.changed)),
        volume_tested=int(np.count_nonzero(verdicts.volume_is_tested)),
        faded=int(np.count_nonzero(verdicts.faded)),
        grew=int(np.count_nonzero(verdicts.grew)),
        flows=contingency(members.groups[in_both, 0], members.groups[in_both, 1], (k, k)),
        volume=ratio(by_fold),
        volume_in_both=ratio(by_fold, in_both),
        volume_unchanged=ratio(by_fold, unchanged),
        worth=None if folded.values is None else ratio(folded.values[:, 2:]),
    )


def _traits(folded: Folded, row: int, task: _Task) -> list[Trait]:
    scan, blocks = task.scan, [block.take(np.array([row])) for block in folded.periods]
    before, after = (np.maximum(scan.counted(block.total(np.ones((1, 1))))[0], 0) for block in blocks)
    early, late = (np.maximum(scan.counted(block.exposures[block.exposure_row])[0], 0) for block in blocks)
    seen = early > 1e-3 * early.max()
    expected = np.where(seen, before * task.factor * late / np.maximum(early, TINY), 0)
    differences = list(itertools.islice(scan.differences(after * seen, expected, 0.5 / after.sum()), MOST_CLAIMS))
    return [
        as_trait(scan, one, task.events) | {"before": round(float(before @ one.slots / before.sum()), 4)}
        for one in differences
        if one.score >= SECOND_CLAIM_FROM * differences[0].score
    ]
