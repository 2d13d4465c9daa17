"""Dates and times written as text, in the usual spellings."""

import datetime as dt
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.errors import InputError
from nhpp_dask.events.clock.bands import band_starts
from nhpp_dask.events.clock.formatted import LATEST_HOUR, Format
from nhpp_dask.events.clock.zone_text import Region, without_zones
from nhpp_dask.events.clock.zones import zone_name
from nhpp_dask.events.numbers import matches, truth
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import DAY, HOUR, SECOND

_MONTHS = ["january", "february", "march", "april", "may", "june", "july", "august", "september", "october"]
_MONTHS += ["november", "december"]
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? *")
_PARTS = (
    r"(?i)^(?P<date>.*?)(?:(?:^|[T ,_@:]+|,? at )(?P<hour>\d{1,2}):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,6})\d*)?)? ?(?:(?P<half>[ap])\.? ?m\.?)?"
    r")?$"
)
_RESPELLINGS = (
    (r"[\x{a0}\x{202f}\s]+", " "),
    (r"^(\d{4})(\d\d)(\d\d)[T _]?(\d\d)(\d\d)(\d\d)", r"\1-\2-\3 \4:\5:\6"),
    (r"^(\d{4})(\d\d)(\d\d)[T _](\d\d)(\d\d)$", r"\1-\2-\3 \4:\5"),
    (r"(\d{2})[ -](\d{1,2})\.(\d\d)\.(\d\d)", r"\1 \2:\3:\4"),
    (r"(\d{2} )(\d{1,2})[.h](\d\d)( ?[aApP][mM])?$", r"\1\2:\3\4"),
    (r"( |^)(\d{1,2})( ?[aApP]\.?[mM]\.?)$", r"\1\2:00\3"),
    (r"^(\d{4}-\d\d-\d\d)[T ](\d{1,2})$", r"\1 \2:00"),
)
_YEAR_AFTER_TIME = r" (\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[aApP][mM])?) (\d{4})$"  # as Unix and Java write it
_YEAR_LAST = re.compile(r"(\d{1,2}) ?[/.\- ] ?(\d{1,2}) ?[/.\- ] ?(\d{4}|\d\d)\.?")
_EPOCH = dt.date(1970, 1, 1)


@dataclass
class Written:
    """Times as they were written: the clock's reading in µs, and the offset from UTC of those that state one."""

    clock: Array
    readable: Array
    zoned: Array
    offset: Array
    local: bool = False  # whether any names a place, whose offset of 0 would not make it UTC


