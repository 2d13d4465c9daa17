"""Fitting a blend's weights, so that a member's events in some weeks best foretell those in its other weeks.

Under two weeks, days take the place of weeks. Visits come in bursts, so one event left out is foretold too well by its
neighbours. That is the last resort, for data that have no dates or only one day.
"""

import math
from typing import NamedTuple

import numpy as np

from nhpp_dask.analysis.fitting import drawn_ranks
from nhpp_dask.analysis.profiles.blend import Blend, Groups, kernels
from nhpp_dask.analysis.profiles.slots import Slots
from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.domain import DAY, HOUR
from nhpp_dask.model.mixture import Mixture
from nhpp_dask.reduction.diary import SAMPLED
from nhpp_dask.reduction.reduced import Reduced

MOST_CELLS = 2**16  # of members and slots with events, that the weights are fitted to
MODEL_EVENTS = 24.0  # that the model's own shape counts for in everyone's shares
SPREAD = 3.0  # of the logs of the weights before any data, which keeps them finite on few


class Trials(NamedTuple):
    """Each of some `events` is foretold by a share: `parts` @ weights over `wholes` @ weights.

    The `wholes` are by member, and there are so many `totals` of events for each.
    """

    events: Array
    parts: Array
    totals: Array
    wholes: Array

    def of_parts(self, which: list[int]) -> "Trials":
        return Trials(self.events, self.parts[:, which], self.totals, self.wholes[:, which])


def learn_blend(data: Reduced, mixture: Mixture, totals: Array, weights: Array | None = None) -> Blend:
    """Return the blend of these observations, or just their common shares if the `weights` are given.

    `totals` are everyone's sums on the fine functions, and their exposure.
    """
    slots = Slots.of(data)
    groups = Groups.of(mixture, slots)
    common = _common_shares(totals, slots, groups)
    return Blend(best_weights(trials_of(data, slots, groups, common)) if weights is None else weights, common)


def days_held_out(data: Reduced) -> int:
    """Return how many days at a time are held out: a week, a day, or none."""
    account = data.account
    if not data.domain.calendar or account.reading.per == "day":
        return 0
    days = 7 if account.reading.per == "week" else (account.end - account.start) / DAY
    return 7 if days >= 14 else 1 if days >= 2 else 0


def trials_of(data: Reduced, slots: Slots, groups: Groups, common: Array) -> Trials:
    """Return what the weights are judged by, from a sample of the observations."""
    spreading = kernels(common, slots.axis.periodic)
    if data.account.weeks and (days := days_held_out(data)):
        halves = [
            _over_the_step(half, data.account.step / HOUR) for half in data.account.weeks.halves(len(slots), days)
        ]
        enough = _first_members(halves[0] + halves[1])
        known, foretold = (np.concatenate([half[:enough] for half in own]) for own in (halves, halves[::-1]))
        return _by_other_weeks(known, foretold, spreading, groups, common)
    counts = slots.counts(data.blocks.take(drawn_ranks(len(data), SAMPLED))).round()
    return _by_other_events(counts[: _first_members(counts)], spreading, groups, common)


def best_weights(trials: Trials) -> Array:
    """Return the weights that make the events likeliest."""
    from scipy.optimize import minimize

    scale = max(float(trials.events.sum()), 1.0)

    def loss(logs: Array) -> tuple[float, Array]:
        weights = np.exp(logs)
        parts, wholes = trials.parts @ weights, trials.wholes @ weights
        gain = trials.events @ np.log(parts) - trials.totals @ np.log(wholes) - logs @ logs / (2 * SPREAD**2)
        slopes = (trials.events / parts) @ trials.parts - (trials.totals / wholes) @ trials.wholes
        return -gain / scale, -(weights * slopes - logs / SPREAD**2) / scale

    start = np.zeros(trials.parts.shape[1])
    found = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=[(-20, 20)] * len(start), tol=1e-9)
    return np.exp(found.x)


def _common_shares(totals: Array, slots: Slots, groups: Groups) -> Array:
    """Return everyone's shares for the time watched. A slot that nobody watched gets next to nothing."""
    counts, watched = np.maximum(totals[0] @ slots.counting, 0), totals[1] @ slots.watching
    evened = (counts + MODEL_EVENTS * groups.priors @ groups.shapes * watched / max(watched.mean(), TINY)) + TINY
    rates = np.where(watched > 1e-3 * watched.max(), evened / np.maximum(watched, TINY), 0)
    shares = rates / max(rates.sum(), TINY) + 1e-9
    return shares / shares.sum()


def _over_the_step(counts: Array, step: float) -> Array:
    """Spread the events of times that are rounded to over an hour, as the sums have them."""
    hours = max(math.ceil(step), 1)
    return np.mean([np.roll(counts, later, axis=1) for later in range(hours)], axis=0)


def _first_members(counts: Array) -> int:
    """Return how many of the first members fill MOST_CELLS."""
    return int(np.searchsorted(np.cumsum(np.count_nonzero(counts, axis=1)), MOST_CELLS)) + 1


def _by_other_weeks(known: Array, foretold: Array, spreading: Array, groups: Groups, common: Array) -> Trials:
    member, slot = np.nonzero(foretold)
    own = [(known @ kernel)[member, slot] for kernel in spreading]
    borrowed = [common[slot], groups.likely_shapes(groups.scores(known))[member, slot]]
    wholes = _wholes(known.sum(axis=1), len(spreading))
    return Trials(foretold[member, slot], np.column_stack([*own, *borrowed]), foretold.sum(axis=1), wholes)


def _by_other_events(counts: Array, spreading: Array, groups: Groups, common: Array) -> Trials:
    from scipy.special import softmax

    member, slot = np.nonzero(counts)
    own = [np.maximum((counts @ kernel)[member, slot] - kernel[slot, slot], 0) for kernel in spreading]
    shapes = groups.shapes.T[slot]
    memberships = softmax(groups.scores(counts)[member] - np.log(shapes), axis=-1)
    borrowed = [common[slot], (memberships * shapes).sum(axis=1)]
    wholes = _wholes(np.maximum(counts.sum(axis=1) - 1, 0), len(spreading))
    return Trials(counts[member, slot], np.column_stack([*own, *borrowed]), counts.sum(axis=1), wholes)


def _wholes(events: Array, kernel_count: int) -> Array:
    """Return each part's sum over the slots, for members with so many known events."""
    return np.column_stack([*[events] * kernel_count, np.ones((len(events), 2))])
