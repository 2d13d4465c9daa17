"""Measuring k groups, or k segments: each half of the evidence is fitted, and then labels and predicts the other."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from nhpp_dask.analysis.agreement import adjusted_rand
from nhpp_dask.analysis.search.multistart import Search, winner
from nhpp_dask.analysis.selection.borders import borders, parted
from nhpp_dask.analysis.selection.evidence import Evidence
from nhpp_dask.analysis.selection.points import Points
from nhpp_dask.analysis.selection.records import Record
from nhpp_dask.analysis.selection.thresholds import GIANT
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.block import Block
from nhpp_dask.model.em import Fit
from nhpp_dask.model.estep import hard_labels, memberships
from nhpp_dask.model.likelihoods.likelihood import Components
from nhpp_dask.model.recipe import Kind
from nhpp_dask.model.seeding import MultiStart

MOST_SEEDED = 4096  # observations of a half


@dataclass(frozen=True)
class Halves:
    """`fits` are those of the halves, beginning with the one that suits the whole of the evidence best."""

    record: Record
    fits: list[Components]

    def labels(self, evidence: Evidence, block: Block) -> Array:
        """For other observations."""
        return hard_labels(evidence.as_judged(block), self.fits[0])

    def probabilities(self, evidence: Evidence, block: Block) -> list[Array]:
        """For other observations, by each fit."""
        judged = evidence.as_judged(block)
        return [memberships(judged, fit)[0] for fit in self.fits]


def in_halves(evidence: Evidence, k: int, kind: Literal["groups", "segments"], threads: int) -> Halves:
    search = evidence.search_for(kind)
    search = search.alone(search.sample, threads)
    fits = _fit_each_half(search, evidence, k, merging=kind == "groups")
    together = search.problem.components(fits)
    pieces = [memberships(piece, together) for piece in together.pieces(search.sample)]
    shares, likelihoods = map(np.concatenate, zip(*pieces, strict=True))
    heldout = np.average(likelihoods, axis=1, weights=~evidence.halves)
    order = np.argsort(-likelihoods.sum(axis=0), kind="stable")
    ranked = [search.problem.components([fits[place]]) for place in order]
    by_fit = [shares[:, own] for own in together.each()]
    agreement = agreement_of([own.argmax(axis=1) for own in by_fit]) if k > 1 else 1.0
    record = record_of(evidence, evidence.points, kind, by_fit[order[0]], agreement)
    return Halves(replace(record, heldout=heldout), ranked)


def _fit_each_half(search: Search, evidence: Evidence, k: int, merging: bool) -> list[Fit]:
    common = MultiStart(
        k, 1, search.rows, slack=evidence.allowance.slack, tries=search.fitting.restarts, merging=merging
    )
    asked = [
        replace(common, rows=np.flatnonzero(half)[:MOST_SEEDED], subset=number, stream=number + 1)
        for number, half in enumerate(evidence.halves.T)
    ]
    return [winner(rivals) for rivals in search.run(asked, evidence.halves)]


def agreement_of(labellings: list[Array]) -> float:
    """The mean adjusted Rand index between the two halves of each split. One that makes no split agrees on nothing."""
    pairs = zip(labellings[::2], labellings[1::2], strict=True)
    return float(np.mean([adjusted_rand(a, b) if np.ptp(a) and np.ptp(b) else 0.0 for a, b in pairs]))


def record_of(evidence: Evidence, points: Points, kind: Kind, shares: Array, agreement: float) -> Record:
    """`shares` are the memberships of the judged observations, of shape (n, k)."""
    labels = shares.argmax(axis=1)
    sizes = np.bincount(labels, minlength=shares.shape[1])
    if kind != "groups" and (sizes.min() == 0 or sizes.max() > GIANT * len(labels)):
        agreement = 0.0  # what repeats is a smaller k, or one crowd and some specks
    found = borders(points, labels)
    return Record(
        kind=kind,
        k=shares.shape[1],
        agreement=agreement,
        explained=evidence.differences.explained(shares),
        distinct=int(parted(labels, found).max()) + 1,
        slices=int(len(np.unique(labels)) - 1 - parted(labels, found, by=("empty", "unclear")).max()),
    )
