"""Who lives on the border between two clusters.

The members of both are projected on the line between their centres, and counted near each centre and near the middle.
The line is drawn through one half of the members and the other half is counted, and then the other way round.

Where a continuum curves, the line between two of its slices cuts a corner, and their members pile up at its ends. So
the count is made closer in: the half of each cluster that is nearer the other takes the place of the whole.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from nhpp_dask.analysis.selection.points import Points
from nhpp_dask.analysis.selection.thresholds import DISTINCT_GAP, SURE_Z, THIN
from nhpp_dask.model.arrays import TINY, Array

MOST_COUNTED = 4096  # members
LOOKS = 3  # at the whole clusters, at their nearer halves, and at their nearer quarters
FEW_MEMBERS = 32  # half of a smaller cluster leaves too few to count

State = Literal["empty", "slice", "unclear"]


class Border(NamedTuple):
    """Between two neighbouring clusters.

    It is a `slice` if it cuts through one crowd, and `unclear` if it is only thinned or its members cannot be placed.
    """

    one: int
    other: int
    state: State


@dataclass(frozen=True)
class Look:
    """The members near each centre and near the middle, in three windows of one width that cover the line."""

    ends: Array
    middle: int

    @property
    def against_both(self) -> float:
        """By how many standard errors the middle holds more than `THIN` of the mean of the ends."""
        return _above(self.middle, int(self.ends.sum()), THIN / 2)

    @property
    def against_lesser(self) -> float:
        """The same for the end with fewer members, since a small cluster's border is thin beside a large one."""
        return _above(self.middle, int(self.ends.min()), THIN)


def borders(points: Points, labels: Array) -> tuple[Border, ...]:
    points = points.take(slice(MOST_COUNTED))
    labels = labels[:MOST_COUNTED]
    found = []
    for one, other in _neighbours(points.places, labels):
        rows = np.flatnonzero((labels == one) | (labels == other))
        found.append(Border(one, other, _state(points.take(rows), labels[rows] == other)))
    return tuple(found)


def parted(labels: Array, found: tuple[Border, ...], by: tuple[State, ...] = ("empty",)) -> Array:
    """The labels of the sets of clusters that borders of those states part from each other, numbered from 0."""
    sets = np.arange(labels.max() + 1)
    for one, other, state in found:
        if state not in by:
            sets[sets == sets[other]] = sets[one]
    return np.unique(sets[labels], return_inverse=True)[1]


def _neighbours(places: Array, labels: Array) -> list[tuple[int, int]]:
    """The pairs with no third centre between them, which make Gabriel's graph."""
    names = np.unique(labels)
    centres = np.array([places[labels == name].mean(axis=0) for name in names])
    squares = ((centres[:, None] - centres) ** 2).sum(axis=2)
    by_way_of_another = (squares[:, None, :] + squares).min(axis=2)
    pairs = np.argwhere(np.triu(squares <= by_way_of_another, 1))
    return [(int(one), int(other)) for one, other in names[pairs]]


def _state(points: Points, side: Array) -> State:
    """`side` is true for the members of the second cluster."""
    smaller = min(np.count_nonzero(side), np.count_nonzero(~side))
    if smaller < 2:
        return "unclear"
    half = np.empty(len(side), dtype=bool)
    half[np.argsort(side, kind="stable")] = np.arange(len(side)) % 2 == 0
    few = smaller < FEW_MEMBERS
    both_ways = [_positions(points, side, own, 1 if few else LOOKS) for own in (half, ~half)]
    positions = [np.concatenate(each, axis=1) for each in zip(*both_ways, strict=True)]
    look, *closer = map(_counted, positions if few else positions[1:])
    if look.against_both >= SURE_Z:
        return "slice"
    refilled = any(one.against_lesser >= SURE_Z for one in closer)
    if not refilled and (look.against_lesser <= -SURE_Z or (few and _far_apart(*positions[0]))):
        return "empty"
    return "slice" if _end_to_end(points, side) else "unclear"


def _end_to_end(points: Points, side: Array) -> bool:
    """Whether the members of the two clusters differ more along the line between them than in any other way.

    What follows from a member's place on the line is not another way, so this holds where a continuum curves too.
    """
    rows = (~side, side)
    centres = [np.average(points.places[own], axis=0, weights=points.weights[own]) for own in rows]
    distance = np.linalg.norm(centres[1] - centres[0]) + TINY
    line = (centres[1] - centres[0]) / distance
    if np.median(points.blur(line)) > distance / DISTINCT_GAP:  # most are where they are by chance
        return False
    along = 0.0
    across = np.zeros((len(line), len(line)))
    for own, centre in zip(rows, centres, strict=True):
        apart = (points.places[own] - centre) * points.weights[own, None]
        scatter = apart.T @ apart
        with_line = scatter @ line
        along += line @ with_line
        across += scatter - np.outer(with_line, with_line) / (line @ with_line + TINY)
    return bool(along > np.linalg.eigvalsh(across)[-1])


def _positions(points: Points, side: Array, half: Array, looks: int) -> list[Array]:
    """For each look, two rows: where the members outside `half` lie between centres at 0 and 1, and their `side`.

    Only those are given whom chance moves by less than a gap would be wide. Others would fill any border.
    """
    weights = points.weights
    near = np.ones(len(side), dtype=bool)
    counted = ~half
    found = []
    for look in range(looks):
        first, second = near & half & ~side, near & half & side
        start, end = (weights[rows] @ points.places[rows] / weights[rows].sum() for rows in (first, second))
        line = (end - start) / ((end - start) @ (end - start) + 1e-30)
        position = (points.places - start) @ line
        if look == 0:
            counted = counted & (points.blur(line) < 1 / DISTINCT_GAP)
        found.append(np.array([position, side])[:, counted & near])
        near &= np.where(side, position <= np.median(position[second]), position >= np.median(position[first]))
    return found


def _counted(positions: Array) -> Look:
    windows = np.abs(positions[0][:, None] - [0, 1, 1 / 2]) < 1 / 6
    counts = windows.sum(axis=0)
    return Look(counts[:2], int(counts[2]))


def _above(count: int, other: int, ratio: float) -> float:
    """The signed root of the binomial deviance, against `count` being `ratio` times the `other`."""
    counts = np.array([count, other])
    expected = counts.sum() * np.array([ratio, 1]) / (1 + ratio) + TINY
    deviance = 2 * counts @ np.log(np.maximum(counts, TINY) / expected)
    return float(np.sign(count - ratio * other) * np.sqrt(max(deviance, 0)))


def _far_apart(positions: Array, side: Array) -> bool:
    """Whether a Gaussian for each cluster shows a gap, where members are too few to count, and none denies it."""
    sides = [positions[side == own] for own in (0, 1)]
    if min(map(len, sides)) < 2:
        return False
    look = _counted(np.array([positions]))
    countable = Look(look.ends, 0).against_lesser <= -SURE_Z
    gap = (sides[1].mean() - sides[0].mean()) / (np.mean([own.std(ddof=1) for own in sides]) + 1e-12)
    return not countable and look.middle < THIN * look.ends.min() and gap >= DISTINCT_GAP
