import os
import signal
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import pytest
from distributed import Client, LocalCluster

from nhpp_dask import InputError, RunError, run_job
from nhpp_dask.engine import cluster as clusters
from tests.helpers import DAILY, assert_same_run, command, wait_for
from tests.processes import ON_WORKERS, Cluster, driver, hooked

SETTINGS = {"id": "store", "time": "ts", "period": "day", "by": "shape", "k": 5, "init": "random", "restarts": 2}
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1, "protocol": "tcp"}
# While the file `hold` exists, a worker waits in the function that it names, and leaves a mark to say so.
HOLDING = """
import functools, importlib, os, pathlib, time
def hold(module, name):
    owner = importlib.import_module("nhpp_dask." + module)
    real, here = getattr(owner, name), pathlib.Path({folder!r})
    @functools.wraps(real)
    def held(*arguments, **options):
        (here / f"{{name}}-{{os.getpid()}}").touch()
        while (here / "hold" / name).exists():
            time.sleep(0.02)
        return real(*arguments, **options)
    setattr(owner, name, held)
hold("reduction.passes", "_read_once")
hold("reduction.shard", "finish_block")
hold("model.estep", "memberships")
hold("analysis.diagnostics.assessment", "_measure")
"""
STAGES = ("_read_once", "finish_block", "memberships", "_measure")


@pytest.fixture
def job(cli, retail):
    line = f"cluster {retail}/events {DAILY} -k 5 --init random --restarts 2"
    cli(line, "--out", "expected")
    return line


@pytest.fixture
def holding(tmp_path):
    """The environment of workers that stop at each stage, until its file in hold/ is removed."""
    (tmp_path / "hold").mkdir()
    for stage in STAGES:
        (tmp_path / "hold" / stage).touch()
    return hooked(tmp_path / "hook", HOLDING.format(folder=str(tmp_path)))


def release(*stages):
    for stage in stages:
        Path("hold", stage).unlink(missing_ok=True)


@pytest.mark.parametrize("least", [1, 2])
def test_an_adaptive_cluster_grows_from_nothing(job, least):
    with LocalCluster(n_workers=0, **LOOPBACK) as cluster:
        cluster.adapt(minimum=0, maximum=2, interval="100ms", wait_count=10)
        flags = ["--scheduler", cluster.scheduler_address, "--min-workers", least]
        with driver(job, "--out", "run", *flags, env=ON_WORKERS) as run:
            run.ends_with(0)
        wait_for(lambda: not cluster.scheduler.tasks)
    assert_same_run("run", "expected")


def test_late_workers_get_their_share_and_any_can_be_retired_at_any_stage(job, holding):
    with Cluster() as cluster, Client(cluster.address, set_as_default=False) as client:
        workers = cluster.add_workers(1, holding)
        with driver(job, "--out", "run", "--scheduler", cluster.address, env=ON_WORKERS) as run:
            wait_for(lambda: list(Path().glob("_read_once-*")))
            workers += cluster.add_workers(4, holding)
            wait_for(lambda: len(list(Path().glob("_read_once-*"))) == 5)
            for stage in STAGES:
                marks = wait_for(lambda stage=stage: list(Path().glob(f"{stage}-*")))
                pids = {pid: address for address, pid in client.run(os.getpid, on_error="ignore").items()}
                busy = next(pid for mark in marks if (pid := int(mark.name.rpartition("-")[2])) in pids)
                assert client.retire_workers([pids[busy]], close_workers=True)
                release(stage)
            run.ends_with(0)
    assert_same_run("run", "expected")


def test_workers_that_are_too_few_paused_or_silent(job, holding, retail, monkeypatch):
    def pause(address):
        client.run(
            lambda dask_worker: setattr(dask_worker, "status", type(dask_worker.status).paused), workers=[address]
        )

    def failure(**settings):
        with pytest.raises(RunError) as raised:
            run_job("cluster", retail / "events", client=client, connect_timeout=2, **SETTINGS, **settings)
        return str(raised.value)

    never_resumed = {"DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "False"}
    with Cluster(never_resumed) as cluster, Client(cluster.address, set_as_default=False) as client:
        first, _ = cluster.add_workers(2, holding)
        assert "only 2 of the 3 workers" in failure(min_workers=3)
        addresses = {pid: address for address, pid in client.run(os.getpid).items()}
        monkeypatch.setattr(clusters, "SILENT_AFTER", 0)
        with ThreadPoolExecutor(1) as pool:
            said = pool.submit(failure)
            wait_for(lambda: len(list(Path().glob("_read_once-*"))) == 2)
            os.kill(first.child.pid, signal.SIGSTOP)
            assert f"{addresses[first.child.pid]} has been silent" in said.result(60)
            os.kill(first.child.pid, signal.SIGCONT)
            monkeypatch.setattr(clusters, "SILENT_AFTER", 30)
            release("_read_once", "finish_block", "memberships")
            with dask.config.set({"nhpp.gather-limit": 0, "nhpp.block-bytes": 50_000}):
                said = pool.submit(failure)
                pause(addresses[int(wait_for(lambda: list(Path().glob("_measure-*")))[0].name.rpartition("-")[2])])
                assert "paused for 2 s" in said.result(60) and "--memory-limit" in said.result()
        for address in addresses.values():
            pause(address)
        assert "2 paused and 0 running" in failure()


def test_two_jobs_at_once(cluster, job, cli, retail):
    other = f"cluster {retail}/events --id store --time ts --period week -k 3 --no-report"
    cli(other, "--out", "expected-other")
    flags = ["--scheduler", cluster.address]
    with (
        driver(job, "--out", "one", *flags, env=ON_WORKERS) as one,
        driver(job, "--out", "twin", *flags, env=ON_WORKERS) as twin,
        driver(other, "--out", "other", *flags, env=ON_WORKERS) as third,
    ):
        for run in (one, twin, third):
            run.ends_with(0)
    for name, expected in (("one", "expected"), ("twin", "expected"), ("other", "expected-other")):
        assert_same_run(name, expected)


def test_a_long_temporary_folder(job):
    with tempfile.TemporaryDirectory(prefix="x" * 120) as folder:
        said = command(job, "--min-workers", 2, "--out", "run", env={**os.environ, "TMPDIR": folder}).stderr
    assert "local workers" in said
    assert_same_run("run", "expected")


def test_min_workers_is_never_ignored(cli, job, retail):
    assert "never end" in cli(job, "--workers", 1, "--min-workers", 2, "--out", "run", code=2).err
    with pytest.raises(InputError, match="needs a cluster"):
        run_job("cluster", retail / "events", min_workers=2, **SETTINGS)
