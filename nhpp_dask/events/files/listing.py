"""From the paths, globs and URLs that a user gives to the data files. A run lists once."""

import datetime as dt
import glob
import os
import re
import stat
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import IO, Any
from urllib.parse import unquote

from nhpp_dask.errors import InputError, RunError, redact
from nhpp_dask.events.files.columns import normalise
from nhpp_dask.events.files.storage import absolute, children, is_url, remote
from nhpp_dask.model.domain import DAY

NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
DATE_KEYS = ("date", "dt", "ds", "day", "eventdate", "businessdate")
PARTITION_MARGIN = 2 * DAY  # a partition may be dated in any time zone, or by a trading day that runs past midnight
_NOT_DATA = re.compile(
    r"(\.(md|rst|ya?ml|toml|html?|pdf|docx?|png|jpe?g|log|sql|py|sh|ipynb|ini|db|crc|md5|sha\d*|tmp|part"
    r"|bak|metadata|_copying_)|^(readme|licen[cs]e|manifest)(\.txt)?)$",
    re.IGNORECASE,
)
_TABLE_LOGS = {"_delta_log": "Delta", ".hoodie": "Hudi"}


@dataclass(frozen=True)
class File:
    """A listed file. `store` is the URL it was found under, or empty on a local disk. `stamp` changes with it."""

    path: str
    size: int
    stamp: str = ""
    store: str = ""
    doubtful: bool = False  # JSON in a folder, which is read only if it is lines with the wanted fields

    @property
    def name(self) -> str:
        if self.store and "://" not in self.path:
            return f"{self.store.split('://')[0]}://{self.path}"
        return redact(self.path) if self.store else self.path

    @property
    def partitions(self) -> dict[str, str | None]:
        """The key=value folders above the file, decoded once."""
        pairs = (folder.partition("=") for folder in self.path.replace(os.sep, "/").split("/")[:-1] if "=" in folder)
        return {unquote(key): None if value == NULL_PARTITION else unquote(value) for key, _, value in pairs}

    def open(self, cache: str = "readahead") -> IO[bytes]:
        if not self.store:
            return open(self.path, "rb")
        return remote(self.store)[0].open(self.path, "rb", cache_type=cache)

    def dated(self, time_column: str) -> tuple[int, int] | None:
        """The span of wall-clock time that the file's date partition allows its events, if it has one."""
        if not re.search(r"=\d{4}", self.path):
            return None
        keys = {normalise(key): value or "" for key, value in self.partitions.items()}
        try:
            for key in (normalise(time_column), *DATE_KEYS):
                if re.fullmatch(r"\d{4}-?\d\d-?\d\d( 00:00:00)?", keys.get(key, "")):
                    first, days = dt.datetime.fromisoformat(keys[key]).date(), 1
                    break
            else:
                first = dt.date(int(keys["year"]), int(keys.get("month", 1)), 1)
                days = 31 if "month" in keys else 366
                if "month" in keys and "day" in keys:
                    first, days = first.replace(day=int(keys["day"])), 1
        except (KeyError, ValueError):
            return None
        start = (first - dt.date(1970, 1, 1)).days * DAY
        return start - PARTITION_MARGIN, start + days * DAY + PARTITION_MARGIN


@dataclass(frozen=True)
class Listing:
    files: list[File]
    ignored: list[str]  # by their names these hold no events


def list_files(locations: Sequence[str], out: str | None = None) -> Listing:
    """Results in `out` are passed over, should that folder lie among the events."""
    found: dict[str, File] = {}
    ignored: list[str] = []
    checked: set[str] = set()
    for location in map(absolute, locations):
        matched = 0
        for file, identity, relative in _expand(location, checked):
            parts = relative.split("/")
            if relative and any(_hidden(part) for part in parts):
                continue
            if out and file.name.startswith(f"{out}/") and not f"{location}/".startswith(f"{out}/"):
                continue
            if relative and _NOT_DATA.search(parts[-1]):
                ignored.append(file.name)
                continue
            matched += 1
            if relative and parts[-1].lower().endswith((".json", ".jsonl", ".ndjson")):
                file = replace(file, doubtful=True)
            found.setdefault(identity, file)
        if not matched:
            raise InputError(f"There are no data files at {location}. Check the path, or the pattern.")
    return Listing(sorted(found.values(), key=lambda file: file.path), ignored)


