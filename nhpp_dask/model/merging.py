"""Joining the clusters of a labelling that has too many.

Like k-means, the seeding would rather slice a large, loose group than part two small ones that lie close. Given spare
clusters it does both, and the slices can then be joined again: they are the ones with no gap between them.
"""

import numpy as np

from nhpp_dask.model.arrays import Array

RIDGE = 0.05  # of the mean variance, added to each so that the covariance can be inverted


def merged_down(features: Array, weights: Array, labels: Array, k: int) -> Array:
    """Down to k, each time joining the two whose union costs the least classification likelihood.

    That is under Gaussians with one covariance. `weights` say how much each observation counts.
    """
    weights, labels = weights / weights.mean(), np.unique(labels, return_inverse=True)[1]
    while (count := labels.max() + 1) > k:
        member = (labels == np.arange(count)[:, None]) * (weights + 1e-9)
        sizes = member.sum(axis=1)
        centres = member @ features / sizes[:, None]
        residuals = features - centres[labels]
        covariance = (residuals.T * weights) @ residuals / len(labels)
        covariance += (RIDGE * np.median(np.diag(covariance)) + 1e-12) * np.eye(len(covariance))
        a, b = np.triu_indices(count, 1)
        apart, both = centres[a] - centres[b], sizes[a] + sizes[b]
        squares = (apart * np.linalg.solve(covariance, apart.T).T).sum(axis=1)
        entropy = sizes[a] * np.log(both / sizes[a]) + sizes[b] * np.log(both / sizes[b])
        best = np.argmin(sizes[a] * sizes[b] / both * squares / 2 - entropy)
        labels = np.unique(np.where(labels == b[best], a[best], labels), return_inverse=True)[1]
    return labels
