"""Whether new events, taken as a whole, lie otherwise than the model's groups lead one to expect."""

import itertools

import numpy as np

from nhpp_dask.analysis.description import chance
from nhpp_dask.analysis.description.traits import (
    CANDIDATES,
    MOST_CLAIMS,
    OWN_PATTERN_FROM,
    Counts,
    Trait,
    as_trait,
)
from nhpp_dask.model.arrays import TINY, Array

LEAST_MEMBERS = 10  # with fewer, a drift cannot be told from members that have patterns of their own
NOTABLE = 5e-3  # a score: a third more, or less, in a tenth of the events


def drift(counts: Counts) -> list[Trait]:
    """`others` is the share that the model expects. Each trait is shared by the members, and large enough to matter.

    A member counts for no more than `OWN_PATTERN_FROM` events or so, as in a group's traits.
    """
    own = counts.sample
    rows = np.flatnonzero(own.events > 0)
    if len(rows) < LEAST_MEMBERS:
        return []
    events = own.events[rows]
    weights = events / (events + OWN_PATTERN_FROM * counts.noise)
    seen, expected = (values[rows] / events[:, None] for values in (own.counts, own.shaped))
    found = counts.scan.differences(weights @ seen, weights @ expected, 0.5 / events.sum())
    notable = (one for one in itertools.islice(found, CANDIDATES) if one.score >= NOTABLE)
    critical = chance.critical(counts.scan.windows)
    clear = (one for one in notable if _shared((seen - expected) @ one.slots, weights) > critical)
    return [as_trait(counts.scan, one, counts.everyone) for one in itertools.islice(clear, MOST_CLAIMS)]


def _shared(gaps: Array, weights: Array) -> float:
    """Student's t for their weighted mean, as a normal score."""
    dof = weights.sum() ** 2 / (weights**2).sum() - 1
    mean = np.average(gaps, weights=weights)
    variance = np.average((gaps - mean) ** 2, weights=weights) / max(dof, 1) + TINY
    return chance.of_student(mean**2 / variance, dof) if dof >= 1 else 0.0
