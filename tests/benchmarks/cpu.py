"""Whose work a run is. More workers shorten only the workers' part, so this is what two cores can tell of scaling."""

import contextlib
import os
import re
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import psutil

from tests.benchmarks import stores
from tests.benchmarks.measure import warm
from tests.nightly.nights import date
from tests.processes import Cluster, driver

HEADER = ("Run", "Driver", "Scheduler", "Workers", "Result")
LINE = "--id store --time ts"
DAYS = 28
AS_UNDER_A_NANNY = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


@dataclass(frozen=True)
class Seconds:
    """Of CPU. The driver's peak memory is in bytes."""

    driver: float
    scheduler: float
    workers: float
    memory: int = 0
    elapsed: float = 0.0

    @property
    def total(self):
        return self.driver + self.scheduler + self.workers

    @property
    def central_share(self):
        return (self.driver + self.scheduler) / self.total

    def cells(self):
        return (f"{seconds:.1f} s" for seconds in (self.driver, self.scheduler, self.workers))


def _used(processes):
    return sum(sum(psutil.Process(process.child.pid).cpu_times()[:2]) for process in processes)


def measured(line, *more):
    """On a fresh scheduler and two workers, from when those are up."""
    with Cluster(AS_UNDER_A_NANNY) as cluster:
        groups = [cluster.scheduler], cluster.add_workers(2)
        before = list(map(_used, groups))
        with driver(line, *more, "--scheduler", cluster.address) as run:
            ended, memory = os.times(), _peak_memory(run.child)
            run.ends_with(0)
            own = sum(os.times()[2:4]) - sum(ended[2:4])
        others = (_used(group) - old for group, old in zip(groups, before, strict=True))
        return Seconds(own, *others, memory, os.times().elapsed - ended.elapsed)


def _peak_memory(child):
    """Waits for the process to end."""
    peak = 0
    while child.poll() is None:
        with contextlib.suppress(OSError):
            status = Path(f"/proc/{child.pid}/status").read_text()
            peak = max([peak, *(1024 * int(size) for size in re.findall(r"VmHWM:\s*(\d+)", status))])
        time.sleep(0.1)
    return peak


def _bytes(paths):
    return sum(Path(path).stat().st_size for path in paths)


def cpu_customers():
    paths = stores.daily_customers(2, DAYS + 1)
    warm(paths)
    with tempfile.TemporaryDirectory(dir=stores.ROOT) as out:
        afresh = measured(f"cluster {LINE} -k 4 --out {out}/run", *paths[1:])
        yield "2 million customers, `cluster -k 4`", *afresh.cells(), f"{afresh.central_share:.0%} is central"
        for name, day in (("Their first night", DAYS), ("An ordinary night", DAYS + 1)):
            night = measured(f"nightly {LINE} -k 4 --last {DAYS}d --as-of {date(day)} --out {out}/n", *paths[:day])
            ratio = f"{night.total / afresh.total:.2f}× `cluster`"
            yield name, *night.cells(), f"{night.central_share:.0%} is central; {ratio}"
        kept = _bytes(Path(out, "n/state").rglob("*.*"))
        yield "Their nightly state", "", "", "", f"{kept / 1e6:.0f} MB; {kept / _bytes(paths[1:]):.2f}× their input"


def _cluster_and_nights(millions):
    """Customers with text ids and 12 events each."""
    paths = stores.population(millions)
    warm(paths)
    with tempfile.TemporaryDirectory(dir=stores.ROOT) as out:
        yield "`cluster`", measured(f"cluster {LINE} -k 8 --out {out}/run", *paths[:12])
        for name, day in (("The first night", 12), ("The second night", 13)):
            night = f"nightly {LINE} -k 8 --last 12d --as-of {date(day)} --force --keep 1 --out {out}/n"
            yield name, measured(night, *paths[:day])


def further_customers():
    """What each further customer costs the driver and the scheduler."""
    few, many = (dict(_cluster_and_nights(millions)) for millions in (1, 6))
    for name, large in many.items():
        small = few[name]
        central = (large.driver + large.scheduler - small.driver - small.scheduler) / (large.workers - small.workers)
        each = (large.memory - small.memory) / (5e6 * stores.SCALE)
        yield f"{name}, 1 million customers", *small.cells(), f"driver {small.memory / 1e6:.0f} MB"
        further = f"each further customer: {each:.0f} bytes, and {central:.1%} of the workers' CPU"
        yield f"{name}, 6 million", *large.cells(), f"driver {large.memory / 1e6:.0f} MB; {further}"


def fifty_million():
    for name, run in _cluster_and_nights(50):
        yield f"{name}, 50 million customers", *run.cells(), f"{run.elapsed:.0f} s; driver {run.memory / 1e6:.0f} MB"


def cpu_stores():
    paths, _ = stores.standard()
    warm(paths)
    with tempfile.TemporaryDirectory(dir=stores.ROOT) as out:
        run = measured(f"cluster {LINE} --out {out}/run", *paths)
    yield "The standard set, k chosen", *run.cells(), f"{run.central_share:.0%} is central"
