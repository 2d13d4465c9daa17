"""From the paths, globs and URLs that a user gives to the data files. A run lists once."""

import glob
import math
import os
import re
import stat
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, NamedTuple, TypeVar

from nhpp_dask import secrets
from nhpp_dask.errors import InputError, RunError
from nhpp_dask.events.files import lakes
from nhpp_dask.events.files.commits import Commits, is_marker, read_manifest
from nhpp_dask.events.files.file import File, local_stamp
from nhpp_dask.notices import Notice
from nhpp_dask.storage import absolute, children, exists, is_url
from nhpp_dask.storage.stores import asked, remote
from nhpp_dask.storage.timeouts import overlapped

_NOT_DATA = re.compile(
    r"(\.(md|rst|ya?ml|toml|html?|pdf|docx?|png|jpe?g|log|sql|py|sh|ipynb|ini|db|crc|md5|sha\d*|tmp|part"
    r"|bak|metadata|_copying_)|^(readme|licen[cs]e|manifest)(\.txt)?)$",
    re.IGNORECASE,
)
_HIDDEN_DATA = re.compile(r"_.*\.(csv|tsv|txt|jsonl|ndjson|parquet|xlsx)(\.\w{2,3})?", re.IGNORECASE)
T = TypeVar("T")
NamesIn = Callable[[str], list[str]]


@dataclass
class Listing:
    files: list[File] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)  # by their names these hold no events
    hidden: list[File] = field(default_factory=list)  # named like data, but with a leading underscore
    uncommitted: list[str] = field(default_factory=list)
    snapshots: list[dict[str, Any]] = field(default_factory=list)  # of Delta and Iceberg tables
    notices: list[Notice] = field(default_factory=list)
    thinned: bool = False  # whether some files or folders were passed over, to keep to a quota


@dataclass(frozen=True)
class _Quota:
    """About how many files may be listed below a folder."""

    listing: Listing
    most: float = math.inf

    def pick(self, entries: Sequence[T]) -> tuple[Sequence[T], "_Quota"]:
        """The entries to look at, and the quota of each."""
        if len(entries) > max(self.most, 2):
            entries, self.listing.thinned = evenly(entries, max(int(self.most), 2)), True
        return entries, _Quota(self.listing, self.most / max(len(entries), 1))


def evenly(items: Sequence[T], count: int) -> list[T]:
    """Up to `count` of them, with the first and the last."""
    indices = {round(n * (len(items) - 1) / max(count - 1, 1)) for n in range(count)} if items else set()
    return [items[index] for index in sorted(indices)]


class _Found(NamedTuple):
    """A file, the name that it has however it is reached, and its path below the spelt-out part of a location."""

    file: File
    identity: str
    relative: str
    partial: bool = False  # whether the location is a pattern or a partition, and so shows only part of its folder


def list_files(locations: Sequence[str], out: str | None = None, most: float = math.inf) -> Listing:
    """Results in `out` are passed over, should that folder lie among the events. `most` makes it a sample."""
    listing, files = Listing(), dict[str, File]()
    names_in = cache(_telling_names)  # many files may be named in one folder
    chosen, quota = _Quota(listing, most).pick(locations)

    def look(location: str) -> tuple[list[_Found], Listing]:
        own = Listing()
        secrets.vault.get().revoke(location)  # what a catalog gave an earlier job of this process
        with _explained(location):
            found = _data_files(location, out, replace(quota, listing=own), names_in)
        if not found:
            raise InputError(f"There are no data files at {location}. Check the path, or the pattern.")
        return found, own

    far = len(chosen) > 1 and any(map(is_url, chosen))
    for found, own in (overlapped if far else map)(look, map(absolute, chosen)):
        listing.ignored += own.ignored
        listing.hidden += own.hidden
        listing.uncommitted += own.uncommitted
        listing.snapshots += own.snapshots
        listing.notices += own.notices
        listing.thinned |= own.thinned
        for item in found:
            files.setdefault(item.identity, item.file)
    listing.files = sorted(files.values(), key=lambda file: file.path)
    return listing


@contextmanager
def _explained(location: str) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError as error:
        missing = location if is_url(location) else error.filename or location
        raise InputError(f"{missing} does not exist. Check the path.") from None
    except PermissionError as error:
        raise InputError(f"Cannot list {location}: {error}. Check the permissions or credentials.") from None
    except RunError:
        raise
    except Exception as error:  # each store's client has exceptions of its own
        raise RunError(f"Cannot list {location}: {error}. Check the store's address and credentials.") from None


