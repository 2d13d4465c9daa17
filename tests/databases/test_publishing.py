import json
import shutil
import sqlite3
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import duckdb
import pandas as pd
import pytest

from nhpp_dask import InputError, RunError, run_job
from nhpp_dask.databases.connection import Connection
from nhpp_dask.databases.database import Database
from nhpp_dask.databases.postgresql import PUBLISHING_LOCK
from tests import postgres
from tests.databases.stores import Proxy, Store, of_three_kinds, sales
from tests.helpers import ROOT, table, wait_for
from tests.nightly.nights import NIGHTLY, date, published, stores, write_days

TABLES = ("nhpp_runs", "nhpp_groups", "nhpp_members", "nhpp_incidents")
SALES = of_three_kinds(sales())


@pytest.fixture
def night(cli):
    """One store falls silent on day 7."""
    chain = stores(0, 1, 4)
    write_days("events", range(7), chain)
    write_days("events", [7, 8], {name: kind for name, kind in chain.items() if name != "k4-7"})

    def run(day, url, flags="-k 3", code=0):
        return cli(f"nightly events {NIGHTLY} --as-of {date(day)} --out out {flags} --publish", url, code=code)

    return run


def clustered(url, events=SALES, **options):
    options = {"id": "store", "time": "ts", "period": "day", "k": 2, "out": "run", **options}
    return run_job("cluster", events, publish=url, overwrite=True, no_report=True, **options)


def contents(store):
    found = {name: store.frame(f"SELECT * FROM {name}") for name in TABLES}
    return {name: frame.assign(as_of=frame.as_of.astype(str)) for name, frame in found.items()}


def assert_unchanged(store, before):
    for name, frame in contents(store).items():
        pd.testing.assert_frame_equal(frame, before[name])


def test_the_tables_hold_each_date_once_and_outlast_a_change_of_k(store, night):
    night(7, store.url)
    night(8, store.url)
    night(8, store.url, "-k 2 --force")
    found = contents(store)
    runs = found["nhpp_runs"].sort_values("as_of")
    assert runs.run.tolist() == [f"runs/{date(7)}", f"runs/{date(8)}.2"]
    assert runs.state.tolist() == ["published"] * 2
    assert runs.message.iloc[1] == json.loads(Path("out/status.json").read_text())["message"]
    assert found["nhpp_groups"].groupby("as_of").size().tolist() == [3, 2]
    for name, file in (("nhpp_groups", "groups"), ("nhpp_members", "assignments"), ("nhpp_incidents", "incidents")):
        saved = table(published(), file).filter(regex="^(?!p_)")
        own = found[name][found[name].as_of == str(date(8))].reset_index(drop=True)
        assert list(own) == ["as_of", "run", *saved]
        assert len(saved) and set(own.run) == {f"runs/{date(8)}.2"}
        for column in {"since", "last_event"} & set(saved):
            assert pd.to_datetime(own.pop(column)).tolist() == pd.to_datetime(saved.pop(column)).tolist()
        pd.testing.assert_frame_equal(own[list(saved)].astype(saved.dtypes), saved)


def test_a_held_night_is_listed_and_takes_nothing_away(store, night):
    night(9, store.url)
    before = contents(store)
    Path("events/day-008.parquet").unlink()
    for _ in range(2):
        night(9, store.url, code=3)
    found = contents(store)
    assert sorted(found["nhpp_runs"].state) == ["held", "published"]
    pd.testing.assert_frame_equal(found["nhpp_members"], before["nhpp_members"])
    night(9, store.url, "-k 3 --force")
    assert contents(store)["nhpp_runs"].state.tolist() == ["published"]


def test_a_failed_night_is_listed_with_its_cause(store, night):
    Path("events/day-006.parquet").write_bytes(b"PAR1 and no more")
    night(7, store.url, code=2)
    (row,) = store.frame("SELECT * FROM nhpp_runs").itertuples()
    assert (row.state, "day-006.parquet is corrupt" in row.message) == ("failed", True)


def test_tables_gain_columns_and_ids_stay_as_they_are_spelt(store):
    numbered = SALES.assign(store=SALES.store.str[1:].astype(int))
    clustered(store.url, numbered, end="2025-03-10")
    clustered(store.url, SALES.assign(store="00" + SALES.store.str[1:]), value="amount", end="2025-03-11")
    clustered(store.url, numbered)
    members = contents(store)["nhpp_members"].sort_values(["as_of", "store"]).groupby("as_of")
    assert members.store.first().to_dict() == {"2025-03-10": "0", "2025-03-11": "000", "2025-03-13": "0"}
    assert members.value.count().tolist() == [0, 6, 0]


