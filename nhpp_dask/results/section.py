"""What one step of a command adds to its run."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from nhpp_dask.engine.kept import Kept
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.bases.bins import Bins
from nhpp_dask.notices import Notice
from nhpp_dask.results.rows import Rows
from nhpp_dask.results.summary import Summary

Columns = dict[str, dict[str, Any]]  # of a block's observations, by table and by name
ForMembers = Callable[[pa.Array, Bins], dict[str, Array]]


@dataclass(frozen=True)
class Section:
    """Where two sections have the same key or column, the later one's stands.

    tables: small ones, by their files' names without .parquet.
    columns: further ones for the tables that have a row for each observation, in block order.
    row_bytes: what those columns add to an observation's row, if that is much.
    rows: long tables that are in id order already.
    from_rows: what makes further sections from the long tables, once they are sorted. It also sees those whose names
    begin with _, which are not kept.
    for_members: what makes further columns of `member_counts`, from the keys of the members that a page holds.
    """

    summary: Summary = field(default_factory=Summary)
    notices: Sequence[Notice] = ()
    diagnostics: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, pa.Table] = field(default_factory=dict)
    columns: Sequence[Kept[Columns]] = ()
    row_bytes: int = 0
    rows: dict[str, Rows] = field(default_factory=dict)
    from_rows: Sequence[Callable[[Mapping[str, Rows]], "Section"]] = ()
    for_members: Sequence[ForMembers] = ()

    def __add__(self, other: "Section") -> "Section":
        return Section(
            summary=self.summary | other.summary,
            notices=[*self.notices, *other.notices],
            diagnostics=self.diagnostics | other.diagnostics,
            tables=self.tables | other.tables,
            columns=[*self.columns, *other.columns],
            row_bytes=self.row_bytes + other.row_bytes,
            rows=self.rows | other.rows,
            from_rows=[*self.from_rows, *other.from_rows],
            for_members=[*self.for_members, *other.for_members],
        )
