"""The observations that the candidates are judged by, and their halves.

They are the same whatever the range, the seed and the ids. So a range gives each k the hearing that it would get
alone. Bursts are counted as single events, or their lumps would pass for differences.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from nhpp_dask.analysis.diagnostics.residuals import Residuals
from nhpp_dask.analysis.fitting import drawn_ranks
from nhpp_dask.analysis.search.multistart import Search
from nhpp_dask.analysis.search.pilot import Pilot
from nhpp_dask.analysis.search.variants import Variants
from nhpp_dask.analysis.selection.coarsening import Coarsening
from nhpp_dask.analysis.selection.differences import Differences, Spread
from nhpp_dask.analysis.selection.points import Points
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.block import Block
from nhpp_dask.model.domain import Domain
from nhpp_dask.model.em import TOLERANCE_PER

LEAST_OBSERVATIONS = 2048
SPLIT_OBSERVATIONS = 1200  # fewer are split more often, up to MOST_SPLITS times
MOST_SPLITS = 6
PILOT_GROUPS = 8  # or one for each dozen observations
FAINT_AND_CLEAR = 0.25, 0.5  # spreads. Beyond the second, rare groups still need their members
COARSE_FUNCTIONS = 32  # or a third of the basis, where very many observations are judged


@dataclass(frozen=True)
class Allowance:
    """Enough observations are judged to hold so many `events`, but no more than `most`.

    Their fits stop after so many `rounds` of EM, or at a `slack` times its tolerance. They have at least so many
    `cells` in each bin.
    """

    events: int
    most: int
    rounds: int
    slack: float
    cells: int

    def observations(self, events: Array, domain: Domain) -> int:
        typical = max(float(np.median(events)), 1)
        room = 2**24 // domain.basis.fine_size
        return max(min(int(self.events / typical), self.most, room), LEAST_OBSERVATIONS)


WITH_EFFECTS = Allowance(events=2**18, most=2**13, rounds=25, slack=1000.0, cells=4)
# The Poisson model costs far less. Faint kinds need many observations, and EM parts them slowly.
WITHOUT_EFFECTS = Allowance(events=2**22, most=2**16, rounds=50, slack=3.0, cells=1)


@dataclass(frozen=True)
class Evidence:
    """`variants` fit the judged observations, with so many of the `base` search's events counted as one.

    That search is only there for its settings and its domain, and so all of this can be sent to a worker.
    """

    base: Search
    variants: Variants
    burstiness: float
    allowance: Allowance

    @classmethod
    def of(cls, base: Search) -> "Evidence":
        """With random effects, unless the observations are very many and show no patterns of their own."""
        count = WITH_EFFECTS.observations(base.sample.events, base.data.domain)
        bare = base.alone(base.sample.take(np.arange(1)))
        evidence = cls._on(bare, base.alone(base.sample.take(in_own_order(base.sample)[:count])), WITH_EFFECTS)
        if len(base.sample) <= WITH_EFFECTS.most or evidence.variants.pilot.calls_for_effects():
            return evidence
        return cls._on(bare, _many(base, evidence.spread), WITHOUT_EFFECTS)

    @classmethod
    def _on(cls, base: Search, judged: Search, allowance: Allowance) -> "Evidence":
        search = _unseeded(judged, allowance.rounds)
        groups = int(np.clip(len(search.sample) // 12, 1, PILOT_GROUPS))
        pilot = search.pilot(groups)
        burstiness = pilot.burstiness(pilot.bins)
        search = search.alone(search.sample.thinned(burstiness))
        pilot = Pilot.of(search.data, search.sample, search.problem, pilot.labels, groups)
        varied = allowance is WITH_EFFECTS and base.recipe.variation is not False
        return cls(base, Variants(search, pilot, varied), burstiness, allowance)

    @property
    def sample(self) -> Block:
        return self.variants.base.sample

    @property
    def precision(self) -> float:
        """Of the halves' fits, in nats an observation."""
        return self.allowance.slack * self.base.fitting.tol / TOLERANCE_PER

    def search_for(self, kind: Literal["groups", "segments"]) -> Search:
        """Return the search with which the halves are fitted."""
        search = self.variants.grouping if kind == "groups" else self.variants.segmenting
        return self._coarsening.like(search) if self._coarsening else search

    @cached_property
    def _coarsening(self) -> Coarsening | None:
        return Coarsening.of(self.variants.base, self.variants.pilot.bins, self.allowance.cells)

    @cached_property
    def halves(self) -> Array:
        return draw_halves(len(self.sample))

    @cached_property
    def spread(self) -> Spread:
        return self.shapes.spread() if len(self.sample) > 1 else Spread(0.0, 0.0)

    @cached_property
    def shapes(self) -> Differences:
        return Differences.in_shape(self._residuals, self.variants.phi, self.halves)

    @cached_property
    def differences(self) -> Differences:
        """In all that the clusters may go by."""
        return self.shapes.with_volumes(self._residuals) if self._by_rate else self.shapes

    @cached_property
    def points(self) -> Points:
        points = Points.of_shapes(self._residuals)
        return (points.with_volumes(self._residuals) if self._by_rate else points).evened()

    def as_judged(self, block: Block) -> Block:
        """Other observations of the base search, in the form of the judged ones."""
        block = self.base.alone(block).on(self.variants.base.data.domain).sample.thinned(self.burstiness)
        return self._coarsening.applied(block) if self._coarsening else block

    @property
    def _by_rate(self) -> bool:
        return self.base.recipe.by == "rate"

    @cached_property
    def _residuals(self) -> Residuals:
        """Against a single rate."""
        return replace(self.variants.pilot, labels=np.zeros(len(self.sample), dtype=np.int64), k=1).residuals


