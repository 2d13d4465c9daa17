"""A partial reduction in a file of the nightly state."""

import numpy as np

from nhpp_dask.model.arrays import Array
from nhpp_dask.nightly.stored import Stored, arrays_in, store_arrays
from nhpp_dask.reduction.partial import TABLES, Partial

SHORT = {"owners", "owner", "tick", "day", "cell"}  # 32 bits in memory; others have 64


def store(folder: str, partial: Partial) -> Stored:
    arrays = {"keys": partial.keys, "rows": partial.rows, "dense_owners": partial.dense_owners}
    arrays["dense"] = partial.dense.ravel()
    arrays |= {f"{table}_{name}": column for table, own in partial.tables.items() for name, column in own.items()}
    return store_arrays(folder, arrays)


def _widened(name: str, array: Array) -> Array:
    short = array.dtype.kind == "u" and array.itemsize < 8
    return array.astype(np.int32 if name.rpartition("_")[2] in SHORT else np.int64) if short else array


def decode(content: bytes, width: int) -> Partial:
    cells = arrays_in(content)
    arrays = {name: _widened(name, np.asarray(cell)) for name, cell in cells.items() if name != "keys"}
    tables = {
        table: {name.removeprefix(f"{table}_"): array for name, array in arrays.items() if name.startswith(f"{table}_")}
        for table in TABLES
    }
    if "second" not in tables["hours"]:  # format 3 kept a few recent hours in another form
        tables["hours"] = {}
    dense = arrays["dense"].reshape(-1, width)
    return Partial(cells["keys"], arrays["rows"], arrays["dense_owners"], dense, **tables)
