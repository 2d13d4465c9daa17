"""What a later night needs of a run. That is all that is read of it, and all that is kept when it is pruned."""

from typing import cast

from nhpp_dask.runs import formats
from nhpp_dask.runs.folder import LAST, read_table, write_folder
from nhpp_dask.runs.model_file import read_model
from nhpp_dask.runs.run import Run
from nhpp_dask.runs.summary import Summary


def read(folder: str) -> Run:
    summary = cast(Summary, formats.load("summary", f"{folder}/{LAST}"))
    model = read_model(folder)
    attached = formats.load("diagnostics", f"{folder}/diagnostics.json").get("tables", [])
    optional = {"steady": ["evidence"], "alerts": None, "incidents": None}
    columns = {name: wanted for name, wanted in optional.items() if name in attached}
    diagnostics = {"tables": list(columns)}
    columns["assignments"] = [*model.reading.key_columns, "cluster", "steady_cluster"]
    tables = {name: read_table(f"{folder}/{name}.parquet", wanted) for name, wanted in columns.items()}
    return Run(model, summary, diagnostics, tables, folder)


def write(run: Run, folder: str) -> None:
    write_folder(folder, run.files({}), overwrite=True)
