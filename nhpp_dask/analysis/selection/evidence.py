"""What --auto judges by: halves of the observations, fitted with random effects.

The evidence on one k is the same whatever the range, the seed and the ids. So a range gives each k the hearing that it
would get alone. Bursts are counted as single events, or their lumps would pass for differences.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from nhpp_dask.analysis.agreement import adjusted_rand
from nhpp_dask.analysis.diagnostics.residuals import Residuals
from nhpp_dask.analysis.search.multistart import Search
from nhpp_dask.analysis.search.pilot import Pilot
from nhpp_dask.analysis.search.variants import Variants
from nhpp_dask.analysis.selection.resampling import Refits, Resampling, overlaps
from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.block import Block
from nhpp_dask.model.estep import hard_labels, log_likelihoods
from nhpp_dask.model.likelihoods.effects import SCALES, Effects
from nhpp_dask.model.likelihoods.random_effects import RandomEffects

MOST_OBSERVATIONS = 2048
SPLIT_OBSERVATIONS = 1200  # fewer are split more often, up to MOST_SPLITS times
MOST_SPLITS = 6
ROUNDS = 25
SLACK = 1000.0
PILOT_GROUPS = 8  # or one for each dozen observations


class Direction(NamedTuple):
    """The way in which members differ most. It is found in one half, and measured in the other.

    size: their standard deviation along it, relative to the rate. share: of all their variation beyond chance.
    z: how many standard errors its variance is above chance.
    """

    size: float
    share: float
    z: float


class Evidence:
    def __init__(self, base: Search) -> None:
        search, self.base = _judged(base), base
        groups = int(np.clip(len(search.sample) // 12, 1, PILOT_GROUPS))
        pilot = search.pilot(groups)
        self.burstiness = pilot.burstiness(pilot.bins)
        search = search.alone(search.sample.thinned(self.burstiness))
        pilot = Pilot.of(search.data, search.sample, search.problem, pilot.labels, groups)
        self.variants, n = Variants(search, pilot, lean=0), len(search.sample)
        self.resampling = Resampling.draw(n, 0, int(np.clip(SPLIT_OBSERVATIONS // n, 1, MOST_SPLITS)), 0)
        self._refits: dict[bool, dict[int, Refits]] = {False: {}, True: {}}

    def refits(self, ks: Sequence[int], segments: bool = False) -> dict[int, Refits]:
        """For each k that there are enough observations for. Those that are new are fitted side by side."""
        known = self._refits[segments]
        if new := [k for k in dict.fromkeys(ks) if k not in known]:
            search = self.variants.segmenting if segments else self.variants.grouping
            effort = {"restarts": 1, "tries": search.fitting.restarts, "merging": not segments, "slack": SLACK}
            single = search.alone(search.sample, threads=1) if len(new) > 1 else search
            with ThreadPoolExecutor(search.data.blocks.threads) as pool:
                for found in pool.map(lambda k: self.resampling.refit(single, [k], lambda _: effort), new[::-1]):
                    known |= found
        return {k: known[k] for k in ks if k in known}

    def stability(self, k: int, segments: bool = False) -> float:
        """The mean adjusted Rand index between the halves' labels. A half that makes no split agrees on nothing."""
        pairs = self.refits([k], segments)[k].labels
        return float(np.mean([k == 1 or adjusted_rand(a, b) * bool(np.ptp(a) and np.ptp(b)) for a, b in pairs]))

    def gain(self, k: int) -> tuple[float, float]:
        """On unseen observations over a single group, in nats each, and its standard error."""
        found = self.refits([1, k])
        return found[k].gain_over(found[1])

    def labels(self, k: int, block: Block) -> Array:
        """For other observations, by the half whose fit is the best on both."""
        search, fits = self.variants.grouping, [fit for pair in self.refits([k])[k].halves for fit in pair]
        best = fits[log_likelihoods(search.sample, search.problem.components(fits)).sum(axis=0).argmax()]
        block = self.base.alone(block).on(search.data.domain).sample
        return hard_labels(block.thinned(self.burstiness), search.problem.components([best]))

    def clusters(self, k: int) -> tuple[Array, Array]:
        """For each cluster of each half: its overlap with the likest of the other half, and its gap to the nearest."""
        refits, search = self.refits([k])[k], self.variants.grouping
        tables = [overlaps(*pair, k) for pair in refits.labels]
        likelihood, events = cast(RandomEffects, search.problem.likelihood), float(np.median(search.sample.events))
        events *= likelihood.bins.covers
        gaps = [
            nearest_gaps(likelihood, cast(Effects, fit.parameters), events) for pair in refits.halves for fit in pair
        ]
        return np.array([table.max(axis=axis) for table in tables for axis in (1, 0)]), np.array(gaps)

    @cached_property
    def direction(self) -> Direction:
        search, bins = self.variants.grouping, self.variants.pilot.bins
        block, single = search.sample, search.problem.components([self.refits([1])[1].halves[0][0]])
        return main_direction(Residuals.of(block, single, np.zeros(len(block), int), bins), search.phi, self.resampling)


