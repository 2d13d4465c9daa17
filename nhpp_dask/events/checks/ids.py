"""Checks of the ids, by themselves and against the side tables."""

from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.events.checks import spelling
from nhpp_dask.events.ids import IdColumns, shown
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.side.roster import Roster
from nhpp_dask.events.side.unwatched import Unwatched
from nhpp_dask.events.tally import Tally
from nhpp_dask.events.volumes import Volumes
from nhpp_dask.notices import Notice

TELLING_TOTAL = 1000  # events, which the others' would hardly equal by chance


def id_notices(tally: Tally, plan: Plan, ids: pa.Array, active: pa.Array) -> Iterator[Notice]:
    """`ids` include all those of the observations that a side table names. The `active` ones have events."""
    if plan.unwatched:
        yield from _ids_under_another_name(plan.unwatched, ids, plan.reading.id)
    for message in tally.noted("damaged"):
        yield Notice("damaged_ids", message)
    yield from _without_events(plan, ids, active)


def respelt(strangers: pa.Array, roster: Roster) -> Iterator[Notice]:
    """`strangers` are ids of the events that the roster does not list."""
    places = pc.index_in(spelling.loosely_spelt(strangers), spelling.loosely_spelt(roster.keys))
    if len(found := strangers.filter(places.is_valid())):
        listed = roster.keys[places.drop_null()[0].as_py()].as_py()
        yield Notice(
            "spelt_twice",
            f"The events have the id {shown(found[0].as_py())!r}, and the roster in {roster.name} has "
            f"{shown(listed)!r}, which differs only in case or in leading zeros. If they are one, spell them alike.",
        )


def row_of_totals(plan: Plan, busiest: str, volumes: Volumes) -> Iterator[Notice]:
    """Whatever it is called, a row of totals has exactly as many events as all the others."""
    most = volumes.events[-1]
    is_sum = 2 * most == volumes.total and volumes.at_least(1).count > 2 and most >= TELLING_TOTAL
    if is_sum and plan.reading.count and len(plan.reading.key_columns) == len(plan.reading.id) == 1:
        yield spelling.placeholder(busiest, plan.reading.id[0], "the sum of all the others")


def _ids_under_another_name(unwatched: Unwatched, ids: pa.Array, names: list[str]) -> Iterator[Notice]:
    for name, values in unwatched.others.items():
        known = [pc.is_in(values.drop_null(), own) for own in IdColumns.of(names).parts(ids)]
        if any((pc.mean(own.cast(pa.int8())).as_py() or 0) >= 0.5 for own in known):
            yield Notice(
                "no_id_column",
                f"{unwatched.name} has no column {names[0]!r}, so its spans would be left out for everyone. But "
                f"{name!r} seems to hold ids. Rename it, or give --alias {name}={names[0]}.",
            )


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