def test_odd_names_and_text_stay_text(store):
    name = "x'); DROP TABLE nhpp_runs; --"
    events = SALES.rename(columns={"store": "Run"}).assign(**{"p_code": name, 'a"b': 1})
    clustered(store.url, events, id=["Run", "p_code", 'a"b'], names=pd.DataFrame({"cluster": [0], "name": [name]}))
    found = contents(store)
    assert list(found["nhpp_members"])[:6] == ["as_of", "run", "Run_id", "p_code", 'a"b', "cluster"]
    assert name in found["nhpp_groups"].name.tolist()


def test_a_classifier_publishes_labels(store):
    labels = pd.DataFrame({"store": [f"S{number}" for number in range(6)], "label": ["a", "b"] * 3})
    run = run_job("train", SALES, id="store", time="ts", period="day", labels=labels, out="run", publish=store.url)
    assert contents(store)["nhpp_members"].label.tolist() == run.assignments.label.tolist()


def test_the_tables_of_another_job_or_a_newer_release_are_left_alone(store):
    clustered(store.url)
    before = contents(store)
    with pytest.raises(InputError, match="another job"):
        clustered(store.url, SALES.rename(columns={"store": "till"}), id="till")
    assert_unchanged(store, before)
    store.execute("UPDATE nhpp_runs SET format_version = 99")
    with pytest.raises(InputError, match="newer nhpp-dask"):
        clustered(store.url)


def test_a_failure_part_way_changes_no_table(store, monkeypatch):
    def append_then_fail(connection, name, *rest):
        append(connection, name, *rest)
        if name == "nhpp_members":
            raise RunError("Stopped.")

    clustered(store.url)
    before, append = contents(store), Connection.append
    monkeypatch.setattr(Connection, "append", append_then_fail)
    with pytest.raises(RunError, match="as they were"):
        clustered(store.url, k=3, value="amount")
    assert_unchanged(store, before)


def test_a_refused_password_stops_the_night_before_it_reads(pg, night):
    said = night(7, pg.url.replace(postgres.PASSWORD, "Zq-wrong"), code=2).err
    assert "password authentication failed" in said
    assert json.loads(Path("out/status.json").read_text())["state"] == "failed"
    assert not Path("out/state").exists()
    assert b"Zq" not in said.encode() + b"".join(path.read_bytes() for path in Path("out").rglob("*.json"))


def test_a_refusal_at_the_end_loses_no_run_and_running_again_mends_it(pg, night):
    night(7, pg.url)
    pg.execute("ALTER TABLE nhpp_members ADD CONSTRAINT closed CHECK (false) NOT VALID")
    assert f"--as-of {date(8)}" in night(8, pg.url, code=2).err
    status = json.loads(Path("out/status.json").read_text())
    assert (status["state"], status["run"]) == ("failed", f"runs/{date(8)}")
    first = table(published())
    pg.execute("ALTER TABLE nhpp_members DROP CONSTRAINT closed")
    night(8, pg.url)
    members = contents(pg)["nhpp_members"]
    assert members[members.as_of == str(date(8))].cluster.tolist() == first.cluster.tolist()


def test_a_long_name_is_cut_and_keeps_its_values(pg):
    name = "номер_магазина_в_справочнике_головного_офиса"
    events = SALES.assign(**{name: SALES.store, f"{name}_2": 1})
    for _ in range(2):
        clustered(pg.url, events, id=name)
    assert set(contents(pg)["nhpp_members"].iloc[:, 2]) == set(SALES.store)
    with pytest.raises(InputError, match="63 bytes"):
        clustered(pg.url, events, id=[name, f"{name}_2"], out="other", publish_as="other")
    assert not Path("other").exists()


def test_tables_old_and_new_can_feed_a_replica(pg):
    pg.execute("CREATE PUBLICATION mirror FOR ALL TABLES")
    clustered(pg.url)
    pg.execute(*(f"ALTER TABLE {name} REPLICA IDENTITY DEFAULT" for name in TABLES))
    clustered(pg.url, k=3)
    assert [len(frame) for frame in contents(pg).values()] == [1, 3, 6, 0]