def nearest_gaps(likelihood: RandomEffects, effects: Effects, events: float) -> Array:
    """From each component to its nearest, in standard deviations of members' own patterns along the line between them.

    That line is the one that best tells apart members with so many `events`. Poisson noise has no part in the gap.
    """
    roots, (a, b) = 2 * np.sqrt(likelihood.shares(effects.coefficients)), np.triu_indices(len(effects.weights), 1)
    variances = effects.eigenvalues * np.exp(effects.scale_weights @ np.log(SCALES))[:, None]
    sigma = (effects.eigenvectors * variances[:, None]) @ effects.eigenvectors.mT
    apart, within = roots[a] - roots[b], (sigma[a] + sigma[b]) / 2
    line = np.linalg.solve(within + np.eye(roots.shape[1]) / max(events, 1), apart[..., None])[..., 0]
    squares = (line * apart).sum(axis=1) ** 2 / (np.einsum("pa,pab,pb->p", line, within, line) + 1e-200)
    if likelihood.by == "rate":
        squares += (
            (effects.level[a] - effects.level[b]) ** 2 * 2 / (effects.level_variance[a] + effects.level_variance[b])
        )
    table = np.full((len(roots), len(roots)), np.inf)
    table[a, b] = table[b, a] = np.sqrt(squares)
    return table.min(axis=1)


def main_direction(residuals: Residuals, phi: float, resampling: Resampling) -> Direction:
    """The first principal component of Pearson's residuals, less what Poisson noise gives."""
    events, expected = np.maximum(residuals.bins.covers * residuals.events, 1e-9), residuals.shaped
    shares = expected / events[:, None]
    floor = np.sqrt(shares + 0.1 / shares.shape[1])  # so that hours which are all but closed do not lead
    apart, weights = (residuals.counts - expected) / events[:, None] / floor, (events / (1 + phi * events)) ** 2
    apart -= np.average(apart, axis=0, weights=weights)
    noise, common = (
        shares / floor**2 * residuals.bins.noise / events[:, None],
        shares / floor / np.sqrt(events[:, None]),
    )
    total, along = (apart**2 - noise + common**2).sum(axis=1), np.zeros(len(events))
    for half in resampling.masks.T:
        own = weights * half
        line = np.linalg.eigh((apart.T * own) @ apart - np.diag(own @ noise) + (common.T * own) @ common)[1][:, -1]
        along += ~half * ((apart @ line) ** 2 - noise @ line**2 + (common @ line) ** 2) * 2 / resampling.masks.shape[1]
    weights = weights / weights.sum()
    variance = max(float(weights @ along), 0.0)
    error = float(np.linalg.norm(weights * (along - variance)))
    return Direction(variance**0.5, variance / max(float(weights @ total), variance, TINY), variance / (error + TINY))


def in_own_order(block: Block) -> Array:
    """The rows, shuffled in a way that depends on their events alone."""
    probe = np.round(block.sums @ np.cos(np.arange(block.exposures.shape[1])), 6)
    return np.random.default_rng(0).permutation(np.lexsort((probe, block.events)))


def _judged(base: Search) -> Search:
    """Some of the sample, with settings that no seed changes."""
    rows = in_own_order(base.sample)[:MOST_OBSERVATIONS]
    problem = replace(base.problem, max_iter=min(ROUNDS, base.problem.max_iter))
    search = replace(base, problem=problem, fitting=base.fitting.model_copy(update={"seed": 0, "init": "kmeans++"}))
    search, domain = search.alone(base.sample.take(rows)), base.data.domain
    if domain.basis.marks > 1 and not domain.place and not problem.resolution.heaped:  # each mark costs a solve
        search = search.on(replace(domain, axis=replace(domain.axis, refine=min(domain.axis.refine, 2))))
    return search.alone(search.trimmed(2).sample)
