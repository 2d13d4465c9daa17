"""Cluster numbers, which last from night to night and are never given to another cluster."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from nhpp_dask.analysis.agreement import contingency
from nhpp_dask.analysis.prediction import likeliest_groups
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.block import Block
from nhpp_dask.model.ensemble import Model
from nhpp_dask.nightly.earlier import NO_CLUSTER, Earlier, clusters_in
from nhpp_dask.nightly.matching import match_clusters, matched_by_rate


def number_clusters(model: Model, earlier: Iterable[Earlier], next_number: int) -> tuple[Model, int]:
    """Return the model with its numbers, and the next number that has never been used.

    A cluster takes the number of the one that it carries on, in the first of the `earlier` runs that has such a one.
    """
    count = len(model.mixture.names)
    numbers: dict[int, int] = {}
    for night in earlier:
        for index, number in _carried_on(model, night).items():
            if index not in numbers and number not in numbers.values():
                numbers[index] = number
        next_number = max(next_number, max(night.run.model.mixture.names) + 1)
        if len(numbers) == count:
            break

    for index in range(count):
        if index not in numbers:
            numbers[index] = next_number
            next_number += 1
    order = sorted(numbers, key=numbers.__getitem__)
    return model.reordered(order, [numbers[index] for index in order]), next_number


def _carried_on(model: Model, night: Earlier) -> dict[int, int]:
    """Return, for each cluster that carries on one of the earlier night's, that one's number."""
    old = night.run.model.mixture
    matched = matched_by_rate(old, model.mixture)
    if len(matched) < len(model.mixture.names):
        counts = night.data.kept_blocks.sum(_count_shared, (model, old.names), night.found.rows)
        matched = match_clusters(old, model.mixture, shared=counts[:-1], sizes=counts.sum(axis=0))
    return {index: old.names[match] for index, match in matched.items()}


def _count_shared(block: Block, task: tuple[Model, list[int]], found: pa.Table) -> Array:
    """Count the observations by their old cluster and their new one. The last row has those that were in none."""
    (model, old_names), before = task, clusters_in(found)
    was_in = np.where(before == NO_CLUSTER, len(old_names), np.searchsorted(old_names, before))
    return contingency(was_in, likeliest_groups(block, model), (len(old_names) + 1, len(model.mixture.names)))
