"""The current files of an Iceberg table. Only its metadata are read through `pyiceberg`, by our own storage layer."""

import io
import re
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

from pyiceberg.io import FileIO, InputFile
from pyiceberg.manifest import DataFileContent, FileFormat
from pyiceberg.serializers import FromInputFile
from pyiceberg.transforms import IdentityTransform
from pyiceberg.types import StructType, TimestamptzType

from nhpp_dask import storage
from nhpp_dask.errors import InputError
from nhpp_dask.events.files.file import Column
from nhpp_dask.events.files.lakes import ICEBERG_METADATA, Snapshot, partition_text, plain_url, table_file


class _Bytes(InputFile):
    def __len__(self) -> int:
        return len(self.open().getvalue())

    def exists(self) -> bool:
        return storage.exists(self.location)

    def open(self, seekable: bool = True) -> Any:
        return io.BytesIO(storage.read_bytes(self.location))


class _ReadOnly(FileIO):
    def __init__(self, located: Callable[[str], str]) -> None:
        super().__init__()
        self.located = located

    def new_input(self, location: str) -> InputFile:
        return _Bytes(self.located(location))

    def new_output(self, location: str) -> NoReturn:
        raise PermissionError(location)

    delete = new_output  # type: ignore[assignment]


def snapshot(location: str) -> Snapshot:
    path = location if location.endswith(ICEBERG_METADATA) else _current_metadata(f"{location}/metadata")
    metadata, root = FromInputFile.table_metadata(_Bytes(path)), path.rpartition("/metadata/")[0]

    def located(url: str) -> str:
        """The metadata have the paths at which the table was written, and this may be a copy."""
        written = metadata.location.rstrip("/")
        url = root + url.removeprefix(written) if root and url.startswith(f"{written}/") else url
        return plain_url(url)

    current, reader, schema = metadata.current_snapshot(), _ReadOnly(located), metadata.schema()
    columns = tuple(_columns(schema.as_struct(), "", _earlier_names(metadata.name_mapping() or ())))
    files = []
    for manifest in current.manifests(reader) if current else ():
        spec = metadata.specs()[manifest.partition_spec_id]
        for entry in manifest.fetch_manifest_entry(reader, discard_deleted=True):
            file = entry.data_file
            if file.content != DataFileContent.DATA:
                raise InputError(
                    f"The Iceberg table at {location} has row-level deletes, which cannot be applied here. Compact it "
                    "(rewrite_data_files), or export its current rows to Parquet."
                )
            if file.file_format != FileFormat.PARQUET:
                raise InputError(
                    f"The Iceberg table at {location} has {file.file_format.name} files. Rewrite them as Parquet."
                )
            values = dict(_partition_values(spec, file.partition, schema))
            files.append(
                table_file(located(file.file_path), file.file_size_in_bytes, "iceberg", columns=columns, values=values)
            )
    record = {"format": "iceberg", "location": location, "snapshot": current and current.snapshot_id, "metadata": path}
    return Snapshot(files, record)


def _current_metadata(folder: str) -> str:
    """Only a catalog knows for sure. Without one it is the version that the hint names, or the highest."""
    names = storage.children(folder)
    found = [re.match(r"v?(\d+)[-.]", name) for name in names if name.endswith(ICEBERG_METADATA)]
    versions = [(int(match[1]), match.string) for match in found if match]
    latest = [name for number, name in versions if number == max(versions)[0]]
    if "version-hint.text" in names:
        hint = storage.read_bytes(f"{folder}/version-hint.text").decode().strip()
        hinted = [name for _, name in versions if name == hint or name.startswith((f"{hint}.", f"v{hint}."))]
        latest = hinted if hinted and not latest[0].startswith("v") else latest  # numbered files are commits themselves
    if len(latest) != 1 or sum(number == 0 for number, _ in versions) > 1:
        raise InputError(
            f"It is not clear which metadata file in {folder} is the Iceberg table's current one. Ask the catalog, "
            "and give that file."
        )
    return f"{folder}/{latest[0]}"


def _earlier_names(mapping: Any, above: str = "") -> dict[int, list[str]]:
    """For files that were added without field numbers."""
    found: dict[int, list[str]] = {}
    for field in mapping:
        for name in field.names:
            found.setdefault(field.field_id, []).append(above + name)
            for number, names in _earlier_names(field.fields, f"{above}{name}.").items():
                found.setdefault(number, []).extend(names)
    return found


def _columns(struct: StructType, above: str, earlier: dict[int, list[str]]) -> Iterator[Column]:
    for field in struct.fields:
        name = above + field.name
        if isinstance(field.field_type, StructType):
            yield from _columns(field.field_type, f"{name}.", earlier)
        elif field.initial_default is None:  # older files would lack the others, so they are not offered
            stored = tuple(earlier.get(field.field_id, [name]))
            yield Column(name, stored, field.field_id, isinstance(field.field_type, TimestamptzType))


def _partition_values(spec: Any, partition: Any, schema: Any) -> Iterator[tuple[str, str | None]]:
    for index, field in enumerate(spec.fields):
        if isinstance(field.transform, IdentityTransform) and (name := schema.find_column_name(field.source_id)):
            value, kind = partition[index], schema.find_type(field.source_id)
            yield name, None if value is None else partition_text(field.transform.to_human_string(kind, value))
