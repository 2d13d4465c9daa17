"""Timing. The sides of a ratio take turns, and each side's best time counts, because other load only ever adds."""

import contextlib
import ctypes
import os
import re
import resource
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import psutil

from tests.helpers import COMMAND, summary, table

TURNS = int(os.environ.get("NHPP_BENCH_TURNS", "3"))
ADOPT_ORPHANS = 36  # Linux's PR_SET_CHILD_SUBREAPER
DEFAULT = "--id store --time ts"
STANDARD = f"{DEFAULT} -k 8"


@dataclass
class Timed:
    seconds: float
    memory: float = 0.0  # GB: the peak of the summed resident sizes of all processes, so shared pages count each time
    summary: dict | None = None
    labels: pd.Series | None = None
    driver: float = 0.0  # GB: the peak of the command's own process

    def stage(self, *names):
        return sum(self.summary["seconds"][name] for name in names)


def process(arguments, watch_memory=False):
    began, peak, driver = time.perf_counter(), 0, 0
    with tempfile.TemporaryFile() as log:
        child = subprocess.Popen(list(map(str, arguments)), stdout=log, stderr=log)
        while watch_memory and child.poll() is None:
            with contextlib.suppress(psutil.Error, OSError):
                root = psutil.Process(child.pid)
                peak = max(peak, sum(p.memory_info().rss for p in [root, *root.children(recursive=True)]))
                status = Path(f"/proc/{child.pid}/status").read_text()
                driver = max([driver, *(1024 * int(size) for size in re.findall(r"VmHWM:\s*(\d+)", status))])
            with contextlib.suppress(subprocess.TimeoutExpired):
                child.wait(0.2)
        if child.wait():
            log.seek(0)
            raise RuntimeError(log.read().decode())
    return Timed(time.perf_counter() - began, peak / 1e9, driver=driver / 1e9)


def cpu_seconds(arguments):
    """Of a process and all that it starts. BLAS is left as a user would find it."""
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    ctypes.CDLL(None).prctl(ADOPT_ORPHANS, 1, 0, 0, 0)  # the workers' time is with their fork server, which is one
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    done = subprocess.run(list(map(str, arguments)), capture_output=True, text=True, env=environment)
    if done.returncode:
        raise RuntimeError(done.stderr)
    with contextlib.suppress(ChildProcessError):
        while True:
            os.wait()
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def command(name, events, flags, report=False, **options):
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "run"
        timed = process(
            [*COMMAND, name, *events, *flags.split(), "--out", out, *([] if report else ["--no-report"])], **options
        )
        timed.summary = summary(out)
        timed.labels = table(out).get("cluster")
    return timed


def call(function):
    began = time.perf_counter()
    function()
    return Timed(time.perf_counter() - began)


def in_turns(*sides, turns=TURNS):
    rounds = [[side() for side in sides] for _ in range(turns)]
    return [min(results, key=lambda timed: timed.seconds) for results in zip(*rounds, strict=True)]


def warm(paths):
    """Both sides read from the page cache."""
    for path in map(Path, paths):
        for file in path.rglob("*.parquet") if path.is_dir() else [path]:
            file.read_bytes()
