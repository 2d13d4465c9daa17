"""Comparing two labellings. scikit-learn has these, but importing it would add seconds to every command."""

from typing import Any, TypedDict

import numpy as np

from nhpp_dask.model.arrays import Array


class LabelScores(TypedDict, total=False):
    """What a summary says of known labels."""

    observations_without_label: int
    labels_without_events: int
    accuracy: float
    accuracy_std: float
    accuracy_std_over_repeats: float
    fold_accuracy: list[float]
    training_accuracy: float
    true_positive_rate: dict[str, float]
    log_loss: float
    adjusted_rand_index: float
    matching: dict[str, Any]
    confusion: dict[str, list[Any]]


def contingency(first: Array, second: Array, shape: tuple[int, int] | None = None) -> Array:
    rows, columns = shape or (int(first.max()) + 1, int(second.max()) + 1)
    return np.bincount(first * columns + second, minlength=rows * columns).reshape(rows, columns)


def adjusted_rand(first: Array, second: Array) -> float:
    table = contingency(first, second).astype(float)
    both, rows, columns, pairs = ((n * (n - 1)).sum() for n in (table, table.sum(1), table.sum(0), table.sum()))
    chance = rows * columns / max(pairs, 1)
    room = (rows + columns) / 2 - chance
    return float((both - chance) / room) if room else 1.0


def best_matching(table: Array) -> list[tuple[int, int]]:
    """The pairs of rows and columns with the largest total."""
    from scipy.optimize import linear_sum_assignment

    return [(int(row), int(column)) for row, column in zip(*linear_sum_assignment(table, maximize=True), strict=True)]


def against_labels(truth: Array, names: list[Any], clusters: Array, cluster_names: list[Any]) -> LabelScores:
    """Clusters scored under the best one-to-one matching with the labels."""
    table = contingency(truth, clusters, (len(names), len(cluster_names)))
    matched = dict(best_matching(table))
    hits = np.array([table[row, matched[row]] if row in matched else 0 for row in range(len(names))])
    return {
        "accuracy": float(hits.sum() / table.sum()),
        "true_positive_rate": {str(name): float(hits[row] / table[row].sum()) for row, name in enumerate(names)},
        "adjusted_rand_index": adjusted_rand(truth, clusters),
        "matching": {str(names[row]): cluster_names[column] for row, column in matched.items()},
        "confusion": {"labels": names, "predicted": cluster_names, "counts": table.tolist()},
    }
