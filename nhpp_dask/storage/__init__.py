"""Paths and URLs: the few operations the package needs, alike on a local disk and on an object store."""

import datetime as dt
import errno
import io
import os
import re
import shutil
import tempfile
import uuid
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any

from nhpp_dask.errors import RunError
from nhpp_dask.progress import log
from nhpp_dask.secrets import parted
from nhpp_dask.storage import timeouts
from nhpp_dask.storage.stores import RetryingFile, asked, remote
from nhpp_dask.storage.timeouts import Requests, overlapped

MAKE_ROOM = "Free some space, as nightly's --keep does, or choose another --out. Nothing finished earlier was changed."
OPTIONAL_SECONDS = 8.0
BEHIND_BYTES = 2**26
_LITTER = re.compile(r"\..+\.[0-9a-f]{8}\.(draft|old)|\.[0-9a-f]{32}\.probe")
_behind = ContextVar[tuple[Requests, deque[Future[None]]] | None]("behind", default=None)


class NoRoom(RunError):
    """The disk is full."""


def is_url(location: str) -> bool:
    return "://" in location and not location.startswith("file://")


def absolute(location: str) -> str:
    """A location that means the same to a worker with another working folder, and shows no secret."""
    location = parted(location)
    if is_url(location):
        return location.rstrip("/")
    path = re.sub(r"^file://(/(?=[A-Za-z]:))?", "", location)
    return os.path.abspath(os.path.expanduser(path)).replace(os.sep, "/")


def request(url: str, method: str, *arguments: Any, **options: Any) -> Any:
    """A method of the URL's file system, on its path."""
    fs, path = remote(url)
    return asked(url, lambda: getattr(fs, method)(path, *arguments, **options))


def exists(location: str) -> bool:
    """Unlike fsspec's own, this does not take a store that fails for one that lacks the file."""
    if not is_url(location):
        return os.path.lexists(location)
    with suppress(FileNotFoundError):
        return bool(request(location, "info"))
    return False


def children(folder: str) -> list[str]:
    """The names directly in a folder, or none if there is no such folder."""
    try:
        if not is_url(folder):
            return sorted(os.listdir(folder))
        found = {entry.rstrip("/") for entry in request(folder, "ls", detail=False)} - {remote(folder)[1].rstrip("/")}
        return sorted(entry.rsplit("/", 1)[-1] for entry in found)
    except (FileNotFoundError, NotADirectoryError):
        return []


def modified_below(folder: str) -> dict[str, float]:
    """When each file was written, in seconds since 1970 or 0 if the store does not say, by its path below a folder."""
    from fsspec.implementations.local import LocalFileSystem

    if is_url(folder):
        root, found = remote(folder)[1], request(folder, "find", detail=True)
    else:
        root, found = folder, LocalFileSystem().find(folder, detail=True)

    def seconds(info: dict[str, Any]) -> float:
        time = next((info[key] for key in ("mtime", "LastModified", "last_modified") if info.get(key)), 0)
        return time.timestamp() if isinstance(time, dt.datetime) else float(time)

    return {name[len(root) :].lstrip("/"): seconds(info) for name, info in found.items()}


def read_bytes(location: str, most: int | None = None) -> bytes:
    if is_url(location):
        return bytes(request(location, "cat_file", **({} if most is None else {"start": 0, "end": most})))
    with open(location, "rb") as file:
        return file.read(most)


def reading(location: str, whole: bool = True) -> Any:
    """A file to read parts of. If the `whole` of it may be wanted, a small one is fetched from a store at once."""
    if not is_url(location):
        return open(location, "rb")
    if whole and (request(location, "size") or 0) <= BEHIND_BYTES:
        return io.BytesIO(read_bytes(location))
    return RetryingFile(location, request(location, "open", "rb", cache_type="none"))


def write_bytes(location: str, content: bytes) -> None:
    if is_url(location):
        request(location, "pipe_file", content)
        return
    with writing(location) as file:
        file.write(content)


def write_even_if_full(location: str, content: bytes) -> None:
    """For a small file whose old content would mislead. With no room for a draft, it is written over the old one."""
    try:
        write_bytes(location, content)
    except NoRoom:
        with open(location, "r+b") as file:
            file.write(content)
            file.truncate()


