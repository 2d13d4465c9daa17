"""Giving tonight's clusters the numbers of an earlier run's."""

from dataclasses import replace

import numpy as np

from nhpp_dask.analysis.agreement import best_matching
from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.domain import Domain
from nhpp_dask.model.mixture import Mixture

CLOSE = 0.15  # drift


def comparable(old: Domain, new: Domain) -> bool:
    """Whether they have the same period, and the same box."""
    boxes = [domain.place and replace(domain.place, size=4, refine=1) for domain in (old, new)]
    return old.axis.length == new.axis.length and boxes[0] == boxes[1]


def can_start_from(old: Domain, new: Domain) -> bool:
    """Whether a fit on the `old` domain can be the start of one on the `new`. Some marks may have come or gone."""
    shared = set(map(str, old.marks)) & set(map(str, new.marks))
    same_events = bool(shared) or old.marks == new.marks
    return same_events and old.unmarked == new.unmarked


def drifts(old: Mixture, new: Mixture) -> Array | None:
    """How far each old rate is from each new one, from 0 to 1, or None if they are not `comparable`.

    By shape it is the share of events that would have to move in time. By rate, volume counts as well.
    """
    if not comparable(old.domain, new.domain):
        return None
    before, after = old.rate(new.domain.grid()[:-1]), new.rate(new.domain.grid()[:-1])
    if "shape" in (old.by, new.by):
        before, after = (rates / np.maximum(rates.sum(axis=1, keepdims=True), TINY) for rates in (before, after))
    return np.array(
        [np.abs(rate - after).sum(axis=1) / np.maximum((rate + after).sum(axis=1), TINY) for rate in before]
    )


def matched_by_rate(old: Mixture, new: Mixture) -> dict[int, int]:
    """For each new cluster whose rate has hardly moved from an old one's, that one's index."""
    matched: dict[int, int] = {}
    apart, among_old = drifts(old, new), drifts(old, old)
    if apart is not None and among_old is not None:
        np.fill_diagonal(among_old, np.inf)
        for before, after in enumerate(apart.argmin(axis=1)):
            if apart[:, after].argmin() == before and apart[before, after] < min(CLOSE, among_old[before].min() / 2):
                matched[int(after)] = before
    return matched


def match_clusters(old: Mixture, new: Mixture, shared: Array, sizes: Array) -> dict[int, int]:
    """For each new cluster that carries on an old one, that one's index.

    A number stands for a pattern, so clusters are matched by rate first. The rest go by shared members.
    `shared` counts those by their old cluster and their new one, and `sizes` are the new clusters'.
    """
    matched = matched_by_rate(old, new)
    open_pairs = shared.copy()
    open_pairs[list(matched.values())] = 0
    open_pairs[:, list(matched)] = 0
    for before, after in best_matching(open_pairs) if open_pairs.any() else ():
        smaller = min(shared[before].sum(), sizes[after])
        if open_pairs[before, after] >= max(smaller / 3, sizes[after] / 10, 1):
            matched[after] = before
    return matched
