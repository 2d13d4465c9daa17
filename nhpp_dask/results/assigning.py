"""Each observation's rows. They are sorted as one wide table, whose columns are named TABLE/COLUMN."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from nhpp_dask.analysis.diagnostics.assessment import outlier_scores
from nhpp_dask.engine.kept import Kept
from nhpp_dask.events.ids import IdColumns
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.mixture import OutlierScale
from nhpp_dask.results.columns import COLUMNS, beside_ids
from nhpp_dask.results.placing import Placed, Placement
from nhpp_dask.results.rows import Rows
from nhpp_dask.results.section import Columns
from nhpp_dask.results.sorting import Ranges

IDS = "ids"
PLACES = "_places"  # a table with each observation's `position` in block order


@dataclass(frozen=True)
class _Layout:
    ids: IdColumns
    group_column: str
    names: list[Any]
    scale: OutlierScale


def sorted_rows(placement: Placement, ranges: Ranges, more: Sequence[Kept[Columns]]) -> dict[str, Rows]:
    """Return the assignments in id order, and each other table that `more` has columns for."""
    data, mixture = placement.data, placement.model.mixture
    layout = _Layout(
        data.id_columns, "label" if mixture.classifier else "cluster", mixture.names, mixture.outlier_scale
    )
    parts = ranges.sort(placement.placed.derive(_wide_rows, layout, data.block_keys, placement.placed.firsts, *more))
    (tables,) = parts.first_share().derive(_tables_in).fetch()
    return {name: Rows(parts, partial(_narrow_rows, name), each) for name, each in tables.items()}


def placement_columns(names: list[Any], labels: Array, probabilities: Array, group_column: str) -> dict[str, Any]:
    """Return the columns that say which group each observation is in, and how surely."""
    each = {f"p_{name}": probabilities[:, index] for index, name in enumerate(names)}
    return {group_column: pa.array(names).take(labels), "probability": probabilities.max(axis=1), **each}


def _wide_rows(placed: Placed, layout: _Layout, keys: pa.Array, first: int, *more: Columns) -> pa.Table:
    ids = layout.ids.table(keys)
    assignments = placement_columns(layout.names, placed.labels, placed.probabilities, layout.group_column)
    assignments["events"] = placed.events.astype(np.int64)
    assignments["log_likelihood"] = placed.log_likelihood
    assignments["outlier_score"] = outlier_scores(layout.scale, placed.events, placed.z_score)
    assignments["enough_events"] = placed.has_enough_events
    if placed.values is not None:
        assignments["value"] = placed.values

    own: Columns = {
        IDS: dict(zip(ids.column_names, ids.columns, strict=True)),
        "assignments": assignments,
        PLACES: {"position": first + np.arange(len(keys))},
    }
    wide: dict[str, Any] = {}
    for tables in (own, *more):
        for table, columns in tables.items():
            wide |= {f"{table}/{name}": column for name, column in columns.items()}
    return pa.table(wide)


def _tables_in(wide: pa.Table, _: None) -> dict[str, int]:
    """Return how many rows each table has for an observation."""
    each = {field.name.partition("/")[0]: getattr(field.type, "list_size", 1) for field in wide.schema}
    return {name: rows for name, rows in each.items() if name != IDS}


def _narrow_rows(table: str, wide: pa.Table) -> pa.Table:
    """Return one table's rows. If its columns hold lists, an observation has a row for each of their items."""
    ids, own = _columns_of(IDS, wide), _columns_of(table, wide)
    if pa.types.is_fixed_size_list(kind := own.schema.types[0]):
        ids = ids.take(np.repeat(np.arange(len(ids)), kind.list_size))
        own = pa.table([column.combine_chunks().flatten() for column in own.columns], own.column_names)
    return beside_ids(table, ids, dict(zip(own.column_names, own.columns, strict=True))) if table in COLUMNS else own


def _columns_of(table: str, wide: pa.Table) -> pa.Table:
    names = [name for name in wide.column_names if name.startswith(f"{table}/")]
    return wide.select(names).rename_columns([name.partition("/")[2] for name in names])
