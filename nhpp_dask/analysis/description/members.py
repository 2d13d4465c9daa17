"""Single observations: those that differ most from everyone else, and those with too few events to place."""

import itertools
import math
from typing import TypedDict

import numpy as np
import pyarrow as pa

from nhpp_dask.analysis.description import chance
from nhpp_dask.analysis.description.traits import MOST_CLAIMS, Counts, Trait
from nhpp_dask.analysis.search.multistart import TELLING_EVENTS
from nhpp_dask.analysis.sums import Leaders
from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.bases.bins import Bins
from nhpp_dask.model.block import Block
from nhpp_dask.model.mixture import Mixture
from nhpp_dask.reduction.reduced import Reduced

MOST_DIFFERENT = 10
CLEAR_ODDS = 9.0  # that an observation's own events must give, for it to count as placed
EVIDENCE_TO_PLACE = 0.82  # events times Bhattacharyya distance, with which nine in ten fall on the right side


class TooFew(TypedDict):
    """So many `observations` have `under` so many events, and are not placed by them."""

    observations: int
    under: int


def most_different(counts: Counts) -> list[tuple[str, float, list[Trait]]]:
    """Return the key and the events of some observations, with their greatest differences from all the others.

    None is one that chance would give.
    """
    data, scan, blocks = counts.data, counts.scan, counts.data.kept_blocks
    task = scan.bins, counts.common_rate, counts.noise
    oddest = blocks.sum(_oddest, task, data.block_keys, blocks.firsts).rows.to_pylist()
    if not oddest:
        return []
    rows = sorted(one["row"] for one in oddest)
    events = dict(zip(rows, scan.counted(data.blocks.take(np.array(rows)).total(np.eye(len(rows)))), strict=True))
    found, critical = [], chance.critical(scan.windows * len(data))
    for one in oddest:
        clear = map(counts.trait, counts.differences(events[one["row"]], critical))
        if traits := list(itertools.islice(clear, MOST_CLAIMS)):
            found.append((one["key"], one["events"], traits))
    return found[:MOST_DIFFERENT]


def _oddest(block: Block, task: tuple[Bins, Array, float], keys: pa.Array, first: int) -> Leaders:
    """Return the observations whose deviance from the common rate is furthest beyond chance, for their size."""
    bins, rate, noise = task
    deviance = np.concatenate([_deviances(piece, bins, rate) for piece in block.pieces()]) / noise
    beyond = (deviance - len(bins) - 3 * math.sqrt(2 * len(bins))) / np.maximum(block.events, 1)
    table = pa.table({"row": first + np.arange(len(block)), "key": keys, "events": block.events})
    return Leaders.of(table, beyond > 0, 2 * MOST_DIFFERENT, beyond)


def _deviances(block: Block, bins: Bins, rate: Array) -> Array:
    counts, usual = block.times(bins.matrix), (block.exposures @ bins.matrix) * rate + 1e-12
    expected = (usual / usual.sum(axis=1, keepdims=True))[block.exposure_row] * np.maximum(block.events, 1)[:, None]
    return 2 * (counts * np.log(np.maximum(counts, TINY) / expected)).sum(axis=1)


def enough_events(events: Array, probabilities: Array, priors: Array, least: int) -> Array:
    """Return whether each has the `least` events that it takes, or fewer that clearly favour one group."""
    enough = events >= least
    if len(priors) > 1:
        evidence = probabilities[~enough] / np.maximum(priors, TINY)
        second, first = np.partition(evidence, -2, axis=1)[:, -2:].T
        enough[~enough] = first >= CLEAR_ODDS * second
    return enough


def events_to_place(data: Reduced, mixture: Mixture) -> int:
    """What it takes to tell a typical group from its nearest by their shapes, or with one group to show a pattern."""
    if len(mixture.names) == 1:
        return TELLING_EVENTS
    basis = data.domain.basis
    masses = (basis.refined(mixture.group_coefficients) * basis.fine_integrals) @ data.bins.matrix
    roots = np.sqrt(np.maximum(masses, 0) / np.maximum(masses.sum(axis=1, keepdims=True), TINY))
    nearest = (roots @ roots.T - np.eye(len(roots))).max(axis=1)
    distance = data.bins.covers * float(np.median(-np.log(np.maximum(nearest, TINY))))
    return math.ceil(EVIDENCE_TO_PLACE / max(distance, 1e-9))
