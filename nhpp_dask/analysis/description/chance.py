"""Whether a difference is more than chance would give. Each measure is a standard normal score."""

from statistics import NormalDist

import numpy as np

from nhpp_dask.analysis.diagnostics.residuals import normal_score
from nhpp_dask.model.arrays import TINY, Array

FALSE_ALARMS = 0.05  # the most that any search may give, on data in which there is nothing to find
SHARED_Z = 2.5  # by a side's own scatter, which it takes several members that agree to reach


def critical(looks: int) -> float:
    """The score that the largest of so many seldom reaches, in either direction. The bound is Bonferroni's."""
    return -NormalDist().inv_cdf(FALSE_ALARMS / 2 / max(looks, 1))


def of_counts(hits: float, total: float, other_hits: float, other_total: float) -> float:
    """For two shares of independent events: the signed root of the likelihood ratio statistic."""
    table = np.maximum([[hits, total - hits], [other_hits, other_total - other_hits]], TINY)
    expected = np.maximum(np.outer(table.sum(axis=1), table.sum(axis=0) / table.sum()), TINY)
    deviance = 2 * (table * np.log(table / expected)).sum()
    return float(np.sign(table[0, 0] - expected[0, 0]) * np.sqrt(max(deviance, 0)))


def of_scatter(values: Array, weights: Array, group: Array, own: int) -> float:
    """For a group's weighted mean against the others', by how far members lie from their own groups' means.

    This is Student's t. One odd member can make that large, so the gap must also show against each side's own scatter.
    """
    totals = np.bincount(group, weights)
    groups, inside = np.count_nonzero(totals), group == own
    members = weights.sum() ** 2 / max((weights**2).sum(), TINY)
    if members < groups + 1 or not weights[inside].any() or not weights[~inside].any():
        return 0.0
    means = np.bincount(group, weights * values) / np.maximum(totals, TINY)
    squares = (weights * (values - means[group])) ** 2 * members / (members - groups)
    sides = np.array([inside, ~inside]) / np.array([[weights[inside].sum()], [weights[~inside].sum()]])
    gap, dof = float((sides[0] - sides[1]) @ (weights * values)), members - groups
    pooled, apart = squares.sum() / weights.sum() * sides.max(axis=1), sides**2 @ squares
    robust = np.maximum(pooled, apart).sum()
    variance = (pooled.sum() if gap**2 > SHARED_Z**2 * robust else robust) + 1e-24
    return float(np.sign(gap)) * of_student(gap**2 / variance, dof)


def of_student(square: float, dof: float) -> float:
    """For the square of Student's t, by Wallace's approximation."""
    return float(np.sqrt((dof - 0.5) * np.log1p(square / dof)))


def of_trend(ranks: Array, inside: Array, weights: Array) -> float:
    """Cochran and Armitage's test, that the share of those `inside` rises with the ranks."""
    ranks, inside = (values - np.average(values, weights=weights) for values in (ranks, inside.astype(float)))
    variance = (weights @ ranks**2) * (weights @ inside**2) / weights.sum()
    return float(weights @ (ranks * inside) / np.sqrt(variance)) if variance > 0 else 0.0


def of_dispersion(squares: Array, weights: Array) -> float:
    """For squared residuals, whose mean would be 1 if the members differed by chance alone."""
    if not weights.any():
        return 0.0
    dof = weights.sum() ** 2 / (weights**2).sum()
    return float(normal_score(dof * (weights @ squares) / weights.sum(), dof))
