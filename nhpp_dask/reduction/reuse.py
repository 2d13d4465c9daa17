"""Telling event ids that start again, as receipt numbers do each day, from events that last."""

import operator
from collections.abc import Iterator
from dataclasses import astuple, dataclass

import numpy as np

from nhpp_dask.events.plan import Plan
from nhpp_dask.model.domain import DAY
from nhpp_dask.notices import Notice
from nhpp_dask.reduction.partial import Table

LEAST_IDS = 4  # of an observation. With fewer, one long event makes up the whole of its span
LEAST_SHARE = 0.1  # of the ids


class EventIdsReused(Exception):
    """The events have to be read again, with `Plan.daily_event_ids`."""


@dataclass(frozen=True)
class Reuse:
    """Of some event `ids`, those whose rows are over 12 hours apart are `lasting`.

    The `recurring` among those span over half of their observation's own time. An id that is used again in any cycle
    does that, and an order that is shipped in parts does not. Those that last `over_a_week` may be either.
    """

    ids: int = 0
    lasting: int = 0
    recurring: int = 0
    over_a_week: int = 0

    @classmethod
    def of(cls, settled: Table, observations: int) -> "Reuse":
        if "until" not in settled:
            return cls(len(settled.get("owner", ())))
        owner, first, last = settled["owner"], settled["time"], settled["until"]
        is_lasting = last - first > DAY // 2
        if not is_lasting.any():
            return cls(len(owner))
        opened, closed = np.full(observations, last.max()), np.full(observations, first.min())
        np.minimum.at(opened, owner, first)
        np.maximum.at(closed, owner, last)
        has_enough = np.bincount(owner, minlength=observations) >= LEAST_IDS
        is_recurring = is_lasting & has_enough[owner] & (2 * (last - first) > (closed - opened)[owner])
        return cls(len(owner), int(is_lasting.sum()), int(is_recurring.sum()), int((last - first > 7 * DAY).sum()))

    def __add__(self, other: "Reuse") -> "Reuse":
        return Reuse(*map(operator.add, astuple(self), astuple(other)))

    @property
    def start_again(self) -> bool:
        return self.recurring > max(LEAST_SHARE * self.ids, self.lasting / 2)

    def notices(self, plan: Plan) -> Iterator[Notice]:
        column = plan.reading.event_id
        if plan.daily_event_ids:
            yield Notice(
                "reused_event_ids",
                f"The values of {column!r} are used again and again, as receipt numbers are that start again each "
                "day. So only rows of the same day were taken for one event.",
            )
        elif self.over_a_week > LEAST_SHARE * self.ids and plan.reading.mends("reused_event_ids"):
            yield Notice(
                "unclear_event_ids",
                f"{self.over_a_week:,} of the {self.ids:,} values of {column!r} have rows over a week apart, and each "
                "would count once. If they are used again, give --event-id a column whose values never are.",
            )
        elif self.lasting:
            message = f"{self.lasting:,} event ids have rows over 12 hours apart. Each counts once, at its first time."
            yield Notice("long_events", message)
