"""The scheduler, the driver and each worker on a host of its own."""

import time

import pytest

from nhpp_dask.engine.watch import Glance, Watch
from nhpp_dask.simulate import Chain
from tests.helpers import DAILY, assert_same_run, summary, write_chain
from tests.network import Network, unavailable
from tests.nightly.nights import NIGHTLY, date
from tests.processes import ON_WORKERS

on_hosts = pytest.mark.skipif(bool(unavailable()), reason=str(unavailable()))


@on_hosts
def test_hosts_agree_with_one_machine_after_a_cut_and_their_faults_are_named(cli, retail, tmp_path):
    line = f"cluster {retail}/events {DAILY} -k 3"
    night = f"nightly {retail}/events {NIGHTLY} -k 3 --as-of {date(10)} --connect-timeout 4"
    cli(f"{line} --out expected")
    with Network(ON_WORKERS | {"DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "11s"}) as network:
        workers = network.add_workers(2)
        run = network.drive(f"{line} --out cut --connect-timeout 30")
        run.until("reduce: started")
        with network.cut_off(network.desk):
            time.sleep(15)  # longer than Dask itself waits here
        run.ends_with(0)
        assert_same_run("cut", "expected")

        network.desk.own_disk(tmp_path / "private", "1m")
        said = network.drive(f"{night} --out private/out").ends_with(2)
        assert f"cannot write to the driver's {tmp_path}/private/out" in said
        assert "reduce: started" not in said

        network.desk.run(f"fallocate -l 1000000 {tmp_path}/private/ballast")
        said = network.drive(f"{line} --out private/run").ends_with(1)
        assert f"no room in {tmp_path}/private/run" in said
        assert "joining" not in said

        network.keep_apart(*workers)
        said = network.drive(f"{night} --out out").ends_with(1)
        assert any(f"cannot reach tcp://{host.address}" in said for host in workers)
    cli(f"{night} --out out")  # so the lock was let go


@on_hosts
def test_data_that_take_longer_than_the_time_out_to_arrive_are_waited_for(cli, tmp_path):
    write_chain(tmp_path, Chain(1000, 2000, volume_spread=0), days=2)
    with Network() as network:
        for host in network.add_workers(2):
            network.throttle(host, "2mbit")
        network.drive(f"cluster events {DAILY} -k 3 --out run --connect-timeout 3").ends_with(0)
    assert summary("run")["seconds"]["reduce"] > 2 * 3


@on_hosts
def test_a_full_spill_disk_ends_the_run(cli, tmp_path):
    write_chain(tmp_path, Chain(20_000, 1000, volume_spread=0), days=2)
    with Network({"DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "False"}) as network:
        flags = ["--memory-limit", "480MB", "--local-directory", tmp_path / "spill"]
        network.add_workers(2, *flags, prepare=lambda host: host.own_disk(tmp_path / "spill", "64k"))
        said = network.drive(f"cluster events {DAILY} -k 3 --out run --connect-timeout 8").ends_with(1)
    assert "out of memory and cannot spill to disk" in said


def seen(finished=(), running=(), excused=False, others=0):
    return Glance(list(finished), list(running), 1, {}, excused, others)


@pytest.mark.parametrize("others", [5, 6])
def test_other_jobs_whose_tasks_are_too_short_to_be_seen_excuse_a_wait_if_they_advance(others):
    watch = Watch(0.0, others=5)
    assert (watch.idle_for(seen(others=others), 9), watch.excused) == (9, others > 5)


def test_one_sight_of_another_job_excuses_the_wait_until_the_next_progress():
    watch = Watch(0.0)
    assert [watch.idle_for(seen(excused=now == 1), now) for now in (1, 2)] == [1, 2] and watch.excused
    assert watch.idle_for(seen([("a", 1)]), 3) == 0 and not watch.excused


def test_a_long_task_may_finish_after_its_worker_was_lost_twice():
    watch = Watch(0.0)
    assert [watch.idle_for(seen([], [("a", go)]), 1000.0 * go) for go in (1, 2, 3)] == [0, 0, 0]
    assert watch.idle_for(seen([("a", 3)]), 4000) == 0


def test_a_slow_task_and_work_that_is_redone_once_are_progress():
    watch = Watch(0.0)
    assert [watch.idle_for(seen([("a", 1)], [("b", 2)]), now) for now in (1, 1000)] == [0, 0]
    assert [watch.idle_for(seen([], [("a", 3)]), now) for now in (1001, 2000)] == [0, 0]
    assert watch.idle_for(seen([("a", 3)]), 2030) == 30
    assert (watch.idle_for(seen([("b", 4)]), 2031), watch.repeated) == (0, 0)


def test_the_same_tasks_done_again_and_again_are_none():
    watch = Watch(0.0)
    idle = [watch.idle_for(seen([("a", go)], [("b", go)] * (go % 2)), 10.0 * go) for go in range(9)]
    assert (idle[4::2], watch.repeated) == ([10, 30, 50], 2)
