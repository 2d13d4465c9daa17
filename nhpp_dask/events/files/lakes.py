"""Tables whose log says which files, and which rows, are current. Their folders also hold deleted and replaced ones."""

import hashlib
import re
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from nhpp_dask.errors import InputError, RunError
from nhpp_dask.events.files.file import File
from nhpp_dask.model.arrays import Array
from nhpp_dask.storage import children, is_url
from nhpp_dask.storage.stores import remote

ICEBERG_METADATA = (".metadata.json", ".metadata.json.gz")
BY_NAME = "iceberg://"
_LIBRARIES = {"Delta": "deltalake", "Iceberg": "pyiceberg"}


@dataclass(frozen=True)
class Snapshot:
    """`record` goes into the summary."""

    files: list[File]
    record: dict[str, Any]


def kind_of(name: str) -> str | None:
    """The table format that has a file or a folder of this name."""
    if name.endswith(ICEBERG_METADATA):
        return "Iceberg"
    if name.startswith("ducklake-") and name.endswith(".parquet"):
        return "DuckLake"
    return {"_delta_log": "Delta", ".hoodie": "Hudi"}.get(name)


def table_at(location: str, names: list[str]) -> Snapshot | None:
    """`names` are those directly in `location`."""
    if "_delta_log" in names:
        return _read("Delta", location)
    inner = children(f"{location}/metadata") if "metadata" in names else []
    if (
        location.startswith(BY_NAME)
        or location.endswith(ICEBERG_METADATA)
        or any(name.endswith(ICEBERG_METADATA) for name in inner)
    ):
        return _read("Iceberg", location)
    return None


def _read(kind: str, location: str) -> Snapshot:
    try:
        reader = import_module(f"{__package__}.{kind.lower()}")
    except ImportError:
        raise InputError(
            f"{location} is a table in {kind} format, which needs {_LIBRARIES[kind]}. Install this package with its "
            f"extra: pip install '.[{kind.lower()}]'."
        ) from None
    try:
        return reader.snapshot(location)
    except RunError:
        raise
    except Exception as error:  # these libraries have many exceptions of their own
        raise unreadable(location, kind, error) from None


def unreadable(location: str, kind: str, error: Exception) -> RunError:
    on_the_way = is_url(location) and isinstance(error, OSError) and not isinstance(error, FileNotFoundError)
    advice = "Check the store's address and credentials." if on_the_way else "Check that the whole table is there."
    return (RunError if on_the_way else InputError)(f"Cannot read the {kind} table at {location}: {error}. {advice}")


def plain_url(url: str) -> str:
    """From Hadoop's spellings."""
    return re.sub(r"^file:(//)?(/(?=[A-Za-z]:))?", "", re.sub(r"^s3[an]://", "s3://", url))


def table_file(url: str, size: int, stamp: str, deleted: Array | None, **said: Any) -> File:
    """A table's files never change, but more of their rows may be `deleted`."""
    url, stamp = plain_url(url), stamp if deleted is None else hashlib.sha256(deleted.tobytes()).hexdigest()[:16]
    path, store = (remote(url)[1], url.rpartition("/")[0]) if is_url(url) else (url, "")
    return File(path, size, stamp, store, deleted=deleted, **said)


def partition_text(value: Any) -> str | None:
    if value is None or isinstance(value, bytes):
        return None if value is None else value.decode(errors="backslashreplace")
    return str(value).lower() if isinstance(value, bool) else str(value)


def refuse_part(name: str, relative: str) -> None:
    """A partition, or a file, inside a table is as misleading as its whole folder."""
    for part in relative.split("/"):
        if kind := kind_of(part):
            remedy = "Export the table's current rows to a Parquet folder, and give that."
            if kind in _LIBRARIES:
                remedy = "Give the table's own folder, and choose rows with --where, --start and --end."
            raise InputError(
                f"{name} belongs to a table in {kind} format. Its files also hold deleted and replaced rows, so they "
                f"cannot be read as plain Parquet. {remedy}"
            )
