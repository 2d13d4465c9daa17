import logging
import pickle
import signal
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import psutil
import pyarrow as pa
import pytest
from distributed import Client

from nhpp_dask import HeldBack, InputError, Locked, load_model, load_run, plot_run, reduce_events, run_job
from nhpp_dask.nightly import lock
from tests.helpers import summary
from tests.nightly.nights import date, stores, write_days

DAILY = {"id": "store", "time": "ts", "period": "day", "by": "shape"}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def expected(retail):
    return run_job("cluster", retail / "events", k=3, **DAILY)


def test_a_job_file_gives_the_commands_run_folder(cli, retail):
    Path("job.toml").write_text(
        f'command = "cv"\nevents = "{retail}/events"\nlabels = "{retail}/labels.csv"\nout = "run"\n'
        'id = "store"\ntime = "ts"\nperiod = "day"\nrepeats = 9\n'
    )
    cli("run job.toml --repeats 2")
    Path("run").rename("command")
    run = run_job("job.toml", repeats=2)
    assert sorted(path.name for path in Path("run").iterdir()) == sorted(p.name for p in Path("command").iterdir())
    for path in Path("command").iterdir():
        assert path.name == "summary.json" or path.read_bytes() == Path("run", path.name).read_bytes()
    assert {**summary("command"), "seconds": 0} == {**summary("run"), "seconds": 0}
    loaded = load_run("run")
    assert (loaded.summary, loaded.folder, type(loaded)) == (run.summary, run.folder, type(run))
    for name in ("assignments", "rates", "folds"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(run, name))
    np.testing.assert_array_equal(loaded.model.rate([9.0]), run.model.rate([9.0]))


def test_jobs_run_side_by_side_in_threads_and_leave_the_process_as_it_was(retail, expected, capfd):
    def state():
        return signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM), psutil.Process().children()

    def job(out):
        return run_job("cluster", retail / "events", k=3, out=out, **DAILY)

    before = state()
    with ThreadPoolExecutor(3) as pool:
        runs = list(pool.map(job, [None, "one", "other"]))
    assert state() == before
    assert all(run.assignments.equals(expected.assignments) for run in runs)
    assert sorted(path.name for path in Path().iterdir()) == ["one", "other"]
    assert Path("one/report.html").read_text() == Path("other/report.html").read_text() == runs[0].report()
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame,
        lambda frame: frame.set_index("store"),
        pl.from_pandas,
        lambda frame: pl.from_pandas(frame).with_columns(pl.col("store").cast(pl.Categorical)),
        pa.table,
        lambda frame: pa.table(frame).to_reader(max_chunksize=999),
        lambda frame: dd.from_pandas(frame, npartitions=3),
    ],
)
def test_frames_serve_as_events_labels_and_rosters(retail, expected, convert):
    events, labels = pd.read_parquet(retail / "events"), pd.read_csv(retail / "labels.csv")
    run = run_job("cluster", convert(events), k=3, labels=convert(labels), roster=convert(labels), out="run", **DAILY)
    pd.testing.assert_frame_equal(run.assignments, expected.assignments)
    assert (run.summary["accuracy"], summary("run")["settings"]["events"]) == (1, ["<data frame>"])
    assert len(reduce_events(convert(events), id="store", time="ts")) == 60  # with no period, it is read twice


def test_a_roster_frame_is_asked_for_again_by_a_saved_model(retail):
    roster = pd.DataFrame({"store": ["S01", "S02", "S99"], "start": pd.to_datetime([None, "2025-01-10", None])})
    run = run_job("cluster", retail / "events", k=1, roster=roster, out="run", accept="many_rows_left_out", **DAILY)
    assert len(reduce_events(retail / "events", like=run.model)) == 3
    with pytest.raises(InputError, match="roster was a data frame"):
        reduce_events(retail / "events", like=load_model("run"))
    with pytest.raises(InputError, match="roster was a data frame"):
        run_job("predict", retail / "events", model="run")
    assert run_job("predict", retail / "events", model="run", roster=roster).assignments.equals(run.assignments)


