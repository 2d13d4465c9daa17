"""Observations whose shape is like no other's. Left in, one of them can take a whole cluster, or hide the groups."""

import numpy as np

from nhpp_dask.compiled import kernel
from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.seeding import Profiles

COMPANY = 3  # neighbours, so four that are alike can still be a group
FAR = 8.0  # times the usual squared distance to them
MOST = 0.05  # of the observations
PROBES = 256
PAIRS_AT_ONCE = 2**20


def isolated(profiles: Profiles) -> Array:
    """Their rows. The distance is Hellinger's, and chance accounts for more of it the fewer events there are."""
    n = len(profiles.events)
    if MOST * n < 1:
        return np.zeros(0, dtype=np.int64)
    exposure = profiles.exposures[profiles.exposure_row]
    pooled = (profiles.counts.sum(axis=0) + 0.5) / np.maximum(exposure.sum(axis=0), TINY)
    # Each bin as if it had been watched for the usual time. One that was not watched takes the pooled rate.
    watched, volume = exposure > 0.1 * exposure.mean(axis=0), profiles.events / np.maximum(exposure @ pooled, TINY)
    rates = np.where(watched, profiles.counts / np.maximum(exposure, TINY), volume[:, None] * pooled)
    shares = rates * exposure.mean(axis=0)
    roots = np.sqrt(shares / np.maximum(shares.sum(axis=1, keepdims=True), TINY))
    chance = roots.shape[1] / (2 * np.maximum(profiles.events, 1e-9))

    def apart(rows: Array, among: Array) -> Array:
        """Each row is among its own neighbours, if it is among them at all."""
        others = np.ascontiguousarray(roots[among].T)
        parts = np.array_split(rows, len(rows) * len(among) // PAIRS_AT_ONCE + 1)
        return 2 - 2 * np.concatenate([_nth_largest(roots[part] @ others, COMPANY) for part in parts])

    everyone, probes = np.arange(n), np.arange(0, n, -(-n // PROBES))
    usual = np.quantile(np.maximum(apart(probes, probes) - chance[probes], 0), 0.75)
    limit = FAR * (usual + chance)
    suspects = np.argsort(-apart(everyone, probes) / limit, kind="stable")[: min(int(MOST * n), PROBES)]
    return np.sort(suspects[apart(suspects, everyone) > limit[suspects]])


@kernel
def _nth_largest(rows: Array, n: int) -> Array:
    """Of each row, counting from 0."""
    found, top = np.empty(len(rows)), np.empty(n + 1)
    for i in range(len(rows)):
        top[:] = -np.inf
        for value in rows[i]:
            if value > top[n]:
                place = n
                while place and value > top[place - 1]:
                    top[place] = top[place - 1]
                    place -= 1
                top[place] = value
        found[i] = top[n]
    return found
