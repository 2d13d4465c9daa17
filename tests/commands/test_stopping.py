"""Ctrl-C and SIGTERM, while a real process is inside compiled code that never returns."""

import os
import signal
from contextlib import ExitStack
from pathlib import Path

from tests.helpers import DAILY, summary, wait_for
from tests.nightly.nights import NIGHTLY, date, published, stores, write_days
from tests.processes import all_gone, driver, hooked

# Locking a mutex twice never returns, whatever signals come. PyDLL keeps the GIL meanwhile, and CDLL lets go of it.
STUCK = """
import ctypes, functools, pathlib, {module} as owner
@functools.wraps(owner.{function})
def stuck(*arguments, **options):
    lock, mutex = ctypes.{library}(None).pthread_mutex_lock, ctypes.create_string_buffer(128)
    lock(mutex)
    pathlib.Path({flag!r}).touch()
    lock(mutex)
owner.{function} = stuck
"""
MAIN_THREAD = {"module": "nhpp_dask.runs.checkpoint", "function": "Checkpoints.resume"}
TASK = {"module": "nhpp_dask.events.reader", "function": "EventReader.__init__"}
# Where it sticks, whether it holds the GIL, further flags, the signal, and the exit code.
CASES = {
    "main-gil": (MAIN_THREAD, "PyDLL", "--workers 1", signal.SIGTERM, -signal.SIGKILL),
    "main-free": (MAIN_THREAD, "CDLL", "", signal.SIGINT, 130),
    "thread-gil": (TASK, "PyDLL", "", signal.SIGINT, -signal.SIGKILL),
    "thread-free": (TASK, "CDLL", "", signal.SIGTERM, 143),
    "worker-gil": (TASK, "PyDLL", "--workers 1", signal.SIGTERM, 143),
}


def test_a_stuck_night_ends_with_its_workers_and_leaves_a_usable_folder(cli, tmp_path):
    """The cases wait side by side, so that the time for cleaning up is spent once."""
    write_days("events", range(7), stores(0, 4, each=3))
    line = f"nightly events {NIGHTLY} -k 2 --as-of {date(7)} --out"
    with ExitStack() as stack:
        runs = {}
        for name, (place, library, flags, _, _) in CASES.items():
            code = STUCK.format(**place, library=library, flag=str(tmp_path / f"{name}.stuck"))
            runs[name] = stack.enter_context(
                driver(f"{line} {name} {flags}", env=hooked(tmp_path / f"{name}.hook", code))
            )
        wait_for(lambda: len(list(Path().glob("*.stuck"))) == len(CASES))
        families = [process for run in runs.values() for process in run.family()]
        for name, (*_, number, _) in CASES.items():
            send = os.killpg if number == signal.SIGINT else os.kill
            send(runs[name].child.pid, number)
        assert all_gone(families)
        for name, (*_, code) in CASES.items():
            assert ("error: Stopped." in runs[name].ends_with(code)) == (code > 0)
    for name in CASES:
        cli(line, name)
        assert summary(published(name))["observations"] == 6


def test_without_a_signal_the_watchdog_lets_a_run_finish_and_goes_with_it(retail, tmp_path):
    hurried = "import nhpp_dask.cli.watchdog as own; own.CLEAN_UP_SECONDS = own.LAST_WORDS_SECONDS = 0"
    with driver(f"cluster {retail}/events {DAILY} -k 2 --out run", env=hooked(tmp_path / "hook", hurried)) as run:
        family = wait_for(lambda: run.family()[1:])
        run.ends_with(0)
        assert not any(process.is_running() for process in family)
