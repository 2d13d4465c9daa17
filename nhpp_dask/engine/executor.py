"""Running functions here or on a Dask cluster, through one small interface.

A *handle* stands for a result. Handles can be passed to further functions, alone or in lists.
"""

import asyncio
import concurrent.futures
import time
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

from nhpp_dask import __version__
from nhpp_dask.errors import RunError
from nhpp_dask.progress import advance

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

    def threads(self) -> int:
        return 1

    def memory(self) -> int:
        """Bytes, over all workers."""
        return machine_memory()

    def map(self, function: Callable[..., Any], *columns: Sequence[Any]) -> list[Any]:
        return [function(*arguments) for arguments in zip(*columns, strict=True)]

    def pick(self, handles: Sequence[Any], name: str) -> list[Any]:
        """Handles to one attribute of each result."""
        return self.map(getattr, handles, [name] * len(handles))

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


def _checked_call(version: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Workers can join after the check at the start. Bad input is a result, so that it fills no log with tracebacks."""
    if version != __version__:
        raise RunError(f"A worker has nhpp-dask {__version__} and the driver {version}. Install the same on both.")
    for argument in arguments:
        for item in argument if isinstance(argument, list) else [argument]:
            if isinstance(item, RunError):
                return item
    try:
        return function(*(argument.value if isinstance(argument, _Box) else argument for argument in arguments))
    except RunError as error:
        return error.with_traceback(None)


def _same(value: Any) -> Any:
    return value


class _Box:
    """Keeps Dask from searching a value for futures and from hashing it, which for 10,000 paths takes seconds."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __dask_tokenize__(self) -> int:
        return id(self)


def _boxed(argument: Any) -> Any:
    from distributed import Future

    first = argument[0] if isinstance(argument, list) and argument else argument
    return argument if isinstance(first, Future | int) else _Box(argument)


class DaskExecutor(Executor):
    """Handles are futures. Every one is the result of a task, which Dask can run again if a worker is lost."""

    def __init__(self, client: Any, timeout: float = 60.0, driver_threads: int = 1, elastic: bool = True) -> None:
        self.client, self.timeout, self.driver_threads, self.elastic = client, timeout, driver_threads, elastic

    def threads(self) -> int:
        return max(sum(worker["nthreads"] for worker in self._workers()), 1)

    def memory(self) -> int:
        return sum(worker["memory_limit"] or machine_memory() for worker in self._workers()) or machine_memory()

    def map(self, function: Callable[..., Any], *columns: Sequence[Any]) -> list[Any]:
        # No key is ever used twice: submitting one that is being released is a race.
        name = getattr(function, "func", function).__name__.strip("_")
        run = uuid.uuid4().hex
        keys = [(f"nhpp-{name}-{run}", number) for number in range(len(columns[0]))]
        columns = tuple([_boxed(argument) for argument in column] for column in columns)
        return self.client.map(partial(_checked_call, __version__, function), *columns, key=keys) if keys else []

    def share(self, value: Any) -> Any:
        return self.map(_same, [value])[0]

    def compute(self, delayed: Sequence[Any]) -> list[Any]:
        return list(self.client.compute(list(delayed)))

    def gather(self, handles: Sequence[Any], what: str | None = None) -> list[Any]:
        def tick() -> None:
            if what:
                advance(what, sum(handle.done() for handle in handles), len(handles))

        tick()
        results = self.wait(self.client.gather(list(handles), asynchronous=True), tick) if handles else []
        for result in results:
            if isinstance(result, RunError):
                raise result
        return list(results)

    def on_each_worker(self, function: Callable[[], Any]) -> dict[str, Any]:
        """A worker that dies while being asked is left out."""

        async def ask() -> Any:
            return await self.client.run(function, on_error="ignore")

        return dict(self.wait(ask()))

    def await_workers(self) -> None:
        deadline = time.monotonic() + self.timeout
        while not self._workers():
            if time.monotonic() > deadline:
                raise RunError(
                    f"The cluster at {self._address} has had no workers for {self.timeout:g} s. Start some with "
                    "`dask worker`, or wait longer with --connect-timeout. If they keep dying, give them more memory."
                )
            time.sleep(0.1)

    @property
    def _address(self) -> str:
        return str(getattr(self.client.scheduler, "address", "its address"))

    def _workers(self) -> list[dict[str, Any]]:
        async def ask() -> Any:
            return await asyncio.wait_for(self.client.scheduler.identity(n_workers=-1), self.timeout)

        try:
            return list(self._start(ask()).result(self.timeout + 1)["workers"].values())
        except (OSError, RuntimeError, AttributeError, concurrent.futures.CancelledError):
            raise _scheduler_lost() from None

    def _start(self, coroutine: Any) -> "concurrent.futures.Future[Any]":
        return asyncio.run_coroutine_threadsafe(coroutine, self.client.loop.asyncio_loop)

    def wait(self, coroutine: Any, tick: Callable[[], None] = lambda: None) -> Any:
        """Dask's own waits have no end when the last worker leaves, so this one keeps looking at the cluster."""
        from distributed import KilledWorker

        outcome = self._start(coroutine)
        try:
            while not concurrent.futures.wait([outcome], timeout=1.0).done and not outcome.cancelled():
                tick()
                self.await_workers()
            return outcome.result()
        except KilledWorker:
            raise RunError(
                "Several workers died on the same task, most likely for lack of memory. Give each worker more "
                "(--memory-limit), or lower --basis or --refine."
            ) from None
        except (concurrent.futures.CancelledError, asyncio.CancelledError):
            raise _scheduler_lost() from None
        finally:
            outcome.cancel()


def _scheduler_lost() -> RunError:
    return RunError("The scheduler stopped answering. Check that it is running, and run the command again.")
