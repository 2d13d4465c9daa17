"""From a driver's batches to the reader's chunks."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.databases.dialect import Column
from nhpp_dask.events.files.columns import Chunk, plain_array

FULL_BATCH = 2**18  # rows. The reader has a cost for each chunk, and some drivers send a thousand rows at a time


def in_full_batches(batches: Iterable[pa.RecordBatch], names: list[str]) -> Iterator[pa.RecordBatch]:
    waiting: list[pa.RecordBatch] = []
    rows = 0
    for batch in batches:
        waiting.append(batch)
        rows += len(batch)
        if rows >= FULL_BATCH:
            yield _joined(waiting, names)
            waiting = []
            rows = 0
    if rows:
        yield _joined(waiting, names)


def _joined(batches: list[pa.RecordBatch], names: list[str]) -> pa.RecordBatch:
    columns = pa.Table.from_batches(batches).columns
    return pa.record_batch([_plain(column) for column in columns], names=names)


def _plain(column: pa.ChunkedArray) -> pa.Array:
    """Instants are in UTC. DuckDB would label them with the machine's zone, which may differ between workers."""
    array = plain_array(column.chunk(0) if column.num_chunks == 1 else column)
    if isinstance(array.type, pa.OpaqueType):
        return array.storage
    if pa.types.is_dictionary(array.type):
        return array.dictionary_decode()
    if pa.types.is_timestamp(array.type) and array.type.tz:
        return array.view(pa.timestamp(array.type.unit, "UTC"))
    return array


def as_chunk(batch: pa.RecordBatch, columns: Mapping[str, Column]) -> Chunk:
    arrays = {name: typed(batch[name], column) for name, column in columns.items()}
    untyped = frozenset(name for name, column in columns.items() if column.is_mixed or column.is_decimal_text)
    return Chunk(arrays, len(batch), 0, untyped)


def typed(values: pa.Array, column: Column) -> pa.Array:
    """Exact numbers become whole numbers or floats. Whole ones that are too long for either are ids, and stay text."""
    if not column.is_decimal_text:
        return values
    with suppress(pa.ArrowInvalid):
        return values.cast(pa.int64())
    floats = values.cast(pa.float64())
    largest = pc.max(pc.abs(floats.filter(pc.is_finite(floats)))).as_py() or 0
    return floats if largest < 2**53 else pc.replace_substring_regex(values, r"\.0*$", "")
