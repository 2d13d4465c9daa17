"""--where: which rows meet a condition. The answer is the same whatever type a file stores the column in."""

import datetime as dt
import operator
import re
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.events.checks.values import unclear_amounts
from nhpp_dask.events.clock.times import TimeReader, date_part
from nhpp_dask.events.clock.zone_text import Region
from nhpp_dask.events.clock.zones import to_wall
from nhpp_dask.events.files.columns import Chunk, normalise
from nhpp_dask.events.files.tables import Table
from nhpp_dask.events.ids import TEXT, canonical, id_column
from nhpp_dask.events.money import Written, read_column
from nhpp_dask.events.numbers import matches, truth
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import DAY
from nhpp_dask.notices import Notice
from nhpp_dask.settings.conditions import Condition
from nhpp_dask.settings.reading import Reading

_ORDER = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_PLAIN_NUMBER = r"[+-]?((0|[1-9]\d*)(\.\d+)?|\.\d+)"  # 007 is a name
_EXACT = (pa.float64(), pa.int64(), pa.int32(), pa.int16())
_TRUTHS = {"true": "(?i)^(true|t|1)$", "false": "(?i)^(false|f|0)$", "1": "(?i)^true$", "0": "(?i)^false$"}


class Selector:
    """One condition on one table. A blank equals nothing but a blank, and is neither less nor more than anything.

    It keeps its first `doubt`, about a value that may have been meant otherwise.
    """

    def __init__(self, condition: Condition, table: Table, reading: Reading) -> None:
        self.condition, self.table, self.reading = condition, table, reading
        self.doubt: Notice | None = None
        self.moments = [_moment(value) for value in condition.values]
        self.amounts = [_amount(value, reading.decimal) for value in condition.values]
        number = re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", condition.values[0])
        self.limit = float(number[0]) if number else self.amounts[0]
        is_time = normalise(condition.column) in map(normalise, reading.time)
        spelling = reading.time_format if len(reading.time) == 1 else date_part(reading.time_format)
        own = (spelling, reading.time_unit) if is_time else (None, None)
        self.times = TimeReader(table, [condition.column], *own, Region.of(reading, ()), aliases=reading.alias)

    def __call__(self, chunk: Chunk) -> tuple[Array, Array]:
        """The rows that meet the condition, and those whose value cannot be compared."""
        condition, nobody = self.condition, np.zeros(chunk.rows, dtype=bool)
        if all(moment is not None for moment in self.moments):
            values, blank, unreadable = self._as_moments(chunk)
            values = values if "-" in condition.values[0] else values % DAY
            if condition.ordering:
                return _ORDER[condition.operator](values, self.moments[0] or 0) & ~blank, unreadable
            if not unreadable.any():
                return (np.isin(values, np.array(self.moments)) & ~blank) != condition.negative, nobody
        column = chunk.columns[condition.column]
        if condition.ordering and self.limit is not None and column.type in _EXACT:
            return _ORDER[condition.operator](column.to_numpy(zero_copy_only=False), self.limit), nobody
        coded = id_column(chunk, condition.column, self.table.name)
        if not condition.ordering:
            return self._equal(coded.values)[coded.codes] != condition.negative, nobody
        met, unreadable = self._in_order(coded.values)
        return met[coded.codes], unreadable[coded.codes]

    def _equal(self, values: pa.Array) -> Array:
        """Of distinct values, spelt as ids are."""
        wanted = self.condition.values
        met = truth(pc.is_in(values, canonical(pa.array(wanted, TEXT), untyped=False)))
        for value in {value.lower() for value in wanted} & _TRUTHS.keys():
            met |= matches(values, _TRUTHS[value])
        numbers = [float(value) for value in wanted if re.fullmatch(_PLAIN_NUMBER, value) and len(value) < 16]
        if numbers := numbers + [amount for amount in self.amounts if amount is not None]:
            written = read_column(values, self.reading.decimal)
            is_amount = (written.is_bare | written.has_currency) & ~matches(values, r"^[+-]?0\d")
            met |= np.isin(written.numbers, numbers) & is_amount
        self._look_for_other_case(values.filter(~met))
        return met

    def _look_for_other_case(self, others: pa.Array) -> None:
        folded = pc.utf8_lower(pa.array(self.condition.values, TEXT))
        twins = others.filter(pc.is_in(pc.utf8_lower(others), folded)).drop_null()
        if len(twins) and not self.doubt:
            self.doubt = Notice(
                "other_case",
                f"{self.table.name} has {pc.min(twins).as_py()!r} in {self.condition.column!r}, which differs only in "
                "case from a value of --where, and so does not match it. Spell it as the data do, or list both.",
            )

    def _in_order(self, values: pa.Array) -> tuple[Array, Array]:
        compare, written = _ORDER[self.condition.operator], read_column(values, self.reading.decimal)
        if self.limit is not None:
            self._look_for_unclear(written, self.limit)
            return compare(written.numbers, self.limit), np.isnan(written.numbers) & ~written.blank
        met = [value is not None and compare(value, self.condition.values[0]) for value in written.text.to_pylist()]
        is_number = ~np.isnan(written.numbers) & written.is_bare  # which is neither before nor after a word
        return np.array(met, dtype=bool), is_number

    def _look_for_unclear(self, written: Written, limit: float) -> None:
        """An unclear decimal mark matters only where the other reading would give the other verdict."""
        compare, spelt = _ORDER[self.condition.operator], written.spellings
        if self.reading.decimal or spelt["comma"].any() or spelt["point"].any() or not spelt["unclear"].any():
            return
        otherwise = read_column(written.text, "comma").numbers
        if (differs := compare(otherwise, limit) != compare(written.numbers, limit)).any():
            self.doubt = unclear_amounts(self.condition.column, pc.min(written.text.filter(differs)).as_py())

    def _as_moments(self, chunk: Chunk) -> tuple[Array, Array, Array]:
        times, nobody = self.times.read(chunk), np.zeros(chunk.rows, dtype=bool)
        blank = nobody if times.missing is None else times.missing
        if times.calendar is False:  # numbers such as 20240331
            self.times = TimeReader(self.table, self.times.columns, "%Y%m%d", None, self.times.dates.region)
            times = self.times.read(chunk)
        wall, zone = times.wall(), self.reading.timezone
        if times.zone and zone:
            wall = np.where(True if times.zoned is None else times.zoned, to_wall(times.values, [zone]), wall)
        return wall, blank, nobody if times.unreadable is None else times.unreadable


def _amount(text: str, decimal: str | None) -> float | None:
    """Return the number of an amount with a currency, such as $4.50."""
    written = read_column(pa.array([text]), decimal)
    return float(written.numbers[0]) if written.has_currency[0] and not np.isnan(written.numbers[0]) else None


def _moment(text: str) -> int | None:
    """A date such as 2024-03-31, or a time of day such as 09:30, as the clock's µs."""
    if re.fullmatch(r"\d\d?:\d\d(:\d\d)?", text):
        text = f"1970-01-01 {text.zfill(5 if text.count(':') == 1 else 8)}"
    with suppress(ValueError):
        if re.fullmatch(r"\d{4}-\d\d-\d\d([T ][\d:.]+)?", text):
            return (dt.datetime.fromisoformat(text) - dt.datetime(1970, 1, 1)) // dt.timedelta(microseconds=1)
    return None
