"""The columns that describe observations: a roster's further ones, and those of --attributes."""

from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.events.ids import shown, without_unit
from nhpp_dask.events.side.attributes import Attributes
from nhpp_dask.notices import Notice
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.runs.run import Run


def add_details(run: Run, data: Reduced, attributes: Attributes | None) -> None:
    """With a row for each of the assignments. An attribute takes the place of a roster's column of its name."""
    roster = data.account.roster
    if not (attributes or (roster and roster.details)):
        return
    keys = data.keys.take(data.order)
    keys = without_unit(keys) if data.account.reading.per else keys
    columns = _of_each(keys, roster.keys, roster.details) if roster else {}
    if attributes:
        columns |= _of_each(keys, attributes.keys, attributes.columns)
        run.tell([*attributes.notices, *_unmatched(keys.unique() if data.account.reading.per else keys, attributes)])
    run.attach("roster_columns", pa.table(columns))


def _of_each(keys: pa.Array, listed: pa.Array, columns: dict[str, pa.Array]) -> dict[str, pa.Array]:
    rows = pc.index_in(keys, listed)
    return {name: column.take(rows) for name, column in columns.items()}


def _unmatched(ids: pa.Array, attributes: Attributes) -> Iterator[Notice]:
    lacking = ids.filter(pc.invert(pc.is_in(ids, attributes.keys)))
    if len(lacking) == len(ids):
        example = f", such as {shown(attributes.keys[0].as_py())!r}" if len(attributes.keys) else ""
        yield Notice(
            "without_attributes",
            f"None of the ids in {attributes.name}{example}, is among those of the events, such as "
            f"{shown(ids[0].as_py())!r}. Spell them alike.",
        )
    elif len(lacking):
        yield Notice(
            "without_attributes",
            f"{len(lacking):,} of the {len(ids):,} ids are not in {attributes.name}. They are in their groups as "
            f"usual, and what is said of attributes rests on the other {len(ids) - len(lacking):,}.",
        )
