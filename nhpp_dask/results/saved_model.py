"""A fitted model, with all that it takes to apply it to other events."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nhpp_dask.analysis.profiles.blend import Blend
from nhpp_dask.events.gaps import weekdays_with_events
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.ensemble import Model
from nhpp_dask.reduction.reduced import Account
from nhpp_dask.results.summary import Group
from nhpp_dask.settings.reading import Reading


@dataclass(frozen=True, kw_only=True)
class SavedModel(Model):
    """A model, how its events were read, and the window that it was fitted on (`stated` if a user chose it)."""

    reading: Reading
    window: tuple[float, float]
    stated: bool
    weekdays: list[int] | None = None  # on which it saw events, if that is known
    unseen: Sequence[Sequence[float]] = ()  # the stretches of its time axis that nobody watched
    findings: list[Group] | None = None  # what was said of each group when it was fitted, if that is known
    blend: Blend | None = None  # if it has been asked for profiles

    @classmethod
    def of(cls, model: Model, account: Account) -> "SavedModel":
        parts = model.mixture, model.assigner, model.chosen, model.recipe
        window = account.start, account.end
        weekdays = weekdays_with_events(account.tally, *window) if model.mixture.domain.calendar else None
        reading, stated, unseen = account.reading, account.window_stated, account.unseen
        return cls(*parts, reading=reading, window=window, stated=stated, weekdays=weekdays, unseen=unseen)

    def __repr__(self) -> str:
        return f"<saved {self.mixture!r}>"

    def mark_rates(self, t: Array) -> Array:
        """Return the mixture's, with NaN at the times that nobody watched."""
        return np.where(self.is_unseen(t), np.nan, self.mixture.mark_rates(t))

    def is_unseen(self, t: Array) -> Array:
        axis, times = self.mixture.domain.axis, self.mixture.domain.times_of(t)
        if axis.periodic:
            times = axis.start + (times - axis.start) % axis.length
        edges = np.ravel(self.unseen)
        return np.searchsorted(edges, np.minimum(times, np.nextafter(axis.end, -np.inf)), side="right") % 2 == 1
