"""One nightly run at a time in a folder. Neither kind of lock outlives a crashed run for long."""

import json
import os
import re
import socket
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from nhpp_dask import storage
from nhpp_dask.errors import Locked
from nhpp_dask.runs import formats
from nhpp_dask.storage.stores import Changed

LEASE_SECONDS = 300
_held: set[str] = set()  # the tokens of this process's leases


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
        self.over, self.token = threading.Event(), uuid.uuid4().hex
        self.renewer = threading.Thread(target=self._renew, daemon=True)

    def __enter__(self) -> "_Lease":
        earlier = self._names()
        if earlier and self._alive(earlier[-1]):
            raise _busy(self.out)
        self.name = f"{int(earlier[-1]) + 1 if earlier else 0:010d}"
        if not storage.is_url(self.out):
            os.makedirs(self.folder, exist_ok=True)
        _held.add(self.token)
        try:
            self._create()
            self.confirm()
        except BaseException:
            _held.discard(self.token)
            raise
        with storage.optional("Old leases are left for the next run to clear away"):
            for name in earlier:
                storage.remove(f"{self.folder}/{name}")
        self.renewer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.over.set()
        _held.discard(self.token)
        self.renewer.join(storage.OPTIONAL_SECONDS)
        self._write(-LEASE_SECONDS)

    def _create(self) -> None:
        """A write whose reply is lost is sent again, and is then refused because of its own first attempt."""
        try:
            storage.request(f"{self.folder}/{self.name}", "pipe_file", self._content(LEASE_SECONDS), mode="create")
        except (FileExistsError, Changed):
            if self._holder(self.name).get("token") != self.token:
                raise _busy(self.out) from None

    def _names(self) -> list[str]:
        """Return the leases, oldest first."""
        return [name for name in storage.children(self.folder) if re.fullmatch(r"\d{10}", name)]

    def confirm(self) -> None:
        if self._names()[-1:] != [self.name]:
            raise _busy(self.out)

    def _holder(self, name: str) -> dict[str, Any]:
        with suppress(FileNotFoundError, ValueError):
            return dict(json.loads(storage.read_bytes(f"{self.folder}/{name}")))
        return {}

    def _alive(self, name: str) -> bool:
        holder = self._holder(name)
        if not holder or holder["until"] <= time.time():
            return False
        if holder["machine"] != _machine():
            return True
        ours = holder["pid"] == os.getpid() and "token" in holder  # as in a scheduler that runs night after night
        return holder["token"] in _held if ours else psutil.pid_exists(holder["pid"])

    def _content(self, seconds: float) -> bytes:
        holder = {"machine": _machine(), "pid": os.getpid(), "token": self.token}
        return formats.encode("lock", holder | {"until": time.time() + seconds})

    def _write(self, seconds: float) -> None:
        """At worst the lease runs out, and `confirm` notices if another run takes over."""
        with storage.optional(f"The lease could not be written, and ends by itself within {LEASE_SECONDS} s"):
            storage.request(f"{self.folder}/{self.name}", "pipe_file", self._content(seconds))

    def _renew(self) -> None:
        while not self.over.wait(LEASE_SECONDS / 10):
            self._write(LEASE_SECONDS)
