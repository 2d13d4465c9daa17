"""The current files and rows of an Iceberg table. Only its metadata are read through `pyiceberg`."""

import struct
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyiceberg.manifest import DataFileContent, FileFormat
from pyiceberg.table.deletion_vector import deletion_vectors_from_puffin_file
from pyiceberg.table.puffin import PuffinFile
from pyiceberg.transforms import IdentityTransform
from pyiceberg.types import StructType

from nhpp_dask import storage
from nhpp_dask.errors import InputError
from nhpp_dask.events.files import iceberg_versions as versions
from nhpp_dask.events.files.file import Bounds, Column
from nhpp_dask.events.files.lakes import BY_NAME, ICEBERG_METADATA, Snapshot, partition_text, plain_url, table_file
from nhpp_dask.model.arrays import Array
from nhpp_dask.storage.timeouts import overlapped

_TIMES = {  # the types that can hold a time, and how their bounds are stored
    "int": (pa.int32(), "<i"),
    "long": (pa.int64(), "<q"),
    "double": (pa.float64(), "<d"),
    "date": (pa.date32(), "<i"),
    "timestamp": (pa.timestamp("us"), "<q"),
    "timestamptz": (pa.timestamp("us", "UTC"), "<q"),
    "timestamp_ns": (pa.timestamp("ns"), "<q"),
    "timestamptz_ns": (pa.timestamp("ns", "UTC"), "<q"),
}


def snapshot(location: str) -> Snapshot:
    by_name, by_file = location.startswith(BY_NAME), location.endswith(ICEBERG_METADATA)
    if by_name:
        path, metadata = versions.from_catalog(location)
    else:
        path, metadata = (location, versions.read_metadata(location)) if by_file else versions.from_folder(location)
    written, root = metadata.location.rstrip("/"), path.rpartition("/metadata/")[0]
    copied = root and not by_name and "write.metadata.path" not in metadata.properties

    def located(url: str) -> str:
        """The metadata have the paths at which the table was written, and this may be a copy."""
        return plain_url(root + url.removeprefix(written) if copied and url.startswith(f"{written}/") else url)

    current, reader, schema = metadata.current_snapshot(), versions.ReadOnly(located=located), metadata.schema()
    columns = tuple(_columns(schema.as_struct(), "", _earlier_names(metadata.name_mapping() or ())))
    entries: dict[DataFileContent, list[Any]] = defaultdict(list)
    manifests = current.manifests(reader) if current else []
    for listed in overlapped(lambda manifest: manifest.fetch_manifest_entry(reader), manifests):
        for entry in listed:
            entries[entry.data_file.content].append(entry)
    data, specs = entries[DataFileContent.DATA], metadata.specs()
    _refuse_equality_deletes(location, entries[DataFileContent.EQUALITY_DELETES], data, specs)
    deleted, files = _deleted_rows(location, entries[DataFileContent.POSITION_DELETES], data, located), []
    for file in (entry.data_file for entry in data):
        _require_format(location, file, FileFormat.PARQUET)
        files.append(
            table_file(
                located(file.file_path),
                file.file_size_in_bytes,
                "iceberg",
                deleted.get(plain_url(file.file_path)),
                columns=columns,
                values=dict(_partition_values(specs[file.spec_id], file.partition, schema)),
                bounds=partial(_bounds, schema, file),
            )
        )
    record = {"format": "iceberg", "location": location, "snapshot": current and current.snapshot_id, "metadata": path}
    if by_name or by_file:
        return Snapshot(files, record)
    live = {entry.data_file.file_path.rpartition("/")[2] for listed in entries.values() for entry in listed}
    versions.refuse_later_files(location, path, metadata.last_updated_ms / 1000, live)
    return Snapshot(files, record)


def _require_format(location: str, file: Any, *formats: FileFormat) -> None:
    if file.file_format not in formats:
        raise InputError(f"The Iceberg table at {location} has {file.file_format.name} files. Rewrite them as Parquet.")


