"""Attributes: columns that describe observations, and leave nobody out."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.errors import InputError
from nhpp_dask.events.files.columns import Wanted
from nhpp_dask.events.ids import shown
from nhpp_dask.events.side.table import SideTable
from nhpp_dask.notices import Notice
from nhpp_dask.settings.reading import Reading
from nhpp_dask.settings.values import Frame


@dataclass(frozen=True)
class Attributes:
    name: str
    keys: pa.Array
    columns: dict[str, pa.Array]  # as text
    notices: list[Notice]


def read_attributes(given: str | Frame, reading: Reading) -> Attributes:
    if not reading.id:
        raise InputError("Attributes describe ids, so --attributes needs --id.")
    table = SideTable(given, "attributes", Wanted(reading.id, everything=True), reading)
    keys = table.keys(None)
    columns = {name: column for name in table.others if (column := table.as_written(name)) is not None}
    if not columns:
        raise InputError(f"{table.location} has only the ids. Add the columns that describe them, such as a region.")

    first = pc.index_in(keys, keys, skip_nulls=True)
    for name, column in columns.items():
        differs = pc.and_(pc.not_equal(column.fill_null(""), column.take(first).fill_null("")), keys.is_valid())
        if pc.any(differs).as_py():
            key = shown(keys.filter(differs)[0].as_py())
            raise InputError(f"{table.location} lists {key!r} twice, with different values of {name!r}. Keep one row.")
    rows = np.unique(first.drop_null())
    kept = {name: column.take(rows) for name, column in columns.items()}
    return Attributes(table.location, keys.take(rows), kept, table.notices(keys))
