"""A run's Parquet tables. Those of a large run are folders of parts, which the workers encode and write."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq

from nhpp_dask import storage
from nhpp_dask.engine.executor import Executor
from nhpp_dask.engine.kept import Kept, in_groups
from nhpp_dask.errors import InputError
from nhpp_dask.results.rows import Rows
from nhpp_dask.runs.folder import Content, Parts, sees_probe
from nhpp_dask.storage.timeouts import overlapped

MOST_IN_ONE_FILE = 2_000_000  # observations
MOST_ROWS_IN_ONE_FILE = 25_000_000
ROWS_AT_ONCE = 2**17
PROBED = 1024  # rows
PARTS_FETCHED = 2  # at a time, from workers that cannot write them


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


def table_content(rows: Rows, observations: int) -> Content:
    """Return what writes a long table of a run that has so many observations."""
    if observations > MOST_IN_ONE_FILE or len(rows.parts) * rows.rows_each > MOST_ROWS_IN_ONE_FILE:
        names = [f"part-{number:05d}.parquet" for number in range(len(rows.parts.handles))]
        return Parts(names, partial(_write_parts, rows, names))
    return partial(_write_file, rows)


def _write_file(rows: Rows, file: IO[bytes]) -> None:
    executor = rows.parts.executor
    if not executor.has_workers:
        write_parquet(rows.whole(), file)
        return
    whole = rows.parts.joined(len(rows.parts.handles))
    file.write(executor.gather(executor.map(partial(_encode, rows.read), whole.handles))[0])


def _write_parts(rows: Rows, names: list[str], folder: str) -> None:
    """A part is written by the worker that holds it, or if that cannot, by the driver."""
    executor, probe = rows.parts.executor, f"{folder}/{storage.probe_name()}"
    locations = [f"{folder}/{name}" for name in names]
    storage.write_bytes(probe, b"")
    try:
        outcomes = executor.map(partial(_write_or_return, rows.read, probe), rows.parts.handles, locations)
        for wave in in_groups(list(zip(locations, outcomes, strict=True)), PARTS_FETCHED):
            for (location, _), content in zip(wave, executor.gather([own for _, own in wave]), strict=True):
                if content is not None:
                    storage.write_bytes(location, content)
    finally:
        with storage.optional(f"The empty file {probe} could not be cleared away"):
            litter = filter(storage.is_litter, storage.children(folder))  # with the drafts of workers that died
            storage.remove_files(folder, litter)


def _encode(read: Callable[[Any], pa.Table], parts: list[Any]) -> pa.Buffer:
    sink = pa.BufferOutputStream()
    write_parquet(pa.concat_tables(map(read, parts)), sink)
    return sink.getvalue()


def _write_or_return(read: Callable[[Any], pa.Table], probe: str, parts: list[Any], location: str) -> bytes | None:
    content = _encode(read, parts).to_pybytes()
    if sees_probe(probe):
        with suppress(PermissionError):
            storage.write_bytes(location, content)
            return None
    return content


@dataclass(frozen=True)
class _StoredPart:
    """A file, with the footer that it had when its run was opened."""

    location: str
    footer: pq.FileMetaData


def open_table(location: str, arrange: Callable[[pq.ParquetFile], pa.Table] | None = None) -> Rows:
    """Open a file or a folder of parts. A short file is read now, and the others when their rows are asked for.

    `arrange` reads a file's rows, by default as they stand.
    """
    names = [name for name in storage.children(location) if name.startswith("part-")]
    locations = [f"{location}/{name}" for name in names] or [location]
    parts = [_StoredPart(own, footer) for own, footer in zip(locations, overlapped(_footer, locations), strict=True)]
    read = partial(_read_part, arrange or read_columns)
    if not names and parts[0].footer.num_rows <= ROWS_AT_ONCE:
        return Rows.here(read(parts[0]))
    return Rows(Kept(Executor(), [[part] for part in parts], [[part.footer.num_rows] for part in parts]), read)


def read_columns(file: pq.ParquetFile, names: Sequence[str] | None = None) -> pa.Table:
    return file.read(names, use_threads=False)


def read_table(location: str) -> pa.Table:
    return _reading(location, read_columns)


def _footer(location: str) -> pq.FileMetaData:
    return _reading(location, lambda file: file.metadata, whole=False)


def _read_part(arrange: Callable[[pq.ParquetFile], pa.Table], part: _StoredPart) -> pa.Table:
    def read_if_unchanged(file: pq.ParquetFile) -> pa.Table:
        if not file.metadata.equals(part.footer):
            raise InputError(f"{part.location} has been replaced since its run was opened. Open the run again.")
        return arrange(file)

    return _reading(part.location, read_if_unchanged)


def _reading(location: str, read: Callable[[pq.ParquetFile], Any], whole: bool = True) -> Any:
    try:
        with storage.reading(location, whole) as source:
            return read(pq.ParquetFile(source, pre_buffer=False))
    except (FileNotFoundError, IsADirectoryError, pa.ArrowException) as error:
        raise InputError(f"Cannot read {location} ({error}). Restore it from a copy, or run again.") from None
