"""Which events are read, and how."""

import re
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, BeforeValidator, model_validator

from nhpp_dask.errors import InputError, suggestion
from nhpp_dask.notices import OUTCOMES, Mend
from nhpp_dask.settings import databases
from nhpp_dask.settings.conditions import parse_condition, without_passwords
from nhpp_dask.settings.validation import Settings, flag, option
from nhpp_dask.settings.values import (
    Location,
    Locations,
    Moment,
    Names,
    NumberOrText,
    Zone,
    as_conditions,
    microseconds,
    one_step_each,
    parsed_by,
    positive,
    valid_encoding,
)

SIDE_TABLES = ("roster", "unwatched")  # those that a model remembers
_ABOUT_TIME = (
    *("per", "period", "basis", "start", "end", "last", "resolution", "empty_days", "unwatched"),
    *("time_format", "time_unit", "timezone", "source_timezone"),
)


def _known_code(code: str) -> None:
    if code not in OUTCOMES:
        raise ValueError(f"no notice has the code {code!r}.{suggestion(code, list(OUTCOMES))} The manual lists them")


class InDatabase(Settings):
    """Reading"""

    table: str | None = option(None, "NAME", "the table or view of events, if EVENTS is a database's URL")
    query: str | None = option(None, "SQL", "a SELECT that gives the events, in place of --table")


class EventFiles(InDatabase):
    """What is read."""

    positional: ClassVar[str | None] = "events"
    events: Locations = option(
        ...,
        "EVENTS",
        "files, folders, globs or URLs of Parquet, CSV or JSON Lines; Delta or Iceberg tables; "
        "iceberg://CATALOG/NS.TABLE; or a database's URL",
        min_length=1,
    )

    @model_validator(mode="after")
    def _one_relation(self) -> Self:
        first = self.events[0]
        named = [flag(name) for name in ("table", "query") if getattr(self, name)]
        if len(named) > 1:
            raise ValueError("Give --table or --query, not both")
        if not named and any(map(databases.kind_of, self.events)):
            raise ValueError("Say where the events are in the database, with --table NAME or --query SQL")
        if named and (len(self.events) > 1 or not isinstance(first, str) or not re.match(r"[\w+.-]+://", first)):
            raise ValueError(f"{named[0]} needs one database's URL as the events: {databases.EXAMPLES}")
        if isinstance(first, str) and databases.kind_of(first):
            databases.check_url(first)
        return self


class Spelling(Settings):
    """Reading"""

    encoding: Annotated[str, parsed_by(valid_encoding)] | None = option(
        None, "NAME", "of text files, such as cp1252 or utf-16 (default: UTF-8)"
    )
    no_header: bool = option(False, None, "text files have no header; columns are named by place, from 1")
    alias: Annotated[list[str], BeforeValidator(as_conditions), AfterValidator(one_step_each)] = option(
        [], "OLD=NEW", "a column that some files call OLD is NEW; may be repeated"
    )


