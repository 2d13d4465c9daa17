"""The executor for a Dask cluster, whose workers may come, go, pause or fall silent."""

import asyncio
import concurrent.futures
import time
import uuid
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from nhpp_dask import __version__, secrets
from nhpp_dask.engine.calls import Box, boxed, checked_call
from nhpp_dask.engine.executor import Executor, machine_memory
from nhpp_dask.engine.watch import Glance, Watch, glance, is_receiving, out_of_reach, room
from nhpp_dask.errors import RunError
from nhpp_dask.progress import advance, log

TASKS_A_WORKER = 10  # Dask expects a new task to take half a second, and adds a thread for each five seconds of work
ASKING = 30.0  # seconds; a new worker's first answer waits for its imports
_MEMORY_ADVICE = (
    "Dask pauses a worker that is short of memory. Give each more (dask worker --memory-limit), or lower --basis or "
    "--refine. With DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=False it is restarted instead."
)
SILENT_AFTER = 30.0  # seconds at the least, since a busy worker's heartbeats can be late


def _same(value: Any) -> Any:
    return value


class DaskExecutor(Executor):
    """Handles are futures. Every one is the result of a task, which Dask can run again if a worker is lost."""

    has_workers = True

    def __init__(self, client: Any, timeout: float = 60.0, driver_threads: int = 1, elastic: bool = True) -> None:
        self.client, self.timeout, self.driver_threads, self.elastic = client, timeout, driver_threads, elastic
        self.job = uuid.uuid4().hex[:12]
        # Dask's advice is to scatter such data, which could not be sent again to replace a lost worker.
        warnings.filterwarnings("ignore", "Sending large graph", UserWarning)
        self.stuck: dict[str, tuple[Any, float]] = {}  # for each worker, its last sign of life and when that came

    def threads(self) -> int:
        return max(sum(worker["nthreads"] for worker in self._workers().values()), 1)

    def memory(self) -> int:
        return (
            sum(worker["memory_limit"] or machine_memory() for worker in self._workers().values()) or machine_memory()
        )

    def map(self, function: Callable[..., Any], *columns: Sequence[Any]) -> list[Any]:
        return self._submit("nhpp-" + getattr(function, "func", function).__name__.strip("_"), function, columns)

    def parts(self, getter: Callable[[Any, Any], Any], handles: Sequence[Any], which: Sequence[Any]) -> list[Any]:
        """Dask would copy whole results to spread such tasks evenly.

        It steals none that has this name, and deals out none that has a restriction, even one that means nothing.
        """
        return self._submit("split-stage", getter, (handles, which), workers=["nhpp-any"], allow_other_workers=True)

    def _submit(self, name: str, function: Callable[..., Any], columns: Sequence[Any], **options: Any) -> list[Any]:
        # No key is ever used twice: submitting one that is being released is a race.
        run = self.job + uuid.uuid4().hex[:20]
        keys = [(f"{name}-{run}", number) for number in range(len(columns[0]))]
        call = partial(checked_call, __version__, self.timeout, secrets.vault.get(), Box(function))
        columns = [[boxed(argument) for argument in column] for column in columns]
        return self.client.map(call, *columns, key=keys, **options) if keys else []

    def neighbours(self, handles: Sequence[Any]) -> list[list[Any]]:
        self.gather(self.pick(handles, "__class__"))  # to wait until they are held
        holders = self._from_scheduler("who_has", keys=[handle.key for handle in handles])
        groups: dict[Any, list[Any]] = {}
        for handle in handles:
            groups.setdefault(min(holders.get(handle.key) or [handle.key]), []).append(handle)
        return list(groups.values())

    def share(self, value: Any) -> Any:
        return self.map(_same, [value])[0]

    def compute(self, delayed: Sequence[Any]) -> list[Any]:
        return self.map(_same, self.client.compute(list(delayed)))  # under keys that say whose they are

    def gather(self, handles: Sequence[Any], what: str | None = None) -> list[Any]:
        def tick() -> None:
            if what:
                advance(what, sum(handle.done() for handle in handles), len(handles))

        tick()
        results = self.wait(partial(self.client.gather, list(handles), asynchronous=True), tick) if handles else []
        for result in results:
            if isinstance(result, RunError):
                raise result
        return list(results)

    def on_each_worker(self, function: Callable[[], Any]) -> dict[str, Any]:
        return self.wait(partial(self._ask_each, list(self._workers()), function))

    async def _ask_each(self, workers: list[str], function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        """A worker that dies or is silent while being asked is left out."""

        async def ask(address: str) -> Any:
            with suppress(TimeoutError, KeyError):
                asked = self.client.run(function, *arguments, workers=[address], on_error="ignore")
                return await asyncio.wait_for(asked, ASKING)
            return {}

        return {who: said for answer in await asyncio.gather(*map(ask, workers)) for who, said in answer.items()}

    def await_workers(self, count: int = 1) -> None:
        """An adaptive cluster grows only for queued tasks, so some are queued meanwhile that no worker can take."""
        deadline, wanted = time.monotonic() + self.timeout, list[Any]()
        while len(running := _running(workers := self._workers())) < count:
            if time.monotonic() > deadline:
                raise self._too_few(workers, count)
            if not wanted:
                log.info("cluster: waiting for %s", f"{count} workers" if count > 1 else "a worker")
            tasks = TASKS_A_WORKER * count * max((worker["nthreads"] for worker in running), default=1)
            if keys := [(f"nhpp-wanted-{uuid.uuid4().hex}", n) for n in range(tasks - len(wanted))]:
                wanted += self.client.map(int, range(len(keys)), key=keys, resources={"nhpp-never": 1})
            time.sleep(0.1)

    def _check_workers(self) -> None:
        """Raises once the job has been held up for the whole time-out."""
        workers, now = self._workers(), time.monotonic()
        signs = {who: "paused" if _is_paused(worker) else worker["last_seen"] for who, worker in workers.items()}
        signs |= {} if _running(workers) else {"": "none is running"}
        unchanged = {who: entry for who, entry in self.stuck.items() if signs.get(who) == entry[0]}
        self.stuck = {who: (sign, now) for who, sign in signs.items()} | unchanged
        for who, (sign, since) in self.stuck.items():
            if not who and now - since > self.timeout:
                raise self._too_few(workers, 1)
            if now - since > max(self.timeout, 0 if sign == "paused" else SILENT_AFTER) and self._has_our_tasks(who):
                if sign == "paused":
                    raise RunError(f"The worker at {who} has been paused for {self.timeout:g} s. {_MEMORY_ADVICE}")
                raise RunError(f"The worker at {who} has been silent for {now - since:.0f} s. Stop it, and run again.")

    def _check_progress(self, watch: Watch) -> None:
        """Waiting for other jobs or for data on their way is no fault, unless the data can never come."""
        if watch.idle_for(seen := self._glance(), time.monotonic()) <= self.timeout:
            return
        patience = min(self.timeout, ASKING) / 3
        receiving = self._start(self._ask_each(list(seen.fetching), is_receiving, self.job, patience)).result()
        watch.excused |= any(receiving.values())
        if (idle := watch.idle_for(seen := self._glance(), time.monotonic())) <= self.timeout:
            return
        stalled = f"The job has made no progress for {idle:.0f} s"
        asking = self._ask_each(list(seen.fetching), out_of_reach, seen.fetching, patience)
        workers, unreached = self._workers(), self._start(asking).result()
        if pairs := [
            f"{who} cannot reach {peer}" for who, peers in unreached.items() for peer in peers if peer in workers
        ]:
            raise RunError(
                f"{stalled}, because workers cannot reach each other: {'; '.join(sorted(pairs)[:6])}. Open the "
                "workers' ports to one another (dask worker --worker-port fixes them), or stop those workers."
            )
        if watch.repeated:
            raise RunError(
                f"{stalled}: tasks are done and lost again, {watch.repeated:,} of them. Workers keep dying, or are "
                f"stopped from outside. {self._no_room()}"
            )
        silent = any(time.monotonic() - since > self.timeout / 2 for _, since in self.stuck.values())
        ailing = silent or not _running(workers) or any(map(_is_paused, workers.values()))
        if seen.pending and not (watch.excused or ailing):  # see `_check_workers` for the last
            raise RunError(
                f"{stalled}: {seen.pending:,} tasks wait, and none runs. Look in the workers' logs, and at the "
                "network between them. If this is to be expected, wait longer with --connect-timeout."
            )
        watch.restart(time.monotonic())

    def _glance(self) -> Glance:
        return self._answered(partial(self.client.run_on_scheduler, glance, self.job, self.client.id))

    def _no_room(self) -> str:
        disks = self._start(self._ask_each(list(self._workers()), room)).result()
        fullest = min(((free, folder, who) for who, (free, folder) in disks.items()), default=None)
        disk = f" The worker at {fullest[2]} has {fullest[0] / 1e6:,.0f} MB free in {fullest[1]}." if fullest else ""
        return (
            f"Workers restart when they run out of memory and cannot spill to disk.{disk} Give them more memory "
            "(--memory-limit) or a larger disk (dask worker --local-directory), or lower --basis or --refine."
        )

    def _has_our_tasks(self, worker: str) -> bool:
        return any(self.job in str(key) for key in self._from_scheduler("processing").get(worker, ()))

    def _too_few(self, workers: dict[str, dict[str, Any]], count: int) -> RunError:
        cluster, running = f"The cluster at {self._address}", len(_running(workers))
        if paused := sum(map(_is_paused, workers.values())):
            return RunError(
                f"{cluster} has {paused} paused and {running} running workers after {self.timeout:g} s. "
                f"{_MEMORY_ADVICE}"
            )
        if running:
            return RunError(
                f"{cluster} has only {running} of the {count} workers wanted, after {self.timeout:g} s. Start more, "
                "lower --min-workers, or wait longer with --connect-timeout."
            )
        return RunError(
            f"{cluster} has had no workers for {self.timeout:g} s. Start some with `dask worker`, or wait longer with "
            "--connect-timeout. If they keep dying, give them more memory."
        )

    @property
    def _address(self) -> str:
        return str(getattr(self.client.scheduler, "address", "its address"))

    def _workers(self) -> dict[str, dict[str, Any]]:
        return dict(self._from_scheduler("identity", n_workers=-1)["workers"])

    def _from_scheduler(self, question: str, **options: Any) -> Any:
        return self._answered(lambda: getattr(self.client.scheduler, question)(**options))

    def _answered(self, request: Callable[[], Any]) -> Any:
        asking = self._start(asyncio.wait_for(self._again_if_cut_off(request), self.timeout))
        try:
            return asking.result(self.timeout + 1)
        except (OSError, RuntimeError, AttributeError, concurrent.futures.CancelledError, asyncio.CancelledError):
            raise self._lost() from None

    async def _again_if_cut_off(self, request: Callable[[], Any]) -> Any:
        """Each request has a connection of its own, which may break while the one that holds the job lasts."""
        from distributed.comm import CommClosedError

        while True:
            try:
                return await request()
            except CommClosedError:
                await asyncio.sleep(0.2)
                if self.client.status != "running":
                    raise concurrent.futures.CancelledError from None

    def _lost(self) -> RunError:
        return RunError(
            f"The driver lost touch with the scheduler at {self._address}. Either the scheduler stopped answering, or "
            f"the network was cut for too long (--connect-timeout is {self.timeout:g} s). Check both, and run again."
        )

    def _start(self, coroutine: Any) -> "concurrent.futures.Future[Any]":
        return asyncio.run_coroutine_threadsafe(coroutine, self.client.loop.asyncio_loop)

    def wait(self, request: Callable[[], Any], tick: Callable[[], None] = lambda: None) -> Any:
        """For the coroutine that `request` gives. Dask's own waits may never end, so this one watches the cluster."""
        from distributed import KilledWorker

        outcome, watch = self._start(self._again_if_cut_off(request)), Watch(time.monotonic())
        try:
            while not concurrent.futures.wait([outcome], timeout=1.0).done and not outcome.cancelled():
                tick()
                self._check_workers()
                self._check_progress(watch)
            self.stuck.pop("", None)
            return outcome.result()
        except KilledWorker:
            raise RunError(
                f"Several workers died on the same task, unless they were stopped from outside. {self._no_room()}"
            ) from None
        except (concurrent.futures.CancelledError, asyncio.CancelledError):
            raise self._lost() from None
        finally:
            outcome.cancel()


def _is_paused(worker: dict[str, Any]) -> bool:
    return worker.get("status") == "paused"


def _running(workers: dict[str, dict[str, Any]]) -> list[dict[str, Any]]:
    return [worker for worker in workers.values() if worker.get("status", "running") == "running"]