def _telling_names(folder: str) -> list[str]:
    """The names that tell of a table or a commit log. A folder that may not be listed, or a web page, tells nothing."""
    with suppress(OSError, ValueError):
        names = [] if folder.startswith(("http://", "https://")) else children(folder)
        return [name for name in names if name == "metadata" or lakes.kind_of(name) or is_marker(name)]
    return []


def _data_files(location: str, out: str | None, quota: _Quota, names_in: NamesIn) -> list[_Found]:
    listing, no_folder = quota.listing, location.endswith(".parquet") or location.startswith(lakes.BY_NAME)
    if table := lakes.table_at(location, [] if no_folder else names_in(location)):
        listing.snapshots.append(table.record)
        return [_Found(file, file.name, "") for file in table.files]
    if (listed := read_manifest(location)) is not None:
        named = overlapped(
            lambda url: list(_expand(_beside(location, url), quota, names_in)), quota.pick(list(listed))[0]
        )
        return [item for items in named for item in items]
    everything = list(_expand(location, quota, names_in))
    found = []
    for item in _committed(everything, listing, names_in):
        name = item.relative.rpartition("/")[2]
        if out and item.file.name.startswith(f"{out}/") and not f"{location}/".startswith(f"{out}/"):
            continue
        if _NOT_DATA.search(name):
            listing.ignored.append(item.file.name)
        elif name.lower().endswith((".json", ".jsonl", ".ndjson")):
            found.append(item._replace(file=replace(item.file, doubtful=True)))
        else:
            found.append(item)
    return found


def _beside(manifest: str, url: str) -> str:
    """A manifest that was copied with its files still has their old addresses."""
    folder, parts = manifest.rpartition("/")[0], url.split("/")
    nearby = (f"{folder}/{'/'.join(parts[-depth:])}" for depth in range(1, min(len(parts), 6) + 1))
    return next(filter(exists, nearby), absolute(url) if "://" in url else f"{folder}/{url}")


def _committed(everything: list[_Found], listing: Listing, names_in: NamesIn) -> Iterator[_Found]:
    """Without hidden files and manifests, and without what a commit log in a folder above leaves out.

    A file that is named by itself is read whatever a log says.
    """
    visible = [item for item in everything if not (item.relative and any(map(_hidden, item.relative.split("/"))))]
    listing.hidden += [item.file for item in everything if _is_hidden_data(item.relative)]
    logs = {folder: Commits(folder, names) for folder, names in _markers(everything, names_in).items() if names}
    if not logs:
        yield from visible
        return
    placed = [{f: item.file.name[len(f) + 1 :] for f in _folders_above(item) if f in logs} for item in visible]
    for folder, log in logs.items():
        whole = not (everything[0].partial or listing.thinned)
        listing.notices += log.check_against([above[folder] for above in placed if folder in above], whole)
    for item, above in zip(visible, placed, strict=True):
        if any(path in logs[folder].manifests for folder, path in above.items()):
            continue
        if all(logs[folder].committed(path) for folder, path in above.items()) or _NOT_DATA.search(item.file.name):
            yield item
        else:
            listing.uncommitted.append(item.file.name)


def _markers(everything: list[_Found], names_in: NamesIn) -> dict[str, set[str]]:
    """By folder. A walk of a whole folder has met them all, and otherwise they are looked for."""
    markers: dict[str, set[str]] = {}
    overlapped(names_in, {f for item in everything if item.partial and item.file.store for f in _folders_above(item)})
    for item in everything:
        for folder in _folders_above(item):
            if item.partial and folder not in markers:
                markers[folder] = set(filter(is_marker, names_in(folder)))
            elif is_marker(name := item.file.name[len(folder) + 1 :].partition("/")[0]):
                markers.setdefault(folder, set()).add(name)
    return markers


def _folders_above(item: _Found) -> Iterator[str]:
    """Up to the location's own folder, and on through any partitions that it is in."""
    parts = item.file.name.split("/")
    for depth in range(1, len(parts)) if item.relative else ():
        yield "/".join(parts[:-depth])
        if depth > item.relative.count("/") and "=" not in parts[-depth - 1]:
            return


def _hidden(name: str) -> bool:
    return (name.startswith(("_", ".", "~$")) and "=" not in name) or name.endswith("_$folder$") or not name


def _is_hidden_data(relative: str) -> bool:
    *folders, name = relative.split("/")
    return bool(_HIDDEN_DATA.fullmatch(name)) and _hidden(name) and not any(map(_hidden, folders))