class Reading(Spelling):
    """Reading"""

    id: Names = option([], "COL", "the column that names each thing to compare, such as the store; may be repeated")
    time: Names = option(
        [], "COL", "the column of event times; give it twice for a date and a time of day", max_length=2
    )
    x: str | None = option(None, "COL", "where each event happened, with --y; --time is then optional")
    y: str | None = option(None, "COL", "see --x")
    lon: str | None = option(None, "COL", "the same in degrees, with --lat; rates are then per km²")
    lat: str | None = option(None, "COL", "see --lon")
    point: str | None = option(None, "COL", "both in one column: WKT, WKB, GeoParquet, GeoJSON or (lat, lon)")
    mark: str | None = option(
        None, "COL", "each event's category, such as its channel; each group gets a rate for each"
    )
    per: Literal["day", "week", "month"] | None = option(None, None, "each calendar unit of each id is an observation")
    event_id: str | None = option(None, "COL", "rows of an observation that share it are one event")
    count: str | None = option(None, "COL", "each row stands for that many events")
    value: str | None = option(None, "COL", "each row's amount, such as its takings, to add up; it changes no group")
    decimal: Literal["point", "comma"] | None = option(
        None, None, "the decimal mark of amounts, which settles whether 1,045 and 1.045 are thousands"
    )
    resolution: Annotated[NumberOrText, AfterValidator(positive), parsed_by(microseconds)] | None = option(
        None, "STEP", "times were rounded down to this step: 1h, 15min, or a number for numeric times"
    )
    time_format: str | None = option(None, "FMT", "strptime format of text dates, such as %d/%m/%Y %H:%M")
    time_unit: Literal["s", "ms", "us", "ns", "excel"] | None = option(
        None, None, "times are numbers of these since 1970 UTC, or a spreadsheet's days"
    )
    timezone: Zone | None = option(None, "ZONE", "whose wall clock the model uses (default: that of the column)")
    source_timezone: Zone | None = option(None, "ZONE", "what naive timestamps are in (default: the wall clock)")
    roster: Location | None = option(None, "FILE", "all observations, with optional start, end and timezone for each")
    empty_days: Literal["auto", "zero", "unwatched"] = option(
        "auto", None, "whether a day with no events was watched; with auto, only if chance can explain it"
    )
    unwatched: Location | None = option(None, "FILE", "spans to leave out: start, end, and the ids unless for everyone")
    min_events: int = option(0, "N", "leave out observations with fewer events", ge=0)
    bad_rows: Literal["fail", "skip"] = option("fail", None, "what to do with a row that cannot be read")
    where: Annotated[list[Annotated[str, AfterValidator(without_passwords)]], BeforeValidator(as_conditions)] = option(
        [], '"COL OP VALUE"', "keep only such rows; repeat for and. OP is =, !=, <, <=, >, >=, in or not in"
    )
    no_pruning: bool = option(False, None, "read date partitions before the window too, if they are not event dates")
    accept: Annotated[list[Annotated[str, parsed_by(_known_code)]], BeforeValidator(as_conditions)] = option(
        [], "CODE", "the data really are as this notice describes, so take them as they stand; may be repeated"
    )

    @model_validator(mode="before")
    @classmethod
    def _cleared(cls, values: dict[str, Any]) -> dict[str, Any]:
        """An empty value takes back an option that a model or a job file has."""
        optional = {name for name, field in Reading.model_fields.items() if field.default is None}
        return {
            name: None if name in optional and isinstance(value, str) and not value else value
            for name, value in values.items()
        }

    def mends(self, code: Mend) -> bool:
        """Whether a fault of this kind is to be mended, and not taken as it stands."""
        return code not in self.accept

    @property
    def position(self) -> list[str]:
        """The columns that say where, if any."""
        return [name for name in (self.x, self.y, self.lon, self.lat, self.point) if name]

    @property
    def geographic(self) -> bool:
        return bool(self.lon or self.point)

    @property
    def columns(self) -> list[str]:
        """All that are read from the events."""
        single = filter(None, (self.mark, self.event_id, self.count, self.value))
        compared = (parse_condition(text).column for text in self.where)
        return list(dict.fromkeys([*self.id, *self.time, *self.position, *single, *compared]))

    @property
    def key_columns(self) -> list[str]:
        """The output columns that identify an observation."""
        return [*self.id, self.per] if self.per else list(self.id)


class Window(Settings):
    """Window"""

    start: Moment | None = option(None, "WHEN", "start of the window, a date or a number (default: from the data)")
    end: Moment | None = option(None, "WHEN", "end of the window; a date is not included (default: from the data)")


def require_columns(reading: Reading) -> None:
    if not reading.time and not reading.position:
        raise InputError("Name the column of event times with --time")
    if reading.position not in ([], [reading.x, reading.y], [reading.lon, reading.lat], [reading.point]):
        raise InputError("Say where events are with both --x and --y, with both --lon and --lat, or with --point")
    if len(set(reading.position)) < len(reading.position):
        raise InputError("One column is named as both coordinates. Give two")
    given = reading.model_dump(exclude_defaults=True)
    if not reading.time and (idle := [name for name in _ABOUT_TIME if name in given]):
        raise InputError(f"{flag(idle[0])} is about time, so name the column of event times with --time")
    if not reading.position and (idle := [name for name in ("box", "space_basis") if name in given]):
        raise InputError(f"{flag(idle[0])} is about space, so give --x and --y, or --lon and --lat")
    if reading.decimal and not (reading.value or reading.where):
        raise InputError("--decimal is about amounts, so name their column with --value")
    if given.get("basis", 4) < 4 and not (reading.position and given["basis"] == 1):
        raise InputError("--basis must be at least 4. With positions it may be 1, for a rate by place alone")
    if given.get("basis") == 1 and "period" in given:
        raise InputError("With --basis 1 the rate is the same at all times, so leave --period out")
    if reading.mark and reading.mark in (
        *reading.id,
        *reading.time,
        *reading.position,
        reading.event_id,
        reading.count,
    ):
        raise InputError(f"--mark names {reading.mark!r}, which has another role already. Name a column of categories")
    if not reading.key_columns:
        raise InputError("Say what an observation is, with --id COL or --per day|week|month")
    if len(set(reading.key_columns)) < len(reading.key_columns):
        raise InputError("--id and --per name one column twice. Give each once")
