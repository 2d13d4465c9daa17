"""An earlier run's members, matched with tonight's on the workers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from nhpp_dask.engine.kept import Kept
from nhpp_dask.events.ids import TEXT
from nhpp_dask.model.arrays import Array
from nhpp_dask.nightly import handover
from nhpp_dask.reduction.lookup import Found, look_up
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.results.run import Run

NO_CLUSTER = -1
_NOBODY = pa.schema({"key": TEXT, "cluster": pa.int64(), "steady_cluster": pa.int64(), "evidence": pa.float32()})


@dataclass(frozen=True)
class Earlier:
    run: Run
    data: Reduced

    @cached_property
    def found(self) -> Found:
        """With the columns of `handover.members`."""
        return look_up(self.data.block_keys, handover.members(self.run, self.data))

    @cached_property
    def shared(self) -> int:
        """How many observations both nights have."""
        return self.found.rows.sum(_count_found)

    @property
    def id_types(self) -> list[pa.DataType]:
        assignments = self.run.rows["assignments"].on(self.data.block_keys.executor)
        (types,) = assignments.parts.first_share().derive(_types, assignments.read).fetch()
        return types[: len(self.run.model.reading.key_columns)]


def nobody_before(data: Reduced) -> Kept[pa.Table]:
    """Return what `Earlier.found` would have for its rows if the run had no members."""
    return data.block_keys.derive(_null_rows)


def clusters_in(found: pa.Table, column: str = "cluster") -> Array:
    return found[column].fill_null(NO_CLUSTER).to_numpy().astype(np.int64)


def _null_rows(keys: pa.Array, _: None) -> pa.Table:
    return pa.table([pa.nulls(len(keys), kind) for kind in _NOBODY.types], schema=_NOBODY)


def _count_found(found: pa.Table, _: None) -> int:
    return len(found) - found["key"].null_count


def _types(part: object, read: Callable[[object], pa.Table]) -> list[pa.DataType]:
    return read(part).schema.types
