"""The command's processes. This module is light, so workers can start before the driver's own imports."""

import logging
import multiprocessing
import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import TYPE_CHECKING, Any

from nhpp_dask.engine.forking import start_method

if TYPE_CHECKING:
    from nhpp_dask.engine.executor import Executor
    from nhpp_dask.settings.jobs import Compute


@contextmanager
def head_start(compute: "Compute") -> Iterator[None]:
    """Have one process import and load all that workers need, while the driver does the same. Workers fork from it."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")  # the threads are Dask's and ours
    if os.name != "posix":
        yield
        return
    from multiprocessing import forkserver

    multiprocessing.set_forkserver_preload(["nhpp_dask.cli.preload"])
    if (compute.workers or compute.memory_limit) and start_method() == "forkserver":
        forkserver.ensure_running()
    _spare_arrow_pandas()
    try:
        yield
    finally:
        # It would end by itself, but only once it had finished loading.
        server = getattr(forkserver, "_forkserver", None)
        if pid := getattr(server, "_forkserver_pid", None):
            with suppress(OSError):
                os.kill(pid, signal.SIGKILL)
                if hasattr(os, "waitid"):  # macOS lacks it before Python 3.13. `waitpid` would reap the child too soon
                    os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT)


@contextmanager
def own_cluster(compute: "Compute", needs_processes: bool) -> Iterator["Executor"]:
    """The command has its process to itself, so it can silence Dask and end whatever workers are left."""
    import dask.config

    from nhpp_dask.engine.connect import connect

    if (
        needs_processes
        or compute.workers
        or compute.memory_limit
        or compute.min_workers > 1
        or compute.scheduler
        or compute.scheduler_file
        or dask.config.get("scheduler-address", dask.config.get("scheduler-file", None))
    ):
        _silence_dask()
    others = set(multiprocessing.active_children())
    try:
        with connect(compute, None) if needs_processes or compute.min_workers > 1 else connect(compute) as executor:
            yield executor
    finally:
        _end_children(others)


class _NoPandas:
    @staticmethod
    def find_spec(name: str, *_: Any) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


def _spare_arrow_pandas() -> None:
    """Arrow imports pandas when it first makes an array, in case it is given a Series. The command gives it none."""
    import pyarrow as pa

    sys.meta_path.insert(0, _NoPandas)
    try:
        pa.array([0])
    finally:
        sys.meta_path.remove(_NoPandas)


def _silence_dask() -> None:
    """Dask's logs, and the complaints of a client that never connected, are about its own workings.

    What a user must act on reaches them as a RunError. NHPP_DASK_DEBUG=1 shows the rest.
    """
    import_module("distributed")  # which sets up its logging
    if os.environ.get("NHPP_DASK_DEBUG"):
        return
    for name in ("tornado", "asyncio", *(n for n in logging.root.manager.loggerDict if n.startswith("distributed"))):
        logger = logging.getLogger(name)
        logger.handlers, logger.propagate = [logging.NullHandler()], False
    warnings.filterwarnings("ignore", module="distributed")
    hook = sys.unraisablehook
    sys.unraisablehook = lambda lost: hook(lost) if isinstance(lost.exc_value, KeyboardInterrupt) else None


def _end_children(others: set[Any]) -> None:
    for child in set(multiprocessing.active_children()) - others:
        child.kill()
        child.join(2)
