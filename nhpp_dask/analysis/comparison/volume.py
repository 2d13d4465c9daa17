"""A member's change in volume, against everyone's and against its own scatter from fold to fold.

The statistic is the binomial deviance of how its events are shared between the periods, over its dispersion within
them. The deviance, unlike a squared error, takes a fall to nothing for the strong evidence that it is.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nhpp_dask.analysis.comparison.scatter import LEAST_SPARE_FOLDS, Common, FoldCounts, WithinPeriods
from nhpp_dask.analysis.description.traits import SLIGHT_VOLUME
from nhpp_dask.model.arrays import TINY, Array

LEAST_EVENTS = 6  # in both periods together. Fewer could all fall in one of them by chance
BORROWED_FOLDS = 1.25  # for each fold of the periods. A volume's scatter is much alike from member to member
CHANCE_OF_FALL, CHANCE_OF_RISE = 0.009, 0.001  # to be named by chance: 1% in all. Users act on falls


def usual_events(own: FoldCounts, common: Common, is_after: Array) -> Array:
    """Return each member's events by fold if it changed as everyone did, as a whole or hour by hour.

    The nearer of the two counts. A morning shop has not faded if all mornings have, and nor has a night shop whose
    hours are too quiet to tell what everyone did in them.
    """
    factors = common.volume[:, None]
    as_a_whole, by_hour = own.expected_events(factors), own.expected_events(factors * common.shape)
    gaps = [np.abs((usual - own.events)[:, is_after].sum(axis=1)) for usual in (as_a_whole, by_hour)]
    return np.where((gaps[0] <= gaps[1])[:, None], as_a_whole, by_hour)


@dataclass(frozen=True)
class VolumeScatter(WithinPeriods):
    """For each member. `within` is its dispersion, which rests on `spare` of the `folds` in which it was watched.

    log_ratio: of its change to everyone's.
    """

    deviance: Array
    log_ratio: Array
    within: Array
    spare: Array
    folds: Array
    events: Array

    @classmethod
    def of(cls, events: Array, expected: Array, is_after: Array) -> Self:
        """From each member's events in each fold, and those that it would have if it changed as everyone did."""
        deviance, squares, spare = np.zeros((3, len(events)))
        logs = []
        for side in (~is_after, is_after):
            seen, usual = events[:, side].sum(axis=1), np.maximum(expected[:, side].sum(axis=1), TINY)
            logs.append(np.log(np.maximum(seen, TINY)) - np.log(usual))
            deviance += 2 * seen * logs[-1]

            scaled = expected[:, side] * (seen / usual)[:, None]
            shows_scatter = seen > 1.5
            squares += shows_scatter * ((events[:, side] - scaled) ** 2 / np.maximum(scaled, 1e-9)).sum(axis=1)
            spare += shows_scatter * (np.count_nonzero(scaled > 1e-6, axis=1) - 1)
        within, folds = squares / np.maximum(spare, 1), np.count_nonzero(expected > 0, axis=1)
        return cls(np.maximum(deviance, 0), logs[1] - logs[0], within, spare, folds, events.sum(axis=1))

    @property
    def can_be_tested(self) -> Array:
        return (self.events >= LEAST_EVENTS - 0.5) & (self.spare >= LEAST_SPARE_FOLDS - 1)

    def changed(self, growth: float) -> Array:
        """Return whether each changed clearly, and by enough to matter. `growth` is that of a typical member."""
        from scipy.special import fdtrc

        variance, borrowed = self.shrunk(growth, BORROWED_FOLDS * self.folds)
        one_sided = fdtrc(1, self.spare + borrowed, self.deviance / variance) / 2
        is_clear = one_sided <= np.where(self.log_ratio < 0, CHANCE_OF_FALL, CHANCE_OF_RISE)
        return is_clear & (np.abs(self.log_ratio) >= np.log(SLIGHT_VOLUME))
