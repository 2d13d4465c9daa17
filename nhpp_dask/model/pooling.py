"""What pooling does to a component's sums before its rate is fitted to them. The number of events never changes.

Heaped times are evened out over each step of the clock. In a period of several days, each day is drawn toward the
shape that all the days have together, by as much as James and Stein would: wholly if the days differ no more than
chance would make them, and hardly at all once they clearly do. Each mark is drawn toward the shape of all the marks in
the same way.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from nhpp_dask.model.arrays import TINY, Array, kron
from nhpp_dask.model.bases.axis import Axis
from nhpp_dask.model.bases.basis import Basis
from nhpp_dask.model.bases.bins import Resolution
from nhpp_dask.model.block import indicator
from nhpp_dask.model.likelihoods.likelihood import Statistics

PARTS_OF_A_DAY = 8  # in which days are compared
PARTS_OF_A_MARK = 16  # of time or place, in which marks are compared


@dataclass(frozen=True)
class Pooling:
    basis: Basis
    resolution: Resolution
    days: int

    def __bool__(self) -> bool:
        return self.resolution.heaped or self.days > 1 or self.basis.marks > 1

    def applied(self, statistics: Statistics) -> tuple[Statistics, float]:
        """And the share of the noise in a day's shape that is left."""
        sums, noise = statistics.sums, 1.0
        exposure = self.basis.refined(statistics.exposure / self.basis.integrals) * self.basis.fine_integrals + TINY
        if self.basis.marks > 1:
            sums, noise = self._toward_all_marks(sums)
        shape, exposure = sums.shape, exposure.reshape(-1, self.basis.unmarked.fine_size)
        sums = sums.reshape(exposure.shape)
        if self.resolution.heaped:
            sums = self._without_heaps(sums, exposure)
        if self.days > 1:
            fold, by_day, parts = self._folds
            common = _spread(sums, _spread(sums, exposure, by_day) + TINY, fold)
            common = _spread(sums, common + TINY, by_day)
            counts, expected = sums @ parts, common @ parts
            busy = expected > 0.5
            chi_square = (busy * (counts - expected) ** 2 / (expected + TINY)).sum(axis=1, keepdims=True)
            dof = busy.sum(axis=1, keepdims=True) * (1 - 1 / self.days) * (1 - 1 / PARTS_OF_A_DAY)
            shared = np.minimum((dof + 1) / (chi_square + 1), 1)
            sums = sums + shared * (common - sums)
            noise *= float(np.average(1 - shared[:, 0] * (1 - 1 / self.days), weights=sums.sum(axis=1) + TINY))
        return replace(statistics, sums=sums.reshape(shape)), noise

    def _toward_all_marks(self, sums: Array) -> tuple[Array, float]:
        parts, own = (
            self.basis.unmarked.even_bins(PARTS_OF_A_MARK).matrix,
            sums.reshape(len(sums), self.basis.marks, -1),
        )
        mix = own.sum(axis=2, keepdims=True) / (sums.sum(axis=1)[:, None, None] + TINY)
        common = mix * own.sum(axis=1, keepdims=True)
        counts, expected = (values.reshape(-1, own.shape[2]) @ parts for values in (own, common))
        busy, rest = expected > 0.5, 1 - mix.ravel()
        chi_square = (busy * (counts - expected) ** 2 / (expected + TINY)).sum(axis=1)
        shared = np.minimum((np.maximum(busy.sum(axis=1) - 1, 0) * rest + 1) / (chi_square + 1), 1)
        noise = float(np.average(1 - shared * rest, weights=counts.sum(axis=1) + TINY))
        return (own + shared.reshape(mix.shape) * (common - own)).reshape(sums.shape), noise

    def times_of_day(self, count: int) -> sparse.csr_array:
        """Sums the fine functions of all the days into so many bins."""
        fold = self._folds[0]
        bins = fold @ indicator(np.arange(fold.shape[1]) * count // fold.shape[1], count)
        return kron([sparse.eye_array(self.basis.marks, format="csr"), bins])

    def _without_heaps(self, sums: Array, exposure: Array) -> Array:
        """Within a step the events follow the slope between its neighbours, or they would make a staircase."""
        from scipy.ndimage import uniform_filter1d

        (axis,), stairs = self.basis.unmarked.axes, _spread(sums, exposure, self._steps) / exposure
        cells = round(self.resolution.step / axis.length * axis.cells) // 2 * 2 + 1
        slopes = uniform_filter1d(stairs, cells, mode="wrap" if axis.periodic else "nearest")
        return _spread(sums, exposure * np.maximum(slopes, 0) + TINY, self._steps)

    @cached_property
    def _steps(self) -> sparse.csr_array:
        """Sums the fine functions within each step of the clock."""
        (axis,), (step, lead, _) = self.basis.unmarked.axes, vars(self.resolution).values()
        which = (axis.centres * axis.length + lead) // step
        which = which % round(axis.length / step) if axis.periodic else which
        return indicator(which, int(which.max()) + 1)

    @cached_property
    def _folds(self) -> tuple[sparse.csr_array, ...]:
        """Sum the fine functions by time of day, by day, and by part of each day."""
        (axis,), days = self.basis.unmarked.axes, self.days
        day = Axis(0, axis.length / days, max(axis.cells // days, 4), 1, periodic=True)
        return day.taking_over(axis), *(self.basis.unmarked.even_bins(days * n).matrix for n in (1, PARTS_OF_A_DAY))


def _spread(sums: Array, weights: Array, groups: sparse.csr_array) -> Array:
    """The total of the sums in each group of fine functions, shared out among them by their weights."""
    return weights * (((sums @ groups) / np.maximum(weights @ groups, TINY)) @ groups.T)
