"""Checks of the ids, by themselves and against the side tables."""

from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.events.checks import spelling
from nhpp_dask.events.ids import SEPARATOR, shown, without_unit
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.tally import Tally
from nhpp_dask.model.arrays import Array
from nhpp_dask.notices import Notice


def id_notices(tally: Tally, plan: Plan, keys: pa.Array, events: Array) -> Iterator[Notice]:
    """`keys` are those of the observations, which have so many `events`."""
    ids = pc.unique(without_unit(keys)) if plan.reading.per else keys
    for name, values in _by_column(ids, plan.reading.id):
        yield from spelling.damage(values, name)
        yield from spelling.spelt_twice(values, "ids")
    for message in tally.noted("damaged"):
        yield Notice("damaged_ids", message)
    yield from _without_events(plan, ids, ids if plan.reading.per else keys.filter(events > 0))


def _by_column(ids: pa.Array, names: list[str]) -> Iterator[tuple[str, pa.Array]]:
    if len(names) == 1:
        yield names[0], ids
    elif names:
        parts = pc.split_pattern(ids, SEPARATOR, max_splits=len(names) - 1, reverse=True)
        yield from ((name, pc.unique(pc.list_element(parts, index))) for index, name in enumerate(names))


def _without_events(plan: Plan, ids: pa.Array, active: pa.Array) -> Iterator[Notice]:
    if roster := plan.roster:
        yield from spelling.strangers(roster.keys.filter(pc.invert(pc.is_in(roster.keys, active))), active, roster.name)
        if plan.reading.per and (absent := len(roster.keys) - len(ids)):
            yield Notice(
                "ids_without_events",
                f"{absent:,} ids in the roster have no events. With --per, they give no observations.",
            )
    if plan.unwatched and len(strangers := plan.unwatched.keys.filter(pc.invert(pc.is_in(plan.unwatched.keys, ids)))):
        yield Notice(
            "ids_without_events",
            f"{len(strangers):,} ids in {plan.unwatched.name} have no events in the time that is left, such as "
            f"{shown(strangers[0].as_py())!r}. Check their spelling.",
        )
