"""Cluster numbers, which last from night to night and are never given to another cluster."""

from collections.abc import Iterable

import numpy as np

from nhpp_dask.analysis.prediction import labels_of
from nhpp_dask.model.ensemble import Model
from nhpp_dask.nightly.changes import clusters_of
from nhpp_dask.nightly.matching import match_clusters, matched_by_rate
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.runs.run import Run


def numbered(data: Reduced, model: Model, earlier: Iterable[Run], next_number: int) -> tuple[Model, int]:
    """The model with its numbers, and the next number that has never been used.

    A cluster takes the number of the one that it carries on, in the first of the `earlier` runs that has such a one.
    """
    count = len(model.mixture.names)
    numbers: dict[int, int] = {}
    for run in earlier:
        for index, number in _carried_on(data, model, run).items():
            if index not in numbers and number not in numbers.values():
                numbers[index] = number
        next_number = max(next_number, max(run.model.mixture.names) + 1)
        if len(numbers) == count:
            break

    for index in range(count):
        if index not in numbers:
            numbers[index] = next_number
            next_number += 1
    order = sorted(numbers, key=numbers.__getitem__)
    return model.reordered(order, [numbers[index] for index in order]), next_number


def _carried_on(data: Reduced, model: Model, run: Run) -> dict[int, int]:
    """For each cluster that carries on one of the run's, that one's number."""
    old = run.model.mixture
    matched = matched_by_rate(old, model.mixture)
    if len(matched) < len(model.mixture.names):
        before = clusters_of(run, data.keys)
        was_in = np.where(before >= 0, np.searchsorted(old.names, before), -1)
        matched = match_clusters(old, model.mixture, was_in, labels_of(data, model))
    return {index: old.names[match] for index, match in matched.items()}
