"""How everyone's events changed: their volume, and their common pattern."""

import itertools
from dataclasses import dataclass

import numpy as np

from nhpp_dask.analysis.description import chance
from nhpp_dask.analysis.description.scan import Difference, Scan
from nhpp_dask.analysis.description.traits import CANDIDATES, MOST_CLAIMS, SLIGHT, WORTH_SAYING, Trait, as_trait
from nhpp_dask.analysis.sums import Summable
from nhpp_dask.engine.kept import Kept
from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.block import Block
from nhpp_dask.reduction.folds import Folded, TwoPeriods


@dataclass(frozen=True)
class Pooled:
    """Everyone's events in each slot of each fold, of shape (folds, slots).

    watched: for how long each slot was, with each member counting by how busy it is.
    """

    scan: Scan
    events: Array
    watched: Array
    is_after: Array

    @classmethod
    def of(cls, two: TwoPeriods, scan: Scan, members: Kept[Array]) -> "Pooled":
        """Of those that are marked among each block's `members`."""
        events, watched = (np.maximum(scan.counted(own), 0) for own in two.folded.sum(_totals, None, members))
        return cls(scan, events, watched, two.periods.is_after)

    def shares(self, folds: Array) -> Array:
        """Of the events in each slot, had these folds been watched as all were. A slot they lack takes the others'."""
        everywhere = self.watched.sum(axis=0)
        events, watched = self.events[folds].sum(axis=0), self.watched[folds].sum(axis=0)
        seen = watched > 1e-3 * watched.max()
        usual = self.events.sum(axis=0)
        evened = np.where(seen, events * everywhere / np.maximum(watched, TINY), 0)
        evened = np.where(seen, evened * usual[seen].sum() / max(evened.sum(), TINY), usual)
        return evened / max(evened.sum(), TINY)

    def traits(self, steady: "Pooled") -> list[Trait]:
        """After against before. Each is also clear among the `steady` members, so that no few can have made it."""
        after, before = self.shares(self.is_after), self.shares(~self.is_after)
        found = self.scan.differences(after, before, 0.5 / max(min(self._sizes), 1))
        candidates = list(itertools.islice(found, CANDIDATES))
        least = max(SLIGHT, WORTH_SAYING * candidates[0].score) if candidates else 0
        clear = (one for one in candidates if one.score >= least and steady.bears_out(one))
        return [as_trait(self.scan, one, self.events.sum(axis=0)) for one in itertools.islice(clear, MOST_CLAIMS)]

    @property
    def _sizes(self) -> tuple[float, float]:
        """The events before, and after."""
        return self.events[~self.is_after].sum(), self.events[self.is_after].sum()

    def bears_out(self, found: Difference) -> bool:
        """Whether that difference stands out from the scatter of the folds, and from Poisson noise.

        Windows overlap, and folds scatter in few ways, so the looks that Student's t allows for are the slots.
        """
        from scipy.special import stdtrit

        folds = np.flatnonzero(self.events.sum(axis=1) >= 0.5)
        late, weights = self.is_after[folds], self.events[folds].sum(axis=1)
        if len(folds) <= 2 or late.all() or not late.any():
            return False
        shares = np.array([self.shares(np.array([fold])) @ found.slots for fold in folds])
        means = [np.average(shares[side], weights=weights[side]) for side in (~late, late)]
        variance = weights @ (shares - np.where(late, means[1], means[0])) ** 2 / (len(folds) - 2)
        sign, sizes = np.sign(found.share - found.others), self._sizes
        t = sign * (means[1] - means[0]) / np.sqrt(variance * (1 / sizes[0] + 1 / sizes[1]) + TINY)
        counted = chance.of_counts(means[0] * sizes[0], sizes[0], means[1] * sizes[1], sizes[1])
        critical = -stdtrit(len(folds) - 2, chance.FALSE_ALARMS / 2 / len(found.slots))
        return bool(t > critical and abs(counted) > chance.critical(self.scan.windows))


def _totals(folded: Folded, _: None, chosen: Array) -> Array:
    """Of shape (2, folds, fine size)."""
    levels = [chosen * block.events / np.maximum(time_watched(block), TINY) for block in folded.periods]
    events = [block.total(chosen[:, None].astype(float))[0] for block in folded.folds]
    watched = [
        block.by_exposure(levels[1 if folded.is_after[fold] else 0][:, None])[:, 0] @ block.exposures
        for fold, block in enumerate(folded.folds)
    ]
    return np.array([events, watched])


def time_watched(block: Block, rate: Array | None = None) -> Array:
    """For each member. With a `rate` on the fine functions, hours count by how busy they usually are."""
    return (block.exposures.sum(axis=1) if rate is None else block.exposures @ rate)[block.exposure_row]


def ratio_terms(amounts: Array, watched: Array) -> tuple[Array, Array]:
    """Return each member's terms of Mantel and Haenszel's ratio, after and before. Both have a column for each period.

    A member that was watched in one period only has no say.
    """
    shares = watched / np.maximum(watched.sum(axis=1, keepdims=True), TINY)
    return amounts[:, 1] * shares[:, 0], amounts[:, 0] * shares[:, 1]


def by_period(by_fold: Array, is_after: Array) -> Array:
    return np.column_stack([by_fold[:, ~is_after].sum(axis=1), by_fold[:, is_after].sum(axis=1)])


@dataclass(frozen=True)
class Ratio(Summable):
    """Of some amounts after to those before, for the time watched.

    For each fold it has the `amounts`, the `events`, and the events that are `usual` in as much time.
    """

    after: float
    before: float
    amounts: Array
    events: Array
    usual: Array

    @classmethod
    def of(cls, amounts: Array, events: Array, watched: Array, is_after: Array) -> "Ratio":
        """The first three have shape (members, folds)."""
        in_periods = by_period(watched, is_after)
        after, before = ratio_terms(by_period(amounts, is_after), in_periods)
        has_say = in_periods.min(axis=1) > 0
        levels = has_say * events.sum(axis=1) / np.maximum(watched.sum(axis=1), TINY)
        return cls(float(after.sum()), float(before.sum()), has_say @ amounts, has_say @ events, levels @ watched)

    @property
    def value(self) -> float | None:
        return self.after / self.before if self.before > 0 else None

    def interval(self, is_after: Array) -> list[float] | None:
        """Return its 95% interval, from the scatter of the folds within each period, if they can show any."""
        from scipy.special import stdtrit

        sides = [side & (self.usual > 0) for side in (~is_after, is_after)]
        if (
            not self.value
            or min(map(np.count_nonzero, sides)) < 2
            or min(self.amounts[own].sum() for own in sides) <= 0
        ):
            return None
        squares, spare = 0.0, sum(map(np.count_nonzero, sides)) - 2
        for side in sides:
            amounts, usual = self.amounts[side], self.usual[side]
            squares += usual @ (amounts / usual / (amounts.sum() / usual.sum()) - 1) ** 2
        of_scatter = squares / spare * sum(1 / self.usual[side].sum() for side in sides)
        of_counts = sum(1 / self.events[side].sum() for side in sides)
        reach = min(stdtrit(spare, 0.975) * np.sqrt(max(of_scatter, of_counts)), 20)
        return [float(self.value * np.exp(-reach)), float(self.value * np.exp(reach))]