def test_a_connection_that_drops_while_publishing_is_tried_again(pg):
    with Proxy(pg.url, cuts=1, after=0) as proxy:
        clustered(f"{proxy.url}?sslmode=disable")
    assert proxy.cuts == 0
    assert [len(frame) for frame in contents(pg).values()] == [1, 2, 6, 0]


def test_a_user_who_may_only_change_rows_can_publish_to_tables_of_other_types(pg):
    clustered(pg.url)
    user = pg.url.rpartition("/")[2]
    pg.execute(
        "ALTER TABLE nhpp_members ALTER cluster TYPE smallint, ALTER store TYPE varchar(9)",
        "ALTER TABLE nhpp_members ADD note text DEFAULT 'new'",
        f"CREATE USER {user} PASSWORD 'Zq'",
        f"GRANT SELECT, INSERT, DELETE ON ALL TABLES IN SCHEMA public TO {user}",
    )
    run = clustered(pg.url.replace(f"postgres:{postgres.PASSWORD}", f"{user}:Zq"), k=3)
    members = contents(pg)["nhpp_members"]
    assert (members.cluster.tolist(), set(members.note)) == (run.assignments.cluster.tolist(), {"new"})


def test_events_and_results_share_a_database(store):
    store.load(SALES)
    clustered(store.url, store.url, table="sales")
    assert len(store.frame("SELECT * FROM sales JOIN nhpp_members USING (store)")) == len(SALES)


def test_a_file_that_this_process_is_writing_is_refused():
    """Each would end by overwriting the published tables with what it remembers of the file."""
    duck, lite = duckdb.connect("results.duckdb"), sqlite3.connect("results.db")
    lite.executescript("PRAGMA journal_mode = WAL; CREATE TABLE own (a)")
    for url, connection in (("duckdb:///results.duckdb", duck), ("sqlite:///results.db", lite)):
        with pytest.raises(InputError, match="Close that connection"):
            clustered(url)
        connection.close()
        clustered(url)
        assert len(contents(Store(url))["nhpp_members"]) == 6


def test_the_saved_example_of_the_tables_takes_further_dates():
    shutil.copy(ROOT / "tests/runs/examples/4/published.sqlite", "results.db")
    store = Store("sqlite:///results.db")
    before = contents(store)
    clustered(store.url)
    for name, frame in contents(store).items():
        assert frame[list(before[name])][: len(before[name])].to_numpy().tolist() == before[name].to_numpy().tolist()
    assert len(contents(store)["nhpp_runs"]) == len(before["nhpp_runs"]) + 1


def test_a_server_with_settings_of_its_own(server):
    """Its encoding is not UTF-8, and the tables are not in the first schema of its search path."""
    name = f"latin_{uuid.uuid4().hex}"
    postgres.execute(f"{server}/postgres", f"CREATE DATABASE {name} ENCODING 'LATIN1' LOCALE 'C' TEMPLATE template0")
    url, own = f"{server}/{name}", Store(f"{server}/{name}?client_encoding=UTF8")
    own.load(SALES.replace({"S0": "Köln"}))
    clustered(url, url, table="sales")
    own.execute("CREATE SCHEMA job", f"ALTER DATABASE {name} SET search_path = job, public")
    assert "Köln" in clustered(url, url, table="sales").assignments.store.tolist()
    assert len(own.frame("SELECT * FROM public.nhpp_members WHERE store = 'Köln'")) == 1


def test_two_publishers_at_once_leave_one_set_of_rows(pg):
    clustered(pg.url, end="2025-03-10")
    pg.execute(f"ALTER DATABASE {pg.url.rpartition('/')[2]} SET default_transaction_isolation = 'repeatable read'")
    waiting = "SELECT 1 FROM pg_stat_activity WHERE wait_event = 'advisory' AND datname = current_database()"
    with ThreadPoolExecutor(2) as pool:
        with Database.at(pg.url).connect() as holder:
            holder.rows([f"SELECT CAST(pg_advisory_xact_lock({PUBLISHING_LOCK}) AS text)"])
            runs = [pool.submit(clustered, pg.url, out=out) for out in "ab"]
            wait_for(lambda: len(pg.frame(waiting)) == 2)
        (refusal,) = filter(None, (run.exception() for run in runs))
    assert "another job" in str(refusal)
    assert contents(pg)["nhpp_members"].groupby("as_of").size().tolist() == [6, 6]