def _hidden(name: str) -> bool:
    return (name.startswith(("_", ".", "~$")) and "=" not in name) or name.endswith("_$folder$") or not name


def _expand(location: str, checked: set[str]) -> Iterator[tuple[File, str, str]]:
    """Each file, the name that it has however it is reached, and its path below the spelt-out part of `location`."""
    try:
        fs, path = remote(location) if is_url(location) else (None, location)
        literal = fs.exists(path) if fs else os.path.exists(path)
        if not literal and not glob.has_magic(path):
            if fs:
                fs.ls(path)  # `exists` hides a refusal or a dead server; this does not
            raise FileNotFoundError(path)
        root = path if literal else re.split(r"[*?\[]", path)[0].rpartition("/")[0]
        _refuse_tables(
            location[: len(location) - len(path) + len(root)] if location.endswith(path) else location, checked
        )
        tops = [path] if literal else sorted(fs.glob(path) if fs else glob.glob(path, recursive=True))
        for top in tops:
            walk = _walk_remote(fs, top, location) if fs else _walk_local(top, os.path.realpath(top), frozenset())
            for file, identity in walk:
                relative = file.path[len(root) :].replace(os.sep, "/").lstrip("/")
                _refuse_table_file(file.name, relative)
                yield file, identity, relative
    except FileNotFoundError as error:
        missing = location if is_url(location) else error.filename or location
        raise InputError(f"{missing} does not exist. Check the path.") from None
    except PermissionError as error:
        raise InputError(f"Cannot list {location}: {error}. Check the permissions or credentials.") from None
    except RunError:
        raise
    except Exception as error:  # each store's client has exceptions of its own
        raise RunError(f"Cannot list {location}: {error}. Check the store's address and credentials.") from None


def _walk_local(path: str, real: str, above: frozenset[str]) -> Iterator[tuple[File, str]]:
    """`real` is the path with links resolved, and `above` the folders on the way, to which a link may lead back."""
    if real in above:
        return
    status = os.stat(path)
    if not stat.S_ISDIR(status.st_mode):
        yield File(path, status.st_size, f"{status.st_mtime_ns}:{status.st_ctime_ns}"), real
        return
    for entry in sorted(os.scandir(path), key=lambda entry: (entry.is_symlink(), entry.name)):
        _refuse_table_file(path, entry.name)
        if not _hidden(entry.name):
            target = os.path.realpath(entry.path) if entry.is_symlink() else f"{real}{os.sep}{entry.name}"
            yield from _walk_local(entry.path, target, above | {real})


def _walk_remote(fs: Any, path: str, store: str) -> Iterator[tuple[File, str]]:
    entries = {path: fs.info(path)} if fs.isfile(path) else fs.find(path, detail=True)
    for name, info in entries.items():
        if info["type"] == "file" and not name.endswith("/"):
            marks = (info.get(key) for key in ("ETag", "etag", "generation", "mtime", "LastModified", "created"))
            file = File(name, info["size"] or 0, str(next((mark for mark in marks if mark), "")), store)
            yield file, file.name


def _refuse_table_file(name: str, relative: str) -> None:
    for part in relative.split("/"):
        kind = "Iceberg" if part.endswith((".metadata.json", ".metadata.json.gz")) else _TABLE_LOGS.get(part)
        if kind:
            raise InputError(
                f"{name} belongs to a table in {kind} format. Its files also hold deleted and replaced rows, so they "
                "cannot be read as plain Parquet. Export the table's current rows to a Parquet folder, and give that."
            )


def _refuse_tables(location: str, checked: set[str]) -> None:
    """A partition, or a file, inside a table is as misleading as the whole table. Each folder is looked at once."""
    folder = re.sub(r"/[^/]*\.parquet$", "", location)
    folder = re.sub(r"(/[^/]*=[^/]*)+$", "", folder)
    if folder in checked:
        return
    checked.add(folder)
    try:
        names = children(folder)
        if folder.endswith("/data"):
            names += children(folder.removesuffix("data") + "metadata")
    except (OSError, ValueError):  # a parent that may not be listed says nothing either way
        return
    for name in names:
        _refuse_table_file(location, name)
