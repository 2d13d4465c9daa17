"""Runs whose tables are folders of parts. The limits are lowered, so that a few thousand customers make one."""

import os
import signal
import sqlite3
from pathlib import Path

import dask
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from nhpp_dask import InputError, load_run, reduce_events, run_job
from nhpp_dask.analysis.description import sample
from nhpp_dask.engine.executor import Executor
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.simulate import Chain
from tests.helpers import summary, table, write
from tests.nightly.nights import date, published
from tests.processes import Cluster, driver, dying, hooked

pytestmark = pytest.mark.filterwarnings("ignore")
CUSTOMERS = 3000
FIT = {"id": "store", "time": "ts", "k": 3, "auto": False, "by": "shape", "restarts": 2}
LINE = "--id store --time ts -k 3 --no-auto --by shape --restarts 2"
LIMITS = {
    "runs.tables.MOST_IN_ONE_FILE": 1000,
    "results.placing.PART_BYTES": 50_000,
    "reduction.id_checks.IDS_A_TASK": 700,
    "reduction.attributes.PIECE_BYTES": 5000,
    "reduction.attributes.ROWS_A_TASK": 700,
    "reduction.shuffle.FEWEST_IN_A_BLOCK": 100,
}
IN_BLOCKS = {"nhpp.gather-limit": 0, "nhpp.block-bytes": 200_000}


@pytest.fixture(scope="module")
def days():
    """Sixteen days of simulated customers, whose ids are text."""
    chain, rng = Chain(CUSTOMERS, 24, 3, volume_spread=0.8), np.random.default_rng(0)
    frames = [pa.concat_tables(chain.day(day, 16)).to_pandas().astype({"store": str}) for day in range(16)]
    return [frame.assign(paid=rng.integers(1, 900, len(frame)) / 100) for frame in frames]


@pytest.fixture
def events(days):
    for number, frame in enumerate(days):
        write(f"events/{number:02}.parquet", frame)
    return pd.concat(days)


@pytest.fixture
def attributes(events):
    ids = np.sort(events.store.unique())[:-100]
    about = pd.DataFrame(
        {"store": ids, "region": [f"R{n % 4}" for n in range(len(ids))], "income": np.arange(len(ids))}
    )
    about.sample(frac=1, random_state=0).to_parquet("about.parquet", index=False, row_group_size=500)
    return about


@pytest.fixture
def go_large(monkeypatch):
    """From when it is called, runs are in parts, and may not bring everyone's keys or events to the driver."""

    def refuse(_):
        pytest.fail("the driver asked for a row for each observation")

    def begin():
        for name, value in LIMITS.items():
            monkeypatch.setattr(f"nhpp_dask.{name}", value)
        monkeypatch.setattr(Reduced, "_check_driver_has_room", refuse)
        config.append(dask.config.set(IN_BLOCKS))

    config = []
    yield begin
    for own in config:
        own.__exit__(None, None, None)


def assert_same_tables(one, other):
    names = sorted(path.stem for path in Path(one).glob("*.parquet"))
    assert names == sorted(path.stem for path in Path(other).glob("*.parquet"))
    for name in set(names) - {"member_counts"}:
        pd.testing.assert_frame_equal(table(one, name), table(other, name), rtol=1e-6, atol=1e-9)
    pd.testing.assert_frame_equal(*(pd.read_csv(f"{own}/assignments.csv") for own in (one, other)), atol=2e-4)
    assert summary(one)["warnings"] == summary(other)["warnings"]


def test_a_run_in_parts_is_the_run_in_one_file(events, attributes, go_large):
    labels = attributes[["store", "region"]].rename(columns={"region": "label"})
    job = FIT | {"value": "paid", "attributes": "about.parquet", "profiles": True, "labels": labels, "exact": True}
    whole = run_job("cluster", "events", out="whole", **job)
    go_large()
    run = run_job("cluster", "events", out="parts", **job)

    assert len(os.listdir("parts/assignments.parquet")) == len(os.listdir("parts/profiles.parquet")) > 3
    assert_same_tables("whole", "parts")
    assert run.summary["confusion"] == whole.summary["confusion"]
    assert run._run.overview.attributes == load_run("parts")._run.overview.attributes == whole._run.overview.attributes
    recount = events.groupby("store").paid.agg(["size", "sum"])
    assert run.assignments.store.tolist() == recount.index.tolist()
    np.testing.assert_allclose(run.assignments[["events", "value"]], recount)

    path = "parts/assignments.parquet"
    for ids in (pl.read_parquet(path), pq.read_table(path).to_pandas(), duckdb.read_parquet(path).df()):
        assert list(ids["store"]) == recount.index.tolist()


