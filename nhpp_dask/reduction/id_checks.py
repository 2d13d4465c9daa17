"""Running the checks of the ids where the ids are."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.engine.kept import Kept
from nhpp_dask.engine.shuffle import deal_rows
from nhpp_dask.events.checks import spelling
from nhpp_dask.events.ids import TEXT, IdColumns, without_unit
from nhpp_dask.events.plan import Plan
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.block import Block
from nhpp_dask.notices import Notice
from nhpp_dask.reduction.id_table import stable_hashes

IDS_A_TASK = 2**20


def spelling_notices(keys: Kept[pa.Array], ids: IdColumns, columns: int) -> Iterator[Notice]:
    """Yield what is wrong with the values of the first so many id columns.

    Values that might be one are sent to one task. Of the tasks that find the same kind of fault, the first is heard.
    """
    executor = keys.executor
    for index, name in enumerate(ids.names[:columns]):
        tasks = -(-len(keys) // IDS_A_TASK)
        checked = keys
        if tasks > 1 and ids.types[index] == pa.int64():  # a plain number has one spelling, so some stand for all
            checked, tasks = keys.first_share(), 1
        values = checked.derive(_distinct_values, (ids, index))
        dealt = deal_rows(values, partial(_by_loose_spelling, tasks), tasks)
        heard: set[str] = set()
        for notices in executor.gather(executor.map(partial(_check_spelling, name, len(ids.names) > 1), dealt)):
            yield from (notice for notice in notices if notice.code not in heard)
            heard |= {notice.code for notice in notices}


def _distinct_values(keys: pa.Array, task: tuple[IdColumns, int]) -> pa.Table:
    ids, index = task
    values = ids.parts(keys)[index]
    return pa.table([pc.unique(values) if len(ids.names) > 1 else values], ["value"])


def _by_loose_spelling(tasks: int, table: pa.Table) -> Array:
    loose = pc.utf8_trim(pc.utf8_lower(table[0].combine_chunks()), "0.")
    return stable_hashes(loose) % np.uint64(tasks)


def _check_spelling(name: str, may_repeat: bool, table: pa.Table) -> list[Notice]:
    values = pc.unique(table[0]) if may_repeat else table[0].combine_chunks()
    return [*spelling.damage(values, name), *spelling.spelt_twice(values, "ids")] if len(values) else []


def listed_ids(
    keys: Kept[pa.Array], blocks: Kept[Block], ids: IdColumns, plan: Plan, outside_box: list[str]
) -> tuple[pa.Array, pa.Array]:
    """Return the observations' ids that a side table or `outside_box` may speak of, and those of them with events."""
    wanted = [pa.array(outside_box, TEXT)]
    if plan.unwatched:
        wanted += [plan.unwatched.keys, *plan.unwatched.others.values()]
    values = pa.concat_arrays([own.cast(TEXT) for own in wanted])
    if not (len(values) or plan.roster):
        return values, values
    task = ids, None if plan.roster else values, bool(plan.reading.per)
    found = pa.concat_tables(keys.derive(_listed, task, blocks))
    return pc.unique(found["id"]), pc.unique(found["id"].filter(found["active"]))


def _listed(keys: pa.Array, task: tuple[IdColumns, pa.Array | None, bool], block: Block) -> pa.Table:
    """With a roster there are no `values`, since it lists every id."""
    ids, values, has_unit = task
    table = pa.table({"id": without_unit(keys) if has_unit else keys, "active": block.events > 0})
    if values is None:
        return table
    is_named = [pc.is_in(own, values).to_numpy(zero_copy_only=False) for own in (table["id"], *ids.parts(keys))]
    return table.filter(np.any(is_named, axis=0))