def _refuse_equality_deletes(location: str, deletes: list[Any], data: list[Any], specs: dict[int, Any]) -> None:
    """They apply to the older files of their partition, or of all if they have none. Others are left-overs."""

    def partition(entry: Any) -> tuple[Any, ...]:
        file = entry.data_file
        return file.spec_id, *(file.partition[index] for index in range(len(specs[file.spec_id].fields)))

    newest: dict[tuple[Any, ...] | None, int] = defaultdict(int)
    for entry in deletes:
        key = None if specs[entry.data_file.spec_id].is_unpartitioned() else partition(entry)
        newest[key] = max(newest[key], entry.sequence_number)
    if deletes and any((entry.sequence_number or 0) < max(newest[None], newest[partition(entry)]) for entry in data):
        raise InputError(
            f"The Iceberg table at {location} has equality deletes, which cannot be applied here. Have them written "
            "into its files, with Spark's rewrite_data_files and options => map('rewrite-all', 'true'). Or export its "
            "current rows to Parquet."
        )


def _deleted_rows(
    location: str, deletes: list[Any], data: list[Any], located: Callable[[str], str]
) -> dict[str, Array]:
    """By live file, from position deletes and deletion vectors that are no older than it."""
    ages = {plain_url(entry.data_file.file_path): entry.sequence_number or 0 for entry in data}
    found = defaultdict(list)

    def positions(entry: Any) -> list[tuple[str, Array]]:
        _require_format(location, entry.data_file, FileFormat.PARQUET, FileFormat.PUFFIN)
        content = storage.read_bytes(located(entry.data_file.file_path))
        if entry.data_file.file_format == FileFormat.PUFFIN:
            vectors = deletion_vectors_from_puffin_file(PuffinFile(content))
            return [(vector.referenced_data_file, np.asarray(vector.to_vector(), np.int64)) for vector in vectors]
        rows = pq.ParquetFile(pa.BufferReader(content)).read(["file_path", "pos"])
        groups = rows.group_by("file_path").aggregate([("pos", "list")])
        return [
            (path.as_py(), np.asarray(own.values))
            for path, own in zip(groups["file_path"], groups["pos_list"], strict=True)
        ]

    each = list({entry.data_file.file_path: entry for entry in deletes}.values())  # vectors share files
    for entry, listed in zip(each, overlapped(positions, each), strict=True):
        for path, rows in listed:
            if (entry.sequence_number or 0) >= ages.get(plain_url(path), np.inf):
                found[plain_url(path)].append(rows)
    return {path: np.unique(np.concatenate(parts)) for path, parts in found.items()}


def _bounds(schema: Any, file: Any, column: Column) -> Bounds | None:
    field = schema.find_field(column.number)
    kind, layout = _TIMES.get(str(field.field_type), (None, ""))
    low, high = ((bounds or {}).get(field.field_id, b"") for bounds in (file.lower_bounds, file.upper_bounds))
    if kind is None or not len(low) == len(high) == struct.calcsize(layout):  # its type may have been widened since
        return None
    return Bounds(kind, *struct.unpack(layout, low), *struct.unpack(layout, high))


def _earlier_names(mapping: Any, above: str = "") -> dict[int, list[str]]:
    """For files that were added without field numbers."""
    found: dict[int, list[str]] = {}
    for field in mapping:
        for name in field.names:
            found.setdefault(field.field_id, []).append(above + name)
            for number, names in _earlier_names(field.fields, f"{above}{name}.").items():
                found.setdefault(number, []).extend(names)
    return found


def _columns(fields: StructType, above: str, earlier: dict[int, list[str]]) -> Iterator[Column]:
    for field in fields.fields:
        name = above + field.name
        if isinstance(field.field_type, StructType):
            yield from _columns(field.field_type, f"{name}.", earlier)
        else:
            stored, in_utc = tuple(earlier.get(field.field_id, [name])), str(field.field_type).startswith("timestamptz")
            yield Column(name, stored, field.field_id, in_utc, field.initial_default)


def _partition_values(spec: Any, partition: Any, schema: Any) -> Iterator[tuple[str, str | None]]:
    for index, field in enumerate(spec.fields):
        if isinstance(field.transform, IdentityTransform) and (name := schema.find_column_name(field.source_id)):
            value, kind = partition[index], schema.find_type(field.source_id)
            yield name, None if value is None else partition_text(field.transform.to_human_string(kind, value))
