"""The one pass that applies a model. Each block keeps its observations' results, and gives sums that add up."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy import sparse

from nhpp_dask.analysis.classification.classes import Classes
from nhpp_dask.analysis.description.members import enough_events, events_to_place
from nhpp_dask.analysis.description.sample import MOST_DRAWN, Sample, spare_members
from nhpp_dask.analysis.description.traits import Counts, group_totals
from nhpp_dask.analysis.diagnostics.assessment import Assessor, Measures, learn_outlier_scale
from nhpp_dask.analysis.diagnostics.bands import Bundled, Bundler, Bundles
from nhpp_dask.analysis.fitting import drawn_ranks
from nhpp_dask.analysis.prediction import block_posterior, exact_log_rates
from nhpp_dask.analysis.sums import Summable
from nhpp_dask.engine.kept import Kept
from nhpp_dask.events.ids import IdColumns
from nhpp_dask.events.volumes import Volumes
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.block import Block
from nhpp_dask.model.ensemble import Model
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.reduction.takings import cells_by_group, row_totals
from nhpp_dask.results.saved_model import SavedModel
from nhpp_dask.results.sorting import Ranges

PART_BYTES = 2**26
ROW_BYTES = 64  # about, without the probabilities
POOR_FIT_BELOW = 0.05


class Placed(NamedTuple):
    """The results of a block's observations. `labels` are their groups' indices. `values` come with --value."""

    events: Array
    labels: Array
    component: Array
    probabilities: Array
    log_likelihood: Array
    z_score: Array
    has_enough_events: Array
    values: Array | None


@dataclass(frozen=True)
class Mean(Summable):
    """Of the values that are not NaN, for each group and then for the observations that are in none."""

    totals: Array
    counts: Array

    @classmethod
    def of(cls, values: Array, slots: Array, k: int) -> "Mean":
        known = ~np.isnan(values)
        return cls(np.bincount(slots[known], values[known], k + 1), np.bincount(slots[known], minlength=k + 1))

    def of_group(self, index: int) -> float | None:
        return float(self.totals[index] / self.counts[index]) if self.counts[index] else None


@dataclass(frozen=True)
class Totals(Summable):
    """What the driver learns of the pass. The `takings` have a last row for the observations that are in no group."""

    log_likelihood: float
    unplaced: int
    volumes: dict[int, Volumes]  # by group
    dispersion: Mean
    poor_fit: Mean
    sums_and_exposures: Array
    bundled: Bundled
    takings: Array | None
    sample: Sample


@dataclass(frozen=True)
class Placement:
    """A model applied to observations, which it was `fitted` to or else was saved before.

    `units` are as `Counts` has them, for all the observations.
    """

    data: Reduced
    model: SavedModel
    fitted: bool
    placed: Kept[Placed]
    totals: Totals
    bundles: Bundles
    events_to_place: int
    units: Array | None

    @property
    def sample(self) -> Sample:
        return self.totals.sample

    @property
    def sizes(self) -> Array:
        return self.bundles.sizes

    @cached_property
    def counts(self) -> Counts:
        units = None if self.units is None else self.units[self.sample.rows]
        return Counts.of(self.data, self.model.mixture, self.sample, units, self.totals.sums_and_exposures)

    def labels_at(self, rows: Array) -> Array:
        """Return the groups of the observations at these rising rows."""
        return np.concatenate(self.placed.derive(_labels_at, None, self.placed.places(rows)).fetch())

    def ranges(self, ids: IdColumns, rows: int, more_bytes: int = 0) -> Ranges:
        """Return the parts' ranges for a table of so many rows. They do not depend on the blocks or the workers."""
        size = rows * (ROW_BYTES + more_bytes + 8 * len(self.sizes))
        keys = self.sample.keys.filter(self.sample.is_drawn)
        return Ranges.of(ids, len(self.data.account.reading.id), keys, max(math.ceil(size / PART_BYTES), 1))


