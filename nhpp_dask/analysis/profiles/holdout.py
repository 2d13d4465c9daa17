"""Scoring ways of foretelling a member's hours, on later days that none of them has seen."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from scipy import sparse

from nhpp_dask.analysis.fitting import drawn_ranks
from nhpp_dask.analysis.profiles.blend import BORROWED, Profiler
from nhpp_dask.analysis.profiles.learning import best_weights, trials_of
from nhpp_dask.analysis.sums import Summable
from nhpp_dask.engine.kept import Kept, add_up
from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.block import Block, indicator, row_pieces
from nhpp_dask.reduction.lookup import look_up
from nhpp_dask.reduction.reduced import Reduced

METHODS = ("everyone", "kmeans", "groups", "own_histogram", "profiles")
ADDED_EVENTS = 0.5  # to each hour of a pooled histogram, so that no hour is ruled out
KMEANS_SAMPLE = 2**14
KMEANS_STARTS = 10


@dataclass(frozen=True)
class Scores(Summable):
    """Of the held-out `events` of so many `members`, with an entry for each method.

    products: the sums over members of the products of their log-likelihoods and, as a last entry, their events.
    """

    members: int
    events: float
    log_likelihoods: Array
    best_hour_events: Array
    products: Array

    def lead(self, method: str, rival: str) -> tuple[float, float]:
        """Return by how many nats an event one method beats another, and the standard error of that over members."""
        contrast = np.r_[np.array(METHODS) == method, 0.0] - np.r_[np.array(METHODS) == rival, 0.0]
        lead = float(contrast[:-1] @ self.log_likelihoods / self.events)
        contrast[-1] = -lead
        squares = max(contrast @ self.products @ contrast, 0) * self.members / max(self.members - 1, 1)
        return lead, float(np.sqrt(squares) / self.events)


@dataclass(frozen=True)
class Methods:
    """`pooled` has the shares of KMeans's clusters. An own histogram borrows `shrinkage` of everyone's events."""

    everyone: Array
    centres: Array
    pooled: Array
    shrinkage: float
    profiler: Profiler
    is_allowed: Array

    def shares(self, block: Block, counts: Array, labels: Array) -> list[Array]:
        """Return each method's shares by hour, in the order of METHODS. `labels` are the members' groups."""
        own = counts + self.shrinkage * self.everyone
        return [
            np.broadcast_to(self.everyone, counts.shape),
            self.pooled[_nearest(counts, self.centres)],
            self.profiler.groups.shapes[labels],
            own / own.sum(axis=1, keepdims=True),
            self.profiler.shares(block),
        ]


def fit_methods(training: Reduced, profiler: Profiler, is_allowed: Array, seed: int) -> Methods:
    """Fit the alternatives to the `profiler` and its groups, on the same days."""
    from sklearn.cluster import KMeans

    assert training.hours
    drawn = training.hours.derive(_counts_at, None, training.hours.places(drawn_ranks(len(training), KMEANS_SAMPLE)))
    roots = _roots_of_shares(np.concatenate(drawn.fetch()))
    k = min(len(profiler.groups.priors), len(np.unique(roots, axis=0)))
    centres = KMeans(k, n_init=KMEANS_STARTS, random_state=seed).fit(roots).cluster_centers_
    totals = training.hours.sum(_totals_by_centre, centres)

    trials = trials_of(training, profiler.slots, profiler.groups, profiler.blend.common)
    own, borrowed = best_weights(trials.of_parts([0, -BORROWED]))
    return Methods(_shares(totals.sum(axis=0)), centres, _shares(totals), float(borrowed / own), profiler, is_allowed)


def score_methods(methods: Methods, training: Reduced, labels: Kept[Array], whole: Reduced) -> Scores:
    """Score the methods on the events that the `whole` has beyond the `training`, of the members that both have."""
    assert training.hours and whole.hours
    tables = whole.hours.derive(_as_table, None, whole.block_keys)
    found = look_up(training.block_keys, tables).rows
    return training.kept_blocks.sum(_score_block, methods, training.hours, labels, found)


def _shares(counts: Array) -> Array:
    padded = counts + ADDED_EVENTS
    return padded / padded.sum(axis=-1, keepdims=True)


def _roots_of_shares(counts: Array) -> Array:
    return np.sqrt(counts / np.maximum(counts.sum(axis=1, keepdims=True), TINY))


def _nearest(counts: Array, centres: Array) -> Array:
    return (2 * _roots_of_shares(counts) @ centres.T - (centres**2).sum(axis=1)).argmax(axis=1)


def _counts_at(hours: sparse.csr_array, _: None, places: Array) -> Array:
    counts = hours[places].toarray().astype(float)
    return counts[counts.any(axis=1)]


def _totals_by_centre(hours: sparse.csr_array, centres: Array) -> Array:
    pieces = row_pieces(np.arange(hours.shape[0]))
    nearest = np.concatenate([_nearest(hours[rows].toarray(), centres) for rows in pieces])
    return (indicator(nearest, len(centres)).T @ hours).toarray()


def _as_table(hours: sparse.csr_array, _: None, keys: pa.Array) -> pa.Table:
    ends = hours.indptr.astype(np.int64)
    lists = (pa.LargeListArray.from_arrays(ends, own.astype(np.int64)) for own in (hours.indices, hours.data))
    return pa.table([keys, *lists], ["key", "hours", "counts"])


def _as_matrix(found: pa.Table, shape: tuple[int, int]) -> sparse.csr_array:
    hours, counts = (found[name].combine_chunks() for name in ("hours", "counts"))
    ends = np.r_[0, np.cumsum(hours.value_lengths().fill_null(0))]
    return sparse.csr_array((counts.flatten().to_numpy(), hours.flatten().to_numpy(), ends), shape)


def _score_block(block: Block, methods: Methods, hours: sparse.csr_array, labels: Array, found: pa.Table) -> Scores:
    later = _as_matrix(found, hours.shape) - hours
    parts = []
    for piece, rows in zip(block.pieces(), row_pieces(np.arange(len(block))), strict=True):
        known = hours[rows].toarray().astype(float)
        events = np.maximum(later[rows].toarray(), 0) * known.any(axis=1, keepdims=True)
        parts.append(_score(methods.shares(piece, known, labels[rows]), events, methods.is_allowed))
    return add_up(parts)


def _score(shares: list[Array], events: Array, is_allowed: Array) -> Scores:
    rows = np.arange(len(events))
    logs = [np.einsum("nh,nh->n", events, np.log(np.maximum(own, TINY))) for own in shares]
    best = [events[rows, best_hours(own, is_allowed)].sum() for own in shares]
    by_member = np.column_stack([*logs, events.sum(axis=1)])
    totals = by_member.sum(axis=0)
    members = int(np.count_nonzero(by_member[:, -1]))
    return Scores(members, float(totals[-1]), totals[:-1], np.array(best, float), by_member.T @ by_member)


def best_hours(shares: Array, is_allowed: Array) -> Array:
    """Return each row's likeliest hour among those that are allowed."""
    return np.where(is_allowed, shares, -1).argmax(axis=1)
