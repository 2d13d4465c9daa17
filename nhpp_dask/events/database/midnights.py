"""Where the model's midnights fall on the clock of the time column, so that a window becomes a range of its values."""

import numpy as np

from nhpp_dask.events.clock.zones import to_instants, to_wall, zone_name
from nhpp_dask.events.database.scales import Scale
from nhpp_dask.events.plan import Plan
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import DAY, HOUR

ZONES_APART = 2 * DAY  # at most, in whole days
PAST_MIDNIGHT = DAY  # the hours of a business day may run to 47
SECOND_COLUMN = 2 * DAY  # a time of day in a column of its own puts an event at most this far from its date


def bounds_of(midnights: Array, scale: Scale, plan: Plan) -> tuple[Array, Array]:
    """For each midnight, a tick that no later event is below, and a tick that every earlier event is below.

    The two are the same unless the events have several zones, or the column tells their time only roughly.
    """
    reading = plan.reading
    zones = _model_zones(scale, plan)
    has_pair = len(reading.time) == 2
    if has_pair or scale.spells_more:
        is_converted = reading.timezone or len(zones) > 1 or reading.source_timezone
        slack = (SECOND_COLUMN if has_pair else 0) + (ZONES_APART if is_converted else 0)
        earliest = midnights - slack - (PAST_MIDNIGHT if scale.spells_more else 0)
        latest = midnights + slack
    else:
        earliest, latest = _on_own_clock(midnights, zones, "UTC" if scale.is_utc else reading.source_timezone)
    return earliest // scale.step * scale.step, -(-latest // scale.step) * scale.step


def _model_zones(scale: Scale, plan: Plan) -> list[str]:
    """As in `EventReader._wall`. The first is that of observations which have none of their own."""
    reading = plan.reading
    default = reading.timezone or ("UTC" if scale.is_utc else reading.source_timezone) or "UTC"
    return [zone_name(default), *(plan.roster.zones if plan.roster else ())]


def _on_own_clock(midnights: Array, zones: list[str], own: str | None) -> tuple[Array, Array]:
    """`own` is the zone that the column is in. With none, its times are taken as they are written."""
    if own is None or set(zones) == {zone_name(own)}:
        return midnights, midnights
    ticks = np.array([to_wall(to_instants(midnights, zone), [zone_name(own)]) for zone in zones])
    repeated_hour = 0 if zone_name(own) == "UTC" else HOUR  # when its clocks go back
    return ticks.min(axis=0) - repeated_hour, ticks.max(axis=0) + repeated_hour
