"""The checksum of some rows, written twice: as SQL for PostgreSQL, and for rows that have been fetched from it.

The second spares a first night a scan of the whole window. Should the two ever differ, as with text that is not stored
as UTF-8, those days are only fetched once more.

It is the sum of the rows' hashes. Within a row each column's hash seeds the next, so values that change places between
rows are noticed too.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from nhpp_dask.databases import lookup3
from nhpp_dask.databases.dialect import Column
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import DAY

EPOCH_DAY = 10_957  # PostgreSQL counts from 2000
ARRAY_OF_ONE = 31  # what an array's hash adds to that of its only element


def as_sql(columns: Sequence[Column]) -> str:
    fixed = [_fixed_sql(column) for column in columns if _is_fixed(column)]
    row = fixed[0] if fixed else "1"
    for hashed in fixed[1:]:
        row = f"hashint8extended({hashed}, {row})"
    for column in columns:
        if not _is_fixed(column):
            row = f"""hashtextextended(coalesce(CAST({column.sql} AS text), '') COLLATE "C", {row})"""
    return f"CAST(sum({row}) AS text)"


def of_batch(columns: Sequence[Column], batch: pa.RecordBatch) -> int:
    pairs = list(zip(columns, batch.columns, strict=True))
    fixed = [_fixed_hashes(values) for column, values in pairs if _is_fixed(column)]
    rows = fixed[0] if fixed else np.ones(len(batch), np.int64)
    for hashed in fixed[1:]:
        rows = lookup3.of_bigints(hashed, rows)
    for column, values in pairs:
        if not _is_fixed(column):
            rows = _of_text(values, rows)
    return (int((rows >> 32).sum()) << 32) + int((rows & lookup3.WORD).sum())


def can_be_reproduced(column: Column) -> bool:
    """Whether it is known here how PostgreSQL spells the column's values as text, if that is needed."""
    is_text = pa.types.is_string(column.kind) or column.is_decimal_text
    return _is_fixed(column) or is_text or pa.types.is_boolean(column.kind)


def _is_fixed(column: Column) -> bool:
    """The types that would be slow to spell as text. Not numeric, whose own hash ignores the sign."""
    kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_timestamp, pa.types.is_date, pa.types.is_time)
    return any(fits(column.kind) for fits in kinds) and not column.is_decimal_text


def _fixed_sql(column: Column) -> str:
    """A whole number is its own seed too, since the hash folds it to 32 bits. Some types have a hash only in arrays."""
    if pa.types.is_integer(column.kind):
        number = f"CAST({column.sql} AS bigint)"
        return f"coalesce(hashint8extended({number}, {number}), 0)"
    if pa.types.is_timestamp(column.kind) and not column.kind.tz:
        return f"coalesce(timestamp_hash_extended({column.sql}, 1), 0)"
    return f"hash_array_extended(ARRAY[{column.sql}], 1)"


def _fixed_hashes(values: pa.Array) -> Array:
    kind, ones = values.type, np.ones(len(values), np.int64)
    if pa.types.is_floating(kind):
        numbers = values.cast(pa.float64()).fill_null(0).to_numpy()
        hashes = np.where(numbers == 0, ones, lookup3.of_values(numbers, ones))
    elif pa.types.is_date(kind):
        hashes = lookup3.of_values(values.view(pa.int32()).fill_null(0).to_numpy() - np.int32(EPOCH_DAY), ones)
    else:
        numbers = values.cast(pa.int64()).fill_null(0).to_numpy()
        since_epoch = numbers - EPOCH_DAY * DAY if pa.types.is_timestamp(kind) else numbers
        hashes = lookup3.of_bigints(since_epoch, numbers if pa.types.is_integer(kind) else ones)
    if values.null_count:
        hashes[values.is_null().to_numpy(zero_copy_only=False)] = 0
    is_bare = pa.types.is_integer(kind) or (pa.types.is_timestamp(kind) and not kind.tz)
    return hashes if is_bare else hashes + ARRAY_OF_ONE


def _of_text(values: pa.Array, seeds: Array) -> Array:
    text = values.cast(pa.large_string()).fill_null("")
    _, offsets, data = text.buffers()
    own = np.frombuffer(offsets, np.int64)[text.offset : text.offset + len(text) + 1]
    return lookup3.of_bytes(np.frombuffer(data or b"", np.uint8), own, seeds)
