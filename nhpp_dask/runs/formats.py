"""Versioned JSON, the form of everything that is stored and is not a table."""

import json
from collections.abc import Mapping
from typing import Any

from nhpp_dask import storage
from nhpp_dask.errors import InputError
from nhpp_dask.results.summary import plain

VERSIONS = {
    "model": 5,
    "summary": 1,
    "diagnostics": 2,
    "checkpoint": 3,
    "state": 5,
    "status": 1,
    "history": 1,
    "lock": 1,
    "published": 2,
    "publisher": 1,
    "record": 1,
}


def encode(kind: str, content: Mapping[str, Any], indent: int | None = None) -> bytes:
    document = plain({"format_version": VERSIONS[kind], **content})
    return (
        json.dumps(document, indent=indent, ensure_ascii=False, default=str).encode(errors="backslashreplace") + b"\n"
    )


def load(kind: str, location: str) -> dict[str, Any]:
    try:
        document = json.loads(storage.read_bytes(location))
        version = int(document["format_version"])
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{location} does not exist. Give the folder that a run wrote.") from None
    except (ValueError, KeyError, TypeError, IsADirectoryError):
        raise InputError(
            f"{location} is damaged, or is not a {kind} file of nhpp-dask. Check the path, or restore it from a copy."
        ) from None
    if version > VERSIONS[kind]:
        raise InputError(f"{location} has format version {version}, from a newer nhpp-dask. Upgrade to open it.")
    return dict(document)
