"""A publish replaces only its own job's rows."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Barrier

import pandas as pd
import pytest

from nhpp_dask import HeldBack, InputError, run_job
from nhpp_dask.commands import cluster as cluster_command
from nhpp_dask.runs import published
from tests import postgres
from tests.databases.pooler import pooled
from tests.databases.stores import Store, sales
from tests.databases.test_publishing import SALES, assert_unchanged, clustered, contents
from tests.helpers import ROOT

REFUSAL = "another job.*--publish-as"
SOUTH = SALES.assign(store="south " + SALES.store)


@pytest.fixture(autouse=True)
def regions():
    SALES.to_parquet("north.parquet")
    SOUTH.to_parquet("south.parquet")


@pytest.fixture
def lite():
    return Store("sqlite:///results.db")


def night(url, day, events="north.parquet", out="north", **options):
    options = {"id": "store", "time": "ts", "k": 2, "last": "4d", "basis": 8, "force": True, **options}
    return run_job("nightly", events, as_of=f"2025-03-{day}", out=out, publish=url, no_report=True, **options)


def listed(store):
    return store.frame("SELECT run FROM nhpp_runs ORDER BY as_of, state").run.tolist()


def as_format_1(store):
    store.execute("ALTER TABLE nhpp_runs DROP COLUMN job", "UPDATE nhpp_runs SET format_version = 1")


def test_other_jobs_are_refused_before_they_read_and_can_have_tables_of_their_own(store):
    night(store.url, 10)
    before = contents(store)
    for day in (10, 11):
        with pytest.raises(InputError, match=REFUSAL):
            night(store.url, day, "absent.parquet", "south")
    with pytest.raises(InputError, match=REFUSAL):
        run_job("predict", "absent.parquet", model="north", out="scored", publish=store.url)
    night(store.url, 10, "south.parquet", "south", publish_as="South")
    run_job("predict", SALES[SALES.store == "S1"], model="north", out="scored", publish=store.url, publish_as="scored")
    assert_unchanged(store, before)
    assert set(store.frame("SELECT store FROM south_members").store) == set(SOUTH.store)
    assert store.frame("SELECT store FROM scored_members").store.tolist() == ["S1"]


def test_a_folder_stays_the_same_job_when_it_is_moved_restored_or_begun_afresh(lite):
    night(lite.url, 10)
    shutil.copytree("north", "backup")
    night(lite.url, 12)
    Path("north").rename("moved")
    night(lite.url, 12, out="moved")
    night(lite.url, 11, out="moved")
    assert listed(lite) == ["runs/2025-03-10", "runs/2025-03-11", "runs/2025-03-12.2"]
    night(lite.url, 12, out="backup")
    night(lite.url, 13)
    assert listed(lite) == [f"runs/2025-03-{day}" for day in range(10, 14)]
    assert len(contents(lite)["nhpp_members"]) == 4 * 6


def test_another_region_at_the_same_path_is_another_job(lite):
    """As when each has its own container."""
    night(lite.url, 10)
    shutil.rmtree("north")
    with pytest.raises(InputError, match=REFUSAL):
        night(lite.url, 10, "south.parquet")
    lite.execute("DELETE FROM nhpp_runs")
    night(lite.url, 10, "south.parquet")
    assert set(contents(lite)["nhpp_members"].store) == set(SOUTH.store)


def test_a_night_that_came_to_nothing_claims_no_table_and_stays_listed(lite):
    SALES[SALES.ts < "2025-03-04"].to_parquet("stale.parquet")
    with pytest.raises(HeldBack):
        night(lite.url, 10, "stale.parquet", "south")
    night(lite.url, 10)
    assert sorted(contents(lite)["nhpp_runs"].state) == ["held", "published"]


def test_one_off_runs_keep_a_date_each(lite, monkeypatch):
    clustered(lite.url, out="monday", end="2025-03-10")
    clustered(lite.url, out="latest")
    clustered(lite.url, SALES[SALES.store != "S0"], out="latest")
    before = contents(lite)
    assert before["nhpp_members"].groupby("as_of").size().tolist() == [6, 5]
    monkeypatch.setattr(cluster_command, "cluster", lambda *_: pytest.fail("it was fitted"))
    for events, end in (("absent.parquet", "2025-03-10"), (SOUTH, None)):
        with pytest.raises(InputError, match=REFUSAL):
            clustered(lite.url, events, out="other", end=end)
    with pytest.raises(InputError, match=REFUSAL):
        night(lite.url, 10)
    assert_unchanged(lite, before)


def test_of_two_jobs_that_race_one_is_refused(store, monkeypatch):
    both_have_fitted, publish = Barrier(2, timeout=60), published.publish
    monkeypatch.setattr(published, "publish", lambda *arguments: (both_have_fitted.wait(), publish(*arguments)))
    with ThreadPoolExecutor(2) as pool:
        tries = [pool.submit(night, store.url, 10, f"{name}.parquet", name) for name in ("north", "south")]
    (refusal,) = filter(None, (each.exception() for each in tries))
    assert "another job" in str(refusal)
    winner = next(each.result() for each in tries if not each.exception())
    assert set(contents(store)["nhpp_members"].store) == set(winner.assignments.store)


def test_nights_of_format_1_are_known_by_their_members(store):
    """The other region's run has the same name, and groups of the same sizes."""
    night(store.url, 10, keep=1)
    night(store.url, 11, keep=1)
    night(store.url, 12, keep=1)
    as_format_1(store)
    before = contents(store)
    night(None, 12, "south.parquet", "south")
    for day in (10, 12, 13):
        with pytest.raises(InputError, match=REFUSAL):
            night(store.url, day, "south.parquet", "south")
    with pytest.raises(InputError, match=REFUSAL):
        clustered(store.url, end="2025-03-12")
    assert_unchanged(store, before)
    Path("north/publisher.json").unlink()
    Path("north").rename("moved")
    for day in (10, 12, 13):
        night(store.url, day, out="moved")
    assert listed(store) == ["runs/2025-03-10", "runs/2025-03-11", "runs/2025-03-12.2", "runs/2025-03-13"]