@dataclass(frozen=True)
class _Task:
    model: Model
    assessor: Assessor
    bundler: Bundler
    events_to_place: int


class _Result(NamedTuple):
    placed: Placed
    totals: Totals


def apply_model(
    data: Reduced, model: Model, exact: bool = False, classes: Classes | None = None, units: Array | None = None
) -> Placement:
    """Apply a model. Unless it is a saved one, it was fitted to these observations, and learns what an outlier is.

    Given `classes` are described in place of the groups that the model finds.
    """
    fitted, blocks = not isinstance(model, SavedModel), data.kept_blocks
    bare = Model(model.mixture, model.assigner, model.chosen, model.recipe)
    assessor, bundler = Assessor.of(data, bare, learn_variance=fitted), Bundler.of(data, model.mixture)
    task = _Task(bare, assessor, bundler, events_to_place(data, model.mixture))
    nothing = blocks.beside([None] * sum(map(len, blocks.sizes)))
    results = blocks.derive(
        _place_block,
        task,
        data.block_keys,
        blocks.firsts,
        blocks.places(drawn_ranks(len(data), MOST_DRAWN)),
        exact_log_rates(data, [bare]) if exact else nothing,
        blocks.split(classes.codes) if classes else nothing,
        data.takings or nothing,
    )
    placed, totals = results.derive(getattr, "placed"), results.sum(getattr, "totals")

    if isinstance(model, SavedModel):
        saved = replace(model, reading=data.account.reading)
    else:
        drawn = totals.sample.is_drawn
        scale = learn_outlier_scale(assessor.variance, totals.sample.events[drawn], totals.sample.z_score[drawn])
        saved = SavedModel.of(replace(model, mixture=replace(model.mixture, outlier_scale=scale)), data.account)
    bundles = bundler.finish(totals.bundled, np.array([own.count for own in totals.volumes.values()]))
    return Placement(data, saved, fitted, placed, totals, bundles, task.events_to_place, units)


def _place_block(
    block: Block,
    task: _Task,
    keys: pa.Array,
    first: int,
    drawn: Array,
    log_rates: Array | None,
    known: Array | None,
    takings: sparse.csr_array | None,
) -> _Result:
    mixture, events = task.model.mixture, block.events
    posterior = block_posterior(block, task.model, log_rates)
    measures = task.assessor.measure(block, posterior.component)
    placed = Placed(
        events=events,
        labels=posterior.labels,
        component=posterior.component,
        probabilities=posterior.probabilities,
        log_likelihood=posterior.log_likelihood,
        z_score=measures.z_score,
        has_enough_events=enough_events(events, posterior.probabilities, mixture.priors, task.events_to_place),
        values=None if takings is None else row_totals(takings),
    )

    k, member_of = len(mixture.names), placed.labels if known is None else known
    slots = np.where(member_of < 0, k, member_of)
    rows, is_drawn = first + np.arange(len(block)), np.zeros(len(block), dtype=bool)
    is_drawn[drawn] = True
    everyone = Sample(spare_members(k), keys, rows, is_drawn, events, member_of, placed.component, placed.z_score)
    totals = Totals(
        log_likelihood=float(placed.log_likelihood.sum()),
        unplaced=int(np.count_nonzero(~placed.has_enough_events)),
        volumes={group: Volumes.of(events[member_of == group]) for group in range(k)},
        dispersion=Mean.of(measures.dispersion, slots, k),
        poor_fit=Mean.of(_is_poor_fit(measures), slots, k),
        sums_and_exposures=group_totals(block, k, member_of),
        bundled=task.bundler.add(block, member_of, first),
        takings=None if takings is None else cells_by_group(takings, slots, k + 1),
        sample=everyone.thinned(),
    )
    return _Result(placed, totals)


def _is_poor_fit(measures: Measures) -> Array:
    return np.where(np.isnan(measures.p_value), np.nan, measures.p_value < POOR_FIT_BELOW)


def _labels_at(placed: Placed, _: None, places: Array) -> Array:
    return placed.labels[places].astype(np.int64)
