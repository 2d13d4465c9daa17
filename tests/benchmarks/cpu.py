"""Whose work a run is. More workers shorten only the workers' part, so this is what two cores can tell of scaling."""

import os
import tempfile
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
    """Of CPU."""

    driver: float
    scheduler: float
    workers: float

    @property
    def total(self):
        return self.driver + self.scheduler + self.workers

    @property
    def central_share(self):
        return (self.driver + self.scheduler) / self.total

    def cells(self):
        return (f"{seconds:.1f} s" for seconds in vars(self).values())


def _used(processes):
    return sum(sum(psutil.Process(process.child.pid).cpu_times()[:2]) for process in processes)


def measured(line, *more):
    """On a fresh scheduler and two workers, from when those are up."""
    with Cluster(AS_UNDER_A_NANNY) as cluster:
        groups = [cluster.scheduler], cluster.add_workers(2)
        before = list(map(_used, groups))
        with driver(line, *more, "--scheduler", cluster.address) as run:
            ended = os.times()
            run.ends_with(0)
            own = sum(os.times()[2:4]) - sum(ended[2:4])
        return Seconds(own, *(_used(group) - old for group, old in zip(groups, before, strict=True)))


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


def cpu_stores():
    paths, _ = stores.standard()
    warm(paths)
    with tempfile.TemporaryDirectory(dir=stores.ROOT) as out:
        run = measured(f"cluster {LINE} -k 1:8 --out {out}/run", *paths)
    yield "The standard set, `cluster -k 1:8`", *run.cells(), f"{run.central_share:.0%} is central"