def test_predict_and_compare_go_by_parts(events, go_large):
    model = run_job("cluster", "events", **FIT)
    periods = {"before": f"{date(0)}/{date(7)}", "after": f"{date(7)}/{date(14)}", "value": "paid"}
    for out in ("whole", "parts"):
        run_job("predict", "events", model=model, out=f"{out}/predict")
        run_job("compare", "events", model=model, out=f"{out}/compare", **periods)
        go_large()
    assert Path("parts/compare/comparison.parquet").is_dir()
    for command in ("predict", "compare"):
        assert_same_tables(f"whole/{command}", f"parts/{command}")


def test_nights_in_parts_are_the_nights_in_one_file(events, go_large):
    for out in ("whole", "parts"):
        for day in (3, 4, 5):
            night = {"last": "2d", "as_of": date(day), "force": True, "keep": 1, "publish": f"sqlite:///{out}.db"}
            run_job("nightly", "events", out=out, **FIT, **night)
        go_large()
    assert Path(f"parts/pruned/{date(4)}/assignments.parquet").is_dir()
    assert_same_tables(published("whole"), published("parts"))
    assert summary(published("parts"))["nightly"]["steady"] == summary(published("whole"))["nightly"]["steady"]

    before, now = (set(events.store[events.ts.dt.date.isin([date(day), date(day + 1)])]) for day in (2, 3))
    changes = table(published("parts"), "changes")
    assert set(changes.store[changes.change == "gone"]) == before - now
    assert set(changes.store[changes.change == "new"]) == now - before
    assert changes.store.is_monotonic_increasing
    query = f"SELECT store, steady_cluster FROM nhpp_members WHERE as_of = '{date(5)}' ORDER BY store"
    with sqlite3.connect("parts.db") as connection:
        pd.testing.assert_frame_equal(
            pd.read_sql(query, connection), table(published("parts"))[["store", "steady_cluster"]]
        )


def test_a_members_days_stay_in_one_part(events, go_large):
    few = events[events.store.isin(events.store.unique()[:400])].assign(
        chain=lambda rows: rows.store.str[-1].astype(int)
    )
    go_large()
    run_job("cluster", few, out="run", **FIT | {"id": ["chain", "store"], "per": "day"})
    parts = [pd.read_parquet(path) for path in sorted(Path("run/assignments.parquet").iterdir())]
    assert len(parts) > 3 and sum(part.store.nunique() for part in parts) == 400
    assert pd.concat(parts).set_index(["chain", "store", "day"]).index.is_monotonic_increasing


def test_the_number_of_workers_changes_no_bit(events, go_large, monkeypatch):
    go_large()
    shares = []
    for threads in (1, 200):
        monkeypatch.setattr("nhpp_dask.engine.threads.ThreadExecutor.threads", lambda _, count=threads: count)
        monkeypatch.setattr(Executor, "memory", lambda _, count=threads: count * 2**32)
        run_job("cluster", "events", out=f"run{threads}", **FIT)
        shares.append(len(reduce_events("events", id="store", time="ts").block_keys.handles))
    assert shares[0] < shares[1] == 32
    for part in Path("run1/assignments.parquet").iterdir():
        assert part.read_bytes() == Path("run200/assignments.parquet", part.name).read_bytes()
    assert summary("run1")["groups"] == summary("run200")["groups"]


def test_a_sample_stands_for_everyone_only_where_no_count_is_given(events, attributes, go_large, monkeypatch):
    whole = run_job("cluster", "events", attributes="about.parquet", **FIT)
    go_large()
    for module in ("results.placing", "results.overview"):
        monkeypatch.setattr(f"nhpp_dask.{module}.MOST_DRAWN", 800)
    monkeypatch.setattr(sample, "SPARE", 0)
    run = run_job("cluster", "events", attributes="about.parquet", **FIT)

    for key in ("size", "events", "median_events", "busiest"):
        assert [own[key] for own in run.summary["groups"]] == [own[key] for own in whole.summary["groups"]]
    assert np.abs(run.assignments.outlier_score - whole.assignments.outlier_score).mean() < 0.2
    joined = attributes.merge(run.assignments)
    region, income = run._run.overview.attributes
    assert {row["value"]: row["counts"] for row in region["rows"]} == pd.crosstab(
        joined.region, joined.cluster
    ).T.to_dict("list")
    assert income["known"] == len(joined)
    np.testing.assert_allclose(income["medians"], joined.groupby("cluster").income.median(), atol=20)