def test_gates_and_locks_have_exceptions_of_their_own():
    write_days("events", range(7), stores(0, 1))
    night = {"k": 2, "last": "7d", "out": "out", "no_report": True, **DAILY}
    first = run_job("nightly", "events", as_of=date(7), **night)
    with pytest.raises(HeldBack, match="newest day") as held:
        run_job("nightly", "events", as_of=date(8), **night)
    assert held.value.run.summary["nightly"]["held_back"]
    assert str(pickle.loads(pickle.dumps(held.value))) == str(held.value)
    with lock.hold(str(Path("out").absolute())), pytest.raises(Locked):
        run_job("nightly", "events", as_of=date(7), **night)
    assert load_run("out").folder == first.folder
    write_days("events", [7], stores(0, 1))
    framed = run_job("nightly", pd.read_parquet("events"), as_of=date(8), **night)
    assert len(framed.changes) == 0
    pd.testing.assert_frame_equal(run_job("nightly", "events", as_of=date(8), **night).assignments, framed.assignments)


def test_a_client_is_used_and_left_open(retail, expected, cluster):
    Path("job.toml").write_text('command = "cluster"\nworkers = 2\n')
    with Client(cluster.address, set_as_default=False) as client:
        client.get_task_stream()
        run = run_job("job.toml", retail / "events", k=3, client=client, **DAILY)
        assert any("nhpp-read" in str(task["key"]) for task in client.get_task_stream())
    pd.testing.assert_frame_equal(run.assignments, expected.assignments)


def test_workers_are_started_on_request_from_any_thread(retail, expected, caplog):
    with ThreadPoolExecutor(1) as pool, caplog.at_level(logging.INFO, "nhpp_dask"):
        run = pool.submit(run_job, "cluster", retail / "events", k=3, workers=1, **DAILY).result()
    assert "cluster: 1 local worker" in caplog.messages
    pd.testing.assert_frame_equal(run.assignments, expected.assignments)


def test_warnings_point_at_the_caller_and_quiet_hushes_the_log(caplog):
    frame = pd.DataFrame({"store": ["a", None, "a"], "t": [1.5, 2.5, 3.5]})
    with warnings.catch_warnings(record=True, action="always") as seen, caplog.at_level(logging.INFO, "nhpp_dask"):
        run_job("cluster", frame, id="store", time="t", k=np.int64(1), quiet=True)
    assert [(w.filename, "have no id" in str(w.message)) for w in seen] == [(__file__, True)]
    assert not caplog.records


def test_a_notebook_shows_the_summary_and_the_rates(retail):
    labels = pd.read_csv(retail / "labels.csv").assign(label=lambda frame: "<b>" + frame.label.astype(str))
    run = run_job("train", retail / "events", labels=labels, **DAILY)
    shown = run._repr_html_()
    assert all(text in shown for text in ("60 observations", "<svg", "<td>&lt;b&gt;2</td>"))
    assert repr(run) == "<train run: 60 observations, k = 3>"
    assert plot_run(run).keys() == plot_run(run.model).keys() >= {"rates", "heat_map"}
    assert run.report("page.html") == Path("page.html").read_text()


def test_the_commands_that_read_no_events():
    assert run_job("simulate", "paper1", events=2000, out="data") is None
    run_job("cluster", "data/events", id="observation", time="t", k=range(1, 4), out="run", no_report=True)
    assert run_job("report", "run").summary["k"] == 2
    assert Path("run/report.html").exists()


@pytest.mark.parametrize(
    ("job", "settings", "message"),
    [
        ("clutser", {}, "Did you mean cluster"),
        ("absent.toml", {}, "Cannot read the job file"),
        ("nightly", {"last": "7d"}, "Give out"),
        ("cluster", {"peroid": "day"}, "Did you mean period"),
        ("cluster", {"client": object(), "workers": 2}, "both say where"),
        ("cluster", {"memory_limit": "2GB"}, "without workers"),
        ("cluster", {"labels": [1, 2]}, "give a path, or a pandas"),
        ("cluster", {"roster": pl.LazyFrame({"store": [1]})}, "collect"),
        ("cluster", {"events": "b"}, "Give events once"),
    ],
)
def test_mistakes_are_named(job, settings, message):
    with pytest.raises(InputError, match=message):
        run_job(job, "events", **{"k": 2, **DAILY, **settings})
