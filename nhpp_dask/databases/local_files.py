"""Databases that are files. A process opens each of them once, however many of its threads use it.

Closing any descriptor of a file ends all of the process's locks on it. Another process could then write to the file
beside one that believes it has the lock, and one of the two would lose its commits.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from nhpp_dask.errors import InputError
from nhpp_dask.settings.databases import file_of


@dataclass
class OpenFile:
    """`database` is ADBC's. `confirm` raises if what was read from the file cannot be trusted."""

    database: Any
    writing: bool
    confirm: Callable[[], None] = lambda: None
    users: int = 0


_open_files: dict[str, OpenFile] = {}
_opening = threading.Lock()


def checked_file(url: str, writing: bool) -> str:
    """Return the file's real path. Both SQLite and DuckDB would create an empty database at a mistyped one."""
    path = file_of(url)
    if os.path.isfile(path) or (writing and os.path.isdir(os.path.dirname(path))):
        return os.path.realpath(path)
    missing = f"folder {os.path.dirname(path)}" if writing else f"database at {path}"
    raise InputError(
        f"There is no {missing}. Check the path. Three slashes after the colon begin a relative path, and four an "
        "absolute one."
    )


@contextmanager
def opened_once(path: str, writing: bool, open_file: Callable[[], OpenFile], signs: Sequence[str]) -> Iterator[Any]:
    """Yield ADBC's database for the file, which readers share and a writer has to itself.

    `signs` are the files that are open while some other connection holds a lock on it.
    """
    with _opening:
        if path not in _open_files:
            _refuse_if_open_here(path, signs)
            _open_files[path] = open_file()
        elif writing or _open_files[path].writing:
            raise ConnectionError("another thread of this process is using the file")
        file = _open_files[path]
        file.users += 1
    try:
        yield file.database
        file.confirm()
    finally:
        with _opening:
            file.users -= 1
            if not file.users:
                _open_files.pop(path).database.close()


def _refuse_if_open_here(path: str, signs: Sequence[str]) -> None:
    import psutil

    if any(file.path in signs for file in psutil.Process().open_files()):
        raise InputError(
            f"This Python process already has {path} open, and opening it again would end that connection's lock on "
            "it. Close that connection first."
        )
