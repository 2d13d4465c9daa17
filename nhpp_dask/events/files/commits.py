"""The logs and manifests in which writers list the files that they finished. Whatever else they left is not data."""

import itertools
import json
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any
from urllib.parse import unquote

from nhpp_dask import storage
from nhpp_dask.errors import InputError
from nhpp_dask.notices import Notice

Judge = Callable[[str], bool]  # whether the file at this path below the folder was committed
_MANIFEST = re.compile(r"(?i)(.*)manifest(\.json|\.csv)?")
_TRANSACTION = re.compile(r"-tid-(\d+)-")


def is_marker(name: str) -> bool:
    return name.startswith(("_started_", "_committed_")) or name == "_spark_metadata" or bool(_MANIFEST.fullmatch(name))


class Commits:
    """What the markers directly in one folder say. `manifests` are those of them that turned out to be manifests."""

    def __init__(self, folder: str, markers: Iterable[str]) -> None:
        self.folder, names = folder, set(markers)
        self._logged: set[str] = set()  # the files that a log says are there
        self.manifests = {name: listed for name in names if (listed := read_manifest(f"{folder}/{name}")) is not None}
        self._judges = [self._databricks(names), *([self._spark_stream()] if "_spark_metadata" in names else [])]
        self._listed = {name: set(map(_last, urls)) for name, urls in self.manifests.items()}
        self._prefixes = {name: _prefix(name, listed) for name, listed in self._listed.items()}

    def committed(self, path: str) -> bool:
        """A manifest speaks for the files that begin as it does. Athena's are named by query, and speak for all."""
        claims = [
            _last(f"{self.folder}/{path}") in listed
            for name, listed in self._listed.items()
            if path.rpartition("/")[2].startswith(self._prefixes[name])
        ]
        return (any(claims) or not claims) and all(judge(path) for judge in self._judges)

    def check_against(self, paths: Iterable[str], whole: bool) -> list[Notice]:
        """Forget manifests of files that are kept elsewhere, and refuse one that the `whole` folder lacks files of.

        A stream's old files are often cleared away on purpose, so those that a log misses only get a warning.
        """
        present = {_last(f"{self.folder}/{path}") for path in paths}
        for name, listed in list(self._listed.items()):
            if not listed & present:
                del self._listed[name]
            elif whole and (absent := sorted(listed - present)):
                raise InputError(
                    f"{self.folder}/{name} lists {len(absent)} files that are not there, such as {absent[0]}. Let the "
                    "copy finish, or remove the manifest to read the rest."
                )
        if not whole or not (absent := sorted(self._logged - present)):
            return []
        message = (
            f"The commit log in {self.folder} lists {len(absent):,} files that are not there, such as {absent[0]}. "
            "Unless they were removed on purpose, their events are missing."
        )
        return [Notice("commit_log_incomplete", message)]

    def _databricks(self, names: set[str]) -> Judge:
        added, removed = set[str](), set[str]()
        for name in sorted(name for name in names if name.startswith("_committed_")):
            log = self._parsed(name, storage.read_bytes(f"{self.folder}/{name}"))
            added, removed = added | set(log.get("added", ())), removed | set(log.get("removed", ()))
        self._logged |= {_last(f"{self.folder}/{name}") for name in added - removed}

        def judge(path: str) -> bool:
            job = _TRANSACTION.search(path)
            begun = job and {f"_started_{job[1]}", f"_committed_{job[1]}"} & names  # old markers are cleared away
            return "/" in path or (path not in removed and (path in added or not begun))

        return judge

    def _spark_stream(self) -> Judge:
        """Every so often the log is compacted into one file, which then stands for all before it."""
        batches = [
            re.fullmatch(r"(\d+)(\.compact)?", name) for name in storage.children(f"{self.folder}/_spark_metadata")
        ]
        since = max((int(batch[1]) for batch in batches if batch and batch[2]), default=0)
        actions = {}
        for _, name in sorted((int(batch[1]), batch[0]) for batch in batches if batch and int(batch[1]) >= since):
            for line in storage.read_bytes(f"{self.folder}/_spark_metadata/{name}").splitlines()[1:]:
                entry = self._parsed(f"_spark_metadata/{name}", line)
                actions[_last(entry.get("path", ""))] = entry.get("action", "add")
        self._logged |= {path for path, action in actions.items() if action == "add"}
        return lambda path: actions.get(_last(f"{self.folder}/{path}")) == "add"

    def _parsed(self, name: str, content: bytes) -> dict[str, Any]:
        with suppress(ValueError):
            if isinstance(log := json.loads(content), dict):
                return log
        raise InputError(f"The commit log {self.folder}/{name} cannot be read. Let its writer finish, and run again.")


def read_manifest(location: str) -> list[str] | None:
    """The files listed, if this is a manifest as Redshift, Athena or AWS's exports write them."""
    if not _MANIFEST.fullmatch(location.rpartition("/")[2]):
        return None
    with suppress(ValueError, KeyError, TypeError, IsADirectoryError, FileNotFoundError):
        if not storage.read_bytes(location, 200).lstrip().startswith((b"{", b"s3://", b"s3a://")):
            return None
        text = storage.read_bytes(location).decode()
        if not text.lstrip().startswith("{"):
            return [line.strip() for line in text.splitlines() if line.strip()]
        for key, listed in json.loads(text).items():
            if key in ("entries", "files", "reportKeys", "dataFiles"):
                return [item if isinstance(item, str) else item.get("url") or item["key"] for item in listed]
    return None


def _prefix(manifest: str, listed: set[str]) -> str:
    prefix = _MANIFEST.sub(r"\1", manifest)
    return prefix if all(name.rpartition("/")[2].startswith(prefix) for name in listed) else ""


def _last(path: str) -> str:
    """Folders get moved and copied, so a file is known by its own name and the partitions above it."""
    *folders, name = path.replace("\\", "/").split("/")
    partitions = list(itertools.takewhile(lambda folder: "=" in folder, reversed(folders)))
    return unquote(unquote("/".join([*reversed(partitions), name])))