def test_a_one_off_run_of_format_1_is_known_by_its_folder(lite):
    clustered(lite.url)
    as_format_1(lite)
    with pytest.raises(InputError, match=REFUSAL):
        clustered(lite.url, out="other")
    clustered(lite.url, k=3)
    assert [len(frame) for frame in contents(lite).values()] == [1, 3, 6, 0]


@pytest.mark.parametrize("example", ["4", "5"])
def test_no_other_job_can_wipe_the_saved_examples(lite, example):
    shutil.copy(ROOT / f"tests/runs/examples/{example}/published.sqlite", "results.db")
    before = contents(lite)
    with pytest.raises(InputError, match=REFUSAL):
        clustered(lite.url, sales(first="2025-01-04"))
    assert_unchanged(lite, before)


def test_the_saved_example_of_a_job_carries_on(lite):
    Path("north").mkdir()
    shutil.copy(ROOT / "tests/runs/examples/5/publisher.json", "north")
    shutil.copy(ROOT / "tests/runs/examples/5/published.sqlite", "results.db")
    night(lite.url, 10)
    assert listed(lite) == ["runs/2025-01-14", "runs/2025-03-10"]


def test_a_user_who_may_not_alter_tables_of_format_1_goes_on_publishing(pg):
    night(pg.url, 10)
    as_format_1(pg)
    user = pg.url.rpartition("/")[2]
    pg.execute(
        f"CREATE USER {user} PASSWORD 'Zq'", f"GRANT SELECT, INSERT, DELETE ON ALL TABLES IN SCHEMA public TO {user}"
    )
    url = pg.url.replace(f"postgres:{postgres.PASSWORD}", f"{user}:Zq")
    for day in (11, 11):
        night(url, day, keep=1)
    assert listed(pg) == ["runs/2025-03-10", "runs/2025-03-11.2"]
    pg.execute(f"REVOKE DELETE ON nhpp_members FROM {user}")
    with pytest.raises(InputError, match="Check the user's rights"):
        night(url, 12, "absent.parquet")


def test_a_schema_is_named_in_the_statements(store):
    if store.kind == "sqlite":
        with pytest.raises(InputError, match="no schemas"):
            clustered(store.url, publish_as="mart.north")
        assert not Path("run").exists()
        return
    for _ in range(2):
        clustered(store.url, publish_as='"My mart".north')
    clustered(store.url, SOUTH, out="south", publish_as="north")
    assert set(store.frame('SELECT store FROM "My mart".north_members').store) == set(SALES.store)
    assert set(store.frame("SELECT store FROM north_members").store) == set(SOUTH.store)


@pytest.mark.parametrize("ignored", ["options", "extra_float_digits"])
def test_a_search_path_holds_behind_a_pooler_that_drops_it_or_refuses_it(pg, ignored):
    pg.execute("CREATE SCHEMA north", "CREATE SCHEMA south")
    with pooled(pg.url, ignore_startup_parameters=ignored) as url:
        night(f"{url}?options=-csearch_path=north", 10)
        night(f"{url}?options=-c%20search_path%3Dsouth", 10, "south.parquet", "south")
    members = pd.concat(pg.frame(f"SELECT store FROM {name}.nhpp_members") for name in ("north", "south"))
    assert members.store.nunique() == 12


@pytest.mark.parametrize("name", ["a.b.c", "north; DROP TABLE sales", "x" * 48, ""])
def test_a_prefix_that_cannot_be(lite, name):
    with pytest.raises(InputError, match="publish_as cannot be"):
        clustered(lite.url, publish_as=name)


def test_the_flag_and_the_job_key(lite, cli):
    keys = {"command": "cluster", "events": "north.parquet", "id": "store", "time": "ts", "k": 1, "out": "run"}
    keys |= {"publish": lite.url, "publish_as": "filed", "no_report": True, "overwrite": True}
    Path("job.toml").write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items()))
    cli("run job.toml")
    cli("run job.toml --publish-as flagged")
    assert len(lite.frame("SELECT * FROM filed_members JOIN flagged_members USING (store)")) == 6
