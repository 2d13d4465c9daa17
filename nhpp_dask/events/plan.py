"""What a reading is asked for."""

import math
from dataclasses import dataclass

from nhpp_dask.events.files.columns import Wanted
from nhpp_dask.events.files.parquet import Selection
from nhpp_dask.events.side.roster import Roster
from nhpp_dask.settings import Reading


@dataclass(frozen=True)
class Plan:
    """How to read: rows in [start, end) are kept."""

    reading: Reading
    calendar: bool
    start: float = -math.inf
    end: float = math.inf
    roster: Roster | None = None
    count_days: bool = False

    @property
    def wanted(self) -> Wanted:
        reading = self.reading
        return Wanted([*reading.id, *reading.time, *filter(None, (reading.event_id, reading.count))])

    @property
    def selection(self) -> Selection:
        reading = self.reading
        return Selection(
            column=reading.time[0] if len(reading.time) == 1 and not reading.time_format else None,
            start=self.start,
            end=self.end,
            unit=reading.time_unit,
            calendar=self.calendar,
            zone_margin=bool(reading.source_timezone),
        )
