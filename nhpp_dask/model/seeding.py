"""Where EM starts: greedy k-means++ under the KL divergence, or the paper's random labels."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import sparse

from nhpp_dask.compiled import frozen, kernel, vector_kernel
from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.block import Block
from nhpp_dask.model.em import ENTRIES_AT_ONCE, Fit, Problem
from nhpp_dask.model.estep import memberships, statistics_for
from nhpp_dask.model.likelihoods.likelihood import EVERYONE, TERMS_AT_ONCE, By
from nhpp_dask.model.merging import merged_down

Init = Literal["kmeans++", "random"]
SHRINKAGE = 1.0  # events a bin that a seed borrows from the pooled profile
LLOYD_STEPS = 10
ALIKE = 0.9  # of the members of either of two clusters, that are in both


@dataclass(frozen=True)
class MultiStart:
    """One problem to be started several times. `rows` are its observations within the seeding sample."""

    k: int
    restarts: int
    rows: Array
    subset: int = EVERYONE
    stream: int = 0  # those with the same stream, k and data get the same starts
    slack: float = 1.0
    smooth: float = 0.0
    phi: float = 0.0  # see `random_effects`
    family: int | None = None
    tries: int = 1  # seedings for each restart, of which the best is taken
    merging: bool = False  # whether one more start is a seeding with spare clusters, merged down to k
    labels: tuple[Array, ...] = ()  # of the rows, to start from as well as the drawn ones
    hint: Array | None = None  # such labels too, which do not count as a restart


@dataclass(frozen=True)
class Profiles:
    """Observations in a few wide bins: `counts` has shape (n, bins) and `exposures` (rows, bins)."""

    counts: Array
    events: Array
    exposures: Array
    exposure_row: Array
    by: By
    log_volumes: Array  # events over exposure

    @classmethod
    def of(cls, block: Block, problem: Problem) -> "Profiles":
        basis, resolution = problem.basis, problem.resolution
        size = basis.unmarked.size
        even = basis.even_bins(basis.marks * min(size, max(24, size // 4)))
        chosen = basis.bins(resolution, finer=False) if resolution.heaped else even
        bins, events = chosen.matrix, chosen.covers * block.events
        if problem.pooling and problem.pooling.days > 1:  # each event counts by its day, and again by its time of day
            bins, events = sparse.hstack([bins, problem.pooling.times_of_day(24)], format="csr"), events + block.events
        volumes = np.log((block.events + 0.5) / (block.exposures.sum(axis=1)[block.exposure_row] + 1e-9))
        return cls(
            block.times(bins), events, block.exposures @ bins, block.exposure_row, problem.likelihood.by, volumes
        )

    def tempered(self, phi: float) -> "Profiles":
        """By shape, with each observation counting for 1/φ events at most."""
        weights = 1 / (1 + self.events * phi)
        return replace(self, counts=self.counts * weights[:, None], events=self.events * weights, by="shape")

    def take(self, rows: Array) -> "Profiles":
        chosen = {name: getattr(self, name)[rows] for name in ("counts", "events", "exposure_row", "log_volumes")}
        return replace(self, **chosen)

    def scores(self, rates: Array) -> Array:
        """The log-likelihood of each observation under each row of binned rates, of shape (k, n)."""
        expected = np.maximum(rates @ self.exposures.T, TINY)
        rows = self.exposure_row if len(self.exposures) > 1 else slice(None)
        cost = expected[:, rows] if self.by == "rate" else np.log(expected)[:, rows] * self.events
        scores = np.log(rates) @ self.counts.T
        scores -= cost
        return scores


class Seeder:
    """Draws hard labels for one set of observations."""

    def __init__(self, profiles: Profiles) -> None:
        self.data = profiles
        exposure = profiles.exposures[profiles.exposure_row]
        pooled = (profiles.counts.sum(axis=0) + 0.5) / (exposure.sum(axis=0) + 1e-6 * exposure.mean() + TINY)
        volume = (profiles.events + 0.5) / np.maximum(exposure @ pooled, TINY)
        self.exposure = exposure * volume[:, None] if profiles.by == "shape" else exposure
        # The borrowed events follow the pooled rate, at the observation's own volume.
        borrowed = SHRINKAGE * len(pooled) * pooled / pooled.sum()
        self.prior = borrowed, borrowed / pooled
        self.own = (profiles.counts + borrowed) / (exposure + self.prior[1] / volume[:, None])
        expected = np.maximum((self.own * exposure).sum(axis=1), TINY)
        cost = expected if profiles.by == "rate" else profiles.events * np.log(expected)
        self.best = (profiles.counts * np.log(self.own)).sum(axis=1) - cost

    def centres(self, labels: Array, k: int) -> Array:
        """k rows for each row of `labels`."""
        labellings = frozen(labels.reshape(-1, labels.shape[-1]), np.int64)
        counts, exposure = (_sums_by_label(labellings, k, frozen(own)) for own in (self.data.counts, self.exposure))
        return (counts + 0.1 * self.prior[0]) / (exposure + 0.1 * self.prior[1])

    def best_labels(self, k: int, rng: np.random.Generator, tries: int) -> Array:
        together = max(TERMS_AT_ONCE // (8 * (k + 4) * len(self.best)), 1)  # so that they stay in cache
        drawn = np.concatenate([self.labels(k, rng, min(together, tries - n)) for n in range(0, tries, together)])
        return drawn[0 if tries == 1 else self._scores(self.centres(drawn, k), tries).max(axis=1).sum(axis=1).argmax()]

    def merged_labels(self, k: int, rng: np.random.Generator, volume: bool) -> Array:
        """From twice as many clusters, compared by the roots of their shares and perhaps by their volumes."""
        rates, data = self.own * self.data.exposures.mean(axis=0), self.data
        features = np.sqrt(rates / rates.sum(axis=1, keepdims=True))
        features = np.c_[features, data.log_volumes] if volume else features
        return merged_down(features, data.events + 1e-9, self.labels(min(2 * k + 2, len(rates)), rng)[0], k)

    def labels(self, k: int, rng: np.random.Generator, tries: int = 1) -> Array:
        """Greedy k-means++, then a few of Lloyd's steps, which cost far less than rounds of EM. A row for each try."""
        n, each = len(self.best), np.arange(tries)
        draws = [(rng.integers(n, size=1), rng.random((k - 1, 4 + int(np.log(k))))) for _ in each]
        scores = [self.data.scores(self.own[[first[0] for first, _ in draws]])]
        loss = np.maximum(self.best - scores[0], 0)
        for step in range(k - 1):
            odds = np.cumsum(loss + 1e-12, axis=1)
            drawn = [own.searchsorted(chances[step] * own[-1]) for own, (_, chances) in zip(odds, draws, strict=True)]
            tried = self._scores(self.own[np.concatenate(drawn)], tries)
            losses = np.minimum(loss[:, None], np.maximum(self.best - tried, 0))
            chosen = each, losses.sum(axis=2).argmin(axis=1)
            scores, loss = [*scores, tried[chosen]], losses[chosen]
        labels, moving = np.argmax(scores, axis=0), each
        for _ in range(LLOYD_STEPS):
            moved, all_used = _best_rows(self._scores(self.centres(labels[moving], k), len(moving)))
            going = (moved != labels[moving]).any(axis=1) & all_used
            labels[moving := moving[going]] = moved[going]
            if not len(moving):
                break
        return labels

    def _scores(self, rates: Array, tries: int) -> Array:
        return self.data.scores(rates).reshape(tries, -1, len(self.best))


