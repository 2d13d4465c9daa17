"""The current files of a Delta table. Only its log is read through `deltalake`."""

import hashlib
import json
import os
from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
from deltalake import DeltaTable

from nhpp_dask.errors import InputError
from nhpp_dask.events.files.file import Column
from nhpp_dask.events.files.lakes import Snapshot, partition_text, table_file

_UNDERSTOOD = (
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variant",
)


def snapshot(location: str) -> Snapshot:
    plain = os.environ.get("AWS_ENDPOINT_URL", "").startswith("http://") and location.startswith("s3")
    table = DeltaTable(location, storage_options={"allow_http": "true"} if plain else None)
    features = [str(feature) for feature in table.protocol().reader_features or ()]
    if strange := [feature for feature in features if not feature.startswith(_UNDERSTOOD)]:
        raise InputError(
            f"The Delta table at {location} uses {strange[0]}, which cannot be read here. Export its rows to Parquet."
        )
    by_number = table.metadata().configuration.get("delta.columnMapping.mode") == "id"
    columns = tuple(_columns(json.loads(table.schema().to_json()), "", "", by_number))
    actions = pa.table(table.get_add_actions())
    paths = [unquote(path) for path in actions["path"].to_pylist()]
    urls = [path if ":/" in path else f"{location}/{path}" for path in paths]
    deleted = _deleted_rows(table, paths) if "deletionVectors" in features else {}
    partitions = actions["partition"].to_pylist() if "partition" in actions.column_names else [{}] * len(paths)
    files = []
    for path, url, size, partition in zip(paths, urls, actions["size_bytes"].to_pylist(), partitions, strict=True):
        rows = deleted.get(path)
        stamp = "delta" if rows is None else hashlib.sha256(rows.tobytes()).hexdigest()[:16]
        values = {name: partition_text(value) for name, value in partition.items()}
        files.append(table_file(url, size, stamp, columns=columns, values=values, deleted=rows))
    return Snapshot(files, {"format": "delta", "location": location, "snapshot": table.version()})


def _columns(struct: dict[str, Any], above: str, stored_above: str, by_number: bool) -> Iterator[Column]:
    for field in struct["fields"]:
        marks, kind = field.get("metadata", {}), field["type"]
        name, stored = (
            above + field["name"],
            stored_above + marks.get("delta.columnMapping.physicalName", field["name"]),
        )
        if isinstance(kind, dict) and kind["type"] == "struct":
            yield from _columns(kind, f"{name}.", f"{stored}.", by_number)
        else:
            yield Column(name, (stored,), marks["delta.columnMapping.id"] if by_number else None, kind == "timestamp")


def _deleted_rows(table: DeltaTable, paths: list[str]) -> dict[str, Any]:
    """The numbers of the deleted rows in each of these files that has any."""
    by_name: dict[str, list[str]] = {}
    for path in paths:
        by_name.setdefault(path.rpartition("/")[2], []).append(path)
    found = {}
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
        for url, kept in zip(map(unquote, batch["filepath"].to_pylist()), batch["selection_vector"], strict=True):
            alike = by_name.get(url.rpartition("/")[2], [])
            matching = alike if len(alike) == 1 else [path for path in alike if url.endswith(f"/{path}")]
            if len(matching) != 1:
                raise ValueError(f"the deletion vector of {url} cannot be matched to a file")
            found[matching[0]] = np.flatnonzero(~kept.values.to_numpy(zero_copy_only=False))
    return found