def _expand(location: str, quota: _Quota, names_in: NamesIn) -> Iterator[_Found]:
    fs, path = remote(location) if is_url(location) else (None, location)
    literal, tops = _matches(fs, path, location)
    root = path if literal else re.split(r"[*?\[]", path)[0].rpartition("/")[0]
    _refuse_tables(location[: len(location) - len(path) + len(root)] if location.endswith(path) else location, names_in)
    partial = not literal or "=" in path.rpartition("/")[2]
    chosen, each = quota.pick(sorted(tops))
    if fs:
        walks = overlapped(lambda top: iter(list(_walk_remote(fs, top, tops[top], location, each))), chosen)
    else:
        walks = [_walk_local(top, os.path.realpath(top), frozenset(), each) for top in chosen]
    for walk in walks:
        for file, identity in walk:
            relative = file.path[len(root) :].replace(os.sep, "/").lstrip("/")
            lakes.refuse_part(file.name, relative)
            yield _Found(file, identity, relative, partial)


def _matches(fs: Any, path: str, location: str) -> tuple[bool, dict[str, Any]]:
    """Whether the path is a name and no pattern, and what it matches, with what a store says of each."""
    try:
        return True, {path: asked(location, lambda: fs.info(path)) if fs else os.stat(path)}
    except (FileNotFoundError, NotADirectoryError):
        if not glob.has_magic(path):
            raise FileNotFoundError(path) from None
    if fs:
        return False, asked(location, lambda: fs.glob(path, detail=True))
    return False, dict.fromkeys(glob.glob(path, recursive=True))


def _walk_local(path: str, real: str, above: frozenset[str], quota: _Quota) -> Iterator[tuple[File, str]]:
    """`real` is the path with links resolved, and `above` the folders on the way, to which a link may lead back."""
    if real in above:
        return
    status = os.stat(path)
    if stat.S_ISFIFO(status.st_mode) or stat.S_ISCHR(status.st_mode):
        raise InputError(f"{path} is a pipe or a device, and can be read only once. Save its content to a file.")
    if not stat.S_ISDIR(status.st_mode):
        yield File(path, status.st_size, local_stamp(status)), real
        return
    entries = sorted(os.scandir(path), key=lambda entry: (entry.is_symlink(), entry.name))
    for entry in entries:
        lakes.refuse_part(path, entry.name)
        if _hidden(entry.name) and is_marker(entry.name):
            yield File(entry.path, 0), entry.path
        elif _is_hidden_data(entry.name) and entry.is_file():
            yield File(entry.path, entry.stat().st_size, local_stamp(entry.stat())), entry.path
    chosen, each = quota.pick([entry for entry in entries if not _hidden(entry.name)])
    for entry in chosen:
        target = os.path.realpath(entry.path) if entry.is_symlink() else f"{real}{os.sep}{entry.name}"
        yield from _walk_local(entry.path, target, above | {real}, each)


def _some_below(fs: Any, folder: str, quota: _Quota) -> dict[str, Any]:
    """Each folder costs a request, so only a few of those in any one are opened."""
    entries = [entry for entry in fs.ls(folder, detail=True) if entry["name"].rstrip("/") != folder.rstrip("/")]
    found = {entry["name"]: entry for entry in entries if entry["type"] == "file"}
    folders = sorted(entry["name"].rstrip("/") for entry in entries if entry["type"] != "file")
    visible = [name for name in folders if not _hidden(name.rpartition("/")[2])]
    chosen, each = replace(quota, most=min(quota.most, 8)).pick(visible)
    return found | {name: info for inner in chosen for name, info in _some_below(fs, inner, each).items()}


def _walk_remote(fs: Any, path: str, known: dict[str, Any], store: str, quota: _Quota) -> Iterator[tuple[File, str]]:
    entries = {path: known}
    if known["type"] != "file":
        whole = math.isinf(quota.most)
        entries = asked(store, lambda: fs.find(path, detail=True) if whole else _some_below(fs, path, quota))
    for name, info in entries.items():
        if info["type"] == "file" and not name.endswith("/"):
            # Only what the store itself sets. An `mtime`, which is all that SFTP and HDFS give, can be put back.
            marks = (info.get(key) for key in ("ETag", "etag", "generation", "LastModified", "created"))
            file = File(name, info["size"] or 0, str(next((mark for mark in marks if mark), "")), store)
            yield file, file.name


def _refuse_tables(location: str, names_in: NamesIn) -> None:
    folder = re.sub(r"/[^/]*\.parquet$", "", location)
    folder = re.sub(r"(/[^/]*=[^/]*)+$", "", folder)
    beside = names_in(folder.removesuffix("data") + "metadata") if folder.endswith("/data") else []
    for name in names_in(folder) + beside:
        lakes.refuse_part(location, name)
