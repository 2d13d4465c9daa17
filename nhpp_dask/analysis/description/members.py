"""Single observations: those that differ most from everyone else, and those with too few events to place."""

import itertools
import math
from typing import TypedDict

import numpy as np

from nhpp_dask.analysis.description import chance
from nhpp_dask.analysis.description.traits import MOST_CLAIMS, Counts, Trait
from nhpp_dask.analysis.diagnostics.assessment import Assessment
from nhpp_dask.analysis.search.multistart import TELLING_EVENTS
from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.bases.bins import Bins
from nhpp_dask.model.block import Block, row_pieces
from nhpp_dask.model.mixture import Mixture
from nhpp_dask.reduction.reduced import Reduced

MOST_DIFFERENT = 10
CLEAR_ODDS = 9.0  # that an observation's own events must give, for it to count as placed
EVIDENCE_TO_PLACE = 0.82  # events times Bhattacharyya distance, with which nine in ten fall on the right side


class TooFew(TypedDict):
    """So many `observations` have `under` so many events, and are not placed by them."""

    observations: int
    under: int


def most_different(counts: Counts) -> list[tuple[int, list[Trait]]]:
    """Rows in block order, each with its greatest differences from all the others.

    None is one that chance would give.
    """
    data, scan, noise = counts.data, counts.scan, counts.noise
    deviance = np.concatenate(data.blocks.map(_deviances, (scan.bins, counts.common_rate))) / noise
    beyond = (deviance - len(scan.bins) - 3 * math.sqrt(2 * len(scan.bins))) / np.maximum(data.events, 1)
    rows = np.flatnonzero(beyond > 0)
    rows = np.sort(rows[np.argsort(-beyond[rows], kind="stable")[: 2 * MOST_DIFFERENT]])
    if not len(rows):
        return []
    found, critical = [], chance.critical(scan.windows * len(data))
    for row, own in zip(rows.tolist(), scan.counted(data.blocks.take(rows).total(np.eye(len(rows)))), strict=True):
        clear = (counts.trait(one) for one in counts.differences(own, critical))
        if traits := list(itertools.islice(clear, MOST_CLAIMS)):
            found.append((row, traits))
    return sorted(found, key=lambda pair: -beyond[pair[0]])[:MOST_DIFFERENT]


def _deviances(block: Block, task: tuple[Bins, Array]) -> Array:
    bins, rate = task
    parts = []
    for piece in block.pieces():
        counts, usual = piece.times(bins.matrix), (piece.exposures @ bins.matrix) * rate + 1e-12
        expected = (usual / usual.sum(axis=1, keepdims=True))[piece.exposure_row] * np.maximum(piece.events, 1)[:, None]
        parts.append(2 * (counts * np.log(np.maximum(counts, TINY) / expected)).sum(axis=1))
    return np.concatenate(parts)


def too_few(data: Reduced, assessed: Assessment) -> TooFew:
    unplaced = np.count_nonzero(~enough_events(data, assessed))
    return {"observations": int(unplaced), "under": _events_to_place(data, assessed.model.mixture)}


def enough_events(data: Reduced, assessed: Assessment) -> Array:
    """In the order of the ids: whether each has the events that it takes, or fewer that clearly favour one group."""
    mixture = assessed.model.mixture
    enough = data.events[data.order] >= _events_to_place(data, mixture)
    if len(mixture.names) == 1:
        return enough
    for probabilities, placed in zip(row_pieces(assessed.probabilities), row_pieces(enough), strict=True):
        evidence = probabilities[~placed] / np.maximum(mixture.priors, TINY)
        second, first = np.partition(evidence, -2, axis=1)[:, -2:].T
        placed[~placed] = first >= CLEAR_ODDS * second
    return enough


def _events_to_place(data: Reduced, mixture: Mixture) -> int:
    """What it takes to tell a typical group from its nearest by their shapes, or with one group to show a pattern."""
    if len(mixture.names) == 1:
        return TELLING_EVENTS
    basis = data.domain.basis
    masses = (basis.refined(mixture.group_coefficients) * basis.fine_integrals) @ data.bins.matrix
    roots = np.sqrt(np.maximum(masses, 0) / np.maximum(masses.sum(axis=1, keepdims=True), TINY))
    nearest = (roots @ roots.T - np.eye(len(roots))).max(axis=1)
    distance = data.bins.covers * float(np.median(-np.log(np.maximum(nearest, TINY))))
    return math.ceil(EVIDENCE_TO_PLACE / max(distance, 1e-9))
