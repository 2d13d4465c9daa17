"""Fitting subsets of the observations, to see which clusters are found again and how well they predict the rest."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nhpp_dask.analysis.agreement import contingency
from nhpp_dask.analysis.search.multistart import Search, winner
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.em import Fit
from nhpp_dask.model.estep import log_likelihoods
from nhpp_dask.model.seeding import MultiStart


@dataclass(frozen=True)
class Refits:
    """One k, fitted to each subset. `halves` has both fits of each split, and `labels` theirs for every observation.

    heldout: each observation's mean log-likelihood under the fits that did not see it.
    """

    halves: list[tuple[Fit, Fit]]
    labels: list[tuple[Array, Array]]
    heldout: Array


@dataclass(frozen=True)
class Resampling:
    """`masks` has a column for each subset: all but each of the `folds`, then both halves of each split.

    Predictions are made from the folds, or if there are none from the halves.
    """

    masks: Array
    folds: int

    @classmethod
    def draw(cls, n: int, folds: int, splits: int, seed: int) -> "Resampling":
        rng = np.random.default_rng([seed, n])
        fold, sides = rng.permutation(n), [rng.permutation(n) % 2 for _ in range(splits)]
        halves = (side == half for side in sides for half in (0, 1))
        return cls(np.column_stack([*(fold % folds != f for f in range(folds)), *halves]), folds)

    def refit(
        self, search: Search, ks: Sequence[int], effort: Callable[[bool], dict[str, Any]], seeded: int | None = None
    ) -> dict[int, Refits]:
        """For each k that a half suffices for. `effort` has `MultiStart`'s settings for a fold or a half.

        The starts are drawn from no more than `seeded` observations of a subset.
        """
        ks, subsets = [k for k in ks if k <= len(self.masks) // 2], list(enumerate(self.masks.T))
        asked = [
            MultiStart(
                k, rows=np.flatnonzero(mask)[:seeded], subset=subset, stream=subset + 1, **effort(subset < self.folds)
            )
            for k in ks
            for subset, mask in subsets
        ]
        fits = [winner(rivals) for rivals in search.run(asked, self.masks)] if asked else []
        return {k: self._refits(search, [fit for fit in fits if fit.k == k]) for k in ks}

    def _refits(self, search: Search, fits: list[Fit]) -> Refits:
        predicting = slice(self.folds or None)
        unseen, halves = ~self.masks[:, predicting], fits[self.folds :]
        heldout = (log_likelihoods(search.sample, search.problem.components(fits[predicting])) * unseen).sum(axis=1)
        pairs = list(zip(halves[::2], halves[1::2], strict=True))
        return Refits(pairs, [(search.labels(a), search.labels(b)) for a, b in pairs], heldout / unseen.sum(axis=1))


def overlaps(one: Array, other: Array, k: int) -> Array:
    """Jaccard's index between each cluster of one labelling and each of the other."""
    table = contingency(one, other, (k, k))
    return table / np.maximum(table.sum(axis=1)[:, None] + table.sum(axis=0) - table, 1)
