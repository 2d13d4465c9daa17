"""The events to expect of each id on each day: its own level on such a day, times what everyone did on that one.

Each day is predicted from the id's other days, so that the errors show how far a new day may fall from its prediction.
"""

from dataclasses import dataclass

import numpy as np

from nhpp_dask.model.arrays import Array

HALF_LIFE = 14  # days, of a day's say in the level
LEAST_PEERS = 3  # ids with events, without which there is no telling everyone's day from one's own
ORDINARY_Z = 3.0  # beyond which a day does not count toward what is usual
WEEKDAY_SPREAD = 0.15  # how far a weekday's level usually lies from that of the other working or weekend days
LIKE_THE_REST = 0.1  # days' worth of weight for the level of all days in that of working or weekend days
POOLED_DAYS = 6  # the weight of everyone's dispersion in an id's own
LEAST_DISPERSION = 1e-3


@dataclass(frozen=True)
class Common:
    """Each day's `factor` for everyone, and how many times the usual variance ids showed around it: its `unrest`."""

    factor: Array
    unrest: Array
    dispersion: float

    @classmethod
    def of(cls, events: Array, due: Array, weekdays: Array) -> "Common":
        """From a sample of the ids. Silent ones have no say at first, so that a mass outage is not everyone's day."""
        active = due & (events > 0)
        levels = (events * active).sum(axis=1, keepdims=True) / np.maximum(active.sum(axis=1, keepdims=True), 1)
        peers, calm = active.sum(axis=0) >= LEAST_PEERS, np.ones(len(weekdays))
        common = cls(np.where(peers, _medians(events / np.maximum(levels, 1), active), 1.0), calm, WEEKDAY_SPREAD**2)
        for _ in range(2):
            found = Expectation.of(events, due, weekdays, common)
            weights = found.ordinary / (1 + common.dispersion * found.mean)
            seen, usual = ((weights * values).sum(axis=0) + 1 for values in (events, found.mean))
            known = found.history[:, -1] > 0
            pooled = float(np.median(found.own_dispersion[known])) if known.any() else common.dispersion
            common = cls(common.factor * np.where(peers, seen / usual, 1), calm, max(pooled, LEAST_DISPERSION))
        z = Expectation.of(events, due, weekdays, common).z(events)
        unrest = (_medians(np.abs(z), active) / 0.6745) ** 2  # which is the median of a standard normal's size
        return cls(common.factor, np.where(peers, np.maximum(unrest, 1), 1), common.dispersion)


@dataclass(frozen=True)
class Expectation:
    """Of shape (ids, days). A count is negative binomial, with a variance of `mean` + `dispersion` · `mean`².

    history: the number of other `ordinary` days that a prediction rests on.
    """

    mean: Array
    dispersion: Array
    ordinary: Array
    history: Array
    own_dispersion: Array  # for each id, from all its days alone

    @classmethod
    def of(cls, events: Array, due: Array, weekdays: Array, common: Common) -> "Expectation":
        """`due` is whether an id was watched and expected to open."""
        active, factor = due & (events > 0), common.factor.astype(events.dtype)
        mean = _levels(events, active, weekdays, factor, LIKE_THE_REST) * factor
        dispersion, _ = _dispersions(events, active, mean, common.dispersion, common.dispersion)
        ordinary = due & (np.abs(_z(events, mean, dispersion)) < ORDINARY_Z) & (active | (mean < ORDINARY_Z))
        borrowed = _borrowed_days(mean.mean(axis=1, keepdims=True), common)
        mean = _levels(events, ordinary, weekdays, factor, borrowed) * factor
        dispersion, own = _dispersions(events, active | ordinary, mean, dispersion, common.dispersion)
        dispersion = dispersion * common.unrest + (common.unrest - 1) / np.maximum(mean, 1)
        return cls(mean, dispersion, ordinary, ordinary.sum(axis=1, keepdims=True) - ordinary, own)

    def z(self, events: Array) -> Array:
        return _z(events, self.mean, self.dispersion)


def as_before(events: Array, known: Array, weekdays: Array, common: Common) -> Array:
    """The events to expect on every day from the `known` days alone, of which one with events is enough."""
    active = known & (events > 0)
    ordinary = Expectation.of(events, known, weekdays, common).ordinary
    used = np.where((ordinary & active).any(axis=1, keepdims=True), ordinary, active)
    level = (events * used).sum(axis=1, keepdims=True) / np.maximum(used.sum(axis=1, keepdims=True), 1)
    factor = common.factor.astype(events.dtype)
    return _levels(events, used, weekdays, factor, _borrowed_days(level, common)) * factor


def _borrowed_days(level: Array, common: Common) -> Array:
    """The noisier a day's count, the more a weekday's level leans on the others of its kind."""
    return (common.dispersion + 1 / np.maximum(level, 1)) / WEEKDAY_SPREAD**2


def _levels(events: Array, used: Array, weekdays: Array, factor: Array, borrowed: Array | float) -> Array:
    """From the other days of that weekday, and with the weight of `borrowed` days from the others of its kind."""
    weights = used * (0.5 ** (np.arange(len(factor))[::-1] / HALF_LIFE)).astype(events.dtype)
    seen, usual, level = weights * events, weights * factor, np.zeros(1, events.dtype)
    for kinds, weight in ((0 * weekdays, 1e-9), (weekdays // 5, LIKE_THE_REST), (weekdays, borrowed)):
        alike = np.eye(7, dtype=events.dtype)[kinds]
        total, exposure = (np.maximum((values @ alike)[:, kinds] - values, 0) for values in (seen, usual))
        level = (total + weight * level) / (exposure + weight)
    return np.maximum(level, 1e-6)


def _dispersions(events: Array, used: Array, mean: Array, before: Array | float, pooled: float) -> tuple[Array, Array]:
    """From the id's other days and everyone's, and from all its own.

    A wild day counts as one at the edge of ordinary.
    """
    squares = np.minimum((events - mean) ** 2, ORDINARY_Z**2 * mean * (1 + before * mean))
    excess, scale = used * (squares - mean), used * mean**2
    days = used.sum(axis=1, keepdims=True, dtype=events.dtype)
    total, whole = excess.sum(axis=1, keepdims=True), scale.sum(axis=1, keepdims=True)
    own = np.maximum((total - excess) / np.maximum(whole - scale, 1), pooled)
    return (days * own + POOLED_DAYS * pooled) / (days + POOLED_DAYS), (total / np.maximum(whole, 1)).ravel()


def _z(events: Array, mean: Array, dispersion: Array) -> Array:
    return 2 * (np.sqrt(events + 0.375) - np.sqrt(mean + 0.375)) / np.sqrt(1 + dispersion * mean)


def _medians(values: Array, used: Array) -> Array:
    return np.array([np.median(own[rows]) if rows.any() else 1.0 for own, rows in zip(values.T, used.T, strict=True)])


def surprise(events: Array, mean: Array, dispersion: Array) -> Array:
    """About −ln of the chance of a count so far from its mean, on that side. For no events it is exact."""
    nearer, size = np.maximum(events + 0.5 * np.sign(mean - events), 0.5), 1 / dispersion
    deviance = nearer * np.log(nearer / mean) - (nearer + size) * np.log((nearer + size) / (mean + size))
    tail = deviance + 0.5 * np.log(4 + 4 * np.pi * np.maximum(deviance, 0))
    return np.where(events > 0, tail, size * np.log1p(dispersion * mean))
