"""One watch on a job's net progress, whatever holds it up, and the likeliest cause once there is none.

Dask tries for ever to fetch what it cannot reach, and to compute what it cannot keep.
"""

import asyncio
import shutil
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

TRIES = 2  # of one task, with no new result between them. A worker may well be lost once
LOOKS = 10  # at a transfer, to see whether it moves
Attempt = tuple[Hashable, int]  # a task's key, and a number for this go at it


@dataclass(frozen=True)
class Glance:
    """A job's tasks at one moment."""

    finished: list[Attempt]
    running: list[Attempt]
    pending: int
    fetching: dict[str, set[str]]  # for each worker with a task that has not begun, those that it needs data from
    excused: bool  # whether workers are busy with other jobs
    others: int = 0  # the number of the latest attempt that other jobs have on the workers


def glance(job: str, client: str, dask_scheduler: Any) -> Glance:
    """Runs on the scheduler. Tasks that the job's own depend on, such as a frame's, count as the job's."""
    own, left = set(), [task for task in dask_scheduler.clients[client].wants_what if job in str(task.key)]
    while left:
        if (task := left.pop()) not in own:
            own.add(task)
            left += task.dependencies
    executing = {task for worker in dask_scheduler.workers.values() for task in worker.executing}
    assigned = {task for worker in dask_scheduler.workers.values() for task in worker.processing}
    fetching: dict[Any, set[str]] = {}
    for task in (task for task in own if task.processing_on and task not in executing):
        holders = (needed.who_has or () for needed in task.dependencies if needed not in task.processing_on.has_what)
        fetching.setdefault(task.processing_on, set()).update(worker.address for some in holders for worker in some)
    return Glance(
        finished=[(task.key, task.run_id) for task in own if task.state == "memory"],
        running=[(task.key, task.run_id) for task in own & executing],
        pending=sum(task.state in ("waiting", "queued", "no-worker", "processing") for task in own),
        fetching={worker.address: peers for worker, peers in fetching.items()},
        excused=bool(executing - own),
        others=max((task.run_id for task in assigned - own), default=0),
    )


@dataclass
class Watch:
    """A job advances while it gets new results, or works on tasks that have not come to nothing again and again."""

    since: float
    excused: bool = False  # at any glance since then. A single one may fall between two tasks of another job
    others: int = 0
    results: set[Hashable] = field(default_factory=set)
    attempts: set[Attempt] = field(default_factory=set)
    tries: Counter[Hashable] = field(default_factory=Counter)

    def idle_for(self, seen: Glance, now: float) -> float:
        new = {*seen.finished, *seen.running} - self.attempts
        self.attempts |= new
        if not self.results.issuperset(key for key, _ in seen.finished):
            self.results.update(key for key, _ in seen.finished)
            self.tries.clear()
            self.restart(now)
        self.tries.update(key for key, _ in new)
        if any(self.tries[key] <= TRIES for key, _ in [*new, *seen.running]):
            self.restart(now)
        self.excused |= seen.excused or seen.others > self.others
        self.others = max(self.others, seen.others)
        unfinished = any(key not in self.results for key, _ in seen.running)  # Dask itself limits the tries of those
        return 0.0 if unfinished else now - self.since

    def restart(self, now: float) -> None:
        self.since, self.excused = now, False

    @property
    def repeated(self) -> int:
        return sum(tries > TRIES for tries in self.tries.values())


async def is_receiving(job: str, seconds: float, dask_worker: Any) -> bool:
    """Runs on a worker: whether, within so long, more comes of one of the job's results, or of a task.

    Dask counts a transfer only once it is whole. Until then, only its connection knows how far it has got.
    """

    def arrived() -> set[tuple[int, int]]:
        flights = dask_worker.state.in_flight_workers
        peers = [peer for peer, keys in flights.items() if any(job in str(key) for key in keys)]
        comms = [comm for peer in peers for comm in dask_worker.rpc.occupied.get(peer, ())]
        streams = (getattr(comm, "stream", None) for comm in (*comms, dask_worker.batched_stream.comm))
        return {(id(stream), size) for stream in streams if (size := getattr(stream, "_read_buffer_size", 0))}

    before = arrived()
    for _ in range(LOOKS):
        await asyncio.sleep(seconds / LOOKS)
        if arrived() - before:
            return True
    return False


async def out_of_reach(fetching: dict[str, set[str]], seconds: float, dask_worker: Any) -> list[str]:
    """Runs on a worker. The kernel takes a connection even for a process that is too busy to answer."""
    from distributed.comm import get_address_host_port

    async def fails(peer: str) -> bool:
        try:
            _, writer = await asyncio.wait_for(asyncio.open_connection(*get_address_host_port(peer)), seconds)
        except OSError:
            return True
        writer.close()
        return False

    peers = sorted(peer for peer in fetching.get(dask_worker.address, ()) if not peer.startswith("inproc"))
    return [peer for peer, failed in zip(peers, await asyncio.gather(*map(fails, peers)), strict=True) if failed]


def room(dask_worker: Any) -> tuple[int, str]:
    """Runs on a worker: the bytes that are free where it spills."""
    return shutil.disk_usage(dask_worker.local_directory).free, dask_worker.local_directory
