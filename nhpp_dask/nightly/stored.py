"""A file of the nightly state: compressed Arrow with one row, whose cells are arrays."""

import hashlib
import re
import zlib
from dataclasses import dataclass

import pyarrow as pa

from nhpp_dask import storage
from nhpp_dask.errors import RunError
from nhpp_dask.model.arrays import Array
from nhpp_dask.reduction.partial import narrowed
from nhpp_dask.runs.formats import VERSIONS


class StateDamaged(RunError):
    """A stored file is missing, or is not what was written."""


@dataclass(frozen=True)
class Stored:
    name: str
    size: int
    checksum: int


def store_arrays(folder: str, arrays: dict[str, Array | pa.Array]) -> Stored:
    """Named by its content, so that a task which runs twice, or a second run, can only write the same file again."""
    cells = {name: pa.LargeListArray.from_arrays([0, len(array)], narrowed(array)) for name, array in arrays.items()}
    table = pa.table(cells, metadata={"format_version": str(VERSIONS["state"])})
    sink = pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression="zstd", use_threads=False)
    with pa.ipc.new_file(sink, table.schema, options=options) as file:
        file.write_table(table)
    content = sink.getvalue().to_pybytes()
    name = hashlib.sha256(content).hexdigest()[:24] + ".arrow"
    storage.write_soon(f"{folder}/{name}", content)
    return Stored(name, len(content), zlib.crc32(content))


def is_part_name(name: str) -> bool:
    """Whether `store_arrays` could have given this name."""
    return bool(re.fullmatch(r"[0-9a-f]{24}\.arrow", name))


def fetch(folder: str, stored: Stored) -> bytes:
    try:
        content = storage.read_bytes(f"{folder}/{stored.name}")
    except FileNotFoundError:
        raise StateDamaged(f"{stored.name} is missing") from None
    if zlib.crc32(content) != stored.checksum:
        raise StateDamaged(f"{stored.name} is damaged")
    return content


def arrays_in(content: bytes) -> dict[str, pa.Array]:
    options = pa.ipc.IpcReadOptions(use_threads=False)
    batch = pa.ipc.open_file(pa.py_buffer(content), options=options).get_batch(0)
    return {name: batch[name].values for name in batch.schema.names}
