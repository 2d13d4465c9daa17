"""Some of a relation's rows, with every column, at a cost that has a bound."""

from dataclasses import dataclass, replace

import pyarrow as pa

from nhpp_dask.databases.dialect import ALIAS
from nhpp_dask.databases.sql import Bound, Sql, all_of, quoted
from nhpp_dask.events.database.arriving import as_chunk
from nhpp_dask.events.database.relation import Relation
from nhpp_dask.events.files.columns import Chunk, Wanted

_NUMBER = quoted("nhpp row number")


@dataclass(frozen=True)
class SomeRows:
    stretches: list[Chunk]  # of neighbouring rows
    whole: bool  # whether they are all the rows
    from_start: bool  # whether only the first rows were looked at


def some_rows(relation: Relation, wanted: Wanted, stretches: int, rows: int) -> SomeRows:
    """Up to so many stretches of so many rows, evenly spread."""
    database, dialect = relation.database, relation.database.dialect
    thinned = None
    if not relation.is_query:
        thinned = database.ask(lambda connection: dialect.thinned(connection, relation.sql, stretches * rows))
    looked_at = f"(SELECT * FROM {thinned or relation.sql} {ALIAS} LIMIT {dialect.sampled_rows})"
    ((count,),) = database.ask(lambda connection: connection.rows([f"SELECT count(*) FROM {looked_at} {ALIAS}"]))
    columns = replace(relation, sql=looked_at).columns(wanted)

    is_few = count <= stretches * rows
    stride = rows if is_few else (count - rows) // max(stretches - 1, 1)  # so that the last stretch is at the end
    numbered = f"(SELECT {ALIAS}.*, row_number() OVER () AS {_NUMBER} FROM {looked_at} {ALIAS})"
    within_stretch: Sql = [f"({_NUMBER} - 1) % ", Bound(stride), " < ", Bound(rows)]
    batches = list(replace(relation, sql=numbered).batches(columns, all_of([within_stretch])))
    taken = pa.Table.from_batches(batches).combine_chunks().to_batches(rows) if batches else []
    return SomeRows(
        [as_chunk(batch, columns) for batch in taken],
        whole=is_few and not thinned,
        from_start=count == dialect.sampled_rows,
    )