@pytest.mark.parametrize(("odd", "message"), [("{}", None), ("{lower}", "differ only in case"), ("Total", "totals")])
def test_ids_are_checked_across_the_blocks(events, go_large, odd, message):
    go_large()
    first = events.store.iloc[0]
    more = events[:30].assign(store=odd.format(first, lower=first.lower()), ts=events.ts[:30] + pd.Timedelta("7s"))
    if message is None:
        assert not run_job("cluster", pd.concat([events, more]), **FIT).summary["warnings"]
        return
    with pytest.raises(InputError, match=message):
        run_job("cluster", pd.concat([events, more]), **FIT)


def test_attributes_that_disagree_are_found_across_the_pieces(events, attributes, go_large):
    go_large()
    pd.concat([attributes, attributes[:1].assign(region="R9")]).to_parquet("about.parquet", row_group_size=500)
    with pytest.raises(InputError, match="twice, with different values of 'region'"):
        run_job("cluster", "events", attributes="about.parquet", **FIT)


@pytest.mark.parametrize("out", ["run", "memory://bucket/run"])
def test_parts_and_a_file_replace_each_other(events, go_large, monkeypatch, out):
    expected = run_job("cluster", "events", out=out, overwrite=True, **FIT).assignments
    go_large()
    for part_bytes, most in ((30_000, 1000), (100_000, 1000), (100_000, 10**6)):
        monkeypatch.setattr("nhpp_dask.results.placing.PART_BYTES", part_bytes)
        monkeypatch.setattr("nhpp_dask.runs.tables.MOST_IN_ONE_FILE", most)
        run_job("cluster", "events", out=out, overwrite=True, **FIT)
        pd.testing.assert_frame_equal(load_run(out).assignments, expected)


def test_parts_are_read_when_they_are_asked_for_and_never_mixed_up(events, go_large):
    go_large()
    run_job("cluster", "events", out="run", **FIT)
    opened = load_run("run")
    run_job("cluster", "events", out="run", overwrite=True, **FIT | {"k": 2})
    with pytest.raises(InputError, match="replaced since its run was opened"):
        opened.assignments  # noqa: B018
    Path("run/assignments.parquet/part-00001.parquet").unlink()
    with pytest.raises(InputError, match=r"its run has .* observations"):
        load_run("run")


def large_driver(tmp_path, cluster, out):
    code = "".join(
        f"import nhpp_dask.{name.rpartition('.')[0]}\nnhpp_dask.{name} = {own}\n" for name, own in LIMITS.items()
    )
    env = hooked(tmp_path / "driver", code) | {"DASK_NHPP__GATHER_LIMIT": "0", "DASK_NHPP__BLOCK_BYTES": "200000"}
    return driver(f"cluster {tmp_path}/events {LINE} --out {out}", "--scheduler", cluster.address, env=env)


def test_a_worker_that_dies_while_it_writes_leaves_the_run_whole(cli, events, tmp_path):
    cli(f"cluster events {LINE} --out expected")
    with Cluster() as cluster:
        (doomed,) = cluster.add_workers(1, hooked(tmp_path / "worker", dying("os", "fsync", 3)))
        with large_driver(tmp_path, cluster, "run") as run:
            assert doomed.child.wait(200) == -signal.SIGKILL
            assert list(Path().glob(".run.*.draft/assignments.parquet/.part-*.draft")) and not Path("run").exists()
            cluster.add_workers(1)
            run.ends_with(0)
    assert_same_tables("expected", "run")
    assert all(name.startswith("part-") for name in os.listdir("run/assignments.parquet"))


def test_a_worker_that_cannot_see_the_folder_hands_its_parts_to_the_driver(cli, events, tmp_path):
    cli(f"cluster events {LINE} --out expected")
    blind = "import nhpp_dask.storage as s\ns.read_bytes = lambda *_: open('missing')\ns.write_bytes = None"
    with Cluster() as cluster:
        cluster.add_workers(1, hooked(tmp_path / "worker", blind))
        with large_driver(tmp_path, cluster, "run") as run:
            run.ends_with(0)
    assert Path("run/assignments.parquet").is_dir()
    assert_same_tables("expected", "run")


def test_a_run_that_is_not_saved_outlives_its_workers(events, go_large):
    expected = run_job("cluster", "events", **FIT).assignments
    go_large()
    pd.testing.assert_frame_equal(run_job("cluster", "events", workers=1, **FIT).assignments, expected)
