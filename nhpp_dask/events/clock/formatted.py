"""Times in a strptime format that the user gave.

strptime takes whatever it can make fit: 130 under %H%M is 13:00, and %H ignores PM. So the numbers are first put in a
form that leaves it no choice.
"""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.errors import InputError
from nhpp_dask.events.clock.zone_text import ZONE_NAME, tidied
from nhpp_dask.events.numbers import matches
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import DAY, MONDAY, WEEKDAYS

LATEST_HOUR = 47  # a business day runs on into the next morning
_WIDTHS = {"Y": 4, "y": 2, "m": 2, "d": 2, "j": 3, "H": 2, "I": 2, "M": 2, "S": 2}
_SHORT = {"%F": "%Y-%m-%d", "%T": "%H:%M:%S", "%R": "%H:%M", "%D": "%m/%d/%y", "%e": "%d", "%k": "%H", "%l": "%I"}
_ZONES = rf"(?:UTC|GMT)?%:?z|%Z|(?<![%A-Za-z/])(?:{ZONE_NAME})(?![A-Za-z])|(?<=%[MSf])(?:Z| ?[+-]\d\d:?\d\d)"
_MISTAKES = {
    r"^[^%]*$": "it has no % codes. Write %Y-%m-%d %H:%M:%S where Java or SQL has yyyy-MM-dd HH:mm:ss",
    r"^(?!.*%p).*%I": "%I is a 12-hour clock, and nothing says AM or PM. Write %H, or add %p",
    r"%[HI][:.]?%m|^(?!.*%[HI]).*%[dYy].*%M|%M[-/]%[dYy]": "%M is the minute and %m the month. Swap them",
    r"^(?!.*%M).*%[HI][:.]%S": "it has seconds and no minutes. Write %H:%M",
}


@dataclass(frozen=True)
class Format:
    written: str

    @cached_property
    def plain(self) -> str:
        """Without zones, which are cut from the text too, and with the hour as AM or PM needs it."""
        spelling = re.sub("%[FTRDekl]", lambda match: _SHORT[match[0]], self.written.replace("%-", "%"))
        for pattern, reason in _MISTAKES.items():
            if re.search(pattern, spelling):
                raise InputError(f"--time-format {self.written!r} cannot be right: {reason}.")
        spelling = tidied(pa.array([re.sub(_ZONES, " ", spelling)]))[0].as_py()
        return str(spelling.replace("%H", "%I") if "%p" in spelling else spelling)

    @property
    def lacks_year(self) -> bool:
        return bool(re.search("%[dj]", self.plain)) and not re.search("%[Yy]", self.plain)

    def read(self, text: pa.Array) -> tuple[Array, Array]:
        """The clock's reading in µs, and which of the times fit the format."""
        import pandas as pd

        if self.written == "%s":
            raise InputError("For seconds since 1970, give --time-unit s in place of --time-format.")
        text, days = self._unambiguous(text)
        series = pd.Series(text.to_numpy(zero_copy_only=False), dtype=object)
        try:
            times = pd.to_datetime(series, format=self.plain, errors="coerce").to_numpy().astype("datetime64[us]")
        except (ValueError, re.error) as error:
            raise InputError(f"--time-format {self.written!r} is not a strptime format: {error}.") from None
        readable = ~np.isnat(times) & matches(text, r"\d|day|^\w{3}$") & ~matches(text, "^(now|today)$")
        clock = np.where(readable, times.astype(np.int64), 0)
        if re.search("%[aA]", self.plain) and not re.search("%[djUWV]", self.plain):  # strptime drops a lone weekday
            numbers = sum(number * matches(text, f"(?i){name}") for number, name in enumerate(WEEKDAYS))
            clock = clock % DAY + MONDAY + numbers * DAY
        return clock + days * DAY, readable

    def _unambiguous(self, text: pa.Array) -> tuple[pa.Array, Array]:
        """With lost leading zeros put back and hours in strptime's range, and the days that those hours ran over."""
        pieces = re.findall(rf"(?:%[{''.join(_WIDTHS)}f])+|(?:%[^{''.join(_WIDTHS)}f]|[^%])+", self.plain)
        numeric = [bool(re.match(f"%[{''.join(_WIDTHS)}f]", piece)) for piece in pieces]
        groups = (f"(?P<g{n}>\\d+)" if is_number else f"(?P<g{n}>\\D+)" for n, is_number in enumerate(numeric))
        found, days = pc.extract_regex(text, f"^{''.join(groups)}$"), np.zeros(len(text), dtype=np.int64)
        parts = [part.fill_null("0") for part in found.flatten()]
        for index, piece in enumerate(pieces):
            widths = [_WIDTHS.get(code, 0) for code in piece[1::2]] if numeric[index] else []
            if len(widths) > 1 and all(widths):
                parts[index] = pc.utf8_lpad(parts[index], sum(widths), "0")
                # Only a time of day can lose more than one zero.
                short = pc.less(pc.utf8_length(found.flatten()[index]), 0 if piece[1] in "HI" else sum(widths) - 1)
                parts[index] = pc.if_else(short.fill_null(False), "?" * sum(widths), parts[index])
            if widths and (hour := re.search("%[HI]", piece)):
                parts[index], days = self._hours(parts[index], sum(widths[: hour.start() // 2]), text)
        return pc.if_else(found.is_valid(), pc.binary_join_element_wise(*parts, ""), text), days

    def _hours(self, digits: pa.Array, at: int, text: pa.Array) -> tuple[pa.Array, Array]:
        written = pc.utf8_slice_codeunits(digits, at, at + 2)
        hour = pc.if_else(pc.ascii_is_decimal(written), written, "99").cast(pa.int64()).to_numpy()
        if "%p" in self.plain:  # 15:30 PM and 00:30 AM are plain enough
            afternoon = matches(text, r"(?i)\d ?pm|pm ?\d")
            days, meant = 0 * hour, np.where(afternoon & (hour > 12) & (hour < 24), hour - 12, hour)
            meant = np.where(~afternoon & (hour == 0), 12, meant)
        else:
            days = ((hour >= 24) & (hour <= LATEST_HOUR)).astype(np.int64)
            meant = hour - 24 * days
        if np.array_equal(meant, hour):
            return digits, days
        two = pc.utf8_lpad(pa.array(meant).cast(pa.string()), 2, "0")
        around = pc.utf8_slice_codeunits(digits, 0, at), two, pc.utf8_slice_codeunits(digits, at + 2)
        return pc.binary_join_element_wise(*around, ""), days
