"""Which group each row of the assignments is in, and which member it is of."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.model.arrays import Array
from nhpp_dask.results.saved_model import SavedModel
from nhpp_dask.results.summary import Summary

A_CROWD = 5  # members, below which a figure could point at a single one


@dataclass(frozen=True)
class Grouping:
    """Its methods take some rows of the assignments, and give an index into `names` for each.

    member_columns: with --per, how many columns name the member whose days or weeks the observations are.
    """

    names: list[Any]
    column: str
    has_known_labels: bool
    is_steady: bool
    member_columns: int

    @classmethod
    def of(cls, model: SavedModel, summary: Summary) -> "Grouping":
        return cls(
            names=model.mixture.names,
            column="label" if model.mixture.classifier else "cluster",
            has_known_labels=summary.get("command") in ("train", "cv"),
            is_steady="steady" in summary.get("nightly", {}),
            member_columns=len(model.reading.id) if model.reading.per else 0,
        )

    def found(self, table: pa.Table) -> Array:
        """Return the group that the model gave each."""
        return self._indices(table[self.column])

    def described(self, table: pa.Table) -> Array:
        """Return the group whose size and description each counts in, or −1. Known labels win over found ones."""
        return self._indices(table["true_label"]) if self.has_known_labels else self.found(table)

    def shown(self, table: pa.Table) -> Array:
        """Return the group that people see each in. After `nightly` it is the steady one."""
        return self._indices(table["steady_cluster"]) if self.is_steady else self.found(table)

    def members(self, table: pa.Table) -> Array:
        """Return a number for the member that each row is of. A member's rows are neighbours."""
        if not self.member_columns:
            return np.arange(len(table))
        columns = table.columns[: self.member_columns]
        begins = np.any([pc.not_equal(column[1:], column[:-1]).to_numpy() for column in columns], axis=0)
        return np.r_[0, np.cumsum(begins)][: len(table)].astype(np.int64)

    def count_members(self, members: Array, group: Array) -> Array:
        """Return the distinct members of each group. `group` is each row's, or −1."""
        k, counted = len(self.names), group >= 0
        if self.member_columns:
            return np.bincount(np.unique((members * k + group)[counted]) % k, minlength=k)
        return np.bincount(group[counted], minlength=k)

    def _indices(self, column: pa.ChunkedArray) -> Array:
        return pc.index_in(column, pa.array(self.names)).fill_null(-1).to_numpy()