@vector_kernel
def _sums_by_label(labellings: Array, k: int, values: Array) -> Array:
    """k rows for each labelling."""
    sums = np.zeros((len(labellings) * k, values.shape[1]))
    for t in range(len(labellings)):
        for i in range(len(values)):
            row = np.uint64(t * k + labellings[t, i])
            for b in range(values.shape[1]):
                sums[row, b] += values[i, b]
    return sums


@kernel
def _best_rows(scores: Array) -> tuple[Array, Array]:
    """For each matrix of shape (k, n), each column's best row, and whether every row is the best of some."""
    tries, k, n = scores.shape
    labels, all_used = np.zeros((tries, n), np.int64), np.empty(tries, np.bool_)
    for t in range(tries):
        best, used = scores[t, 0].copy(), np.zeros(k, np.bool_)
        for q in range(1, k):
            for i in range(n):
                labels[t, i] = q if scores[t, q, i] > best[i] else labels[t, i]
                best[i] = scores[t, q, i] if scores[t, q, i] > best[i] else best[i]
        for i in range(n):
            used[labels[t, i]] = True
        all_used[t] = used.all()
    return labels, all_used


def starts(
    sample: Block, problem: Problem, multistarts: Sequence[MultiStart], init: Init, seed: int, threads: int = 1
) -> list[Fit]:
    """The restarts of each multi-start, numbered by its index."""
    profiles = Profiles.of(sample, problem)
    room = min(ENTRIES_AT_ONCE // problem.basis.fine_size, TERMS_AT_ONCE // len(sample))
    fits: list[Fit] = []
    waiting: list[tuple[Fit, Array, Array]] = []
    size = 0
    for number, multistart in enumerate(multistarts):
        drawn: list[tuple[Array, Fit]] = []
        counted = [(labels, 1) for labels in _labellings(profiles, multistart, init, seed)]
        hinted = [] if multistart.hint is None else [(multistart.hint, 0)]
        for labels, copies in counted + hinted:
            if twin := next((fit for other, fit in drawn if _are_alike(labels, other, multistart.k)), None):
                twin.copies += copies
                continue
            flat = problem.likelihood.initial(multistart.k, multistart.phi)
            fit = Fit(flat, number, multistart.subset, multistart.slack, multistart.smooth, multistart.family, copies)
            drawn.append((labels, fit))
            fits.append(fit)
            waiting.append((fit, multistart.rows, labels))
            size += multistart.k
        following = multistarts[number + 1].family if number + 1 < len(multistarts) else None
        if size >= room and (following is None or following != multistart.family):
            _fit_to_labels(sample, problem, waiting, threads)
            waiting, size = [], 0
    if waiting:
        _fit_to_labels(sample, problem, waiting, threads)
    return fits


def _labellings(profiles: Profiles, asked: MultiStart, init: Init, seed: int) -> Iterator[Array]:
    if asked.k == 1:
        yield np.zeros(len(asked.rows), dtype=np.int64)
        return
    yield from asked.labels
    own = profiles.take(asked.rows)
    seeder = Seeder(own.tempered(asked.phi) if asked.phi else own) if init == "kmeans++" and asked.restarts else None
    for restart in range(asked.restarts):
        rng = np.random.default_rng([seed, asked.stream, asked.k, restart])
        yield seeder.best_labels(asked.k, rng, asked.tries) if seeder else rng.permutation(len(asked.rows)) % asked.k
    if seeder and asked.merging:
        yield seeder.merged_labels(asked.k, np.random.default_rng([seed, asked.stream, asked.k]), profiles.by == "rate")


def rough_labels(sample: Block, rows: Array, problem: Problem, k: int, seed: int) -> Array:
    """Return the best of a few seedings of some `rows`. If there are others, all go to the nearest of its centres."""
    profiles = Profiles.of(sample, problem)
    labels = next(_labellings(profiles, MultiStart(k, 1, rows, tries=4), "kmeans++", seed))
    if len(rows) == len(sample):
        return labels
    return profiles.scores(Seeder(profiles.take(rows)).centres(labels, k)).argmax(axis=0)


def reseeded(sample: Block, problem: Problem, fit: Fit, empty: Array) -> Fit:
    """A start like `fit`, with each `empty` component given to one of the observations that it fits worst."""
    labels = memberships(sample, problem.components([fit]))[0].argmax(axis=1)
    seeder = Seeder(Profiles.of(sample, problem))
    loss = seeder.best - seeder.data.scores(seeder.centres(labels, fit.k)).max(axis=0)
    labels[np.argsort(-loss, kind="stable")[: len(empty)]] = empty
    start = Fit(problem.likelihood.initial(fit.k, problem.likelihood.spread(fit.parameters)[0]), smooth=fit.smooth)
    _fit_to_labels(sample, problem, [(start, np.arange(len(sample)), labels)], 1)
    return start


def _are_alike(one: Array, other: Array, k: int) -> bool:
    """Whether each cluster has nearly the same members in both labellings. EM would then do the same work twice."""
    both = np.bincount(one * k + other, minlength=k * k).reshape(k, k)
    either = both.sum(axis=1, keepdims=True) + both.sum(axis=0) - both
    return bool((both >= ALIKE * either).any(axis=1).all())


def _fit_to_labels(sample: Block, problem: Problem, labelled: list[tuple[Fit, Array, Array]], threads: int) -> None:
    """Give each fit its parameters from hard labels for some rows of the sample: first the rates, then any others."""
    fits = [fit for fit, _, _ in labelled]
    bounds = np.cumsum([0, *(fit.k for fit in fits)])
    given = np.zeros((len(sample), bounds[-1]))
    for (_, rows, labels), first in zip(labelled, bounds, strict=False):
        given[rows, first + labels] = 1.0
    for step in range(problem.likelihood.settling_steps):
        statistics = statistics_for(sample, problem.components(fits), given)
        for fit, new in zip(fits, problem.m_step(fits, statistics, threads), strict=True):
            old = fit.parameters
            fit.parameters = replace(new, weights=old.weights) if step else replace(old, coefficients=new.coefficients)
