"""Running functions here or on a Dask cluster, through one small interface.

A *handle* stands for a result. Handles can be passed to further functions, alone or in lists.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

_TUNING = {"gather-limit": 2**29, "block-bytes": 2**25, "task-memory": 2**29, "checkpoint-seconds": 2.0}


def tuning(name: str) -> Any:
    """A value under `nhpp` in Dask's configuration."""
    import dask.config

    return dask.config.get(f"nhpp.{name}", _TUNING[name])


@cache
def machine_memory() -> int:
    """In bytes, within a container's limit. Dask has this too, in a package that takes half a second to import."""
    import psutil

    limits = [psutil.virtual_memory().total]
    for name in ("memory.max", "memory.high", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


class Executor:
    """Runs each function at once, in this process. A handle is the result itself."""

    driver_threads = 1
    elastic = False  # whether workers may come and go
    has_workers = False  # in processes other than this one

    def threads(self) -> int:
        return 1

    def memory(self) -> int:
        """Bytes, over all workers."""
        return machine_memory()

    def map(self, function: Callable[..., Any], *columns: Sequence[Any]) -> list[Any]:
        return [function(*arguments) for arguments in zip(*columns, strict=True)]

    def pick(self, handles: Sequence[Any], name: str) -> list[Any]:
        """Handles to one attribute of each result."""
        return self.parts(getattr, handles, [name] * len(handles))

    def parts(self, getter: Callable[[Any, Any], Any], handles: Sequence[Any], which: Sequence[Any]) -> list[Any]:
        """As `map`, for a function that only takes a part of a result. It runs where that result is."""
        return self.map(getter, handles, which)

    def neighbours(self, handles: Sequence[Any]) -> list[list[Any]]:
        """In groups that are worth combining before any is sent, because one worker holds them."""
        return [[handle] for handle in handles]

    def share(self, value: Any) -> Any:
        """A handle to a value that many tasks need, so that it is sent once."""
        return value

    def compute(self, delayed: Sequence[Any]) -> list[Any]:
        import dask

        return list(dask.compute(*delayed, scheduler="threads"))

    def gather(self, handles: Sequence[Any], what: str | None = None) -> list[Any]:
        return list(handles)

    def on_each_worker(self, function: Callable[[], Any]) -> dict[str, Any]:
        return {"this process": function()}
