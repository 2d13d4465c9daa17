"""Groups of any shape: the observations are cut into many pieces, and pieces with no gap between them are joined.

That finds a long or curved group, a rare one beside a crowd, and more groups than a range of k allows.
"""

from dataclasses import dataclass

import numpy as np

from nhpp_dask.analysis.selection.borders import MOST_COUNTED, borders, parted
from nhpp_dask.analysis.selection.evidence import Evidence
from nhpp_dask.analysis.selection.halves import agreement_of
from nhpp_dask.analysis.selection.records import Record
from nhpp_dask.engine.sharing import Crew
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.block import Block
from nhpp_dask.model.seeding import Profiles, Seeder

PIECES = (4, 8, 16, 32)
ALWAYS_TRIED = 16  # pieces; more are tried only while they keep finding more groups
LEAST_MEMBERS = 8  # of an average piece
TRIES = 4


@dataclass(frozen=True)
class Joined:
    """`centres` are the pieces' binned rates, and `group_of` has the group of each."""

    record: Record
    centres: Array
    group_of: Array

    def pieces(self, evidence: Evidence, block: Block) -> Array:
        """For other observations."""
        return _profiles(evidence, evidence.as_judged(block)).scores(self.centres).argmax(axis=0)


def joined(evidence: Evidence, crew: Crew) -> Joined | None:
    """The fewest pieces that leave the most groups, if any leave more than one. The `crew` shares the evidence."""
    counts = [count for count in PIECES if count * LEAST_MEMBERS <= min(len(evidence.sample), MOST_COUNTED)]
    first = [count for count in counts if count <= ALWAYS_TRIED][::-1]
    tried = dict(zip(first, crew.map(_with_pieces, first), strict=True))
    best = None
    for count in counts:
        found = tried.get(count) or _with_pieces(evidence, count)
        if found.record.k > (best.record.k if best else 1):
            best = found
        elif count >= ALWAYS_TRIED:
            break
    return best


def _with_pieces(evidence: Evidence, count: int) -> Joined:
    """Each half is cut by itself. The one with fewer groups speaks for both."""
    profiles = _profiles(evidence, evidence.sample)
    halves = [Seeder(profiles.take(np.flatnonzero(half[:MOST_COUNTED]))) for half in evidence.resampling.masks.T[:2]]
    cuts = [_cut(evidence, profiles, half, count) for half in halves]
    labels = [group_of[pieces] for _, pieces, group_of in cuts]
    fewer = int(np.argmin([own.max() for own in labels]))
    centres, _, group_of = cuts[fewer]
    k = int(group_of.max()) + 1
    explained = evidence.differences.explained(np.eye(k)[labels[fewer]])
    record = Record("joined", k, agreement_of([(labels[0], labels[1])]), explained, distinct=k)
    return Joined(record, centres, group_of)


def _cut(evidence: Evidence, profiles: Profiles, half: Seeder, count: int) -> tuple[Array, Array, Array]:
    """The centres of the pieces that have members, the piece of each observation, and the group of each piece."""
    centres = half.centres(half.best_labels(count, np.random.default_rng(count), TRIES), count)
    used, firsts, pieces = np.unique(profiles.scores(centres).argmax(axis=0), return_index=True, return_inverse=True)
    return centres[used], pieces, parted(pieces, borders(evidence.points, pieces))[firsts]


def _profiles(evidence: Evidence, block: Block) -> Profiles:
    return Profiles.of(block, evidence.variants.base.problem).tempered(evidence.variants.pilot.phi)
