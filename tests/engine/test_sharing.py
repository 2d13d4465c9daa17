"""What a job's workers take off its driver."""

import os
import time

import pandas as pd
import pytest
from distributed import Client

from nhpp_dask import progress, run_job
from nhpp_dask.cli.console import showing_progress
from nhpp_dask.engine.connect import executor_for
from nhpp_dask.engine.sharing import Crew, sharing_with
from nhpp_dask.engine.watch import glance
from nhpp_dask.report import spreadsheet


@pytest.fixture
def client(cluster):
    with Client(cluster.address, set_as_default=False) as connected:
        yield connected


def test_a_crew_works_on_the_cluster_only_within_a_job(client):
    def where(shared, item):
        return shared + item, os.getpid()

    assert Crew(10, 2).map(where, [1, 2]) == [(11, os.getpid()), (12, os.getpid())]
    with sharing_with(executor_for(client)):
        sums, places = zip(*Crew(10, 2).map(where, [1, 2]), strict=True)
    assert sums == (11, 12)
    assert os.getpid() not in places


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_workers_choose_the_same_k_and_write_the_same_spreadsheet(client, retail, tmp_path, monkeypatch):
    monkeypatch.setattr(spreadsheet, "ROWS_AT_ONCE", 25)
    options = {"id": "store", "time": "ts", "period": "day", "by": "shape", "k": "1:4", "auto": True, "no_report": True}
    here = run_job("cluster", retail / "events", out=tmp_path / "here", **options)
    there = run_job("cluster", retail / "events", out=tmp_path / "there", client=client, **options)
    tables = (pd.DataFrame(run.summary["selection"]["table"]) for run in (here, there))
    pd.testing.assert_frame_equal(*tables)
    assert (tmp_path / "there/assignments.csv").read_bytes() == (tmp_path / "here/assignments.csv").read_bytes()
    assert pd.read_csv(tmp_path / "there/assignments.csv").store.tolist() == here.assignments.store.tolist()


def test_a_glance_sees_only_the_job(client):
    executor = executor_for(client)
    own, others = executor.map(abs, [-1, -2]), client.map(abs, range(5))
    client.gather([*own, *others])
    seen = client.run_on_scheduler(glance, executor.job, client.id)
    assert {key for key, _ in seen.finished} == {handle.key for handle in own}


def test_a_step_with_nothing_to_count_gives_signs_of_life(monkeypatch, capsys):
    monkeypatch.setattr(progress, "BEAT", 0.01)
    monkeypatch.setattr(progress, "LOG_EVERY", 0.02)
    with showing_progress(False, "text"), progress.Stopwatch().stage("fit"):
        time.sleep(0.5)
    assert "fit: still at work after" in capsys.readouterr().err
