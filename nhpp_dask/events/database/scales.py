"""The ways in which a column can hold times that a database can put in order.

A *tick* is a reading of the column's own clock: microseconds since 1970, or for plain numbers the number itself.
"""

import datetime as dt
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from nhpp_dask.databases.dialect import Column, is_string
from nhpp_dask.databases.sql import Bound, Sql
from nhpp_dask.events.clock.times import EXCEL_EPOCH, date_part
from nhpp_dask.events.files.parquet import MICROSECONDS
from nhpp_dask.events.plan import Plan
from nhpp_dask.model.domain import DAY

_EPOCH = dt.datetime(1970, 1, 1)
_TICK = dt.timedelta(microseconds=1)


class Scale(ABC):
    step = 1  # ticks between the values that can be compared with the column
    is_utc = False
    spells_more = False  # whether a value may go on with a zone, or with an hour past 24

    @abstractmethod
    def value(self, tick: int) -> Any:
        """As the column would hold it."""

    @abstractmethod
    def tick(self, value: Any) -> int:
        """Raises ValueError for what only looks like a time."""

    def in_order(self, column: str) -> Sql:
        """The condition that a value which is not null is of this scale, if it may not be."""
        return []


@dataclass(frozen=True)
class Timestamps(Scale):
    is_utc: bool

    def value(self, tick: int) -> dt.datetime:
        return (_EPOCH + tick * _TICK).replace(tzinfo=dt.UTC if self.is_utc else None)

    def tick(self, value: dt.datetime) -> int:
        return (value - self.value(0)) // _TICK


class Dates(Scale):
    step = DAY

    def value(self, tick: int) -> Any:
        return (_EPOCH + tick * _TICK).date()

    def tick(self, value: Any) -> int:
        return (value - _EPOCH.date()) // _TICK


class IsoText(Dates):
    """Only the date is compared, since either a space or a T may follow it."""

    spells_more = True

    def value(self, tick: int) -> str:
        return super().value(tick).isoformat()

    def tick(self, value: str) -> int:
        return super().tick(dt.date.fromisoformat(value[:10]))

    def in_order(self, column: str) -> Sql:
        """The month and the day must have two digits each, or 2025-03-5 would come after 2025-03-31."""
        conditions = [
            f"{column} LIKE '____-__-__%'",
            f"ltrim(substr({column}, 1, 10), '0123456789-') = ''",
            f"substr({column}, 6, 2) BETWEEN '01' AND '12'",
            f"substr({column}, 9, 2) BETWEEN '01' AND '31'",
        ]
        return [" AND ".join(conditions)]


class DateKeys(Dates):
    """Whole numbers such as 20240331."""

    def value(self, tick: int) -> int:
        return int(super().value(tick).strftime("%Y%m%d"))

    def tick(self, value: float) -> int:
        return super().tick(dt.date.fromisoformat(str(int(value))))

    def in_order(self, column: str) -> Sql:
        return [f"{column} BETWEEN ", Bound(1000_01_01), " AND ", Bound(9999_12_31)]


@dataclass(frozen=True)
class Numbers(Scale):
    """A value of 1 is `step` ticks after `origin`. Nanoseconds have a thousand values `per_tick`."""

    step: int = 1
    per_tick: int = 1
    origin: int = 0
    is_utc: bool = False

    def value(self, tick: int) -> int:
        return max(min((tick - self.origin) // self.step * self.per_tick, 2**63 - 1), -(2**63) + 1)

    def tick(self, value: Any) -> int:
        return self.origin + int(float(value) * self.step / self.per_tick)


def scale_of(column: Column, plan: Plan) -> Scale | None:
    """Of the first time column. None if its order is not that of time, as with text that begins with the day."""
    kind, reading = column.kind, plan.reading
    is_number = pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    spelling = date_part(reading.time_format)
    if not plan.calendar:
        return Numbers() if is_number else None
    if pa.types.is_timestamp(kind):
        return Timestamps(is_utc=bool(kind.tz))
    if pa.types.is_date(kind):
        return Dates()
    if is_number and reading.time_unit:
        return _counted_in(reading.time_unit)
    if is_number and (spelling == "%Y%m%d" if reading.time_format else len(reading.time) == 2):
        return DateKeys() if len(reading.time) == 2 or reading.time_format == spelling else None
    return IsoText() if is_string(kind) and spelling in (None, "ISO8601", "%Y-%m-%d", "%F") else None


def _counted_in(unit: str) -> Numbers:
    if unit == "excel":
        return Numbers(step=DAY, origin=EXCEL_EPOCH)
    return Numbers(per_tick=1000, is_utc=True) if unit == "ns" else Numbers(step=int(MICROSECONDS[unit]), is_utc=True)
