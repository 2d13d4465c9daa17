"""The columns that describe observations: a roster's further ones, and those of --attributes."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.analysis.sums import Summable
from nhpp_dask.engine.kept import Kept
from nhpp_dask.events.ids import PLAIN_NUMBER, IdColumns, keys_of, shown
from nhpp_dask.notices import Notice
from nhpp_dask.reduction.attributes import Attributes
from nhpp_dask.reduction.id_table import rows_of
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.results.rows import Part, Rows, derive_from_parts
from nhpp_dask.results.section import Section
from nhpp_dask.results.sorting import Ranges


@dataclass(frozen=True)
class _Coverage(Summable):
    """How many ids there are, and how many of them the attributes lack. `examples` has each part's first."""

    ids: int
    lacking: int
    examples: list[str]


def details_section(data: Reduced, assignments: Rows, ranges: Ranges, attributes: Attributes | None) -> Section:
    """Return a table with a row for each of the assignments. An attribute replaces a roster's column of its name."""
    roster, executor = data.account.roster, assignments.parts.executor
    sources = []
    if roster and roster.details:
        table = pa.table([roster.keys, *roster.details.values()], ["", *roster.details])
        sources.append(Kept.here([table], [len(table)]))
    if attributes:
        sources.append(attributes.tables)
    if not sources:
        return Section()

    ids = data.id_columns.first(len(data.account.reading.id))
    keys = derive_from_parts({"assignments": assignments}, _member_keys, len(ids.names))
    dealt = [_dealt_like(keys, source.on(executor).derive(_with_ids, ids), ranges) for source in sources]
    details = Rows(keys.derive(_details, len(ids.names), *dealt))
    if not attributes:
        return Section(rows={"roster_columns": details})
    coverage = keys.sum(_coverage, len(ids.names), dealt[-1])
    return Section(notices=[*attributes.notices, *_unmatched(coverage, attributes)], rows={"roster_columns": details})


def _member_keys(part: Part, id_columns: int) -> pa.Array:
    return keys_of(part.tables["assignments"].select(range(id_columns)))


def _with_ids(table: pa.Table, ids: IdColumns) -> pa.Table:
    """Return a table of keys and details with the id columns in front, less the rows that those could not hold."""
    fits = np.ones(len(table), dtype=bool)
    for values, kind in zip(ids.parts(table[0].combine_chunks()), ids.types, strict=True):
        if kind == pa.int64():
            fits &= pc.match_substring_regex(values, PLAIN_NUMBER).to_numpy(zero_copy_only=False)
    table = table.filter(fits)
    front = ids.table(table[0].combine_chunks())
    return pa.table([*front.columns, *table.columns], [*front.column_names, *table.column_names])


def _dealt_like(parts: Kept[pa.Array], tables: Kept[pa.Table], ranges: Ranges) -> Kept[pa.Table]:
    shares = parts.executor.map(_as_share, ranges.deal(tables))
    return Kept(parts.executor, shares, parts.sizes)


def _as_share(table: pa.Table) -> list[pa.Table]:
    return [table.combine_chunks()]


def _details(keys: pa.Array, id_columns: int, *sources: pa.Table) -> pa.Table:
    columns: dict[str, pa.ChunkedArray] = {}
    for source in sources:
        rows = rows_of(keys, source[id_columns].combine_chunks())
        found = source.select(range(id_columns + 1, source.num_columns)).take(rows)
        columns |= dict(zip(found.column_names, found.columns, strict=True))
    return pa.table(columns)


def _coverage(keys: pa.Array, id_columns: int, source: pa.Table) -> _Coverage:
    ids = keys.filter(np.r_[True, pc.not_equal(keys[1:], keys[:-1])])
    return _Coverage(len(ids), rows_of(ids, source[id_columns].combine_chunks()).null_count, ids[:1].to_pylist())


def _unmatched(coverage: _Coverage, attributes: Attributes) -> Iterator[Notice]:
    ids, lacking = coverage.ids, coverage.lacking
    if lacking == ids:
        example = f", such as {shown(attributes.first_key)!r}" if attributes.first_key else ""
        yield Notice(
            "without_attributes",
            f"None of the ids in {attributes.name}{example}, is among those of the events, such as "
            f"{shown(coverage.examples[0])!r}. Spell them alike.",
        )
    elif lacking:
        yield Notice(
            "without_attributes",
            f"{lacking:,} of the {ids:,} ids are not in {attributes.name}. They are in their groups as "
            f"usual, and what is said of attributes rests on the other {ids - lacking:,}.",
        )
