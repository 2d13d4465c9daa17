"""Fitting random halves of the observations, to see which groupings are found again and which predict the rest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nhpp_dask.analysis.agreement import adjusted_rand
from nhpp_dask.analysis.search.multistart import Search, winner
from nhpp_dask.analysis.selection.measures import agreement
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.estep import log_likelihoods
from nhpp_dask.model.seeding import MultiStart

MOST_OBSERVATIONS = 2048
ROUNDS = 25
SLACK = 1000.0


@dataclass(frozen=True)
class Checked:
    """`heldout` is each observation's log-likelihood under fits that did not see it. `stability` is an ARI."""

    heldout: Array
    stability: float
    weakest: float  # the same, or the overlap of the cluster that is found again worst, if that is lower

    def gain_over(self, other: "Checked") -> tuple[float, float]:
        """In nats an observation, and its standard error."""
        gains = self.heldout - other.heldout
        return float(gains.mean()), float(gains.std() / np.sqrt(len(gains)))


def check_in_halves(search: Search, ks: Sequence[int]) -> dict[int, Checked]:
    """For each k that half of the observations suffice for. Few observations are split more often.

    Like the sample, the halves do not depend on the seed, so that the seed has little say in the choice of k.
    """
    rng = np.random.default_rng(0)
    chosen = np.sort(rng.permutation(len(search.rows))[:MOST_OBSERVATIONS])
    sample, n = search.sample.take(chosen), len(chosen)
    small = replace(
        search,
        problem=replace(search.problem, max_iter=min(ROUNDS, search.problem.max_iter)),
        rows=search.rows[chosen],
        sample=sample,
    )
    sides = [rng.permutation(n) % 2 == 0 for _ in range(int(np.clip(1500 // n, 1, 8)))]
    masks = np.column_stack([half for side in sides for half in (side, ~side)])
    ks = [k for k in ks if k <= n // 2]
    multistarts = [
        MultiStart(k, 1, np.flatnonzero(mask), subset, subset + 1, SLACK, tries=search.fitting.restarts)
        for k in ks
        for subset, mask in enumerate(masks.T)
    ]
    fits = [winner(rivals) for rivals in small.run(multistarts, masks)]
    found = {}
    for k in ks:
        own = [fit for fit in fits if fit.k == k]
        labels = [small.labels(fit) for fit in own]
        heldout = (log_likelihoods(sample, small.problem.components(own)) * ~masks).sum(axis=1) / len(sides)
        pairs = list(zip(labels[::2], labels[1::2], strict=True))
        agreements = np.mean([(adjusted_rand(*pair), agreement(*pair, k)) for pair in pairs], axis=0)
        found[k] = Checked(heldout, *agreements.tolist())
    return found
