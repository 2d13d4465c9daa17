"""The observations that a report can draw: all of them, or a sample with those that it names, as counts in bins."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.analysis.sums import Leaders, Summable
from nhpp_dask.engine.kept import Kept
from nhpp_dask.events.ids import SEPARATOR, keys_of, shown
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.bases.bins import Bins
from nhpp_dask.model.bases.space import SpaceBasis
from nhpp_dask.model.block import Block
from nhpp_dask.model.domain import Domain
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.results.rows import Part, Rows, sum_over_parts
from nhpp_dask.results.section import ForMembers, Section

SAMPLE = 10_000
BINS_IN_SPACE = 256
MOST_OUTLIERS = 2000
OUTLIER_FROM = 4.0  # score


@dataclass(frozen=True)
class Named:
    """Some `ids` as people see them, which are made of so many `columns`."""

    ids: set[str]
    columns: int

    def among(self, table: pa.Table) -> pa.Array:
        """Return whether each row is of one of them."""
        own = pc.replace_substring(keys_of(table.select(range(self.columns))), SEPARATOR, shown(SEPARATOR))
        return pc.is_in(own, pa.array(self.ids, own.type))


@dataclass(frozen=True)
class _Kept(Summable):
    sampled: pa.Table
    named: pa.Table
    outliers: Leaders


def kept_rows(
    assignments: Rows, places: Rows | None = None, named: Named | None = None
) -> tuple[Array, Array, pa.Table]:
    """Return the rising indices of the assignments that are kept, which of them by chance, and their `places`."""
    count = len(assignments.parts)
    sampled = np.sort(np.random.default_rng(0).choice(count, min(SAMPLE, count), replace=False))
    tables = {"assignments": assignments, **({"places": places} if places else {})}
    found = sum_over_parts(tables, _keep, (sampled, named))
    both = pa.concat_tables([found.sampled, found.named, found.outliers.rows])
    rows, firsts = np.unique(both["row"].to_numpy(), return_index=True)
    return rows, firsts < len(sampled), both.take(firsts)


def _keep(part: Part, task: tuple[Array, Named | None]) -> _Kept:
    (sampled, named), assignments = task, part.tables["assignments"]
    score = assignments["outlier_score"].to_numpy()
    table = pa.table({"row": part.first + np.arange(len(score))})
    if "places" in part.tables:
        table = table.append_column("position", part.tables["places"]["position"])
    outliers = Leaders.of(table, score >= OUTLIER_FROM, MOST_OUTLIERS, score)
    return _Kept(
        table.take(part.places(sampled)), table.filter(named.among(assignments)) if named else table[:0], outliers
    )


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


def members_section(
    data: Reduced, assignments: Rows, places: Rows, named: Named | None, more: Sequence[ForMembers]
) -> Section:
    """Return the table `member_counts`, whose `row` is an index into the assignments, and the edges of its bins."""
    wide, basis = {24: 12, 168: 42}.get(round(data.domain.axis.length), 18), data.domain.basis
    resolution = data.heaping or data.account.resolution
    bins = member_bins(data.domain, data.domain.unmarked.basis.bins(resolution, wide).stored)
    rows, sampled, found = kept_rows(assignments, places, named)
    positions, order = np.unique(found["position"].to_numpy(), return_inverse=True)

    def binned(blocks: Kept[Block], binning: Any) -> Array:
        return np.concatenate(blocks.derive(counts_and_exposure, binning, blocks.places(positions)).fetch())[order]

    counts, exposure = np.split(binned(data.unmarked.kept_blocks, bins.matrix), 2, axis=1)
    columns = {"row": rows, "sampled": sampled, "counts": as_lists(counts), "exposure": as_lists(exposure)}
    if basis.marks > 1:
        by_mark = basis.bins_of_shape((basis.marks, *[1] * len(basis.unmarked.axes))).matrix
        columns["mix"] = as_lists(binned(data.kept_blocks, by_mark)[:, : basis.marks])
    for make in more:
        keys = pa.concat_arrays(data.block_keys.derive(_keys_at, None, data.block_keys.places(positions)).fetch())
        columns |= {name: as_lists(own) for name, own in make(keys.take(order), bins).items()}
    return Section(diagnostics={"member_edges": bins.stored.tolist()}, tables={"member_counts": pa.table(columns)})


def _keys_at(keys: pa.Array, _: None, places: Array) -> pa.Array:
    return keys.take(places)


def matrix(table: pa.Table, name: str) -> Array:
    return table[name].combine_chunks().flatten().to_numpy().astype(float).reshape(len(table), -1)


def counts_and_exposure(block: Block, binning: Any, places: Array) -> Array:
    """Return them side by side, for the observations at these rising places."""
    some = block if len(places) == len(block) else block.take(places)
    return np.column_stack([some.times(binning), (some.exposures @ binning)[some.exposure_row]]).astype(np.float32)


def as_lists(values: Array) -> pa.Array:
    return pa.FixedSizeListArray.from_arrays(pa.array(values.ravel()), values.shape[1])
