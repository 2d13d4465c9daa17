"""The checksum of some rows, as SQL for PostgreSQL.

It is the sum of the rows' hashes. Within a row each column's hash seeds the next, so values that change places between
rows are noticed too.
"""

from collections.abc import Sequence

import pyarrow as pa

from nhpp_dask.databases.dialect import Column


def as_sql(columns: Sequence[Column]) -> str:
    fixed = [_fixed_sql(column) for column in columns if _is_fixed(column)]
    row = fixed[0] if fixed else "1"
    for hashed in fixed[1:]:
        row = f"hashint8extended({hashed}, {row})"
    for column in columns:
        if not _is_fixed(column):
            row = f"""hashtextextended(coalesce(CAST({column.sql} AS text), '') COLLATE "C", {row})"""
    return f"CAST(sum({row}) AS text)"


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
