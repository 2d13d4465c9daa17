"""Each member as a point, in a space where the members on a border can be counted."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nhpp_dask.analysis.diagnostics.residuals import Residuals
from nhpp_dask.model.arrays import TINY, Array

EVENING_STEPS = 2
RIDGE = 0.25  # of the mean variance, added to each so that no direction is stretched without bound
PROBES = 1024  # members whose nearest neighbours are looked up


@dataclass(frozen=True)
class Points:
    """`places` has shape (n, columns). Chance gives the place of a member of N `events` the covariance `noise` / N."""

    places: Array
    noise: Array
    events: Array

    @classmethod
    def of_shapes(cls, residuals: Residuals) -> "Points":
        """The roots of the members' shares of their events in each bin, as if all had been watched alike.

        Each bin is given one more event of a typical member. Without it, counts of 0 and 1 pass for two groups.
        """
        usual = residuals.shaped.sum(axis=0) + TINY
        unseen = 1e-3 * residuals.shaped.mean(axis=1, keepdims=True) + TINY  # an unwatched bin takes the usual share
        shares = (residuals.counts + unseen) / (residuals.shaped + unseen) * usual
        shares *= residuals.bins.covers / shares.sum(axis=1, keepdims=True)
        floored = shares + 1 / max(float(np.median(residuals.events)), 1)
        noise = np.diag((shares / floored).mean(axis=0) / 4)
        return cls(np.sqrt(floored), noise, residuals.events)

    def with_volumes(self, residuals: Residuals) -> "Points":
        """Half the log of a volume changes as the root of a rate does."""
        places = np.c_[self.places, residuals.log_volumes() / 2]
        return Points(places, np.diag([*np.diag(self.noise), 1 / 4]), self.events)

    def evened(self) -> "Points":
        """Stretched so that near neighbours differ equally in every direction.

        Members' own patterns run more in some directions than in others, and would blur a gap that lies across them.
        """
        n, columns = self.places.shape
        stretch = np.eye(columns)
        for _ in range(EVENING_STEPS if n > 1 else 0):
            probes = self.places[:PROBES]
            steps = probes - probes[_nearest(probes @ stretch)]
            steps /= np.linalg.norm(steps @ stretch, axis=1, keepdims=True) + 1e-12
            covariance = steps.T @ steps
            covariance *= columns / (np.trace(covariance) + TINY)
            variances, directions = np.linalg.eigh(covariance)
            stretch = directions / np.sqrt(variances + RIDGE + columns / len(probes))
        return Points(self.places @ stretch, stretch.T @ self.noise @ stretch, self.events)

    @cached_property
    def weights(self) -> Array:
        """Less for members with few events, whose places are mostly chance."""
        return self.events / (self.events + np.median(self.events) + TINY) + 1e-9

    def blur(self, line: Array) -> Array:
        """The standard deviation that chance gives each member's `places @ line`."""
        return np.sqrt(line @ self.noise @ line / np.maximum(self.events, 1e-9))

    def take(self, rows: Array | slice) -> "Points":
        return Points(self.places[rows], self.noise, self.events[rows])


def _nearest(places: Array) -> Array:
    distances = (places**2).sum(axis=1) - 2 * places @ places.T
    np.fill_diagonal(distances, np.inf)
    return distances.argmin(axis=1)
