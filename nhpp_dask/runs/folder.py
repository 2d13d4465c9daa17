"""Run folders, which appear whole or not at all."""

import json
import os
import shutil
import uuid
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import IO

import pyarrow as pa
import pyarrow.parquet as pq

from nhpp_dask import storage
from nhpp_dask.engine.executor import Executor
from nhpp_dask.errors import InputError, RunError
from nhpp_dask.secrets import with_secrets
from nhpp_dask.storage.stores import StoreError
from nhpp_dask.storage.timeouts import at_most

LAST = "summary.json"  # where a folder cannot be renamed into place, this file's arrival completes it
Content = bytes | Callable[[IO[bytes]], None]  # of a file, or what writes it
ROWS_AT_ONCE = 2**17
PROBED = 1024  # rows
LEAST_BYTES = 2**16  # of any run
LEAST_BYTES_EACH = 16  # for an observation, however well its row compresses
RUN_FILES = (
    *("assignments.parquet", "rates.parquet", "folds.parquet", "changes.parquet", "profiles.parquet"),
    *("assignments.csv", "member_counts.parquet", "roster_columns.parquet"),
    *("groups.parquet", "values.parquet", "comparison.parquet"),
    *("model.json", "diagnostics.json", "report.html", LAST),
)


def parquet_bytes(table: pa.Table, **options: object) -> bytes:
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, **options)
    return sink.getvalue().to_pybytes()


def write_parquet(table: pa.Table, file: IO[bytes]) -> None:
    """No dictionary is tried for measured numbers, or for a column such as an id that begins with no repeats."""
    exact = [field.name for field in table.schema if not pa.types.is_floating(field.type)]
    repeating = [name for name in exact if len(table) < ROWS_AT_ONCE or _repeats(table[name][:PROBED])]
    pq.write_table(table, file, row_group_size=ROWS_AT_ONCE, use_dictionary=repeating)


def _repeats(column: pa.ChunkedArray) -> bool:
    return pa.types.is_nested(column.type) or len(column.unique()) < len(column)


def read_table(location: str, columns: Sequence[str] | None = None) -> pa.Table:
    """Those of the `columns` that it has, or all."""
    try:
        with storage.reading(location) as source:
            file = pq.ParquetFile(source, pre_buffer=False)
            return file.read(
                columns and [name for name in columns if name in file.schema_arrow.names], use_threads=False
            )
    except (FileNotFoundError, pa.ArrowException) as error:
        raise InputError(f"Cannot read {location} ({error}). Restore it from a copy, or run again.") from None


def resolve(folder: str) -> str:
    """The run that a folder stands for: itself, or the one that its latest.json points at."""
    pointer = f"{folder}/latest.json"
    if not storage.exists(pointer):
        return folder
    try:
        run = json.loads(storage.read_bytes(pointer))["run"].strip("/")
    except (ValueError, KeyError, TypeError, AttributeError):
        run = ""
    if not run or ".." in run.split("/") or not storage.exists(f"{folder}/{run}/{LAST}"):
        raise InputError(f'{pointer} does not point at a whole run. Make it read {{"run": "runs/NAME"}}.')
    return f"{folder}/{run}"


def check_free(out: str, overwrite: bool) -> None:
    """Before any work: `out` may be written, and holds nothing unless that may be replaced."""
    present = [name for name in storage.children(out) if not name.endswith(".probe")]
    if "latest.json" in present:
        raise InputError(f"{out} is a nightly folder, which only nightly writes to. Choose another --out.")
    if storage.is_url(out) and LAST not in present:  # an upload that never finished is not a run
        present = [name for name in present if name not in RUN_FILES]
    if present and not overwrite:
        raise InputError(f"{out} already exists and is not empty. Choose another --out, or give --overwrite.")
    check_writable(out)
    check_room(out, LEAST_BYTES)


