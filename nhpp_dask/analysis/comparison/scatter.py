"""A member's change between two periods, against its own scatter from fold to fold within them.

If nothing of its own has changed, a member's counts are its shape, times what everyone did in that fold, times the
time for which it was watched. The residuals from that part into one contrast between the periods and the rest within
them. Their ratio is compared with an F distribution.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nhpp_dask.model.arrays import TINY, Array

FITTING_STEPS = 3
FLOOR = 4.0  # events that are added to a bin's variance, so that a stray one in a quiet hour counts for little
BORROWED_FOLDS = 2.0  # of everyone's scatter, that are added to a member's own
LEAST_EVENTS = 10  # in each period, for a member to be tested
LEAST_SPARE_FOLDS = 2  # beyond one in each period
FALSE_DISCOVERIES = 0.05


@dataclass(frozen=True)
class Common:
    """Everyone's factor in each fold: on each bin, of shape (folds, bins), and on the volume."""

    shape: Array
    volume: Array


@dataclass(frozen=True)
class FoldCounts:
    """`counts` and `exposure` have shape (members, folds, bins)."""

    counts: Array
    exposure: Array

    @property
    def events(self) -> Array:
        return self.counts.sum(axis=2)

    def expected_counts(self, common: Common) -> Array:
        """Return the counts that each fold's events and each bin's would give, by proportional fitting."""
        events, totals = self.events[:, :, None], self.counts.sum(axis=1, keepdims=True)
        counts = self.exposure * common.shape
        for _ in range(FITTING_STEPS):
            counts *= totals / np.maximum(counts.sum(axis=1, keepdims=True), TINY)
            counts *= events / np.maximum(counts.sum(axis=2, keepdims=True), TINY)
        return counts

    def expected_events(self, factors: Array) -> Array:
        """Return each fold's events, if each bin's were shared out by the time watched and everyone's `factors`."""
        usual = self.exposure * factors
        return np.einsum("nfb,nb->nf", usual, self.counts.sum(axis=1) / np.maximum(usual.sum(axis=1), TINY))


class WithinPeriods:
    """A dataclass of arrays with an entry for each member, whose scatter `within` rests on `spare` folds."""

    within: Array
    spare: Array
    events: Array

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def __getitem__(self, rows: Array) -> Self:
        return type(self)(*(column[rows] for column in vars(self).values()))

    def __len__(self) -> int:
        return len(self.events)

    def growth(self) -> float:
        """Return how much a typical member's scatter grows with each event, from the larger half of them."""
        large = self.events >= np.median(self.events)
        return max(float(np.median((self.within[large] - 1) / self.events[large])), 0)

    def shrunk(self, growth: float, most: float | Array) -> tuple[Array, Array]:
        """Return each one's variance, drawn toward a typical member's of its size, and the folds that it borrowed.

        It borrows up to `most`, and fewer if it is far wilder than the rest.
        """
        usual = 1 + growth * self.events
        borrowed = most * np.minimum(usual / np.maximum(self.within, TINY), 1) ** 2
        return np.maximum((self.spare * self.within + borrowed * usual) / (self.spare + borrowed), 1), borrowed


@dataclass(frozen=True)
class Scatter(WithinPeriods):
    """For each member. `between` and `within` are mean squares, as multiples of what Poisson noise would give.

    spare: the folds that `within` rests on.
    coherence: 1 over the number of independent directions in which the member scatters, as its folds show it.
    """

    between: Array
    within: Array
    spare: Array
    coherence: Array
    events: Array

    @classmethod
    def of(cls, residuals: Array, shares: Array, chance: Array, is_after: Array, events: Array) -> Self:
        """From residuals of shape (members, folds, bins), whose variances go by the folds' `shares`.

        `chance` is the sum of squares that Poisson noise gives one contrast.
        """
        roots, within, sides = np.sqrt(np.maximum(shares, TINY))[:, :, None], np.empty(residuals.shape), []
        for side in (~is_after, is_after):
            share = np.maximum(shares[:, side].sum(axis=1, keepdims=True), TINY)
            mean = residuals[:, side].sum(axis=1) / share
            within[:, side] = (residuals[:, side] - shares[:, side, None] * mean[:, None]) / roots[:, side]
            sides.append((mean, share[:, 0]))
        (before, early), (after, late) = sides
        between = ((after - before) ** 2).sum(axis=1) * early * late

        spare = np.count_nonzero(shares > 0, axis=1) - 2
        n = np.maximum(spare, LEAST_SPARE_FOLDS)
        products = within @ within.transpose(0, 2, 1)
        trace = np.maximum(np.einsum("nff->n", products), 1e-12)
        squares = np.einsum("nfg,nfg->n", products, products) / trace**2
        coherence = (squares - 1 / n) * n**2 / ((n - 1) * (n + 2))  # Srivastava's estimate of tr Σ², over (tr Σ)²
        chance = np.maximum(chance, 1e-12)
        return cls(between / chance, trace / n / chance, spare, np.clip(coherence, 1 / residuals.shape[2], 1), events)

    def typical(self) -> "Typical":
        return Typical(self.growth(), float(np.median(self.coherence)))

    def p_values(self, typical: "Typical") -> Array:
        """Return each member's, with its scatter drawn toward that of a typical member of its size."""
        from scipy.special import fdtrc

        variance, borrowed = self.shrunk(typical.growth, BORROWED_FOLDS)
        folds = self.spare + borrowed
        directions = folds / (self.spare * self.coherence + borrowed * typical.coherence)
        return fdtrc(directions, directions * folds, self.between / variance)


@dataclass(frozen=True)
class Typical:
    """How much a member's scatter grows with each event, and its coherence."""

    growth: float
    coherence: float


def scatter_in_shape(own: FoldCounts, counts: Array, is_after: Array) -> Scatter:
    """`counts` are those that are expected."""
    events, totals = own.events, own.counts.sum(axis=1)
    size = np.maximum(events.sum(axis=1, keepdims=True), TINY)
    variances = np.maximum(totals, 0) + FLOOR
    chance = (totals * (1 - totals / size) / variances).sum(axis=1)
    residuals = (own.counts - counts) / np.sqrt(variances)[:, None]
    return Scatter.of(residuals, np.where(events > 0.5, events / size, 0), chance, is_after, size[:, 0])


def q_values(thresholds: Array, counts: Array) -> Array:
    """Return Benjamini and Hochberg's q-value at each rising threshold, given the p-values up to it from the last.

    It is exact for a p-value that is a threshold, and otherwise errs on the safe side.
    """
    found = np.cumsum(counts)
    shares = np.where(found > 0, thresholds * found[-1] / np.maximum(found, 1), np.inf)
    return np.minimum(np.minimum.accumulate(shares[::-1])[::-1], 1)
