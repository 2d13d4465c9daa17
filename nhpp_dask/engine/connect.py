"""Getting a cluster: a local one that only its own job can use, or an existing one that is left as it was found."""

import json
import logging
import os
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from nhpp_dask import __version__
from nhpp_dask.engine.cluster import DaskExecutor
from nhpp_dask.engine.executor import Executor, machine_memory
from nhpp_dask.engine.forking import start_method
from nhpp_dask.engine.threads import ThreadExecutor
from nhpp_dask.errors import InputError, RunError
from nhpp_dask.progress import log
from nhpp_dask.settings.jobs import Compute
from nhpp_dask.settings.values import byte_count

_LOCAL_CONFIG: dict[str, Any] = {
    "distributed.worker.profile.enabled": False,
    # Dask always listens for HTTP, and asks for no credentials there.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # Dask's self-monitoring would take a tenth of a core that the workers can use.
    "distributed.admin.tick": {"interval": "1s", "limit": "1h", "cycle": "10s"},
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.work-stealing-interval": "250ms",
    "distributed.worker.memory.monitor-interval": "500ms",
    # A paused worker with nothing left to spill would wait for ever. Past its limit it is restarted instead.
    "distributed.worker.memory.pause": False,
}
_ONE_LOCAL_CLUSTER = threading.Lock()  # Dask's configuration is shared by all threads


def executor_for(client: Any, compute: Compute | None = None) -> Executor:
    """For Python callers: their client, or the one they have open, or threads. No process is started."""
    if client is None and "distributed" in sys.modules:
        with suppress(ValueError):
            client = sys.modules["distributed"].default_client()
    compute = compute or Compute()
    if client is None and compute.min_workers > 1:
        raise InputError("min_workers needs a cluster to wait for. Give client, scheduler or workers.")
    if client is None:
        return ThreadExecutor()
    return _ready(DaskExecutor(client, compute.connect_timeout), compute.min_workers)


@contextmanager
def connect(compute: Compute, otherwise: Callable[[], Executor] | None = ThreadExecutor) -> Iterator[Executor]:
    """The cluster that the settings name, or Dask's configuration. With neither, `otherwise` or processes."""
    import dask.config

    address, file = compute.scheduler, compute.scheduler_file
    local = compute.workers or compute.memory_limit
    if not (address or file or local):
        address, file = dask.config.get("scheduler-address", None), dask.config.get("scheduler-file", None)
    with ExitStack() as stack:
        if address or file:
            yield _join(stack, address or _address_in(file or "", compute.connect_timeout), compute)
        elif otherwise and not local:
            yield otherwise()
        else:
            yield _start_local(stack, compute)


def _start_local(stack: ExitStack, compute: Compute) -> DaskExecutor:
    import dask.config
    from dask.system import CPU_COUNT
    from distributed import Client, LocalCluster

    workers = compute.workers or max(CPU_COUNT, compute.min_workers)
    memory = byte_count(compute.memory_limit) if compute.memory_limit else machine_memory() // workers
    stack.enter_context(_ONE_LOCAL_CLUSTER)
    own = {
        "distributed.worker.multiprocessing-method": start_method(),
        "scheduler-address": None,
        "scheduler-file": None,
    }
    stack.enter_context(dask.config.set(_LOCAL_CONFIG | own))
    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=memory,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address=None,
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.INFO if os.environ.get("NHPP_DASK_DEBUG") else logging.CRITICAL,
        security=True,  # mutual TLS with a key made for this cluster, since every user of a machine can reach loopback
    )
    stack.callback(_quietly, lambda: cluster.close(timeout=5))
    client = Client(cluster, set_as_default=False)
    stack.callback(_quietly, lambda: client.close(timeout=5))
    log.info("cluster: %d local worker%s", workers, "s" if workers > 1 else "")
    return DaskExecutor(client, compute.connect_timeout, min(workers, CPU_COUNT), elastic=False)


def _quietly(close: Callable[[], Any]) -> None:
    """A cluster that will not close cleanly must not hide the run's result, or its error."""
    with suppress(Exception):
        close()


def _join(stack: ExitStack, address: str, compute: Compute) -> DaskExecutor:
    from dask.system import CPU_COUNT
    from distributed import Client

    log.info("cluster: joining %s", address)
    timeout = compute.connect_timeout
    try:
        client = Client(address, timeout=timeout, set_as_default=False)
    except Exception as error:  # a refusal, a time-out, a bad address or certificate
        raise RunError(
            f"Cannot reach a scheduler at {address} within {timeout:g} s ({error}). Check the address, that "
            "`dask scheduler` is running, and the TLS settings; or leave the address out for a local cluster."
        ) from None
    stack.callback(_quietly, lambda: client.close(timeout=5))
    executor = _ready(DaskExecutor(client, timeout, CPU_COUNT), compute.min_workers)
    _outlast_silence(client.scheduler_comm, timeout)
    executor.wait(partial(client.run_on_scheduler, _outlast_clients_silence, client.id, timeout))
    return executor


def _outlast_silence(stream: Any, seconds: float) -> None:
    """Dask ends a connection after 30 s of silence, and the job with it. Linux lets each end of ours wait longer."""
    with suppress(AttributeError, OSError):
        milliseconds = int(min(1000 * max(2 * seconds, 30), 2**31 - 1))
        stream.comm.stream.socket.setsockopt(socket.SOL_TCP, socket.TCP_USER_TIMEOUT, milliseconds)


def _outlast_clients_silence(client: str, seconds: float, dask_scheduler: Any) -> None:
    _outlast_silence(dask_scheduler.client_comms.get(client), seconds)


def _address_in(path: str, timeout: float) -> str:
    deadline = time.monotonic() + timeout
    while True:
        with suppress(OSError, ValueError, KeyError, TypeError):  # it may be half written
            return str(json.loads(Path(path).read_text())["address"])
        if time.monotonic() > deadline:
            raise RunError(
                f"No scheduler wrote {path} within {timeout:g} s. Start `dask scheduler --scheduler-file` with that "
                "path, or wait longer with --connect-timeout."
            )
        time.sleep(0.2)


def _ready(executor: DaskExecutor, workers: int) -> DaskExecutor:
    """Once it has so many workers, all with this version of the package."""

    def installed() -> str:  # defined here so that it travels by value, and runs where the package is missing
        try:
            return f"nhpp-dask {__import__('nhpp_dask').__version__}"
        except ImportError:
            return "no nhpp-dask"

    executor.await_workers(workers)
    found = {f"The worker at {address}": version for address, version in executor.on_each_worker(installed).items()}
    found["The scheduler"] = executor.wait(partial(executor.client.run_on_scheduler, installed))
    for who, version in found.items():
        if version != f"nhpp-dask {__version__}":
            raise RunError(
                f"{who} has {version}, and this driver has version {__version__}. Install the same version on the "
                "scheduler and every worker."
            )
    return executor
