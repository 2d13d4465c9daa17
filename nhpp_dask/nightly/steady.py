"""Steady clusters, which move only on lasting evidence: a cumulative sum of log odds, as in Page's test."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from nhpp_dask.analysis.sums import Summable
from nhpp_dask.engine.kept import Kept
from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.nightly.earlier import NO_CLUSTER, Earlier, clusters_in, nobody_before
from nhpp_dask.results.placing import Placed, Placement
from nhpp_dask.results.section import Columns

MOST_A_NIGHT = 3.0  # nats. Nights share most of their window, so no one night can be taken at its word
LEAST_A_NIGHT = 0.5  # so that a cluster which has lost for ten nights running is left, however narrowly
MOVES_AT = 5.0


@dataclass(frozen=True)
class _Totals(Summable):
    moved: int
    borderline: int
    sizes: Array


def steady_clusters(placement: Placement, previous: Earlier | None) -> tuple[Kept[Columns], dict[str, Any]]:
    """Return `steady_cluster` with a table for the next night to go on from, and the totals."""
    names = placement.model.mixture.names
    before = previous.found.rows if previous else nobody_before(placement.data)
    old_names = previous.run.model.mixture.names if previous else []
    columns = placement.placed.derive(_steady_columns, (np.array(names), old_names), before)
    totals = columns.sum(_totals, np.array(names))
    sizes = dict(zip(map(str, names), totals.sizes.tolist(), strict=True))
    return columns, {"moved": totals.moved, "borderline": totals.borderline, "sizes": sizes}


def _steady_columns(placed: Placed, task: tuple[Array, list[int]], found: pa.Table) -> Columns:
    """Where clusters came or went, their members have no other place to keep to, and follow at once."""
    names, old_names = task
    cluster, before = names[placed.labels], clusters_in(found, "steady_cluster")
    against = np.flatnonzero((before != cluster) & np.isin(before, names) & np.isin(cluster, old_names))
    held = placed.probabilities[against, _places(names, before[against])]
    odds = np.log(placed.probabilities[against].max(axis=1) / np.maximum(held, TINY))
    total = found["evidence"].fill_null(0).to_numpy()[against] + np.clip(odds, LEAST_A_NIGHT, MOST_A_NIGHT)

    stays = against[total < MOVES_AT]
    steady, evidence = cluster.copy(), np.zeros(len(cluster), np.float32)
    steady[stays], evidence[stays] = before[stays], total[total < MOVES_AT]
    previous = pa.array(before, mask=before == NO_CLUSTER)
    return {"assignments": {"steady_cluster": steady}, "steady": {"previous": previous, "evidence": evidence}}


def _totals(columns: Columns, names: Array) -> _Totals:
    steady, before = columns["assignments"]["steady_cluster"], columns["steady"]["previous"].fill_null(NO_CLUSTER)
    moved = (before.to_numpy() != NO_CLUSTER) & (before.to_numpy() != steady)
    borderline = np.count_nonzero(columns["steady"]["evidence"])
    return _Totals(int(moved.sum()), int(borderline), np.bincount(_places(names, steady), minlength=len(names)))


def _places(names: Array, clusters: Array) -> Array:
    order = np.argsort(names)
    return order[np.searchsorted(names, clusters, sorter=order)]
