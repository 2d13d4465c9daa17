"""Counting the groups that gaps separate, however many there are, to tell whether a range of k is too short.

The observations are cut into many pieces, and pieces with no gap between them count as one group.
"""

import numpy as np

from nhpp_dask.analysis.selection.borders import MOST_COUNTED, borders, parted
from nhpp_dask.analysis.selection.evidence import Evidence
from nhpp_dask.model.seeding import Profiles, Seeder

PIECES = (8, 16, 32)
ALWAYS_TRIED = 16  # pieces; more are tried only while they keep finding more groups
LEAST_MEMBERS = 8  # of an average piece
TRIES = 4


def count_groups_beyond(evidence: Evidence, top: int) -> int | None:
    """Return how many distinct groups both halves of the evidence have at least, if that is more than `top`."""
    variants = evidence.variants
    profiles = Profiles.of(evidence.sample, variants.base.problem).tempered(variants.pilot.phi)
    halves = [Seeder(profiles.take(np.flatnonzero(half[:MOST_COUNTED]))) for half in evidence.halves.T[:2]]
    most = 1
    for pieces in PIECES:
        if top < pieces <= min(len(evidence.sample), MOST_COUNTED) / LEAST_MEMBERS:
            found = min(_count_groups(evidence, profiles, half, pieces) for half in halves)
            if found <= most and pieces >= ALWAYS_TRIED:
                break
            most = max(most, found)
    return most if most > top else None


def _count_groups(evidence: Evidence, profiles: Profiles, half: Seeder, pieces: int) -> int:
    centres = half.centres(half.best_labels(pieces, np.random.default_rng(pieces), TRIES), pieces)
    labels = np.unique(profiles.scores(centres).argmax(axis=0), return_inverse=True)[1]
    return int(parted(labels, borders(evidence.points, labels)).max()) + 1