def draw_halves(observations: int, least_splits: int = 1) -> Array:
    """Return a boolean column for each half of each split."""
    splits = int(np.clip(SPLIT_OBSERVATIONS // observations, least_splits, MOST_SPLITS))
    rng = np.random.default_rng([0, observations])
    rng.permutation(observations)  # other halves would change close verdicts from one release to the next
    sides = [rng.permutation(observations) % 2 for _ in range(splits)]
    return np.column_stack([side == half for side in sides for half in (0, 1)])


def in_own_order(block: Block) -> Array:
    """The rows, shuffled in a way that depends on their events alone."""
    probe = np.round(block.sums @ np.cos(np.arange(block.exposures.shape[1])), 6)
    return np.random.default_rng(0).permutation(np.lexsort((probe, block.events)))


def _many(base: Search, spread: Spread) -> Search:
    """More observations than the search's own sample may hold, of the sizes that it has, on a coarser basis.

    What an event tells grows as the square of the members' `spread`, so clear differences need fewer of them.
    """
    domain = base.data.domain
    size = min(domain.axis.size, max(COARSE_FUNCTIONS, domain.axis.size // 3))
    coarse = replace(domain, axis=replace(domain.axis, size=size, refine=min(domain.axis.refine, 4)))
    worth = np.clip(spread.size, *FAINT_AND_CLEAR) ** 2 / FAINT_AND_CLEAR[0] ** 2
    count = WITHOUT_EFFECTS.observations(worth * base.sample.events, coarse)
    least = base.sample.events.min()
    rows = base.data.rows_with(least, drawn_ranks(base.data.volumes.at_least(least).count, count))
    drawn = base.alone(base.data.blocks.take(rows))
    search = drawn.alone(drawn.sample.take(in_own_order(drawn.sample))).on(coarse)
    return search.alone(search.sample.densified())


def _unseeded(search: Search, rounds: int) -> Search:
    """With settings that no seed changes, and without the observations that are like no other."""
    problem = replace(search.problem, tol=search.fitting.tol, max_iter=min(rounds, search.problem.max_iter), rough=True)
    fitting = search.fitting.model_copy(update={"seed": 0, "init": "kmeans++"})
    search = replace(search, problem=problem, fitting=fitting)
    return search.alone(search.trimmed(2).sample)
