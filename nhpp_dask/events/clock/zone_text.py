"""Zones and offsets written in the text of a time, wherever they stand."""

import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.errors import InputError
from nhpp_dask.events.clock.zones import to_instants, zone_info, zone_name
from nhpp_dask.events.numbers import matches, truth
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import HOUR, SECOND
from nhpp_dask.settings.reading import Reading
from nhpp_dask.settings.values import known_zone

_HOURS = {
    -10: "HST", -9: "AKST HDT", -8: "PST AKDT", -7: "MST PDT", -6: "CST MDT", -5: "EST CDT", -4: "AST EDT", -3.5: "NST",
    -3: "ADT BRT ART", -2.5: "NDT", 0: "UTC GMT UT Z WET", 1: "BST CET MEZ WEST WAT", 2: "CEST MESZ EET SAST CAT",
    3: "EEST MSK EAT IDT", 5: "PKT", 5.5: "IST", 7: "WIB ICT", 8: "AWST HKT SGT PHT MYT", 9: "JST KST", 9.5: "ACST",
    10: "AEST", 10.5: "ACDT", 11: "AEDT", 12: "NZST", 13: "NZDT",
}  # fmt: skip
ABBREVIATIONS = {name: hours for hours, names in _HOURS.items() for name in names.split()}
_SEVERAL = ("CST", "AST", "IST")  # Central or China, Atlantic or Arabia, and India, Ireland or Israel
_EVERYDAY = {"ET": "America/New_York", "CT": "America/Chicago", "MT": "America/Denver", "PT": "America/Los_Angeles"}
_AREAS = (
    "Africa|America|Antarctica|Arctic|Asia|Atlantic|Australia|Brazil|Canada|Chile|Etc|Europe|Indian|Mexico|Pacific|US"
)
_WORDS = "|".join(sorted([*ABBREVIATIONS, *_EVERYDAY], key=len, reverse=True))
ZONE_NAME = rf"(?:{_AREAS})/[\w/+-]*\w|{_WORDS}"
_NAME = rf"(?i)(?P<before>^|[\d ,(\[]|\d ?[ap]m)(?P<zone>{ZONE_NAME})(?P<after>$|[ ,)\]])"
# A hyphen is an offset's only after a time, a space or UTC. Elsewhere it belongs to the date.
_OFFSET = (
    r"(?i)(?P<before>^|\s|[(\[]|:\d\d(?:[.,]\d+)?|\d ?[ap]m|T\d{4,6}(?:\.\d+)?|\d{12}(?:\.\d+)?|\d{2}\.\d\d\.\d\d\.\d+)"
    r"(?:(?:UTC|GMT) ?(?P<zone>[+-]\d{1,2}(?::?\d\d)?)"
    r"|(?P<bare>[+-](?:[01]\d(?::?\d\d)?|\d:\d\d)))(?P<after>$|[ ,()\[\]])"
)


@dataclass(frozen=True)
class Stated:
    """What some times say of their zones: an offset in µs, a `name` to look it up by, or neither."""

    fixed: Array
    offset: Array
    name: pa.DictionaryArray


def without_zones(text: pa.Array) -> tuple[pa.Array, Stated | None]:
    offset, fixed, names = np.zeros(len(text), np.int64), np.zeros(len(text), bool), pa.nulls(len(text), pa.string())
    text = pc.replace_substring(text, "−", "-")
    if matches(text, _OFFSET).any():
        found = pc.extract_regex(text, _OFFSET)
        written = pc.dictionary_encode(pc.binary_join_element_wise(*found.flatten()[1:3], "").fill_null(""))
        known = np.array([_microseconds(value) for value in written.dictionary.to_pylist()], dtype=np.int64)
        offset, fixed = known[written.indices.to_numpy()], truth(found.is_valid())
        text = pc.replace_substring_regex(text, _OFFSET, r"\1 \4", max_replacements=1)
    if matches(text, _NAME).any():
        names = pc.extract_regex(text, _NAME).flatten()[1]
        text = pc.replace_substring_regex(text, _NAME, r"\1 \3")
    elif not fixed.any():
        return text, None
    return tidied(text), Stated(fixed, offset, pc.dictionary_encode(names.fill_null("")))


def tidied(text: pa.Array) -> pa.Array:
    """Without what is left where a zone was cut out: its brackets, its long name, and spare spaces."""
    if matches(text, r"[(\[]|  | ,").any():
        text = pc.replace_substring_regex(text, r"\([A-Za-z ]*\)|\[ *\]", "")
        text = pc.replace_substring(pc.replace_substring_regex(text, "  +", " "), " ,", ",")
    return pc.utf8_trim(text, " ,")


def _microseconds(offset: str) -> int:
    match = (
        re.fullmatch(r"([+-])(\d{1,2}?):?(\d\d)?", offset)
        if len(offset) > 3
        else re.fullmatch(r"([+-])(\d+)()", offset)
    )
    return int(f"{match[1]}1") * (int(match[2]) * HOUR + int(match[3] or 0) * 60 * SECOND) if match else 0


@dataclass(frozen=True)
class Region:
    """The zones that the user named, and whether times will be moved to another clock, so that offsets matter."""

    zones: Sequence[str] = ()
    moving: bool = False

    @classmethod
    def of(cls, reading: Reading, listed: Sequence[str]) -> "Region":
        """`listed` are the roster's zones."""
        return cls(
            [*filter(None, (reading.source_timezone, reading.timezone)), *listed], bool(reading.timezone or listed)
        )

    def offsets(self, stated: Stated, clock: Array, file: str) -> tuple[Array, Array, Array]:
        """Each time's offset, whether it has one, and whether it names a zone that is not known."""
        offset, zoned, unknown = stated.offset.copy(), stated.fixed.copy(), np.zeros(len(clock), dtype=bool)
        for number, name in enumerate(stated.name.dictionary.to_pylist()):
            rows = (stated.name.indices.to_numpy() == number) & ~stated.fixed
            if not name or not rows.any():
                continue
            zoned |= rows
            if name.upper() in ABBREVIATIONS:
                offset[rows] = self._abbreviated(name.upper(), file)
                continue
            try:
                zone = zone_name(known_zone(_EVERYDAY.get(name.upper(), name)))
                offset[rows] = clock[rows] - to_instants(clock[rows], zone)
            except ValueError:
                unknown |= rows
        return offset, zoned, unknown

    def _abbreviated(self, name: str, file: str) -> int:
        for zone in self.zones:
            for month in (1, 7):
                sample = dt.datetime(2024, month, 15, tzinfo=zone_info(zone))
                if sample.tzname() == name:
                    return (sample.utcoffset() or dt.timedelta()) // dt.timedelta(microseconds=1)
        american = name != "IST" and any(zone.startswith(("America/", "US/", "Canada/")) for zone in self.zones)
        if self.moving and name in _SEVERAL and not american:
            raise InputError(
                f"{file} has times in {name}, which is the name of several zones. Give the one that is meant as "
                "--source-timezone, such as America/Chicago or Asia/Kolkata."
            )
        return round(ABBREVIATIONS[name] * HOUR)
