"""What changed since the last run."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.engine.kept import Kept, count_rows
from nhpp_dask.events.ids import IdColumns
from nhpp_dask.events.marks import listed
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.mixture import Mixture
from nhpp_dask.nightly.earlier import NO_CLUSTER, Earlier, clusters_in, nobody_before
from nhpp_dask.nightly.matching import drifts
from nhpp_dask.notices import Notice
from nhpp_dask.results.columns import beside_ids
from nhpp_dask.results.overview import count_pairs
from nhpp_dask.results.placing import Placed, Placement
from nhpp_dask.results.rows import Rows
from nhpp_dask.results.run import Run

NIGHTS_KEPT = 90


@dataclass(frozen=True)
class Changes:
    """`rows` are the observations that moved, are new or are gone. `moves` count them by their two clusters."""

    rows: Rows
    totals: dict[str, Any]
    moves: Counter[tuple[int, int]]


def sizes_over_nights(
    placement: Placement, as_of: str, steady: dict[str, int], previous: Run | None
) -> list[dict[str, Any]]:
    """Return the record of the clusters' sizes. Each run hands it on, so that it outlives the runs that are pruned."""
    sizes = dict(zip(map(str, placement.model.mixture.names), placement.sizes.tolist(), strict=True))
    past = [entry for entry in previous.summary["nightly"]["sizes"] if entry["as_of"] < as_of] if previous else []
    return [*past, {"as_of": as_of, "sizes": sizes, "steady": steady}][-NIGHTS_KEPT:]


def find_changes(placement: Placement, previous: Earlier | None) -> Changes:
    data, mixture = placement.data, placement.model.mixture
    ids, gone = data.id_columns, None
    if previous and len(types := previous.id_types) == len(data.account.reading.key_columns) > 0:
        # Ids are numbers only while all of them are, so the two nights can differ in type.
        common = (now if now == before else pa.string() for now, before in zip(ids.types, types, strict=True))
        ids = IdColumns(ids.names, tuple(common))
        gone = previous.found.strangers.derive(_gone_rows, ids)
    before = previous.found.rows if previous else nobody_before(data)
    tables = placement.placed.derive(_changed_rows, (ids, np.array(mixture.names)), data.block_keys, before)
    if gone is not None:
        tables = Kept(tables.executor, tables.handles + gone.handles, tables.sizes + gone.sizes)
    parts = placement.ranges(ids, tables.sum(count_rows)).sort(tables)

    pairs = parts.sum(_count_moves)
    moves = Counter({pair: count for pair, count in pairs.items() if NO_CLUSTER not in pair})
    new = sum(count for (was, _), count in pairs.items() if was == NO_CLUSTER)
    totals = {
        "shared": len(data) - new,
        "moved": moves.total(),
        "new": new,
        "gone": pairs.total() - moves.total() - new,
    }
    return Changes(Rows(parts), totals | _of_clusters(mixture, previous.run.model.mixture if previous else None), moves)


def _of_clusters(now: Mixture, before: Mixture | None) -> dict[str, Any]:
    """Return how far each cluster's rate has drifted, and which clusters came or went."""
    old_names, drift = before.names if before else [], {}
    if before and (apart := drifts(before, now)) is not None:
        pairs = [(name, index) for index, name in enumerate(now.names) if name in old_names]
        drift = {str(name): float(apart[old_names.index(name), index]) for name, index in pairs}
    return {
        "drift": drift,
        "new_clusters": [name for name in now.names if name not in old_names],
        "retired_clusters": [name for name in old_names if name not in now.names],
    }


def _changed_rows(placed: Placed, task: tuple[IdColumns, Array], keys: pa.Array, found: pa.Table) -> pa.Table:
    ids, names = task
    before, now = clusters_in(found), names[placed.labels]
    rows = np.flatnonzero(before != now)
    previous = pa.array(before[rows], mask=before[rows] == NO_CLUSTER)
    return _table(ids.table(keys.take(rows)), previous, pa.array(now[rows]))


def _gone_rows(strangers: pa.Table, ids: IdColumns) -> pa.Table:
    keys = strangers["key"].combine_chunks()
    return _table(ids.table(keys), strangers["cluster"].combine_chunks(), pa.nulls(len(keys), pa.int64()))


def _table(ids: pa.Table, previous: pa.Array, cluster: pa.Array) -> pa.Table:
    change = pc.if_else(previous.is_null(), "new", pc.if_else(cluster.is_null(), "gone", "moved"))
    return beside_ids("changes", ids, {"previous": previous, "cluster": cluster, "change": change})


def _count_moves(table: pa.Table, _: None) -> Counter[tuple[int, int]]:
    return count_pairs(clusters_in(table, "previous"), clusters_in(table))


def of_marks(before: Sequence[Any], now: Sequence[Any]) -> list[Notice]:
    old, new = ([str(mark) for mark in marks] for marks in (before, now))
    came, went = [mark for mark in new if mark not in old], [mark for mark in old if mark not in new]
    said = (("are new", came), ("are gone from the window, or pooled", went)) if old and new else ()
    return [
        Notice("marks_changed", f"Since the last run some marks {what}: {listed(marks)}.")
        for what, marks in said
        if marks
    ]