class DateReader:
    """Reads one file's text times. `everything` gives all of them, should day-first or month-first need settling."""

    def __init__(
        self,
        name: str,
        time_format: str | None,
        everything: Callable[[], Iterable[pa.Array]],
        region: Region | None = None,
    ) -> None:
        self.name, self.everything, self.region = name, everything, region or Region()
        self.format = Format(time_format) if time_format and time_format not in ("ISO8601", "mixed") else None
        self.day_first: bool | None = None
        self.has_dates: bool | None = None  # a file may hold times of day alone

    def read(self, text: pa.Array) -> Written:
        stated, iso = None, None if self.format else self.read_iso(text)
        if iso is None:
            offsets = self.format and "%z" in self.format.written
            text, stated = without_zones(text if offsets else band_starts(text, self.name))
        clock, readable = iso or (self._read_formatted(text, self.format) if self.format else self._read_freely(text))
        if stated is None:
            return Written(clock, readable, np.zeros(len(text), dtype=bool), np.zeros(len(text), dtype=np.int64))
        offset, zoned, unknown = self.region.offsets(stated, clock, self.name)
        local = any("/" in name and zone_name(name) != "UTC" for name in stated.name.dictionary.to_pylist())
        return Written(clock, readable & ~unknown, zoned & readable & ~unknown, offset, local)

    def _read_formatted(self, text: pa.Array, spelling: Format) -> tuple[Array, Array]:
        clock, readable = spelling.read(text)
        # One format serves a whole store, in which other files may well be ISO.
        others = ~readable & matches(text, r"^\d{4}-\d\d-\d\d")
        if others.any() and "%Y-%d" not in spelling.plain:
            clock[others], readable[others] = self._read_freely(text.filter(others))
        return clock, readable

    def read_iso(self, text: pa.Array) -> tuple[Array, Array] | None:
        try:
            text[:8].cast(pa.timestamp("us"))  # a failing cast is slow, so try a few first
            counts = text.cast(pa.timestamp("us")).view(pa.int64())
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return None
        self.has_dates = self.has_dates or text.null_count < len(text) or None
        if not text.null_count:
            return counts.to_numpy(), np.ones(len(text), dtype=bool)
        return counts.fill_null(0).to_numpy(), truth(text.is_valid())

    def _read_freely(self, text: pa.Array) -> tuple[Array, Array]:
        if iso := self.read_iso(text):
            return iso
        parts, dates = _split(text)
        distinct = dates.dictionary.to_pylist()
        days = [self._days(date) for date in distinct]
        if self.has_dates is None:
            self.has_dates = any(day is not None for day in days)
        days = [0 if date == "" and not self.has_dates else day for date, day in zip(distinct, days, strict=True)]
        day = np.array([np.nan if day is None else day for day in days])[dates.indices.to_numpy()]

        def given(name: str) -> Array:
            return truth(pc.not_equal(parts[name], ""))

        def number(name: str) -> Array:
            return pc.utf8_lpad(parts[name], 1, "0").cast(pa.int64()).to_numpy()

        hour, minute, second = number("hour"), number("minute"), number("second")
        fraction = pc.utf8_rpad(parts["fraction"], 6, "0").cast(pa.int64()).to_numpy()
        twelve = given("half")
        readable = ~np.isnan(day) & (minute < 60) & (second <= 60) & truth(text.is_valid())
        readable &= np.where(twelve, hour <= 12, hour <= LATEST_HOUR)
        readable &= given("hour") | given("date")
        hour = np.where(twelve, hour % 12 + 12 * matches(parts["half"], "[pP]"), hour)
        clock = np.nan_to_num(day).astype(np.int64) * DAY + hour * HOUR + (minute * 60 + second) * SECOND + fraction
        return clock, readable

    def _days(self, date: str) -> int | None:
        """Days since 1970, if the text is a date."""
        date = _WEEKDAY.sub("", date.lower().strip())
        if match := re.fullmatch(r"(\d{4})[-/.年 ] ?(\d{1,2})[-/.月 ] ?(\d{1,2})[日.]?|(\d{4})(\d\d)(\d\d)", date):
            return _day_number(*(int(part) for part in match.groups() if part))
        if match := _YEAR_LAST.fullmatch(date):
            first, second = int(match[1]), int(match[2])
            if first != second and min(first, second) <= 12 and self.day_first is None:
                self.day_first = self._settle(date)
            return _day_number(_year(match[3]), *((second, first) if self.day_first else (first, second)))
        words = re.findall(r"[a-z]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th)\b|\bof\b", "", date))
        months = [m + 1 for word in words for m, month in enumerate(_MONTHS) if word[2:] and month.startswith(word)]
        numbers = [word for word in words if word.isdigit()]
        if len(words) != 3 or len(months) != 1 or len(numbers) != 2 or max(map(len, numbers)) not in (2, 4):
            return None
        year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
        return _day_number(_year(year), months[0], int(day))

    def _settle(self, example: str) -> bool:
        """Whether the day comes first, from the first stretch of the file that shows it."""
        seen: set[tuple[str, ...]] = set()
        for text in self.everything():
            dates = _split(without_zones(text)[0])[1].dictionary.to_pylist()
            found = (_YEAR_LAST.fullmatch(_WEEKDAY.sub("", d.lower())) for d in dates)
            seen |= {match.groups() for match in found if match}
            day_first = sum(int(a) > 12 >= int(b) for a, b, _ in seen)
            month_first = sum(int(b) > 12 >= int(a) for a, b, _ in seen)
            if day_first and month_first:
                raise InputError(
                    f"{self.name} has dates with the day first and dates with the month first. Many dates "
                    "could then be either, and no --time-format fits them all. Export it again with them in one order."
                )
            if (day_first or month_first) and not _may_be_year_first(seen):
                return bool(day_first)
        orders = ["%d/%m/%Y", "%m/%d/%Y"]
        if all(len(last) == 2 for _, _, last in seen):
            orders = [*(["%y/%m/%d"] if _may_be_year_first(seen) else []), "%d/%m/%y", "%m/%d/%y"]
        mark = next(character for character in example if character in "/.- ")
        formats = " or ".join(f"'{order.replace('/', mark)} %H:%M'" for order in orders)
        raise InputError(
            f"{self.name}: the date {example!r} can be read in more than one way, and no date in the file settles it. "
            f"Give --time-format, such as {formats}."
        )


def _may_be_year_first(dates: set[tuple[str, ...]]) -> bool:
    """24-01-05, 24-01-06, 24-01-07 are more likely three days than three years."""
    short = all(len(a) == 2 == len(c) and int(b) <= 12 and 1 <= int(c) <= 31 for a, b, c in dates)
    return short and len({c for _, _, c in dates}) >= len({a for a, _, _ in dates})


def _split(text: pa.Array) -> tuple[dict[str, pa.Array], pa.DictionaryArray]:
    """The fields of each time, and its date part by itself."""
    text = text.fill_null("")
    if matches(text, _YEAR_AFTER_TIME).any():
        text = pc.replace_substring_regex(text, _YEAR_AFTER_TIME, r" \2 \1")
    found = pc.extract_regex(text, _PARTS)
    if (odd := ~truth(pc.not_equal(found.field("hour"), "")) | truth(found.is_null())).any():
        respelt = text.filter(odd)
        for pattern, replacement in _RESPELLINGS:
            respelt = pc.replace_substring_regex(respelt, pattern, replacement)
        found = pc.extract_regex(pc.replace_with_mask(text, pa.array(odd), respelt), _PARTS)
    parts = {item.name: values.fill_null("") for item, values in zip(found.type, found.flatten(), strict=True)}
    return parts, pc.dictionary_encode(parts["date"])


def _year(digits: str) -> int:
    return int(digits) if len(digits) == 4 else int(digits) + (2000 if int(digits) < 69 else 1900)


def _day_number(year: int, month: int, day: int) -> int | None:
    try:
        return (dt.date(year, month, day) - _EPOCH).days
    except ValueError:
        return None
