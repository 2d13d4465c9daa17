"""A member's profile: its own events, spread to the slots that are like theirs, plus some borrowed events.

With x its events by slot, its shares are in proportion to

    Σ_j w_j x K_j  +  a c  +  b g(x).

Each kernel K_j moves an event to like slots, in proportion to everyone's shares c there. g(x) is the groups' shapes,
weighed by how well they explain x. The weights w_j, a and b are a `Blend`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nhpp_dask.analysis.description.sides import WEEKEND
from nhpp_dask.analysis.profiles.slots import Slots
from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.block import Block
from nhpp_dask.model.mixture import Mixture

BLURS = (1.0, 2.5)  # slots
BORROWED = 2  # the last weights: of everyone's shape, and of the groups'
CHANCE = 2.0  # in the square root of a count, which is four standard deviations


@dataclass(frozen=True)
class Blend:
    """What a model stores: a weight for each kernel and then the borrowed events, and everyone's shares."""

    weights: Array
    common: Array


def kernels(common: Array, periodic: bool) -> Array:
    """Return the kernels, whose rows add up to 1. The first leaves each event in its own slot.

    A week also has the same time on every day, the same on the same kind of day, and the whole of those days.
    """
    alike = _blurs(len(common), periodic)
    if len(common) > 24:
        is_weekend = np.isin(np.arange(7), WEEKEND)
        same_kind, whole_day = is_weekend[:, None] == is_weekend, np.ones((24, 24))
        alike += [np.kron(days, hours) for days in (np.ones((7, 7)), same_kind) for hours in _blurs(24, True)]
        alike += [np.kron(days, whole_day) for days in (np.eye(7), same_kind)]
    weighed = np.array(alike) * common
    return weighed / weighed.sum(axis=2, keepdims=True)


def _blurs(slots: int, periodic: bool) -> list[Array]:
    apart = np.abs(np.arange(slots)[:, None] - np.arange(slots))
    apart = np.minimum(apart, slots - apart) if periodic else apart
    return [np.eye(slots), *(np.exp(-0.5 * (apart / width) ** 2) for width in BLURS)]


@dataclass(frozen=True)
class Groups:
    """The groups' `shapes`, of shape (k, slots), and their `priors`."""

    shapes: Array
    priors: Array

    @classmethod
    def of(cls, mixture: Mixture, slots: Slots) -> "Groups":
        return cls(slots.shapes(mixture), mixture.priors)

    def scores(self, counts: Array) -> Array:
        return counts @ np.log(self.shapes).T + np.log(self.priors + TINY)

    def likely_shapes(self, scores: Array) -> Array:
        from scipy.special import softmax

        return softmax(scores, axis=-1) @ self.shapes


def _within_chance(expected: Array, counts: Array) -> Array:
    """Return the factors that keep each slot within chance of the member's own count there.

    The weights suit a typical member. Without this limit, a busy one that is unlike the rest would be drawn to them.
    """
    expected = expected * (counts.sum(axis=1) / np.maximum(expected.sum(axis=1), TINY))[:, None]
    own = np.sqrt(counts + 0.25)
    limited = np.clip(expected, np.maximum(own - CHANCE, 0) ** 2, (own + CHANCE) ** 2)
    return np.divide(limited, expected, out=np.ones_like(expected), where=expected > 0)


@dataclass(frozen=True)
class Profiler:
    """Makes the profiles of blocks."""

    blend: Blend
    slots: Slots
    groups: Groups

    @classmethod
    def of(cls, blend: Blend, slots: Slots, mixture: Mixture) -> "Profiler":
        return cls(blend, slots, Groups.of(mixture, slots))

    @cached_property
    def _kernel(self) -> Array:
        return np.tensordot(self.blend.weights[:-BORROWED], kernels(self.blend.common, self.slots.axis.periodic), 1)

    def shares(self, block: Block) -> Array:
        """Return the share of each observation's events that is expected in each slot, were all slots watched alike."""
        counts, watched, common = self.slots.counts(block), self.slots.watched(block), self.blend.common
        of_everyone, of_groups = self.blend.weights[-BORROWED:]
        evenness = watched / np.maximum(watched @ common, TINY)[:, None]
        scores = self.groups.scores(counts)
        scores -= block.events[:, None] * np.log(evenness @ self.groups.shapes.T + TINY)[block.exposure_row]
        found = counts @ self._kernel + of_everyone * common + of_groups * self.groups.likely_shapes(scores)

        if not np.allclose(evenness, 1, atol=1e-3):  # make up for what uneven watching takes from a typical member
            events, borrowed = block.events[:, None], (of_everyone + of_groups) * common
            as_watched = ((common * evenness) @ self._kernel)[block.exposure_row]
            found *= (events * (common @ self._kernel) + borrowed) / (events * as_watched + borrowed)
        found *= _within_chance(found * watched[block.exposure_row], counts)
        return found / found.sum(axis=1, keepdims=True)

    def rates(self, block: Block, shares: Array) -> Array:
        """Return the `shares` as rates that add up to each observation's events, over the time that it was watched."""
        expected = np.einsum("nh,nh->n", shares, self.slots.watched(block)[block.exposure_row])
        return shares * (block.events / np.maximum(expected, TINY))[:, None]
