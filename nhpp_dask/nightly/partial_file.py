"""A partial reduction on disk: a compressed Arrow file with one row, whose cells are the partial's arrays."""

import hashlib
import zlib
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from nhpp_dask import storage
from nhpp_dask.errors import RunError
from nhpp_dask.model.arrays import Array
from nhpp_dask.reduction.partial import Partial, narrowed
from nhpp_dask.runs.formats import VERSIONS

SHORT = {"owners", "owner", "tick", "day"}  # 32 bits in memory; others have 64


class StateDamaged(RunError):
    """A stored partial is missing, or is not what was written."""


@dataclass(frozen=True)
class Stored:
    name: str
    size: int
    checksum: int


def store(folder: str, partial: Partial) -> Stored:
    """Named by its content, so that a task which runs twice, or a second run, can only write the same file again."""
    arrays = {"keys": partial.keys, "rows": partial.rows, "dense_owners": partial.dense_owners}
    arrays["dense"] = partial.dense.ravel()
    arrays |= {f"{table}_{name}": column for table, own in partial.tables.items() for name, column in own.items()}
    cells = {name: pa.LargeListArray.from_arrays([0, len(array)], narrowed(array)) for name, array in arrays.items()}
    table = pa.table(cells, metadata={"format_version": str(VERSIONS["state"])})
    sink = pa.BufferOutputStream()
    with pa.ipc.new_file(
        sink, table.schema, options=pa.ipc.IpcWriteOptions(compression="zstd", use_threads=False)
    ) as file:
        file.write_table(table)
    content = sink.getvalue().to_pybytes()
    name = hashlib.sha256(content).hexdigest()[:24] + ".arrow"
    storage.write_soon(f"{folder}/{name}", content)
    return Stored(name, len(content), zlib.crc32(content))


def _widened(name: str, array: Array) -> Array:
    short = array.dtype.kind == "u" and array.itemsize < 8
    return array.astype(np.int32 if name.rpartition("_")[2] in SHORT else np.int64) if short else array


def fetch(folder: str, stored: Stored) -> bytes:
    try:
        content = storage.read_bytes(f"{folder}/{stored.name}")
    except FileNotFoundError:
        raise StateDamaged(f"{stored.name} is missing") from None
    if zlib.crc32(content) != stored.checksum:
        raise StateDamaged(f"{stored.name} is damaged")
    return content


def decode(content: bytes, width: int) -> Partial:
    batch = pa.ipc.open_file(pa.py_buffer(content)).get_batch(0)
    arrays = {name: _widened(name, np.asarray(batch[name].values)) for name in batch.schema.names if name != "keys"}
    loose, days, hours = (
        {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
        for prefix in ("loose_", "days_", "hours_")
    )
    if "second" not in hours:  # format 3 kept a few recent hours, whose events are in its days as well
        hours = {}
    dense = arrays["dense"].reshape(-1, width)
    return Partial(batch["keys"].values, arrays["rows"], arrays["dense_owners"], dense, loose, days, hours)
