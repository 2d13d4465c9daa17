"""One machine's cores, through Dask's threaded scheduler. Arrow and the kernels run free of the GIL."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import partial
from typing import Any

from nhpp_dask.engine.executor import Executor
from nhpp_dask.progress import advance
from nhpp_dask.stopping import run_until


class ThreadExecutor(Executor):
    """A handle is the result itself."""

    def __init__(self, threads: int | None = None) -> None:
        from dask.system import CPU_COUNT

        self.driver_threads = threads or CPU_COUNT

    def threads(self) -> int:
        return self.driver_threads

    def map(self, function: Callable[..., Any], *columns: Sequence[Any]) -> list[Any]:
        from dask.threaded import get

        stopping, name = threading.Event(), getattr(function, "func", function).__name__.strip("_")
        graph = {
            (name, n): (partial(copy_context().run, run_until, stopping, function, row),)
            for n, row in enumerate(zip(*columns, strict=True))
        }

        if not graph:
            return []

        def tick(key: Any, result: Any, tasks: Any, state: dict[str, Any], worker: Any) -> None:
            if name == "read":
                advance("reading", len(state["finished"]), len(graph))

        with ThreadPoolExecutor(self.driver_threads) as pool:
            try:
                return list(get(graph, list(graph), pool=pool, callbacks=[(None, None, None, tick, None)]))
            finally:
                stopping.set()

    def parts(self, getter: Callable[[Any, Any], Any], handles: Sequence[Any], which: Sequence[Any]) -> list[Any]:
        return list(map(getter, handles, which))
