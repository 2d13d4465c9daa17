"""Results of blocks that add up to the result of them all, and stay small however many the observations are."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pyarrow as pa

from nhpp_dask.model.arrays import Array


class Summable:
    """A dataclass that is added field by field. Tables are stacked, and dictionaries are added key by key."""

    def __add__(self, other: Self) -> Self:
        return type(self)(*map(_add, vars(self).values(), vars(other).values()))


def _add(one: Any, other: Any) -> Any:
    if one is None:
        return None
    if type(one) is dict:
        return {key: _add(value, other[key]) for key, value in one.items()}
    if isinstance(one, pa.Table):
        return pa.concat_tables([one, other])
    return one + other


@dataclass(frozen=True)
class Leaders:
    """Of `count` rows, the `most` with the highest scores, from the top. Of equal ones the earlier comes first."""

    rows: pa.Table
    scores: Array
    most: int
    count: int

    @classmethod
    def of(cls, table: pa.Table, among: Array, most: int, scores: Array | None = None) -> "Leaders":
        """`among` marks the rows that take part. Without `scores`, the first ones lead."""
        rows = np.flatnonzero(among)
        own = np.zeros(len(rows)) if scores is None else scores[rows]
        best = np.argsort(-own, kind="stable")[:most]
        return cls(table.take(rows[best]), own[best], most, len(rows))

    def __add__(self, other: "Leaders") -> "Leaders":
        scores = np.r_[self.scores, other.scores]
        best = np.argsort(-scores, kind="stable")[: self.most]
        rows = pa.concat_tables([self.rows, other.rows]).take(best)
        return Leaders(rows, scores[best], self.most, self.count + other.count)
