"""Attributes: columns that describe observations, and leave nobody out."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.errors import InputError
from nhpp_dask.events.files.columns import Wanted
from nhpp_dask.events.files.tables import Table
from nhpp_dask.events.ids import TEXT, shown
from nhpp_dask.events.side.table import Listed, SideTable, list_tables
from nhpp_dask.settings.reading import Reading
from nhpp_dask.settings.values import Frame


def attribute_tables(given: str | Frame, reading: Reading) -> Listed:
    if not reading.id:
        raise InputError("Attributes describe ids, so --attributes needs --id.")
    return list_tables(given, "attributes", Wanted(reading.id, everything=True), reading)


def attribute_rows(name: str, tables: list[Table], reading: Reading) -> pa.Table:
    """Return some tables' keys, in a first column with no name, and their other columns as text."""
    side = SideTable(Listed(name, tables), "attributes", Wanted(reading.id, everything=True), reading)
    if not side.parts:
        return pa.table([pa.array([], TEXT)], [""])
    columns = {name: column for name in side.others if (column := side.as_written(name)) is not None}
    return pa.table([side.keys(None), *columns.values()], ["", *columns])


def without_repeats(name: str, table: pa.Table) -> pa.Table:
    """Return the first row of each key. Raise InputError if another row of it says something else."""
    keys = table[0].combine_chunks()
    first = pc.index_in(keys, keys)
    for heading, column in zip(table.column_names[1:], table.columns[1:], strict=True):
        differs = pc.not_equal(column.fill_null(""), column.take(first).fill_null(""))
        if pc.any(differs).as_py():
            key = shown(table[0].filter(differs)[0].as_py())
            raise InputError(f"{name} lists {key!r} twice, with different values of {heading!r}. Keep one row.")
    return table.take(np.unique(first))
