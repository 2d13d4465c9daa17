"""What a reading is asked for."""

import math
from dataclasses import dataclass, replace

from nhpp_dask.events.files.columns import Wanted
from nhpp_dask.events.files.parquet import RowFilter
from nhpp_dask.events.files.text_files import TextOptions
from nhpp_dask.events.periods import Periods, Span
from nhpp_dask.events.side.roster import Roster, read_roster
from nhpp_dask.events.side.unwatched import Unwatched, read_unwatched, with_spans
from nhpp_dask.model.bases.place import Place
from nhpp_dask.settings.reading import Reading


@dataclass(frozen=True)
class Plan:
    """How to read: rows in [start, end) are kept."""

    reading: Reading
    calendar: bool
    start: float = -math.inf
    end: float = math.inf
    roster: Roster | None = None
    unwatched: Unwatched | None = None
    place: Place | None = None  # with positions and none, they are passed on as they are, for a box to be found
    recent: int | None = None  # if the driver is to learn each one's events by day: from this day on, by hour too
    cells: int = 0  # of each file's checksums; see `duplicates`
    periods: Periods | None = None  # if only these are wanted, each in its folds
    daily_event_ids: bool = False  # whether an event id holds for one day only
    diary: int = 0  # observations, whose exact events by hour are wanted; see `reduction.diary`

    @classmethod
    def of(cls, reading: Reading, calendar: bool = True) -> "Plan":
        """With the side tables read."""
        roster = read_roster(reading.roster, reading) if reading.roster else None
        unwatched = read_unwatched(reading.unwatched, reading, roster) if reading.unwatched else None
        return cls(reading, calendar, roster=roster, unwatched=unwatched)

    def without(self, spans: list[Span]) -> "Plan":
        """With these unwatched as well, for everyone."""
        return replace(self, unwatched=with_spans(self.unwatched, spans))

    @property
    def keys_each(self) -> int:
        """How many keys an observation may have for each of its marks."""
        return len(self.periods.is_after) if self.periods else 1

    @property
    def days_each(self) -> int | None:
        """With --per, the most days that an observation has."""
        return {"day": 1, "week": 7, "month": 31}[self.reading.per] if self.reading.per else None

    @property
    def sides(self) -> list[Roster | Unwatched]:
        return [table for table in (self.roster, self.unwatched) if table]

    @property
    def marks_days(self) -> bool:
        return self.recent is not None or self.reading.empty_days == "unwatched"

    @property
    def finds_closures(self) -> bool:
        """Whether the days on which each observation was open are to be found from its events."""
        reading = self.reading
        return self.calendar and reading.empty_days == "auto" and reading.mends("partly_watched") and not reading.per

    @property
    def text(self) -> TextOptions:
        return TextOptions(self.reading.encoding, self.reading.no_header)

    @property
    def wanted(self) -> Wanted:
        reading = self.reading
        names = reading.columns
        nullable = [name for name in names if name not in (reading.time or reading.position)]
        return Wanted(names, aliases=reading.alias, nullable=nullable, point=reading.point)

    @property
    def selection(self) -> RowFilter:
        reading = self.reading
        plain = len(reading.time) == 1 and not reading.time_format and reading.time_unit != "excel"
        return RowFilter(
            column=reading.time[0] if plain else None,
            start=self.start,
            end=self.end,
            unit=reading.time_unit,
            calendar=self.calendar,
            zone_margin=bool(reading.source_timezone),
            gap=self.periods.between if self.periods else None,
        )
