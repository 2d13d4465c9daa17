"""Which days without events chance cannot explain. One rule serves a single member and everyone together.

A *run* is the days between two that have events. A day is *missed* if events were due on it. A run is beyond chance
if so many days would hardly be missed in a row, were the days with events dealt at random. That holds even if the
events come in bursts. A shorter run is beyond chance too, if many events were due in it and other days are seldom
missed.
"""

import numpy as np

from nhpp_dask.model.arrays import Array

CHANCE = 1e-3  # that a log has so long a run by chance
SURELY = 15  # events, of which none would come by chance once in three million times
SELDOM = 0.1  # missed days for each day with events
BUSY_FROM = 3  # events on a day with any; with fewer, too many days are empty by chance
LEAST_EVENTS = 50  # in all, which a visitor who stays for a few days does not reach
LEAST_DAYS = 3


def days_off(present: Array, weekdays: Array, share: float) -> Array:
    """Return the weekdays on which each row has events under a `share` as often as on its best, as (rows, 7).

    A row with events on under four weekdays may only have been open for a few days, and so has none.
    """
    counts = present @ np.eye(7, dtype=np.float32)[weekdays]
    knows_its_week = (np.count_nonzero(counts, axis=1) >= 4) | (counts.max(axis=1) >= 3)
    return (counts < share * counts.max(axis=1, keepdims=True)) & knows_its_week[:, None]


def silent_days(present: Array, due: Array, events: Array, chance: float) -> Array:
    """Return the days of the runs that are beyond chance. `present` and `due` have the shape (rows, days).

    `due` is in proportion to the events expected on each day, and is 0 where none are. `events` are each row's total.
    `chance` is how often a row may have a long run by chance.
    A day on which nothing was due belongs to a silence if it follows a missed day, or comes before the first event.
    """
    rows, days = present.shape
    missed = ~present & (due > 0)
    place = np.cumsum(present, axis=1)
    run = place + (days + 1) * np.arange(rows)[:, None]
    lengths = np.bincount(run[missed], minlength=rows * (days + 1))[run]
    lost = np.bincount(run[missed], due[missed], rows * (days + 1))[run]

    active = place[:, -1:]
    chances = active + missed.sum(axis=1, keepdims=True)
    is_long = np.log(active + 1) + _log_ways(chances - lengths, active) - _log_ways(chances, active) < np.log(chance)
    expected = events[:, None] * lost / np.maximum((due * present).sum(axis=1, keepdims=True), 1e-9)
    other_misses = (missed & ~is_long).sum(axis=1, keepdims=True) - lengths
    is_rare = (expected >= SURELY) & (other_misses <= SELDOM * active)

    has_begun = (np.maximum.accumulate(np.where(missed, run, -1), axis=1) == run) | (place == 0)
    return (is_long | is_rare) & (lengths > 0) & has_begun & ~present


def are_regulars(present: Array, open_days: Array, events: Array) -> Array:
    """Whether each row has several events on most of its `open_days`, so that it has no silences by habit."""
    active = present.sum(axis=1)
    is_busy = (events >= BUSY_FROM * active) & (active >= LEAST_DAYS)
    return is_busy & (2 * active >= open_days.sum(axis=1))


def alive(active: Array) -> Array:
    """Return the days from each row's first with events to its last."""
    return np.logical_or.accumulate(active, axis=1) & np.logical_or.accumulate(active[:, ::-1], axis=1)[:, ::-1]


def runs_of(days: Array) -> tuple[Array, Array, Array]:
    """Return the row, the first place and the place after the last, of each stretch that is true."""
    edges = np.diff(days.astype(np.int8), axis=1, prepend=0, append=0)
    rows, firsts = np.nonzero(edges > 0)
    return rows, firsts, np.nonzero(edges < 0)[1]


def _log_ways(n: Array, k: Array) -> Array:
    log_factorials = np.r_[0, np.cumsum(np.log(np.arange(1, n.max() + 1)))]
    return np.asarray(log_factorials[n] - log_factorials[k] - log_factorials[n - k])
