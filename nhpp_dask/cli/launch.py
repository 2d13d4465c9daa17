"""Starting local workers early. This module is light, so it can run before the driver's own imports."""

import multiprocessing
import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from nhpp_dask.settings import Compute


@contextmanager
def head_start(compute: "Compute") -> Iterator[None]:
    """Have one process import and load all that workers need, while the driver does the same. Workers fork from it."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")  # the threads are Dask's and ours
    if os.name != "posix" or compute.scheduler or compute.scheduler_file or "DASK_SCHEDULER_ADDRESS" in os.environ:
        yield
        return
    from multiprocessing import forkserver

    multiprocessing.set_forkserver_preload(["nhpp_dask.cli.preload"])
    forkserver.ensure_running()
    try:
        yield
    finally:
        # It would end by itself, but only once it had finished loading.
        server = getattr(forkserver, "_forkserver", None)
        if pid := getattr(server, "_forkserver_pid", None):
            with suppress(OSError):
                os.kill(pid, signal.SIGKILL)
                os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT)
