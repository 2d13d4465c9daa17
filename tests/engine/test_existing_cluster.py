import os
import signal
from pathlib import Path

import pytest
from distributed import Client

from tests.helpers import DAILY, assert_same_run, free_port, summary, wait_for
from tests.processes import ON_WORKERS, Cluster, certificate, driver, dying, hooked, survives_a_worker

SLOW_FIT = "-k 5 --init random --restarts 2"  # more groups than there are, so that EM needs several rounds


@pytest.fixture
def job(cli, retail):
    """A command's first words. Its undisturbed result is in `expected`."""
    line = f"cluster {retail}/events {DAILY} {SLOW_FIT}"
    cli(line, "--out", "expected")
    return line


def test_a_shared_cluster_gives_the_local_result_and_is_left_clean(cluster, job):
    with driver(job, "--out", "run", env={"DASK_SCHEDULER_ADDRESS": cluster.address, **ON_WORKERS}) as run:
        assert f"joining {cluster.address}" in run.ends_with(0)
    assert_same_run("run", "expected")
    with Client(cluster.address, set_as_default=False) as client:
        wait_for(lambda: not any(client.run(lambda dask_worker: len(dask_worker.data)).values()))
        assert client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)) == 0
        assert len(client.nthreads()) == 1


def test_classifiers_run_on_the_workers_too(cluster, cli, retail):
    line = f"cv {retail}/events {DAILY} --labels {retail}/labels.csv --repeats 2 --components 2 --exact"
    cli(line, "--out", "expected")
    with driver(line, "--out", "run", "--scheduler", cluster.address, env=ON_WORKERS) as run:
        run.ends_with(0)
    assert summary("run")["fold_accuracy"] == summary("expected")["fold_accuracy"]
    assert summary("run")["log_likelihood"] == pytest.approx(summary("expected")["log_likelihood"], rel=1e-9)


def test_mutual_tls_and_a_scheduler_file(job, tmp_path):
    cert, key = certificate(tmp_path)
    tls = {"DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION": "True", "DASK_DISTRIBUTED__COMM__TLS__CA_FILE": cert}
    for role in ("SCHEDULER", "WORKER", "CLIENT"):
        tls |= {f"DASK_DISTRIBUTED__COMM__TLS__{role}__CERT": cert, f"DASK_DISTRIBUTED__COMM__TLS__{role}__KEY": key}
    with Cluster(tls, "tls", tmp_path / "scheduler.json") as secure:
        secure.add_workers(1)
        with driver(job, "--out", "run", "--scheduler-file", "scheduler.json", env=tls) as run:
            run.ends_with(0)
        with driver(job, "--out", "other", "--scheduler", secure.address, "--connect-timeout", 2) as run:
            assert "TLS settings" in run.ends_with(1)
    assert_same_run("run", "expected")


@pytest.mark.parametrize(
    "death",
    [
        dying("nhpp_dask.reduction.accumulator", "Accumulator.add_events", 2),
        dying("nhpp_dask.model.likelihoods.poisson", "Poisson.statistics", 9),
    ],
    ids=["reduction", "EM"],
)
def test_a_killed_worker_changes_nothing(job, tmp_path, death):
    survives_a_worker(tmp_path / "hook", death, job, "--out", "run")
    assert_same_run("run", "expected")


def test_a_killed_driver_carries_on(cluster, cli, retail, tmp_path):
    line = f"cluster {retail}/events {DAILY} -k 2:4 --init random --restarts 2"
    cli(line, "--out", "expected")
    line += f" --out run --scheduler {cluster.address}"
    death = hooked(tmp_path / "hook", dying("nhpp_dask.runs.checkpoint", "Checkpoints.save", 3, after=True))
    with driver(line, env={**death, "DASK_NHPP__CHECKPOINT_SECONDS": "0"}) as run:
        run.ends_with(-signal.SIGKILL)
    assert not Path("run").exists()
    with driver(line) as run:
        assert "checkpoint at round 3" in run.ends_with(0)
    assert_same_run("run", "expected")
    assert summary("run")["selection"]["reason"] == summary("expected")["selection"]["reason"]
    assert not Path(".run.checkpoint").exists()


@pytest.mark.parametrize(
    ("flag", "message"), [("--scheduler", "Cannot reach"), ("--scheduler-file", "No scheduler wrote")]
)
def test_no_scheduler(job, flag, message):
    where = f"tcp://127.0.0.1:{free_port()}" if flag == "--scheduler" else "absent.json"
    with driver(job, "--out", "run", flag, where, "--connect-timeout", 1) as run:
        assert message in run.ends_with(1)


def test_a_cluster_that_cannot_do_the_job_says_why(job, tmp_path):
    with Cluster() as broken:

        def failure(code=1):
            with driver(job, "--out", "run", "--scheduler", broken.address, "--connect-timeout", 3) as run:
                return run.ends_with(code)

        def with_worker(code, exit_code=1):
            (worker,) = broken.add_workers(1, hooked(tmp_path / "hook", code))
            with worker:
                return failure(exit_code)

        broken.scheduler.until("Scheduler at")
        assert "has had no workers for 3 s" in failure()
        assert "has had no workers" in with_worker(dying("nhpp_dask.reduction.accumulator", "Accumulator.add_events"))
        assert "has nhpp-dask 0.0.1" in with_worker("import nhpp_dask; nhpp_dask.__version__ = '0.0.1'")
        blind = "from nhpp_dask.events.files.listing import File; File.open = lambda *_, **__: open('/absent/mount')"
        assert "cannot read" in with_worker(blind, 2)
        pause = "import time, nhpp_dask.reduction.passes as p; p._read_once = lambda *_: time.sleep(200)"
        broken.add_workers(1, hooked(tmp_path / "hook", pause))
        with driver(job, "--out", "run", "--scheduler", broken.address, "--connect-timeout", 3) as run:
            run.until("reduce: started")
            os.kill(broken.scheduler.child.pid, signal.SIGKILL)
            assert "scheduler stopped answering" in run.ends_with(1)
