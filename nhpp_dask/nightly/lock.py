"""One nightly run at a time in a folder. Neither kind of lock outlives a crashed run for long."""

import json
import os
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from nhpp_dask.errors import Locked
from nhpp_dask.events.files import storage
from nhpp_dask.runs import formats

LEASE_SECONDS = 300


@contextmanager
def hold(out: str) -> Iterator[Callable[[], None]]:
    """Yields a function that raises if the lock has been lost, to call before each step that others can see."""
    if storage.is_url(out) or sys.platform == "win32":
        with _Lease(out) as lease:
            yield lease.confirm
        return
    import fcntl

    Path(out).mkdir(parents=True, exist_ok=True)
    with open(f"{out}/.lock", "a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)  # the system lets go of it when this process ends
        except BlockingIOError:
            raise _busy(out) from None
        yield lambda: None


def _busy(out: str) -> Locked:
    return Locked(f"Another nightly run is at work in {out}. Let it finish, or stop it, and run again.")


def _machine() -> str:
    """Containers can share a host name and not their process ids."""
    with suppress(OSError):
        return f"{socket.gethostname()} {psutil.boot_time():.0f} {os.readlink('/proc/self/ns/pid')}"
    return socket.gethostname()


class _Lease:
    """Numbered objects, each created only if absent. The highest holds the lock while its owner keeps renewing it."""

    def __init__(self, out: str) -> None:
        self.out, self.folder, self.name = out, f"{out}/.leases", ""
        self.over = threading.Event()
        self.renewer = threading.Thread(target=self._renew, daemon=True)

    def __enter__(self) -> "_Lease":
        earlier = storage.children(self.folder)
        if earlier and self._alive(earlier[-1]):
            raise _busy(self.out)
        self.name = f"{int(earlier[-1]) + 1 if earlier else 0:010d}"
        fs, path = storage.remote(f"{self.folder}/{self.name}")
        try:
            if not storage.is_url(self.out):
                fs.makedirs(self.folder, exist_ok=True)
            fs.pipe_file(path, self._content(LEASE_SECONDS), mode="create")
        except FileExistsError:
            raise _busy(self.out) from None
        self.confirm()
        for name in earlier:
            storage.remove(f"{self.folder}/{name}")
        self.renewer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.over.set()
        self.renewer.join()
        self._write(-LEASE_SECONDS)

    def confirm(self) -> None:
        if storage.children(self.folder)[-1:] != [self.name]:
            raise _busy(self.out)

    def _alive(self, name: str) -> bool:
        try:
            holder = json.loads(storage.read_bytes(f"{self.folder}/{name}"))
        except (FileNotFoundError, ValueError):
            return False
        return holder["until"] > time.time() and (holder["machine"] != _machine() or psutil.pid_exists(holder["pid"]))

    def _content(self, seconds: float) -> bytes:
        return formats.encode("lock", {"machine": _machine(), "pid": os.getpid(), "until": time.time() + seconds})

    def _write(self, seconds: float) -> None:
        with suppress(Exception):  # at worst the lease runs out, and `confirm` notices if another run takes over
            fs, path = storage.remote(f"{self.folder}/{self.name}")
            fs.pipe_file(path, self._content(seconds))

    def _renew(self) -> None:
        while not self.over.wait(LEASE_SECONDS / 10):
            self._write(LEASE_SECONDS)
