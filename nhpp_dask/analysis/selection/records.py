"""What is known of a population, and of each candidate for its clusters. `rule` decides from these alone."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from nhpp_dask.analysis.selection.differences import Spread
from nhpp_dask.analysis.selection.thresholds import REPEATS
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.recipe import Kind


@dataclass(frozen=True)
class Gain:
    """In nats an observation, with its standard error."""

    mean: float
    error: float

    @classmethod
    def of(cls, gains: Array) -> "Gain":
        """The winsorised mean, so that one odd observation cannot outweigh real groups, and Tukey's error for it.

        Both tails are drawn in, since with one alone pure noise would seem to gain. Their share shrinks as the
        observations grow many, because a faint kind shows in the tail.
        """
        tail = 0.5 / np.sqrt(len(gains) + 4)
        kept = np.clip(gains, *np.quantile(gains, [tail, 1 - tail]))
        return cls(float(kept.mean()), float(kept.std() / (1 - 2 * tail) / np.sqrt(len(kept))))


@dataclass(frozen=True)
class Record:
    """One way of making k clusters.

    agreement: the adjusted Rand index between the labels that separate halves of the observations give.
    explained: the share of the members' differences that lies between the clusters.
    distinct: the number of sets into which empty borders part the clusters.
    slices: how many fewer clusters there would be if those that only cut through one crowd were joined.
    heldout: where a likelihood makes the clusters, each observation's log-likelihood under the halves without it.
    """

    kind: Kind
    k: int
    agreement: float
    explained: float
    distinct: int = 1
    slices: int = 0
    heldout: Array = field(default_factory=lambda: np.zeros(0), compare=False, repr=False)

    @property
    def is_settled(self) -> bool:
        return self.agreement >= REPEATS


@dataclass(frozen=True)
class Findings:
    """`records` has one of groups for k = 1, and for each k that is asked about and has enough observations.

    precision: in nats an observation, the gain of a round at which the fits stopped. No smaller gain means anything.
    splits: the number of ways of halving the observations, of which each agreement is the mean.
    """

    spread: Spread
    records: tuple[Record, ...]
    precision: float = 0.0
    splits: int = 1
    _gains: dict[tuple[int, int], Gain] = field(default_factory=dict, compare=False, repr=False)

    def adding(self, records: Sequence[Record]) -> "Findings":
        return replace(self, records=(*self.records, *records))

    def find(self, kind: Kind, k: int) -> Record | None:
        return next((record for record in self.records if (record.kind, record.k) == (kind, k)), None)

    def groups(self, k: int) -> Record:
        return next(record for record in self.records if (record.kind, record.k) == ("groups", k))

    def gain(self, k: int, fewer: int) -> Gain:
        """Return how much better k groups predict unseen observations than `fewer` do."""
        if (k, fewer) not in self._gains:
            gain = Gain.of(self.groups(k).heldout - self.groups(fewer).heldout)
            self._gains[k, fewer] = Gain(gain.mean, max(gain.error, self.precision))
        return self._gains[k, fewer]
