"""A run as the files of a folder, and back."""

from collections.abc import Callable, Mapping
from functools import partial

import pyarrow as pa
import pyarrow.parquet as pq

from nhpp_dask import storage
from nhpp_dask.errors import InputError
from nhpp_dask.results.overview import MATCHING
from nhpp_dask.results.rows import Rows
from nhpp_dask.results.run import Run
from nhpp_dask.results.saved_model import SavedModel
from nhpp_dask.runs import formats, upgrade
from nhpp_dask.runs.folder import Content, resolve
from nhpp_dask.runs.model_file import encode_model, read_model
from nhpp_dask.runs.tables import open_table, read_columns, read_table, table_content, write_parquet
from nhpp_dask.runs.written import LAST


def files_of(run: Run, rendered: Mapping[str, Content]) -> dict[str, Content]:
    """Return a run's files in the order of their writing, with those that are `rendered` for people."""
    files = {f"{name}.parquet": table_content(rows, run.summary["observations"]) for name, rows in run.rows.items()}
    files |= {f"{name}.parquet": partial(write_parquet, table) for name, table in run.tables.items()}
    files["model.json"] = encode_model(run.model)
    files["diagnostics.json"] = formats.encode("diagnostics", run.diagnostics)
    return {**files, **rendered, LAST: formats.encode("summary", run.summary, indent=2)}


def read_run(location: str) -> Run:
    """Open a run folder, or a nightly folder's latest run, of any release."""
    folder = resolve(storage.absolute(location))
    stored = formats.load("summary", f"{folder}/{LAST}")
    model = read_model(folder)
    diagnostics = upgrade.diagnostics(formats.load("diagnostics", f"{folder}/diagnostics.json"))

    long = ["assignments", *(name for name in diagnostics["tables"] if name in MATCHING)]
    long += [name for name, key in (("changes", "nightly"), ("folds", "fold_accuracy")) if key in stored]
    if stored["settings"].get("profiles") and storage.exists(f"{folder}/profiles.parquet"):
        long.append("profiles")
    rows = open_rows(folder, long, model, stored["observations"])
    short = ["rates", *(name for name in diagnostics["tables"] if name not in MATCHING)]
    tables = {name: read_table(f"{folder}/{name}.parquet") for name in short}
    return Run(model, upgrade.summary(stored, model, rows["assignments"]), diagnostics, tables, rows, folder)


def open_rows(folder: str, names: list[str], model: SavedModel, observations: int) -> dict[str, Rows]:
    """Open a run's long tables."""
    arrange: dict[str, Callable[[pq.ParquetFile], pa.Table]] = {
        "assignments": partial(_read_assignments, model.reading.key_columns),
        "comparison": _read_comparison,
    }
    rows = {name: open_table(f"{folder}/{name}.parquet", arrange.get(name)) for name in names}
    for name in rows.keys() & MATCHING:
        check_rows(f"{folder}/{name}.parquet", rows[name], observations)
    return rows


def check_rows(location: str, rows: Rows, observations: int) -> None:
    """Raise InputError unless a table has a row for each observation, as it would not if a part were lost."""
    if len(rows.parts) != observations:
        raise InputError(
            f"{location} has {len(rows.parts):,} rows, and its run has {observations:,} observations. Restore it from "
            "a copy, or run again."
        )


def _read_comparison(file: pq.ParquetFile) -> pa.Table:
    return upgrade.comparison(read_columns(file))


def _read_assignments(ids: list[str], file: pq.ParquetFile) -> pa.Table:
    return upgrade.assignments(read_columns(file), ids)
