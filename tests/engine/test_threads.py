import signal
import threading
import time

import numpy as np
import pytest

from nhpp_dask.analysis.search import multistart
from nhpp_dask.engine.blocks import ClusterBlocks
from nhpp_dask.engine.kept import Kept
from nhpp_dask.engine.threads import ThreadExecutor
from nhpp_dask.model.block import Block
from nhpp_dask.stopping import stop_if_asked
from tests.helpers import DAILY, assert_same_run, command, summary
from tests.processes import driver


def test_the_default_run_equals_one_in_a_single_thread(cli, retail):
    cli(f"cluster {retail}/events {DAILY} -k 3 --out here")
    command(f"cluster {retail}/events {DAILY} -k 3 --out threads")
    assert_same_run("threads", "here")


def test_the_default_run_opens_no_port_and_stops_when_asked(retail, tmp_path):
    with driver(f"cluster {retail}/events {DAILY} -k 2:20 --restarts 100 --tol 0 --out run", cwd=tmp_path) as run:
        run.until("fit: started")
        process, watchdog = run.family()
        assert watchdog.net_connections() == []
        assert not process.net_connections()
        run.child.send_signal(signal.SIGINT)
        assert "Stopped" in run.ends_with(130)
    assert not (tmp_path / "run").exists()


def test_a_failed_task_stops_the_others():
    executor, begun, ended = ThreadExecutor(), threading.Event(), []
    executor.driver_threads = 2

    def task(fails):
        if fails:
            begun.wait(30)
            raise KeyError("first")
        begun.set()
        for _ in range(3000):
            stop_if_asked()
            time.sleep(0.01)
        ended.append(True)

    with pytest.raises(KeyError, match="first"):
        executor.map(task, [True, False])
    assert not ended


def test_hundreds_of_blocks_are_joined_in_order():
    S = np.random.default_rng(0).random((1002, 5))
    parts = [Block(rows, rows.sum(axis=1), np.ones((1, 5)), np.zeros(2, int)) for rows in np.split(S, 501)]
    kept = Kept(ThreadExecutor(2), [[part] for part in parts], [[2]] * 501)
    blocks = ClusterBlocks(kept.joined(kept.shares_to_join()))
    assert len(blocks.kept.handles) == 63
    np.testing.assert_array_equal(blocks.take(np.array([0, 9, 1001])).sums, S[[0, 9, 1001]])
    np.testing.assert_allclose(blocks.sum(lambda block, _: block.sums.sum(axis=0), None), S.sum(axis=0))


def test_validation_is_the_same_on_copied_subsets(cli, retail, monkeypatch):
    cli(f"cluster {retail}/events {DAILY} -k 2:4 --out masked")
    monkeypatch.setattr(multistart, "COPY_SUBSETS_FROM", 1)
    cli(f"cluster {retail}/events {DAILY} -k 2:4 --out copied")
    for one, other in zip(*(summary(name)["selection"]["table"] for name in ("masked", "copied")), strict=True):
        assert one == pytest.approx(other, rel=1e-9)
