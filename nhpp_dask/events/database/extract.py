"""What a reading needs of a relation: some columns, and the rows of the window, in slices of time.

Every row is in exactly one slice. Rows whose time is null, or cannot be put in order, make up a slice of their own.
"""

import hashlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from nhpp_dask.databases.connection import Connection, rows_of
from nhpp_dask.databases.dialect import Column
from nhpp_dask.databases.sql import Bound, Sql, all_of
from nhpp_dask.events.database.later_lines import with_times_on_later_lines
from nhpp_dask.events.database.midnights import bounds_of
from nhpp_dask.events.database.relation import Relation
from nhpp_dask.events.database.scales import IsoText, Scale, scale_of
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.window import describe_moment
from nhpp_dask.model.domain import DAY

FIRST_DAY, LAST_DAY = -700_000, 2_900_000  # since 1970: within the years that Python and every database can spell
SLICES_A_STATEMENT = 500  # each has a value in the statement


@dataclass(frozen=True)
class Slice:
    """The rows from tick `low` up to `high`, where None is no limit. Or, if it is not `ordered`, all the other rows.

    `stamp` changes with the rows' values. Without one, `rows` is an estimate.
    """

    low: int | None = None
    high: int | None = None
    ordered: bool = True
    rows: int = 0
    stamp: str = ""

    @property
    def name(self) -> str:
        """For slices of dates. It is the same from night to night."""
        if self.low is None or self.high is None:
            return "the slice of rows whose times are in no order"
        low, high = (describe_moment(tick, calendar=True) for tick in (self.low, self.high))
        return f"the slice from {low} to {high}"


UNORDERED = Slice(ordered=False)


def spanning(slices: Sequence[Slice]) -> Slice:
    """The one slice that has all the rows of these neighbours."""
    return Slice(slices[0].low, slices[-1].high, slices[0].ordered)


@dataclass(frozen=True)
class Extract:
    relation: Relation
    columns: dict[str, Column]
    time: str | None  # the key of the column that has the scale
    scale: Scale | None

    @classmethod
    def of(cls, relation: Relation, plan: Plan) -> "Extract":
        relation = with_times_on_later_lines(relation, plan)
        columns = relation.columns(plan.wanted)
        time = next(iter(plan.reading.time), None)
        extract = cls(relation, columns, time, scale_of(columns[time], plan) if time else None)
        return replace(extract, scale=None) if extract.is_iso_text and not extract._has_ordered_rows() else extract

    @property
    def is_iso_text(self) -> bool:
        return isinstance(self.scale, IsoText)

    def _has_ordered_rows(self) -> bool:
        statement: Sql = [f"SELECT 1 FROM {self.relation.source}", *self.where(Slice()), " LIMIT 1"]
        return bool(self.relation.database.ask(lambda connection: connection.rows(statement)))

    @property
    def time_sql(self) -> str:
        return self.columns[self.time or ""].sql

    def where(self, part: Slice) -> Sql:
        if not self.scale:
            return []
        time, in_order = self.time_sql, self.scale.in_order(self.time_sql)
        if not part.ordered:
            return all_of([[f"{time} IS NULL OR NOT (", *in_order, ")"] if in_order else [f"{time} IS NULL"]])
        conditions: list[Sql] = []
        if part.low is not None:
            conditions.append([f"{time} >= ", Bound(self.scale.value(part.low))])
        if part.high is not None:
            conditions.append([f"{time} < ", Bound(self.scale.value(part.high))])
        return all_of([*(conditions or [[f"{time} IS NOT NULL"]]), in_order])

    def between(self, start: float, end: float, plan: Plan) -> Slice:
        """A slice that has all the events from `start` up to `end` on the model's clock, and perhaps some more."""
        assert self.scale
        if not plan.calendar:
            return Slice(
                math.floor(start) if math.isfinite(start) else None, math.ceil(end) if math.isfinite(end) else None
            )
        days = np.clip([np.floor(start / DAY), np.ceil(end / DAY)], FIRST_DAY, LAST_DAY).astype(np.int64)
        earliest, latest = bounds_of(days * DAY, self.scale, plan)
        return Slice(int(earliest[0]) if days[0] > FIRST_DAY else None, int(latest[1]) if days[1] < LAST_DAY else None)

    def days(self, plan: Plan) -> list[Slice]:
        """The window by day. Where zones disagree on a midnight, the hours between are a slice of their own."""
        if not self.scale:
            return []
        midnights = np.arange(plan.start // DAY, plan.end // DAY + 1, dtype=np.int64) * DAY
        edges = np.union1d(*bounds_of(midnights, self.scale, plan)).tolist()
        return [Slice(low, high) for low, high in itertools.pairwise(edges)]

    @property
    def checksum(self) -> str | None:
        return self.relation.database.dialect.checksum(list(self.columns.values()))

    def stamp(self, checksum: object) -> str:
        """The same values in columns of other types may give other ids."""
        types = [str(column.kind) for column in self.columns.values()]
        return hashlib.sha256(f"{types}{checksum}".encode()).hexdigest()[:24]

    def estimated_rows(self, part: Slice) -> int:
        rest: Sql = [f"FROM {self.relation.source}", *self.where(part)]
        return self.relation.database.ask(
            lambda connection: self.relation.database.dialect.estimated_rows(connection, rest)
        )

    def stamped(self, slices: Sequence[Slice]) -> list[Slice]:
        """Those of these neighbouring slices that have rows, and the unordered one if it has, with rows and stamps."""
        groups = [slices[first : first + SLICES_A_STATEMENT] for first in range(0, len(slices), SLICES_A_STATEMENT)]
        ask = self.relation.database.ask
        return [part for group in (*groups, [UNORDERED]) for part in ask(partial(self._stamped, group))]

    def _stamped(self, slices: Sequence[Slice], connection: Connection) -> list[Slice]:
        statement: Sql = ["SELECT ", *self._place_among(slices, 0), f", count(*), {self.checksum}"]
        statement += [f" FROM {self.relation.source}", *self.where(spanning(slices)), " GROUP BY 1"]
        found = {
            place: replace(slices[place], rows=rows, stamp=self.stamp(text))
            for batch in self.relation.database.dialect.checksums(connection, statement)
            for place, rows, text in rows_of(batch)
        }
        return [found[place] for place in sorted(found)]

    def _place_among(self, slices: Sequence[Slice], first: int) -> Sql:
        """The number of a row's slice, by bisection. Every database has CASE, and each has other functions of dates."""
        if len(slices) == 1:
            return [f"CAST({first} AS integer)"]
        assert self.scale
        half = len(slices) // 2
        below, above = self._place_among(slices[:half], first), self._place_among(slices[half:], first + half)
        edge = Bound(self.scale.value(slices[half].low or 0))
        return [f"CASE WHEN {self.time_sql} < ", edge, " THEN ", *below, " ELSE ", *above, " END"]
