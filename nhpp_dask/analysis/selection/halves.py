"""Measuring k groups, or k segments: each half of the evidence is fitted, and then labels and predicts the other."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from nhpp_dask.analysis.agreement import adjusted_rand
from nhpp_dask.analysis.selection.borders import borders, parted
from nhpp_dask.analysis.selection.evidence import Evidence
from nhpp_dask.analysis.selection.points import Points
from nhpp_dask.analysis.selection.records import Kind, Record
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.block import Block
from nhpp_dask.model.estep import hard_labels, log_likelihoods, memberships
from nhpp_dask.model.likelihoods.likelihood import Components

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
    search = evidence.variants.grouping if kind == "groups" else evidence.variants.segmenting
    search = search.alone(search.sample, threads)
    slack = evidence.allowance.slack
    effort = {"restarts": 1, "tries": search.fitting.restarts, "merging": kind == "groups", "slack": slack}
    refits = evidence.resampling.refit(search, [k], lambda _: effort, MOST_SEEDED)[k]
    fits = [fit for pair in refits.halves for fit in pair]
    totals = log_likelihoods(search.sample, search.problem.components(fits)).sum(axis=0)
    ranked = [search.problem.components([fits[place]]) for place in np.argsort(-totals, kind="stable")]
    shares = memberships(search.sample, ranked[0])[0]
    agreement = agreement_of(refits.labels) if k > 1 else 1.0
    if kind == "segments" and len(np.unique(shares.argmax(axis=1))) < k:  # what repeats is a smaller k
        agreement = 0.0
    record = record_of(evidence, evidence.points, kind, shares, agreement)
    return Halves(replace(record, heldout=refits.heldout), ranked)


def agreement_of(pairs: list[tuple[Array, Array]]) -> float:
    """The mean adjusted Rand index between the halves' labels. A half that makes no split agrees on nothing."""
    return float(np.mean([adjusted_rand(a, b) if np.ptp(a) and np.ptp(b) else 0.0 for a, b in pairs]))


def record_of(evidence: Evidence, points: Points, kind: Kind, shares: Array, agreement: float) -> Record:
    """`shares` are the memberships of the judged observations, of shape (n, k)."""
    labels = shares.argmax(axis=1)
    found = borders(points, labels)
    return Record(
        kind=kind,
        k=shares.shape[1],
        agreement=agreement,
        explained=evidence.differences.explained(shares),
        distinct=int(parted(labels, found).max()) + 1,
        slices=int(len(np.unique(labels)) - 1 - parted(labels, found, by=("empty", "unclear")).max()),
    )
