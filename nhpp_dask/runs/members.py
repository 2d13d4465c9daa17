"""The observations that a report can draw: all of them or a sample, and the outliers, as counts in bins."""

from typing import Any

import numpy as np
import pyarrow as pa

from nhpp_dask.model.arrays import Array
from nhpp_dask.model.bases.bins import Bins
from nhpp_dask.model.bases.space import SpaceBasis
from nhpp_dask.model.block import Block
from nhpp_dask.model.domain import Domain
from nhpp_dask.reduction.reduced import Reduced

SAMPLE = 10_000
BINS_IN_SPACE = 256
MOST_OUTLIERS = 2000
OUTLIER_FROM = 4.0  # score


def kept_rows(score: Array) -> tuple[Array, Array]:
    """Rising indices among observations with these outlier scores, and which of them are there by chance."""
    sampled = np.zeros(len(score), dtype=bool)
    sampled[np.random.default_rng(0).choice(len(score), min(SAMPLE, len(score)), replace=False)] = True
    outliers = np.flatnonzero(score >= OUTLIER_FROM)
    rows = np.union1d(np.flatnonzero(sampled), outliers[np.argsort(-score[outliers], kind="stable")[:MOST_OUTLIERS]])
    return rows, sampled[rows]


def shape_in_space(domain: Domain) -> tuple[int, ...]:
    """Of the bins: (times, y, x). The times are those of the groups' maps."""
    assert domain.place
    times = min(domain.maps, domain.axis.cells)
    return times, *SpaceBasis(domain.place.axes, False).even_bins(BINS_IN_SPACE // times).shape


def member_bins(domain: Domain, edges: Array) -> Bins:
    """`edges` are those in time alone."""
    basis = domain.unmarked.basis
    if domain.place:
        return basis.bins_of_shape(shape_in_space(domain)[-len(basis.axes) :])
    return basis.stored_bins(edges.tolist())


def member_counts(data: Reduced, score: Array) -> tuple[pa.Table, Array]:
    """The table, whose `row` is an index into the assignments, and the edges of its bins. `score` is in block order."""
    wide = {24: 12, 168: 42}.get(round(data.domain.axis.length), 18)
    bins = member_bins(
        data.domain, data.domain.unmarked.basis.bins(data.heaping or data.account.resolution, wide).stored
    )
    rows, sampled = kept_rows(score[data.order])
    wanted = np.zeros(len(data), dtype=bool)
    wanted[data.order[rows]] = True
    binned = np.concatenate(data.unmarked.blocks.map(_binned, bins.matrix, wanted))
    order, basis = (np.cumsum(wanted) - 1)[data.order[rows]], data.domain.basis
    counts, exposure = np.split(binned[order], 2, axis=1)
    columns = {"row": rows, "sampled": sampled, "counts": _lists(counts), "exposure": _lists(exposure)}
    if basis.marks > 1:
        by_mark = basis.bins_of_shape((basis.marks, *[1] * len(basis.unmarked.axes))).matrix
        columns["mix"] = _lists(np.concatenate(data.blocks.map(_binned, by_mark, wanted))[order, : basis.marks])
    return pa.table(columns), bins.stored


def matrix(table: pa.Table, name: str) -> Array:
    return table[name].combine_chunks().flatten().to_numpy().astype(float).reshape(len(table), -1)


def _binned(block: Block, binning: Any, wanted: Array) -> Array:
    some = block if wanted.all() else block.take(np.flatnonzero(wanted))
    return np.column_stack([some.times(binning), (some.exposures @ binning)[some.exposure_row]]).astype(np.float32)


def _lists(values: Array) -> pa.Array:
    return pa.FixedSizeListArray.from_arrays(pa.array(values.ravel()), values.shape[1])