@contextmanager
def writing(location: str) -> Iterator[IO[bytes]]:
    """A file whose readers see the old content or all of the new, even after a power cut.

    For a store it waits on disk until it is whole, so that the upload can be repeated. A store's own file object would
    keep what it had got when an error closed it.
    """
    if is_url(location):
        with tempfile.TemporaryDirectory() as folder:
            with (whole := Path(folder, "whole")).open("wb") as file:
                yield file
            asked(location, lambda: _upload(whole, *remote(location)))
        return
    target = Path(location)
    draft = target.with_name(draft_name(target.name))
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            copy_permissions(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        folder = re.sub(r"/\.[^/]*\.draft(/.*)?$", "", target.parent.as_posix())
        raise NoRoom(f"There is no room for {target.name} in {folder} ({error.strerror}). {MAKE_ROOM}") from None
    finally:
        draft.unlink(missing_ok=True)
    sync_folder(target.parent)


def draft_name(name: str) -> str:
    """Return a new hidden name under which a file or a folder can be written before it takes its own."""
    return f".{name}.{uuid.uuid4().hex[:8]}.draft"


def probe_name() -> str:
    """Return a new hidden name for an empty file that tests a folder."""
    return f".{uuid.uuid4().hex}.probe"


def is_litter(name: str) -> bool:
    """Return whether a name is that of a draft or a probe, which only a killed run leaves behind."""
    return bool(_LITTER.fullmatch(name))


def copy_permissions(old: Path, new: Path) -> None:
    """Give a file the group and the mode of the one that it is to replace, as far as the system allows."""
    with suppress(OSError, AttributeError):  # Windows has no groups
        os.chown(new, -1, old.stat().st_gid)
    with suppress(OSError):
        shutil.copymode(old, new)


def _upload(whole: Path, fs: Any, path: str) -> None:
    if whole.stat().st_size <= BEHIND_BYTES:
        fs.pipe_file(path, whole.read_bytes())
    else:
        fs.put_file(str(whole), path)


@contextmanager
def writing_behind(pool: Requests) -> Iterator[None]:
    """Within this, `write_soon` returns before its file is written. At the end they all are."""
    token = _behind.set((pool, writes := deque[Future[None]]()))
    try:
        yield
    finally:
        _behind.reset(token)
    for write in writes:
        write.result()


def write_soon(location: str, content: bytes) -> None:
    if not (behind := _behind.get()):
        return write_bytes(location, content)
    pool, writes = behind
    while len(writes) > max(BEHIND_BYTES // max(len(content), 2**21), 1):
        writes.popleft().result()
    return writes.append(pool.submit(write_bytes, location, content))


def sync_folder(folder: Path) -> None:
    if os.name == "posix":
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def remove(location: str) -> None:
    """Delete a file or a whole folder, if it is there."""
    if is_url(location):
        _remove_objects(location, request(location, "find"))
    elif os.path.isdir(location) and not os.path.islink(location):
        shutil.rmtree(location)
    else:
        Path(location).unlink(missing_ok=True)


def remove_files(folder: str, names: Iterable[str]) -> None:
    """Delete those of these paths within a folder that are files, and the subfolders that this leaves empty."""
    if is_url(folder):
        root = remote(folder)[1]
        _remove_objects(folder, [f"{root}/{name}" for name in names])
        return
    for name in names:
        if not Path(folder, name).is_dir():
            with suppress(FileNotFoundError, NotADirectoryError):
                Path(folder, name).unlink()
        for parent in Path(name).parents[:-1]:
            remove_if_empty(f"{folder}/{parent}")


def remove_if_empty(folder: str) -> None:
    """Delete a folder that holds nothing. On a store, such a folder is gone already."""
    if not is_url(folder):
        with suppress(OSError):
            os.rmdir(folder)


def _remove_objects(url: str, paths: list[str]) -> None:
    """Delete paths of the URL's store one by one, since `rm` would read * and [ in a name as a pattern."""
    fs = remote(url)[0]

    def remove_one(path: str) -> None:
        with suppress(FileNotFoundError):  # as it is when only the reply to the first try was lost
            asked(url, lambda: fs.rm_file(path))

    overlapped(remove_one, paths)


@contextmanager
def optional(consequence: str) -> Iterator[None]:
    """For steps that a run can do without. They get a short time-out, and their failure is a warning."""
    try:
        with timeouts.at_most(min(timeouts.seconds.get(), OPTIONAL_SECONDS)):
            yield
    except (OSError, RunError) as error:
        log.warning("%s: %s", consequence, error)
