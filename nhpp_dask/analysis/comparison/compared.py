"""Everything that is found when two periods are compared."""

import itertools
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from nhpp_dask.analysis.comparison.everyone import Pooled, time_watched, volume_ratio
from nhpp_dask.analysis.comparison.members import Verdicts, judge_members
from nhpp_dask.analysis.description.scan import Scan
from nhpp_dask.analysis.description.traits import MOST_CLAIMS, Trait, as_trait, scan_for
from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.block import Block
from nhpp_dask.model.ensemble import Model
from nhpp_dask.reduction.folds import Folded, TwoPeriods

NO_GROUP = -1
SECOND_CLAIM_FROM = 0.5  # of the first one's score
SAME_WAY = 3.0  # events that are added to each slot of everyone's, before their change is taken


@dataclass(frozen=True)
class Compared:
    """The arrays have a row for each of the `keys`, and but for the verdicts a column for each period.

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
    pooled: Pooled
    common: list[Trait]

    @property
    def in_both(self) -> Array:
        return self.events.min(axis=1) > 0

    def volume_ratio(self, rows: Array | slice = slice(None)) -> float | None:
        return volume_ratio(self.events[rows], self.watched[rows])

    def value_ratio(self) -> float | None:
        return None if self.values is None else volume_ratio(self.values, self.watched)


def compare(two: TwoPeriods, model: Model) -> Compared:
    both = two.both
    totals = both.blocks.sum(_common_rate, None)
    keys, groups, events, watched, values = zip(*two.map(_placed, (model, totals[0] / (totals[1] + TINY))), strict=True)
    cuts = np.cumsum(list(map(len, keys)))[:-1]
    counts = np.concatenate(events)
    verdicts = judge_members(two, counts, cuts, model.mixture.by == "rate")

    scan = scan_for(both)
    pooled = Pooled.of(two, scan, np.split(np.ones(len(counts), dtype=bool), cuts))
    steady = Pooled.of(two, scan, np.split(verdicts.steady, cuts)) if verdicts.steady.any() else pooled
    before, after = (steady.shares(side) * steady.events.sum() for side in (~steady.is_after, steady.is_after))
    task = scan, (after + SAME_WAY) / (before + SAME_WAY), before + after
    described = two.map(_traits, task, np.split(verdicts.in_shape, cuts))
    traits = dict(zip(np.flatnonzero(verdicts.in_shape).tolist(), itertools.chain(*described), strict=True))
    return Compared(
        keys=pa.concat_arrays(keys),
        groups=np.concatenate(groups),
        events=counts,
        watched=np.concatenate(watched),
        values=None if values[0] is None else np.concatenate(values),
        verdicts=verdicts,
        traits=traits,
        pooled=pooled,
        common=pooled.traits(steady) if two.periods.measurable else [],
    )


def _common_rate(block: Block, _: None) -> Array:
    """Everyone's sums, and their exposure."""
    ones = np.ones((len(block), 1))
    return np.array([block.total(ones)[0], block.by_exposure(ones)[:, 0] @ block.exposures])


def _placed(folded: Folded, task: tuple[Model, Array]) -> tuple[pa.Array, Array, Array, Array, Array | None]:
    model, rate = task
    events = np.column_stack([block.events for block in folded.periods])
    watched = np.column_stack([time_watched(block, rate) for block in folded.periods])
    groups = np.full(events.shape, NO_GROUP)
    for side, block in enumerate(folded.periods):
        if len(rows := np.flatnonzero(block.events)):
            groups[rows, side] = model.posterior(block.take(rows), iter(())).labels
    return folded.keys, groups, events, watched, folded.values


def _traits(folded: Folded, task: tuple[Scan, Array, Array], changed: Array) -> list[list[Trait]]:
    """`task` has everyone's change in each slot, as a factor, and their events."""
    scan, factor, everyone = task
    found = []
    for row in np.flatnonzero(changed):
        blocks = [block.take(np.array([row])) for block in folded.periods]
        before, after = (np.maximum(scan.counted(block.total(np.ones((1, 1))))[0], 0) for block in blocks)
        early, late = (np.maximum(scan.counted(block.exposures[block.exposure_row])[0], 0) for block in blocks)
        seen = early > 1e-3 * early.max()
        expected = np.where(seen, before * factor * late / np.maximum(early, TINY), 0)
        differences = list(itertools.islice(scan.differences(after * seen, expected, 0.5 / after.sum()), MOST_CLAIMS))
        found.append(
            [
                as_trait(scan, one, everyone) | {"before": round(float(before @ one.slots / before.sum()), 4)}
                for one in differences
                if one.score >= SECOND_CLAIM_FROM * differences[0].score
            ]
        )
    return found
