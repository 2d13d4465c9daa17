"""The current files of a Delta table. Only its log is read through `deltalake`."""

import json
import os
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
from deltalake import DeltaTable

from nhpp_dask.errors import InputError
from nhpp_dask.events.files.columns import flattened
from nhpp_dask.events.files.file import Bounds, Column
from nhpp_dask.events.files.lakes import Snapshot, partition_text, table_file
from nhpp_dask.storage import is_url
from nhpp_dask.storage.stores import remote

_UNDERSTOOD = (
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variant",
)
_S3 = {"key": "aws_access_key_id", "secret": "aws_secret_access_key", "token": "aws_session_token"}
_S3 |= {name: name for name in _S3.values()} | {"endpoint_url": "aws_endpoint_url", "region_name": "aws_region"}
_AZURE = {
    name: name for name in ("account_name", "account_key", "sas_token", "client_id", "client_secret", "tenant_id")
}
_AZURE |= {"AccountName": "account_name", "AccountKey": "account_key", "BlobEndpoint": "azure_endpoint"}
_SETTINGS = {("s3",): _S3, ("abfs", "az"): _AZURE, ("gs", "gcs"): {"token": "google_service_account"}}


def snapshot(location: str) -> Snapshot:
    table = DeltaTable(location, storage_options=_store_options(location) if is_url(location) else None)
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
    files, edges = [], cache(partial(_edges, actions))
    for row, (path, size) in enumerate(zip(paths, actions["size_bytes"].to_pylist(), strict=True)):
        values = {name: partition_text(value) for name, value in partitions[row].items()}
        said = {"columns": columns, "values": values, "bounds": partial(_bounds, edges, row)}
        files.append(table_file(urls[row], size, "delta", deleted.get(path), **said))
    return Snapshot(files, {"format": "delta", "location": location, "snapshot": table.version()})


def _store_options(location: str) -> dict[str, str]:
    """`deltalake` has a client of its own, which is told what fsspec's configuration says."""
    given = remote(location)[0].storage_options
    given = {**given.get("client_kwargs", {}), **given}
    pairs = (part.partition("=") for part in (given.get("connection_string") or "").split(";"))
    given |= {name: value for name, _, value in pairs}
    names = next((names for scheme, names in _SETTINGS.items() if location.startswith(scheme)), {})
    options = {theirs: str(given[ours]) for ours, theirs in names.items() if isinstance(given.get(ours), str)}
    if options.get("google_service_account") in ("anon", "google_default", "cloud", "cache", "browser"):
        given["anon"] = options.pop("google_service_account") == "anon"
    endpoint = options.get("aws_endpoint_url", options.get("azure_endpoint", os.environ.get("AWS_ENDPOINT_URL", "")))
    switches = {"skip_signature": given.get("anon"), "allow_http": endpoint.startswith("http://")}
    return options | {name: "true" for name, on in switches.items() if on}


def _edges(actions: pa.Table, column: str) -> tuple[pa.DataType, list[Any], list[Any]] | None:
    """Each file's least and greatest value, where the log has them."""
    stated = flattened(actions.select([name for name in ("min", "max") if name in actions.column_names]))
    if not {f"min.{column}", f"max.{column}"} <= set(stated.column_names):
        return None
    low, high = (stated[f"{edge}.{column}"].combine_chunks() for edge in ("min", "max"))
    kind = low.type
    if pa.types.is_temporal(kind):
        low, high = (edge.view(pa.int32() if kind.bit_width == 32 else pa.int64()) for edge in (low, high))
    return kind, low.to_pylist(), high.to_pylist()


def _bounds(edges: Callable[[str], Any], row: int, column: Column) -> Bounds | None:
    kind, lows, highs = edges(column.stored_as[0]) or (None, [], [])
    if kind is None or lows[row] is None or highs[row] is None:
        return None
    cut_off = 1000 if pa.types.is_timestamp(kind) else 0  # the log has whole milliseconds
    return Bounds(kind, lows[row], highs[row] + cut_off if cut_off else highs[row])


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
