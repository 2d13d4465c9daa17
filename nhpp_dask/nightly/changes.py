"""What changed since the last run."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.events.ids import SEPARATOR, TEXT, respelt
from nhpp_dask.events.marks import listed
from nhpp_dask.model.arrays import Array
from nhpp_dask.nightly.matching import drifts
from nhpp_dask.notices import Notice
from nhpp_dask.reduction.id_table import rows_of
from nhpp_dask.runs.run import Run

NIGHTS_KEPT = 90


def keys_of(run: Run) -> pa.Array:
    return joined_keys(run.tables["assignments"].select(run.model.reading.key_columns), len(run.tables["assignments"]))


def joined_keys(ids: pa.Table, rows: int) -> pa.Array:
    columns = [column.combine_chunks().cast(TEXT) for column in ids.columns] or [pa.repeat(pa.scalar("", TEXT), rows)]
    return pc.binary_join_element_wise(*columns, pa.scalar(SEPARATOR, TEXT)) if columns[1:] else columns[0]


def keys_as_now(run: Run, keys: pa.Array) -> pa.Array:
    """An earlier run's keys. Those that release 0.1 spelt in another way than tonight's `keys` follow them."""
    before = keys_of(run)
    if run.summary["versions"]["nhpp_dask"] != "0.1.0":
        return before
    corrected = pa.array(map(respelt, before.to_pylist()), TEXT)
    a_number = pc.and_(pc.ascii_is_decimal(before), pc.is_in(corrected, before))  # 3132 is not the hex of 12
    return pc.if_else(
        pc.and_not(pc.is_in(corrected, keys), pc.or_(pc.is_in(before, keys), a_number)), corrected, before
    )


def rows_in(run: Run, keys: pa.Array) -> pa.Array:
    """Each key's row in an earlier run's assignments, or null."""
    return rows_of(keys, keys_as_now(run, keys))


def previous_rows(run: Run, previous: Run | None) -> pa.Array:
    """For each of a run's assignments, its row in the previous run's, or null. Both are sorted by id."""
    if not previous:
        return pa.nulls(len(run.tables["assignments"]), pa.int32())
    now, before = (own.tables["assignments"].select(own.model.reading.key_columns) for own in (run, previous))
    if now.schema.types != [pa.int64()] or before.schema.types != [pa.int64()]:
        return rows_in(previous, keys_of(run))
    ids, known = now[0].to_numpy(), before[0].to_numpy()
    rows = np.minimum(np.searchsorted(known, ids), len(known) - 1).astype(np.int32)
    return pa.array(rows, mask=known[rows] != ids)


def clusters_of(run: Run, keys: pa.Array) -> Array:
    """The number that an earlier run gave each key, or −1."""
    return run.tables["assignments"]["cluster"].take(rows_in(run, keys)).fill_null(-1).to_numpy()


def sizes_over_nights(run: Run, as_of: str, steady: dict[str, int], previous: Run | None) -> list[dict[str, Any]]:
    """Each run hands the record on, so that it outlives the runs that are pruned."""

    def sizes(one: Run, date: str) -> dict[str, Any]:
        return {"as_of": date, "sizes": {str(group["name"]): group["size"] for group in one.summary["groups"]}}

    night = previous.summary["nightly"] if previous else {}
    past = night.get("sizes", [sizes(previous, night["as_of"])]) if previous else []
    tonight = sizes(run, as_of) | {"steady": steady}
    return [*(entry for entry in past if entry["as_of"] < as_of), tonight][-NIGHTS_KEPT:]


def compare(run: Run, previous: Run | None, rows: pa.Array) -> tuple[pa.Table, dict[str, Any]]:
    """A row for each observation that moved, is new or is gone, and the totals. `rows` are the `previous_rows`."""
    names, now = run.model.reading.key_columns, run.tables["assignments"]
    before = (
        previous.tables["assignments"]["cluster"].take(rows).fill_null(-1).to_numpy()
        if previous
        else np.full(len(now), -1)
    )
    table = now.select(names).append_column("previous", pa.array(before, mask=before < 0))
    table = table.append_column("cluster", now["cluster"]).filter(before != now["cluster"].to_numpy())
    totals: dict[str, Any] = {"shared": int((before >= 0).sum()), "drift": {}, "retired_clusters": []}
    old_names = previous.model.mixture.names if previous else []
    if previous and len(previous.model.reading.key_columns) == len(names):
        missed = np.ones(len(previous.tables["assignments"]), dtype=bool)
        missed[rows.drop_null().to_numpy()] = False
        gone = previous.tables["assignments"].filter(missed)
        gone = gone.select([*previous.model.reading.key_columns, "cluster"]).rename_columns([*names, "previous"])
        gone = gone.append_column("cluster", pa.nulls(len(gone), pa.int64()))
        # Ids are numbers only while all of them are, so the two nights can differ in type.
        common = [
            a if a.type == b.type else a.with_type(pa.string()) for a, b in zip(table.schema, gone.schema, strict=True)
        ]
        table = pa.concat_tables([part.cast(pa.schema(common)) for part in (table, gone)])
        table = table.sort_by([(name, "ascending") for name in names])
    if previous and (apart := drifts(previous.model.mixture, run.model.mixture)) is not None:
        pairs = [(name, index) for index, name in enumerate(run.model.mixture.names) if name in old_names]
        totals["drift"] = {str(name): float(apart[old_names.index(name), index]) for name, index in pairs}
    change = pc.if_else(table["previous"].is_null(), "new", pc.if_else(table["cluster"].is_null(), "gone", "moved"))
    totals |= {kind: pc.sum(pc.equal(change, kind), min_count=0).as_py() for kind in ("moved", "new", "gone")}
    totals["new_clusters"] = [name for name in run.model.mixture.names if name not in old_names]
    totals["retired_clusters"] = [name for name in old_names if name not in run.model.mixture.names]
    return table.append_column("change", change), totals


def of_marks(before: Sequence[Any], now: Sequence[Any]) -> list[Notice]:
    old, new = ([str(mark) for mark in marks] for marks in (before, now))
    came, went = [mark for mark in new if mark not in old], [mark for mark in old if mark not in new]
    said = (("are new", came), ("are gone from the window, or pooled", went)) if old and new else ()
    return [
        Notice("marks_changed", f"Since the last run some marks {what}: {listed(marks)}.")
        for what, marks in said
        if marks
    ]
