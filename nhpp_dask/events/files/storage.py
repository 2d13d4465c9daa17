"""Paths and URLs: the few operations the package needs, alike on a local disk and on an object store."""

import os
import shutil
import uuid
from pathlib import Path
from typing import Any

from nhpp_dask.errors import InputError


def is_url(location: str) -> bool:
    return "://" in location and not location.startswith("file://")


def absolute(location: str) -> str:
    """A location that means the same to a worker with another working folder."""
    if is_url(location):
        return location.rstrip("/")
    return os.path.abspath(os.path.expanduser(location.removeprefix("file://")))


def remote(url: str) -> tuple[Any, str]:
    """The fsspec file system of a URL, with no remembered listings, and the path within it."""
    from fsspec.core import url_to_fs

    try:
        fs, path = url_to_fs(url)
    except (ImportError, ValueError) as error:
        raise InputError(f"Cannot open {url}: {error}. Check the URL, and install that store's package.") from None
    fs.invalidate_cache()
    return fs, path


def exists(location: str) -> bool:
    if is_url(location):
        fs, path = remote(location)
        return bool(fs.exists(path))
    return os.path.lexists(location)


def children(folder: str) -> list[str]:
    """The names directly in a folder, or none if there is no such folder."""
    try:
        if not is_url(folder):
            return sorted(os.listdir(folder))
        fs, path = remote(folder)
        found = {entry.rstrip("/") for entry in fs.ls(path, detail=False)} - {path.rstrip("/")}
        return sorted(entry.rsplit("/", 1)[-1] for entry in found)
    except (FileNotFoundError, NotADirectoryError):
        return []


def read_bytes(location: str, most: int | None = None) -> bytes:
    if is_url(location):
        fs, path = remote(location)
        return bytes(fs.cat_file(path, None if most is None else 0, most))
    with open(location, "rb") as file:
        return file.read(most)


def write_bytes(location: str, content: bytes) -> None:
    """Write a file so that readers see the old content or all of the new, even after a power cut."""
    if is_url(location):
        fs, path = remote(location)
        fs.pipe_file(path, content)
        return
    target = Path(location)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.draft")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
    sync_folder(target.parent)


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
        fs, path = remote(location)
        for name in fs.find(path):  # one by one, because `rm` would read * and [ in a name as a pattern
            fs.rm_file(name)
    elif os.path.isdir(location) and not os.path.islink(location):
        shutil.rmtree(location)
    else:
        Path(location).unlink(missing_ok=True)
