"""Tables with rows for each observation. They are in parts, of which the driver need never hold more than one."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from nhpp_dask.engine.executor import Executor
from nhpp_dask.engine.kept import Kept
from nhpp_dask.model.arrays import Array

R = TypeVar("R")


def as_it_is(table: pa.Table) -> pa.Table:
    return table


@dataclass(frozen=True)
class Rows:
    """A table in id order. Each share of `parts` is one part, in memory or in a file, and `read` gives its rows.

    It has so many as `rows_each` for each that the parts' sizes count.
    """

    parts: Kept[Any]
    read: Callable[[Any], pa.Table] = as_it_is
    rows_each: int = 1

    @classmethod
    def here(cls, table: pa.Table) -> "Rows":
        return cls(Kept.here([table], [len(table)]))

    def __iter__(self) -> Iterator[pa.Table]:
        return map(self.read, self.parts)

    def whole(self) -> pa.Table:
        return pa.concat_tables(self)

    def on(self, executor: Executor) -> "Rows":
        """Return the table for another executor's tasks."""
        return replace(self, parts=self.parts.on(executor))


class Part(NamedTuple):
    """The same rows of several tables, which come after `first` others."""

    first: int
    tables: dict[str, pa.Table]

    def places(self, rows: Array) -> Array:
        """Return the places in this part of those of these rising rows that it holds."""
        size = len(next(iter(self.tables.values())))
        start, end = np.searchsorted(rows, [self.first, self.first + size])
        return rows[start:end] - self.first


def sum_over_parts(rows: Mapping[str, Rows], function: Callable[[Part, Any], R], argument: Any = None) -> R:
    """Add up a function of each part of some tables whose rows match. It runs where the parts are."""
    parts = [own.parts for own in rows.values()]
    return parts[0].firsts.sum(_on_part, (_readers(rows), function, argument), *parts)


def derive_from_parts(rows: Mapping[str, Rows], function: Callable[[Part, Any], R], argument: Any = None) -> Kept[R]:
    """As `sum_over_parts`, but each part's result stays where it is made."""
    parts = [own.parts for own in rows.values()]
    return parts[0].firsts.derive(_on_part, (_readers(rows), function, argument), *parts)


def _readers(rows: Mapping[str, Rows]) -> dict[str, Callable[[Any], pa.Table]]:
    return {name: own.read for name, own in rows.items()}


def _on_part(first: int, task: tuple[dict[str, Any], Callable[[Part, Any], Any], Any], *parts: Any) -> Any:
    readers, function, argument = task
    tables = {name: read(part) for (name, read), part in zip(readers.items(), parts, strict=True)}
    return function(Part(first, tables), argument)


def fetch_to_driver(rows: Mapping[str, Rows]) -> dict[str, Rows]:
    """Return the tables in this process's memory, for a run that is not saved and outlives its cluster."""
    distinct = {id(own.parts): own.parts for own in rows.values()}
    fetched = {key: Kept[Any](Executor(), [[part] for part in parts], parts.sizes) for key, parts in distinct.items()}
    return {name: replace(own, parts=fetched[id(own.parts)]) for name, own in rows.items()}
