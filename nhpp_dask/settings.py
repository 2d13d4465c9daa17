"""The one definition of each setting. Flags, job files and the Python functions are all checked here.

A group's docstring is its heading in `--help`.
"""

import datetime as dt
import math
import re
from collections.abc import Callable, Mapping, Sequence
from numbers import Number
from typing import Annotated, Any, ClassVar, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationError,
    model_validator,
)

from nhpp_dask.conditions import parse_condition
from nhpp_dask.errors import InputError, suggestion

MAX_K = 200
DEFAULT_BASIS = 100
_SECONDS = {"ms": 1e-3, "s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 604800}
_BYTES = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12, "ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}


def microseconds(duration: str) -> int:
    match = re.fullmatch(r"(\d+(?:\.\d+)?)\s*([a-z]+)", duration.strip().lower())
    if not match or match[2] not in _SECONDS or float(match[1]) == 0:
        raise ValueError(f"write a length of time as a number and one of {', '.join(_SECONDS)}, such as 15min")
    return round(float(match[1]) * _SECONDS[match[2]] * 1e6)


def byte_count(size: str) -> int:
    match = re.fullmatch(r"(\d+(?:\.\d+)?)\s*((?:[kmgt]i?)?)b?", size.strip().lower())
    if not match or float(match[1]) * _BYTES[match[2]] < 4e8:
        raise ValueError("write a size of at least 400MB, such as 2GB")
    return int(float(match[1]) * _BYTES[match[2]])


def _checked(parse: Callable[[str], object]) -> AfterValidator:
    """Keeps the text as it was written, once `parse` accepts it."""

    def check(value: Any) -> Any:
        if isinstance(value, str):
            parse(value)
        return value

    return AfterValidator(check)


def _text(value: Any) -> Any:
    return value.__fspath__() if hasattr(value, "__fspath__") else value


def _as_list(value: Any) -> Any:
    return [_text(item) for item in value] if isinstance(value, list | tuple) else [_text(value)]


class Frame:
    """A table that a Python caller gave in place of a path. Wherever settings are stored, only its name is."""

    NAME = "<data frame>"

    def __init__(self, data: Any) -> None:
        self.data = data

    def __str__(self) -> str:
        return self.NAME

    __repr__ = __str__

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (self.NAME,)


def _location(value: Any) -> str | Frame:
    value = _text(value)
    if isinstance(value, str | Frame):
        return value
    if hasattr(value, "collect_schema") and not hasattr(value, "__arrow_c_stream__"):
        raise ValueError("a lazy frame must be collected first; select the columns needed, and call .collect()")
    if hasattr(value, "__arrow_c_stream__") or (hasattr(value, "columns") and hasattr(value, "index")):
        return Frame(value)
    raise ValueError("give a path, or a pandas, Polars, Arrow or Dask table")


def _one_frame(locations: list[str | Frame]) -> list[str | Frame]:
    if len(locations) > 1 and any(isinstance(location, Frame) for location in locations):
        raise ValueError("give paths, or one frame; concatenate several frames first")
    return locations


def _k_text(value: Any) -> str:
    return f"{value.start}:{value.stop - 1}" if isinstance(value, range) and value.step == 1 else str(value)


def _as_conditions(value: Any) -> list[Any]:
    """An empty one takes back those that a model or a job file has."""
    return [item for item in _as_list(value) if item != ""]


def _number_or_text(value: Any) -> float | str:
    if isinstance(value, dt.date):
        return value.isoformat()
    if isinstance(value, bool):
        raise ValueError("expected a number or text")
    if "datetime64" in type(value).__name__:
        return str(value)
    try:
        number = float(value)
    except (TypeError, ValueError):
        return str(value).strip()
    if number - number != 0:
        raise ValueError("expected a finite number")
    return number


def _positive(value: float | str) -> float | str:
    if isinstance(value, float) and value <= 0:
        raise ValueError("must be above 0")
    return value


def _strength(value: float | str) -> float | str:
    if value != "auto" and not (isinstance(value, float) and 0 <= value <= 1e9):
        raise ValueError("write auto, or a number from 0 to 1e9")
    return value


def _moment(text: str) -> None:
    try:
        dt.datetime.fromisoformat(text)
    except ValueError:
        raise ValueError("write a number, or a date such as 2024-03-31 or 2024-03-31T09:00") from None


def _period(text: str) -> None:
    if text not in ("day", "week"):
        raise ValueError("choose day, week or a number")


def known_zone(name: str) -> str:
    """The zone's proper name, however it was capitalised, or a fixed offset such as +05:30."""
    import zoneinfo

    if re.fullmatch(r"[+-](0\d|1[0-4]):?[0-5]\d", name):
        return name
    try:
        return zoneinfo.ZoneInfo(name).key
    except (KeyError, ValueError, OSError):
        for zone in zoneinfo.available_timezones():
            if zone.lower() == name.lower().replace(" ", "_"):
                return zone
    raise ValueError("not a time zone; use a name such as Europe/London or America/New_York")


def _encoding(name: str) -> None:
    try:
        b"a ".decode(name, "ignore")
    except LookupError:
        raise ValueError("not an encoding; use a name such as cp1252, cp1251 or shift_jis") from None


def k_values(text: str) -> list[int]:
    match = re.fullmatch(r"(\d{1,9})(?::(\d{1,9}))?", text)
    if not match or not 1 <= int(match[1]) <= int(match[2] or match[1]) <= MAX_K:
        raise ValueError(f"write a number from 1 to {MAX_K}, or a rising range such as 2:10")
    return list(range(int(match[1]), int(match[2] or match[1]) + 1))


def _whole_days(text: str) -> None:
    if microseconds(text) % 86_400_000_000:
        raise ValueError("write whole days or weeks, such as 90d or 12w")


def _corners(value: Any) -> Any:
    parts = value.split(",") if isinstance(value, str) else value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(parts, list | tuple) or len(parts) != 4:
        raise ValueError("write four numbers: the lower left corner, then the upper right, as in 0,0,10,5")
    return tuple(parts)


def _option(default: Any, metavar: str | None, description: str, **limits: Any) -> Any:
    return Field(default, description=description, json_schema_extra={"metavar": metavar}, **limits)


Path = Annotated[str, BeforeValidator(_text)]
Location = Annotated[str | Frame, PlainValidator(_location), PlainSerializer(lambda value: value)]
Locations = Annotated[list[Location], BeforeValidator(_as_list), AfterValidator(_one_frame)]
Names = Annotated[list[str], BeforeValidator(_as_list)]
NumberOrText = Annotated[float | str, BeforeValidator(_number_or_text)]
Moment = Annotated[NumberOrText, _checked(_moment)]
Zone = Annotated[str, AfterValidator(known_zone)]
SIDE_TABLES = ("roster", "unwatched")  # those that a model remembers
_ABOUT_TIME = (
    *("per", "period", "basis", "start", "end", "last", "resolution", "empty_days", "unwatched"),
    *("time_format", "time_unit", "timezone", "source_timezone"),
)
PATH_KEYS = ("events", "out", "labels", "roster", "unwatched", "model", "scheduler_file", "run_dir")


class Settings(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, defer_build=True, allow_inf_nan=False, arbitrary_types_allowed=True
    )

    def part(self, group: type["S"]) -> "S":
        """Just the settings of one group."""
        return group.model_construct(
            self.model_fields_set & set(group.model_fields),
            **{name: getattr(self, name) for name in group.model_fields},
        )


S = TypeVar("S", bound=Settings)


class Spelling(Settings):
    """Reading"""

    encoding: Annotated[str, _checked(_encoding)] | None = _option(
        None, "NAME", "of text files with no byte-order mark (default: UTF-8, else cp1252)"
    )
    no_header: bool = _option(False, None, "text files have no header; columns are named by place, from 1")


class Reading(Spelling):
    """Reading"""

    id: Names = _option([], "COL", "the column that names each thing to compare, such as the store; may be repeated")
    time: Names = _option(
        [], "COL", "the column of event times; give it twice for a date and a time of day", max_length=2
    )
    x: str | None = _option(None, "COL", "where each event happened, with --y; --time is then optional")
    y: str | None = _option(None, "COL", "see --x")
    lon: str | None = _option(None, "COL", "the same in degrees, with --lat; rates are then per km²")
    lat: str | None = _option(None, "COL", "see --lon")
    per: Literal["day", "week", "month"] | None = _option(None, None, "each calendar unit of each id is an observation")
    event_id: str | None = _option(None, "COL", "rows of an observation that share it are one event")
    count: str | None = _option(None, "COL", "each row stands for that many events")
    resolution: Annotated[NumberOrText, AfterValidator(_positive), _checked(microseconds)] | None = _option(
        None, "STEP", "times were rounded down to this step: 1h, 15min, or a number for numeric times"
    )
    time_format: str | None = _option(None, "FMT", "strptime format of text dates, such as %d/%m/%Y %H:%M")
    time_unit: Literal["s", "ms", "us", "ns", "excel"] | None = _option(
        None, None, "times are numbers of these since 1970 UTC, or a spreadsheet's days"
    )
    timezone: Zone | None = _option(None, "ZONE", "whose wall clock the model uses (default: that of the column)")
    source_timezone: Zone | None = _option(None, "ZONE", "what naive timestamps are in (default: the wall clock)")
    roster: Location | None = _option(None, "FILE", "all observations, with optional start, end and timezone for each")
    empty_days: Literal["zero", "unwatched"] = _option(
        "zero", None, "whether a day on which an observation has no event was watched"
    )
    unwatched: Location | None = _option(
        None, "FILE", "spans to leave out: start, end, and the ids unless for everyone"
    )
    min_events: int = _option(0, "N", "leave out observations with fewer events", ge=0)
    bad_rows: Literal["fail", "skip"] = _option("fail", None, "what to do with a row that cannot be read")
    where: Annotated[list[Annotated[str, _checked(parse_condition)]], BeforeValidator(_as_conditions)] = _option(
        [], '"COL OP VALUE"', "keep only such rows; repeat for and. OP is =, !=, <, <=, >, >=, in or not in"
    )
    no_pruning: bool = _option(False, None, "read date partitions outside the window too, if they are not event dates")

    @model_validator(mode="before")
    @classmethod
    def _cleared(cls, values: dict[str, Any]) -> dict[str, Any]:
        """An empty value takes back an option that a model or a job file has."""
        optional = {name for name, field in Reading.model_fields.items() if field.default is None}
        return {
            name: None if name in optional and isinstance(value, str) and not value else value
            for name, value in values.items()
        }

    @property
    def position(self) -> list[str]:
        """The two columns that say where, if any."""
        return [name for name in (self.x, self.y, self.lon, self.lat) if name]

    @property
    def key_columns(self) -> list[str]:
        """The output columns that identify an observation."""
        return [*self.id, self.per] if self.per else list(self.id)


class Window(Settings):
    """Window"""

    start: Moment | None = _option(None, "WHEN", "start of the window, a date or a number (default: from the data)")
    end: Moment | None = _option(None, "WHEN", "end of the window; a date is not included (default: from the data)")


class Splines(Settings):
    """Basis"""

    period: Annotated[NumberOrText, AfterValidator(_positive), _checked(_period)] | None = _option(
        None, "day|week|NUMBER", "fold time onto a circle; weeks start on Monday; with dates a number is hours"
    )
    basis: int | None = _option(
        None,
        "N",
        f"functions in time (default: {DEFAULT_BASIS}, or 112 for a week; in space 12 or 28, and 1 ignores time)",
        ge=1,
        le=4096,
    )
    refine: int = _option(8, "N", "parts per knot interval in the reduction; fewer in space", ge=1, le=64)
    box: Annotated[tuple[float, float, float, float], BeforeValidator(_corners)] | None = _option(
        None, "X0,Y0,X1,Y1", "the region, or west,south,east,north (default: from the data, without strays)"
    )
    space_basis: int | None = _option(
        None, "N", "basis functions along the box's longer side (default: 32, or 16 with time)", ge=4
    )

    def size(self, days: float = 0) -> int:
        """The basis for a period of so many days. By default each of them gets the same knots, a multiple of four."""
        if self.basis is None and 1 < days <= 56 and days % 1 == 0 and DEFAULT_BASIS % days:
            return 4 * int(days) * math.ceil(DEFAULT_BASIS / 4 / days)
        return max(self.basis or DEFAULT_BASIS, 4)


class Fitting(Settings):
    """Model"""

    by: Literal["rate", "shape"] = _option("rate", None, "compare absolute rates, or shapes whatever the volume")
    auto: bool = _option(
        False,
        None,
        "let the data choose the smoothing, how members vary, and a classifier's components and calibration",
    )
    smooth: Annotated[NumberOrText, AfterValidator(_strength)] | None = _option(
        None, "auto|NUMBER", "a penalty on roughness, usually 0.1 to 100 (default: 0, or auto with --auto and in space)"
    )
    restarts: int = _option(8, "N", "starts of EM; the best is kept", ge=1, le=200)
    init: Literal["kmeans++", "random"] = _option("kmeans++", None, "how EM starts; random is the paper's way")
    seed: int = _option(0, "N", "seed of all random choices", ge=0, lt=2**32)
    tol: float = _option(1e-4, "X", "stop when a round gains less than this, per ten observations", ge=0)
    max_iter: int = _option(300, "N", "most rounds of EM", ge=1)

    def strength(self, in_space: bool = False) -> float | None:
        """Of the penalty, or None if the data are to choose."""
        if self.smooth is None:
            return None if self.auto or in_space else 0.0
        return None if isinstance(self.smooth, str) else self.smooth


class Choosing(Settings):
    """Clusters"""

    k: Annotated[str, BeforeValidator(_k_text), _checked(k_values)] = _option(
        ..., "K", "how many groups: 4, or a range such as 1:8"
    )
    select: Literal["auto", "bic", "aic", "icl", "heldout", "stability"] = _option(
        "auto", None, "how to choose from a range of k"
    )


class Classifying(Settings):
    """Classes"""

    components: int = _option(1, "N", "rates in the mixture of each class", ge=1, le=MAX_K)
    prior: Literal["equal", "empirical"] = _option("equal", None, "prior probabilities of the classes")
    calibrate: bool = _option(False, None, "temper the probabilities, using out-of-fold predictions")


class Compute(Settings):
    """Dask cluster"""

    workers: int | None = _option(
        None, "N", "run a local cluster of N processes (default: a thread for each core)", ge=1, le=512
    )
    memory_limit: Annotated[str, _checked(byte_count)] | None = _option(None, "SIZE", "for each local worker: 2GB")
    scheduler: str | None = _option(None, "ADDRESS", "use this existing cluster")
    scheduler_file: Path | None = _option(None, "PATH", "use the existing cluster that wrote this file")
    min_workers: int = _option(1, "N", "wait for this many workers before starting", ge=1, le=10_000)
    connect_timeout: float = _option(60, "SECONDS", "longest wait for a scheduler, for workers, or for a store", gt=0)

    @model_validator(mode="after")
    def _one_cluster(self) -> Self:
        if self.scheduler and self.scheduler_file:
            raise ValueError("Give --scheduler or --scheduler-file, not both")
        if (self.scheduler or self.scheduler_file) and (self.workers or self.memory_limit):
            raise ValueError("--workers and --memory-limit size a local cluster. Leave them out for an existing one")
        if self.workers and self.min_workers > self.workers:
            raise ValueError("--min-workers is more than --workers, so the wait would never end. Lower it")
        return self


class Quiet(Settings):
    """Output"""

    quiet: bool = _option(False, None, "show warnings and errors only")


class Output(Quiet):
    """Output"""

    out: Path | None = _option(None, "DIR", "folder or URL for the results", min_length=1)
    no_report: bool = _option(False, None, "do not write report.html")


class Replacing(Settings):
    """Output"""

    overwrite: bool = _option(False, None, "replace earlier results in --out")


class Exact(Settings):
    """Model"""

    exact: bool = _option(False, None, "final memberships and likelihoods from a second pass over the raw events")


class Events(Settings):
    """What is read."""

    positional: ClassVar[str | None] = "events"
    events: Locations = _option(
        ...,
        "EVENTS",
        "files, folders, globs or URLs of Parquet, CSV or JSON Lines; or Delta or Iceberg tables",
        min_length=1,
    )


class Job(Events, Reading, Compute, Output):
    """What every command that reads events has."""

    @model_validator(mode="after")
    def _columns_named(self) -> Self:
        if not isinstance(self, PredictJob):
            require_columns(self)
        return self


def require_columns(reading: Reading) -> None:
    if not reading.time and not reading.position:
        raise InputError("Name the column of event times with --time")
    if reading.position not in ([], [reading.x, reading.y], [reading.lon, reading.lat]):
        raise InputError("Say where events are with both --x and --y, or with both --lon and --lat")
    if len(set(reading.position)) == 1:
        raise InputError("One column is named as both coordinates. Give two")
    given = reading.model_dump(exclude_defaults=True)
    if not reading.time and (idle := [name for name in _ABOUT_TIME if name in given]):
        raise InputError(f"{flag(idle[0])} is about time, so name the column of event times with --time")
    if not reading.position and (idle := [name for name in ("box", "space_basis") if name in given]):
        raise InputError(f"{flag(idle[0])} is about space, so give --x and --y, or --lon and --lat")
    if given.get("basis", 4) < 4 and not (reading.position and given["basis"] == 1):
        raise InputError("--basis must be at least 4. With positions it may be 1, for a rate by place alone")
    if given.get("basis") == 1 and "period" in given:
        raise InputError("With --basis 1 the rate is the same at all times, so leave --period out")
    if not reading.key_columns:
        raise InputError("Say what an observation is, with --id COL or --per day|week|month")
    if len(set(reading.key_columns)) < len(reading.key_columns):
        raise InputError("--id and --per name one column twice. Give each once")


class LabelColumn(Settings):
    """Reading"""

    label_column: str = _option("label", "COL", "the column of the labels file that holds the labels", min_length=1)

    @model_validator(mode="after")
    def _with_labels(self) -> Self:
        if self.label_column != "label" and not getattr(self, "labels", None):
            raise ValueError("--label-column names a column of the labels file, so give --labels too")
        return self


class ClusterJob(Job, LabelColumn, Choosing, Window, Splines, Fitting, Exact, Replacing):
    """`nhpp-dask cluster`."""

    labels: Location | None = _option(None, "FILE", "known labels to score the clusters against")


class Labelled(Job, LabelColumn, Classifying, Window, Splines, Fitting, Replacing):
    """Classes"""

    labels: Location = _option(..., "FILE", "CSV, Parquet or xlsx with the id columns and label")

    @model_validator(mode="after")
    def _calibrated(self) -> Self:
        if self.auto and "calibrate" in self.model_fields_set and not self.calibrate:
            raise ValueError("auto weighs its models by calibrating them, so leave out calibrate = false")
        return self


class TrainJob(Labelled, Exact):
    """`nhpp-dask train`."""


class CvJob(Labelled, Exact):
    """`nhpp-dask cv`."""

    folds: int = _option(5, "N", "folds", ge=2, le=1000)
    repeats: int = _option(100, "N", "repeats, each with other folds", ge=1, le=10000)


class PredictJob(Job, Window, Exact, Replacing):
    """`nhpp-dask predict`."""

    model: Path = _option(..., "RUN_DIR", "a run folder, a model.json, or a nightly folder")


class NightlyJob(Job, Choosing, Splines, Fitting, Exact):
    """`nhpp-dask nightly`."""

    out: Path = _option(..., "DIR", "folder or URL for the runs and the state", min_length=1)
    last: Annotated[str, _checked(_whole_days)] = _option(..., "DAYS", "length of the window, such as 90d")
    as_of: dt.date | None = _option(None, "DATE", "the window ends before this day (default: today)")
    min_day_share: float = _option(
        0.5, "X", "hold the run back if the newest day has under this share of its usual events", ge=0, le=1
    )
    max_moved: float = _option(0.25, "X", "hold the run back if over this share of observations moved", ge=0, le=1)
    max_gap_days: int = _option(
        0, "N", "hold the run back if over N days newly have no events at all; -1 turns this off", ge=-1
    )
    max_silent: float = _option(
        0.2, "X", "hold the run back if over this share of the usually active fall silent; 1 turns this off", ge=0, le=1
    )
    force: bool = _option(False, None, "publish the run even if a gate would hold it back")
    rebuild: bool = _option(False, None, "ignore the kept state and read every file again")
    keep: int | None = _option(None, "N", "delete all but the newest N runs (default: keep all)", ge=1)


class SimulateJob(Quiet, Replacing):
    """`nhpp-dask simulate`."""

    positional: ClassVar[str | None] = "dataset"
    dataset: Literal["paper1", "paper2", "paper3", "retail", "till", "drivers"] = _option(
        ..., None, "the paper's sets, a chain, its till log as CSV, or drivers' pick-ups"
    )
    out: Path = _option(..., "DIR", "folder or URL; receives the events and labels.csv", min_length=1)
    observations: int | None = _option(
        None, "N", "in all (default: 20 a class, 500 stores, 120 for till, 200 drivers)", ge=1, le=10**7
    )
    events: int | None = _option(
        None, "N", "expected in all (default: the paper's rates, or a thousand or more each)", ge=1
    )
    seed: int = _option(0, "N", "seed of all random choices", ge=0, lt=2**32)


class DemoJob(Compute, Output, Replacing):
    """`nhpp-dask demo`."""

    positional: ClassVar[str | None] = None
    out: Path = _option("nhpp-demo", "DIR", "folder for the run, with the simulated data in data/", min_length=1)


class InspectJob(Events, Spelling, Quiet):
    """`nhpp-dask inspect`."""


class ReportJob(Quiet):
    """`nhpp-dask report`."""

    positional: ClassVar[str | None] = "run_dir"
    run_dir: Path = _option(..., "RUN_DIR", "a run folder, or a nightly folder")


COMMANDS: dict[str, type[Settings]] = {
    "inspect": InspectJob,
    "demo": DemoJob,
    "simulate": SimulateJob,
    "cluster": ClusterJob,
    "train": TrainJob,
    "cv": CvJob,
    "predict": PredictJob,
    "nightly": NightlyJob,
    "report": ReportJob,
}


class Lacking(InputError):
    """Settings that are needed were not given."""


def flag(name: str) -> str:
    return "-k" if name == "k" else "--" + name.replace("_", "-")


def validate(
    group: type[S], values: Mapping[str, Any], spell: Callable[[str], str] = str, required: Sequence[str] = ()
) -> S:
    """The settings, or an InputError that says what is wrong with each.

    `spell` gives a setting's outward name. `required` are settings that this caller cannot do without.
    """

    def lacking(key: str) -> str:
        otherwise = f" Or give {spell('per')} day to compare days." if key == "id" else ""
        return f"Give {spell(key)}: {group.model_fields[key].description}.{otherwise}"

    problems = {key: lacking(key) for key in required if key not in values}
    try:
        settings = group(**values)
    except ValidationError as error:
        for item in error.errors():
            key = str(item["loc"][0]) if item["loc"] else ""
            reason = item["msg"].removeprefix("Value error, ")
            if item["type"] == "extra_forbidden":
                text = f"There is no setting {key!r} here.{suggestion(key, list(group.model_fields))}"
            elif item["type"] == "missing":
                text = lacking(key)
            elif key:
                text = f"{spell(key)} cannot be {_brief(values[key])}: {reason[0].lower()}{reason[1:]}."
            elif problems:
                continue  # a check of the whole, which would only say again what is lacking
            else:
                text = f"{reason}."
            problems.setdefault(key, text)
    if problems:
        absent = problems.keys() & group.model_fields.keys() - values.keys()
        raise (Lacking if absent else InputError)(" ".join(problems.values()))
    return settings


def from_python(group: type[S], values: Mapping[str, Any], spell: Callable[[str], str] = str) -> S:
    return validate(group, given_values(values), spell)


def given_values(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """A Python caller's keywords, in which None stands for the default, and numbers may be NumPy's."""
    numbers = {
        name: value.item() for name, value in keywords.items() if isinstance(value, Number) and hasattr(value, "item")
    }
    return {name: value for name, value in {**keywords, **numbers}.items() if value is not None}


def _brief(value: Any) -> str:
    text = repr(value)
    return text if isinstance(value, str) or (len(text) < 200 and "\n" not in text) else f"this {type(value).__name__}"
