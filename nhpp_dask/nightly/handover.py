"""What a later night needs of a run. That is all that is read of it, and all that is kept when it is pruned."""

from dataclasses import replace
from functools import partial

import pyarrow as pa
import pyarrow.parquet as pq

from nhpp_dask.engine.executor import Executor
from nhpp_dask.engine.kept import Kept
from nhpp_dask.events.ids import keys_of
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.results.rows import Part, derive_from_parts
from nhpp_dask.results.run import Run
from nhpp_dask.runs import formats, upgrade
from nhpp_dask.runs.folder import write_folder
from nhpp_dask.runs.model_file import read_model
from nhpp_dask.runs.stored import check_rows, files_of
from nhpp_dask.runs.tables import open_table, read_columns, read_table
from nhpp_dask.runs.written import LAST

CLUSTERS = ("cluster", "steady_cluster")


def read(folder: str) -> Run:
    stored, model = formats.load("summary", f"{folder}/{LAST}"), read_model(folder)
    listed = upgrade.diagnostics(formats.load("diagnostics", f"{folder}/diagnostics.json"))["tables"]
    tables = {name: read_table(f"{folder}/{name}.parquet") for name in ("alerts", "incidents") if name in listed}
    tables = upgrade.open_incidents(tables, stored["nightly"])

    assignments = open_table(f"{folder}/assignments.parquet", partial(_read_clusters, len(model.reading.key_columns)))
    steady = upgrade.no_evidence(assignments)
    if "steady" in listed:
        steady = open_table(f"{folder}/steady.parquet", partial(read_columns, names=["evidence"]))
    rows = {"assignments": assignments, "steady": steady}
    for name, own in rows.items():
        check_rows(f"{folder}/{name}.parquet", own, stored["observations"])
    return Run(model, upgrade.summary(stored, model), {"tables": ["steady", *tables]}, tables, rows, folder)


def _read_clusters(id_columns: int, file: pq.ParquetFile) -> pa.Table:
    ids, others = file.schema_arrow.names[:id_columns], file.schema_arrow.names[id_columns:]
    return upgrade.steady_clusters(read_columns(file, [*ids, *(name for name in CLUSTERS if name in others)]))


def write(run: Run, folder: str, executor: Executor) -> None:
    rows = {name: own.on(executor) for name, own in run.rows.items()}
    write_folder(folder, files_of(replace(run, rows=rows), {}), overwrite=True)


def members(run: Run, data: Reduced) -> Kept[pa.Table]:
    """Return the key, the clusters and the evidence of each of a run's observations, beside tonight's `data`."""
    rows = {name: own.on(data.block_keys.executor) for name, own in run.rows.items()}
    tonight = data.keys if upgrade.spells_ids_otherwise(run.summary) else None
    return derive_from_parts(rows, _members, (len(run.model.reading.key_columns), tonight))


def _members(part: Part, task: tuple[int, pa.Array | None]) -> pa.Table:
    (id_columns, tonight), table = task, part.tables["assignments"]
    ids = table.select(range(id_columns))
    keys = keys_of(ids) if tonight is None else upgrade.respelt_keys(ids, tonight)
    clusters = {name: table[name] for name in CLUSTERS}
    return pa.table({"key": keys, **clusters, "evidence": part.tables["steady"]["evidence"]})
