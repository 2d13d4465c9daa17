"""Comparing two labellings. scikit-learn has these, but importing it would add seconds to every command."""

from typing import Any, TypedDict

import numpy as np

from nhpp_dask.model.arrays import Array

Z_95 = 1.96


class LabelScores(TypedDict, total=False):
    """What a summary says of known labels."""

    observations_without_label: int
    labels_without_events: int
    accuracy: float
    accuracy_std: float
    accuracy_std_over_repeats: float
    fold_accuracy: list[float]
    accuracy_interval: list[float]
    balanced_accuracy: float
    balanced_accuracy_interval: list[float]
    baseline_accuracy: float
    baseline_log_loss: float
    better_than_guessing: bool
    folds_grouped_by: str | None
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


def beside_guessing(right: Array, truth: Array, units: Array, in_folds: bool = False) -> LabelScores:
    """From how often each observation was `right`. Guessing always answers the largest class.

    `in_folds`, each observation also trains the classifier for the others. Their errors then go together, which up to
    doubles the variance where the classifier only guesses.
    """
    sizes = np.bincount(truth)
    balancing = 1 / sizes[truth]
    inflation = 1 + in_folds * min(float(1 - right.mean()) / max(1 - sizes.max() / len(truth), 1e-9), 1)
    return {
        "accuracy_interval": _interval(right, np.ones(len(truth)), units, inflation),
        "balanced_accuracy": float(np.average(right, weights=balancing)),
        "balanced_accuracy_interval": _interval(right, balancing, units, inflation),
        "baseline_accuracy": float(sizes.max() / len(truth)),
    }


def _interval(right: Array, weights: Array, units: Array, inflation: float) -> list[float]:
    """Wilson's 95% for a weighted share. Rows of one unit count for as few as their errors' going together leaves."""
    weights, (_, unit) = weights / weights.sum(), np.unique(units, return_inverse=True)
    share, count = float(weights @ right), unit.max() + 1
    variance = (np.bincount(unit, weights * (right - share)) ** 2).sum() * count / max(count - 1, 1)
    fewest, most = 1 / (np.bincount(unit, weights) ** 2).sum(), 1 / (weights**2).sum()
    z2 = inflation * Z_95**2 / np.clip(share * (1 - share) / variance if variance > 1e-20 else 0, fewest, most)
    half = np.sqrt(z2 * max(share * (1 - share), 0) + z2**2 / 4)
    return [float(np.clip((share + z2 / 2 + sign * half) / (1 + z2), 0, 1)) for sign in (-1, 1)]


def against_labels(truth: Array, names: list[Any], clusters: Array, cluster_names: list[Any]) -> LabelScores:
    """Clusters scored under the best one-to-one matching with the labels."""
    table = contingency(truth, clusters, (len(names), len(cluster_names)))
    matched = dict(best_matching(table))
    hits = np.array([table[row, matched[row]] if row in matched else 0 for row in range(len(names))])
    right = np.array([matched.get(row, -1) for row in range(len(names))])[truth] == clusters
    return beside_guessing(right, truth, np.arange(len(truth))) | {
        "accuracy": float(hits.sum() / table.sum()),
        "true_positive_rate": {str(name): float(hits[row] / table[row].sum()) for row, name in enumerate(names)},
        "adjusted_rand_index": adjusted_rand(truth, clusters),
        "matching": {str(names[row]): cluster_names[column] for row, column in matched.items()},
        "confusion": {"labels": names, "predicted": cluster_names, "counts": table.tolist()},
    }
