"""The kinds of value that settings take, and their parsers."""

import datetime as dt
import re
from collections.abc import Callable
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, PlainSerializer, PlainValidator

MAX_K = 200
LONGEST_NOUN = 40
MOST_DAYS = 36_500
MOST_WINDOW_DAYS = 3660  # a night follows each member through every one of them
_SECONDS = {"ms": 1e-3, "s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 604800}
_BYTES = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12, "ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}


def microseconds(duration: str) -> int:
    match = re.fullmatch(r"(\d+(?:\.\d+)?)\s*([a-z]+)", duration.strip().lower())
    if not match or match[2] not in _SECONDS or float(match[1]) == 0:
        raise ValueError(f"write a length of time as a number and one of {', '.join(_SECONDS)}, such as 15min or 28d")
    return round(float(match[1]) * _SECONDS[match[2]] * 1e6)


def byte_count(size: str) -> int:
    match = re.fullmatch(r"(\d+(?:\.\d+)?)\s*((?:[kmgt]i?)?)b?", size.strip().lower())
    if not match or float(match[1]) * _BYTES[match[2]] < 4e8:
        raise ValueError("write a size of at least 400MB, such as 2GB")
    return int(float(match[1]) * _BYTES[match[2]])


def parsed_by(parse: Callable[[str], object]) -> AfterValidator:
    """Keeps the text as it was written, once `parse` accepts it."""

    def check(value: Any) -> Any:
        if isinstance(value, str):
            parse(value)
        return value

    return AfterValidator(check)


def _text(value: Any) -> Any:
    return value.__fspath__() if hasattr(value, "__fspath__") else value


def as_list(value: Any) -> Any:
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


class Fitted:
    """A model that a Python caller gave in place of a path. Wherever settings are stored, only its `name` is."""

    def __init__(self, model: Any, name: str) -> None:
        self.model = model
        self.name = name

    def __str__(self) -> str:
        return self.name


def _model_location(value: Any) -> str | Fitted:
    value = _text(value)
    if isinstance(value, str | Fitted):
        return value
    raise ValueError("give a path, a run or a fitted estimator")


def _one_frame(locations: list[str | Frame]) -> list[str | Frame]:
    if len(locations) > 1 and any(isinstance(location, Frame) for location in locations):
        raise ValueError("give paths, or one frame; concatenate several frames first")
    return locations


def k_text(value: Any) -> str:
    return f"{value.start}:{value.stop - 1}" if isinstance(value, range) and value.step == 1 else str(value)


def as_conditions(value: Any) -> list[Any]:
    """An empty one takes back those that a model or a job file has."""
    return [item for item in as_list(value) if item != ""]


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


def positive(value: float | str) -> float | str:
    if isinstance(value, float) and value <= 0:
        raise ValueError("must be above 0")
    return value


def valid_strength(value: float | str) -> float | str:
    if value != "auto" and not (isinstance(value, float) and 0 <= value <= 1e9):
        raise ValueError("write auto, or a number from 0 to 1e9")
    return value


def _moment(text: str) -> None:
    try:
        dt.datetime.fromisoformat(text)
    except ValueError:
        raise ValueError("write a number, or a date such as 2024-03-31 or 2024-03-31T09:00") from None


def valid_period(text: str) -> None:
    if text not in ("day", "week", "none"):
        raise ValueError("choose day, week, none or a number")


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


def valid_encoding(name: str) -> None:
    try:
        b"a ".decode(name, "ignore")
    except LookupError:
        raise ValueError("not an encoding; use a name such as cp1252, cp1251 or shift_jis") from None


def k_values(text: str) -> list[int]:
    match = re.fullmatch(r"(\d{1,9})(?::(\d{1,9}))?", text)
    if not match or not 1 <= int(match[1]) <= int(match[2] or match[1]) <= MAX_K:
        raise ValueError(f"write a number from 1 to {MAX_K}, or a rising range such as 2:10")
    return list(range(int(match[1]), int(match[2] or match[1]) + 1))


def whole_days(text: str) -> None:
    if microseconds(text) % 86_400_000_000:
        raise ValueError("write whole days or weeks, such as 90d or 12w")
    if microseconds(text) > MOST_WINDOW_DAYS * 86_400_000_000:
        raise ValueError(f"the limit is {MOST_WINDOW_DAYS}d, which is ten years")


def allowed_hours(text: str) -> list[int]:
    """Return the hours of the day that `any`, or a span such as 08:00-20:00, allows. A span may pass midnight."""
    if text == "any":
        return list(range(24))
    match = re.fullmatch(r"(\d\d?):00\s*-\s*(\d\d?):00", text.strip())
    if not match or int(match[1]) > 23 or int(match[2]) > 24 or int(match[1]) == int(match[2]):
        raise ValueError("write any, or a span of whole hours such as 08:00-20:00")
    start, end = map(int, match.groups())
    return [hour % 24 for hour in range(start, end if end > start else end + 24)]


def corners(value: Any) -> Any:
    parts = value.split(",") if isinstance(value, str) else value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(parts, list | tuple) or len(parts) != 4:
        raise ValueError("write four numbers: the lower left corner, then the upper right, as in 0,0,10,5")
    return tuple(parts)


Path = Annotated[str, BeforeValidator(_text)]
Location = Annotated[str | Frame, PlainValidator(_location), PlainSerializer(lambda value: value)]
ModelLocation = Annotated[str | Fitted, PlainValidator(_model_location), PlainSerializer(lambda own: own and str(own))]
Locations = Annotated[list[Location], BeforeValidator(as_list), AfterValidator(_one_frame)]
Names = Annotated[list[str], BeforeValidator(as_list)]
NumberOrText = Annotated[float | str, BeforeValidator(_number_or_text)]
Moment = Annotated[NumberOrText, parsed_by(_moment)]
Zone = Annotated[str, AfterValidator(known_zone)]


def parse_alias(text: str) -> tuple[str, str]:
    old, _, new = (part.strip() for part in text.rpartition("="))
    if not old or not new:
        raise ValueError("write a column's old name, = and its new name: starttime=started_at")
    return old, new


def one_step_each(aliases: list[str]) -> list[str]:
    pairs = set(map(parse_alias, aliases))
    olds = [old for old, _ in pairs]
    if len(set(olds)) < len(olds) or set(olds) & {new for _, new in pairs}:
        raise ValueError("give each old name once, with the name that the column has now")
    return aliases


def date_range(text: str) -> tuple[dt.date, dt.date]:
    try:
        start, end = (dt.date.fromisoformat(part.strip()) for part in text.split("/"))
    except ValueError:
        raise ValueError("write two dates, such as 2024-01-01/2024-04-01. The second is left out") from None
    if not 0 < (end - start).days <= MOST_DAYS:
        raise ValueError("the second date is left out, so it must come after the first, and within a hundred years")
    return start, end


def noun_pair(text: str) -> tuple[str, str]:
    first, _, second = (part.strip() for part in text.partition(","))
    if not (first and second) or "," in second or max(len(first), len(second)) > LONGEST_NOUN:
        raise ValueError(f"write two plurals of up to {LONGEST_NOUN} letters, such as stores,sales")
    return first, second


def comma_joined(value: Any) -> Any:
    return ",".join(map(str, value)) if isinstance(value, list | tuple) else value