def check_writable(out: str) -> None:
    if storage.is_url(out):
        probe = f"{out}/.{uuid.uuid4().hex}.probe"
        try:
            storage.write_bytes(probe, b"")
        except (OSError, ValueError, NotImplementedError) as error:
            raise InputError(f"Cannot write to {out} ({error}). Check the bucket and the credentials.") from None
        with storage.optional(f"The empty file {probe} could not be cleared away"):
            storage.remove(probe)
        return
    nearest = next(path for path in (Path(out), *Path(out).parents) if os.path.lexists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write to {out}: {nearest} is not a writable folder. Choose another --out.")


def check_room(out: str, needed: int) -> None:
    """A store's room is not known."""
    if not storage.is_url(out):
        disk = shutil.disk_usage(next(path for path in (Path(out), *Path(out).parents) if path.exists()))
        if disk.total and disk.free < needed:  # some mounts report no size at all
            raise RunError(
                f"There is no room in {out}: the run needs at least {needed / 1e6:,.1f} MB, and {disk.free / 1e6:,.1f} "
                f"MB are free. {storage.MAKE_ROOM}"
            )


def check_shared(out: str, executor: Executor) -> None:
    """Before any work that has workers write to `out`."""
    probe = f"{out}/.{uuid.uuid4().hex}.probe"
    storage.write_bytes(probe, b"")
    try:
        problems = executor.on_each_worker(with_secrets(_try_replacing, probe))
    finally:
        with storage.optional(f"The empty file {probe} could not be cleared away"):
            storage.remove(probe)
    for worker, problem in sorted(problems.items()):
        if problem:
            raise InputError(
                f"The worker at {worker} cannot write to the driver's {out} ({problem}). Put --out on storage that the "
                "driver and every worker see at the same path, and give the workers the right to write there."
            )


def _try_replacing(probe: str) -> str:
    """A failing store is no fault of this worker's."""
    try:
        with at_most(2):
            storage.read_bytes(probe)  # unlike a question, this is not answered from a network mount's cache
            storage.write_bytes(probe, b"")
    except FileNotFoundError:
        return "it does not see a file that the driver put there"
    except StoreError:
        return ""
    except Exception as error:
        return str(error)
    return ""


def write_folder(
    out: str,
    files: Mapping[str, Content] | Iterable[tuple[str, Content]],
    overwrite: bool,
    ours: Collection[str] = RUN_FILES,
) -> None:
    """Write `files`, in order, as the folder `out`. Of what is there, only the names in `ours` are ever replaced."""
    entries = files.items() if isinstance(files, Mapping) else files
    check_free(out, overwrite)
    if storage.is_url(out):
        _clear(out, ours)
        for name, content in entries:
            _write(f"{out}/{name}", content)
        return
    target = Path(out).resolve()
    # A mount point, the working folder, or a folder with other things in it has to stay where it is.
    in_place = target.exists() and bool(
        set(os.listdir(target)) - set(ours)
        or os.path.ismount(target)
        or target == Path.cwd()
        or not os.access(target.parent, os.W_OK)
    )
    draft = (target if in_place else target.parent) / f".{target.name}.{uuid.uuid4().hex[:8]}.draft"
    try:
        tops: dict[str, None] = {}
        for name, content in entries:
            _write(str(draft / name), content)
            tops[name.split("/")[0]] = None
        if in_place:
            _clear(out, ours)
            for name in tops:
                (draft / name).rename(target / name)
        elif overwrite and target.exists():
            old = target.rename(draft.with_suffix(".old"))
            draft.rename(target)
            shutil.rmtree(old)
        else:
            draft.rename(target)  # refused if another run has filled the folder meanwhile
        storage.sync_folder(target if in_place else target.parent)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _write(location: str, content: Content) -> None:
    with storage.writing(location) as file:
        if isinstance(content, bytes):
            file.write(content)
        else:
            content(file)


def _clear(out: str, ours: Collection[str]) -> None:
    for name in sorted(set(ours) & set(storage.children(out)), key=lambda name: name != LAST):
        storage.remove(f"{out}/{name}")
