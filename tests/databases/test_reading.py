"""A database gives what the same rows give as a frame, and only the window is fetched."""

import re
import shlex
import sqlite3
from pathlib import Path

import adbc_driver_duckdb
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nhpp_dask import InputError, run_job
from nhpp_dask.databases.dialect import Dialect
from nhpp_dask.engine.executor import Executor
from nhpp_dask.events.database import sharing
from tests.databases.stores import Proxy, Store, sales
from tests.helpers import DAILY, ROOT, assert_same, assert_same_run, events_by_id, left_out, reduced, summary, table

SALES = sales()
WINDOW = {"start": "2025-03-06", "end": "2025-03-10"}


@pytest.fixture(autouse=True)
def in_several_statements(monkeypatch):
    monkeypatch.setattr(sharing, "FEWEST_ROWS", 1)
    monkeypatch.setattr(Executor, "threads", lambda _: 3)


def codes(data):
    return [notice.code for notice in data.account.notices]


def test_a_table_and_a_query_give_what_the_frame_gives(store):
    store.load(SALES)
    assert_same(reduced(store.url, table="sales"), reduced(SALES))
    query = "SELECT store AS shop, ts FROM sales WHERE amount > 5 AND store <> 'token = $1?' ; /* big */ -- don't stop"
    assert_same(reduced(store.url, query=query, id="shop"), reduced(SALES[SALES.amount > 5]))


def test_only_the_window_is_fetched_and_rows_with_no_time_are_counted(store):
    store.load(SALES)
    store.execute("INSERT INTO sales (store) VALUES ('S1'), ('S2')")
    data = reduced(store.url, table="sales", **WINDOW)
    assert_same(data, reduced(SALES, **WINDOW))
    day_before = (
        {"outside_window": (SALES.ts.dt.day == 5).sum()} if store.kind == "sqlite" else {}
    )  # text may say 25:00
    assert left_out(data) == {"no_time": 2, **day_before}
    assert codes(data) == ["rows_left_out"]


def test_an_empty_window_says_where_the_events_are(store):
    store.load(SALES)
    with pytest.raises(InputError, match="nearest are at about 2025-03-12"):
        reduced(store.url, table="sales", start="2026-01-01")


def test_other_columns_are_not_sent(pg):
    pg.load(SALES.assign(notes="x" * 1000))
    with Proxy(pg.url) as proxy:
        data = reduced(f"{proxy.url}?sslmode=disable", table="sales", **WINDOW)
    assert 20 * data.events.sum() < proxy.received < 30 * data.events.sum()


def test_names_are_quoted(store):
    odd = 'Sales"; DROP TABLE kept; --'
    store.load(SALES.rename(columns={"store": 'shop "id"', "ts": "select"}), odd)
    store.load(SALES, "kept")
    data = reduced(store.url, table='"' + odd.replace('"', '""') + '"', id='Shop "ID"', time="select")
    assert_same(data, reduced(store.url, table="KEPT"))
    with pytest.raises(InputError, match="has no table 'kept; DROP TABLE kept'"):
        reduced(store.url, table="kept; DROP TABLE kept")
    assert len(store.frame("SELECT * FROM kept")) == len(SALES)


def test_a_table_in_another_schema_and_a_query_that_would_write(pg):
    pg.load(SALES)
    pg.execute('CREATE SCHEMA "Till"', 'ALTER TABLE sales SET SCHEMA "Till"', "CREATE SEQUENCE counter")
    assert reduced(pg.url, table="Till.sales").events.sum() == len(SALES)
    with pytest.raises(InputError, match="read-only"):
        reduced(pg.url, query="""SELECT nextval('counter') AS store, ts FROM "Till".sales""")


UTC = SALES.ts.dt.tz_localize("UTC")
SECONDS = SALES.ts.astype("int64") // 10**6
PAIR = {"time": ["day", "clock"]}
FORMS = {
    "instants": ({"ts": UTC}, {"timezone": "Asia/Kolkata"}),
    "epoch seconds": ({"ts": SECONDS}, {"time_unit": "s", "timezone": "America/Chicago"}),
    "epoch nanoseconds": ({"ts": SECONDS * 10**9}, {"time_unit": "ns"}),
    "serial dates": ({"ts": SECONDS / 86400 + 25569}, {"time_unit": "excel"}),
    "text with offsets": ({"ts": SALES.ts.dt.strftime("%Y-%m-%dT%H:%M:%S+13:00")}, {"timezone": "Pacific/Honolulu"}),
    "a date and a time": ({"day": SALES.ts.dt.date, "clock": SALES.ts.dt.strftime("%H:%M:%S")}, PAIR),
    "a date key and a time": (
        {"day": SALES.ts.dt.strftime("%Y%m%d").astype(int), "clock": SALES.ts.dt.strftime("%H:%M")},
        PAIR,
    ),
    "a business day": (
        {"day": (SALES.ts - pd.Timedelta(days=1)).dt.date, "clock": (SALES.ts.dt.hour + 24).astype(str) + ":30"},
        PAIR,
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_time_is_cut_to_the_window(store, form):
    columns, options = FORMS[form]
    frame = SALES[["store"]].assign(**columns)
    store.load(frame)
    data = reduced(store.url, table="sales", start="2025-03-08", end="2025-03-09", **options)
    assert_same(data, reduced(frame, start="2025-03-08", end="2025-03-09", **options))
    assert data.account.tally.rows < 0.7 * len(frame)
    assert_same(reduced(store.url, table="sales", **options), reduced(frame, **options))


def test_plain_numbers_keep_the_windows_end(store):
    frame = pd.DataFrame({"store": SALES.store, "ts": SALES.amount})
    store.load(frame)
    for options in ({"period": 4}, {"period": None}, {"period": None, "start": 2.5, "end": 12}):
        assert_same(reduced(store.url, table="sales", **options), reduced(frame, **options))


def test_text_that_is_in_no_order_is_fetched_whole_with_a_notice(store):
    spelt = SALES.assign(ts=SALES.ts.dt.strftime("%d %b %Y %H:%M:%S"))
    store.load(spelt)
    data = reduced(store.url, table="sales", **WINDOW)
    assert_same(data, reduced(SALES, **WINDOW))
    assert (codes(data), data.account.tally.rows) == (["unordered_times"], len(SALES))
    assert codes(reduced(store.url, table="sales")) == []


def test_days_without_their_leading_zero_are_not_lost(store):
    store.load(SALES.assign(ts=SALES.ts.astype(str).str.replace(r"-0(\d) ", r"-\1 ", regex=True)))
    assert_same(reduced(store.url, table="sales", **WINDOW), reduced(SALES, **WINDOW))


@pytest.mark.parametrize("odd", [["yesterday", "0000-00-00 00:00:00", "2025-13-45 10:00:00"], ["0"]])
def test_an_unreadable_time_is_never_passed_over(store, odd):
    store.load(SALES.assign(ts=[*odd, *SALES.ts.astype(str)[len(odd) :]]))
    with pytest.raises(InputError, match=rf"the table 'sales' of .*'{odd[0]}'"):
        reduced(store.url, table="sales", **WINDOW)
    assert left_out(reduced(store.url, table="sales", bad_rows="skip", **WINDOW))["unreadable"] == len(odd)


ZONES = st.sampled_from(["UTC", "America/Los_Angeles", "America/Chicago", "America/Havana", "Pacific/Auckland"])


@pytest.fixture(scope="module")
def autumn(tmp_path_factory):
    """Every half hour, around the day on which America's clocks go back."""
    times = pd.date_range("2025-10-29", "2025-11-06", freq="30min", unit="us")
    frame = pd.DataFrame({"store": np.repeat(["a", "b"], len(times)), "ts": np.tile(times, 2)})
    frame["instant"] = frame.ts.dt.tz_localize("UTC")
    store = Store(f"duckdb:///{tmp_path_factory.mktemp('autumn')}/sales.db")
    store.load(frame)
    return store, frame


@given(st.sampled_from(["ts", "instant"]), st.none() | ZONES, st.none() | ZONES, st.none() | ZONES, st.integers(1, 3))
def test_no_row_of_the_window_is_missed_in_any_zones(autumn, time, source, zone, own, day):
    store, frame = autumn
    roster = own and pd.DataFrame({"store": ["a", "b"], "timezone": [own, None]})
    options = {"time": time, "source_timezone": source, "timezone": zone, "roster": roster}
    options |= {"start": f"2025-11-0{day}", "end": f"2025-11-0{day + 1}"}
    assert_same(reduced(store.url, table="sales", **options), reduced(frame, **options))


def test_an_edge_within_the_hour_that_comes_twice(autumn):
    store, frame = autumn
    options = {"source_timezone": "America/Chicago", "timezone": "America/Los_Angeles", "end": "2025-11-02"}
    assert_same(reduced(store.url, table="sales", **options), reduced(frame, **options))


def test_postgresqls_own_types(pg):
    pg.load(SALES)
    pg.execute("CREATE TYPE shop AS ENUM ('S0', 'S1', 'S2', 'S3', 'S4', 'S5')")
    number = "substr(store, 2)"
    for spelling, first in {
        "store::shop": "S0",
        "store::char(5)": "S0",
        f"{number}::numeric(9, 3)": "0",
        f"{number}::numeric(30, 3) + 1e22": "1" + "0" * 22,
        f"(repeat('0', 31) || {number})::uuid": "00000000-0000-0000-0000-000000000000",
    }.items():
        found = events_by_id(reduced(pg.url, query=f"SELECT {spelling} AS store, ts FROM sales"))
        assert (len(found), found[first]) == (6, (SALES.store == "S0").sum())
    for kind in ("money", "numeric(9, 3)"):
        query = f"SELECT store, ts, amount::numeric::{kind} AS amount FROM sales"
        run = run_job("cluster", pg.url, query=query, id="store", time="ts", period="day", k=1, value="amount")
        assert run.groups.value.sum() == pytest.approx(SALES.amount.sum(), abs=1e-6)
    pg.execute("INSERT INTO sales VALUES ('S1', 'infinity'), ('S1', '-infinity'), ('S1', '9999-12-31')")
    data = reduced(pg.url, table="sales")
    assert_same(data, reduced(SALES))
    assert codes(data) == ["stray_dates"]


def test_a_postgresql_point_is_a_longitude_and_a_latitude(pg):
    pg.load(SALES)
    query = "SELECT store, point(-71 + amount / 100, 42 + extract(hour FROM ts) / 100) AS place FROM sales"
    box = reduced(pg.url, query=query, point="place", time=None, period=None).domain.place.box
    assert box == pytest.approx([-71, 42, -70.8, 42.23], abs=0.05)


def test_sqlite_columns_whose_type_changes_far_down(tmp_path):
    rows = [(7, "2025-03-03 09:00", None)] * 70_000 + [("007", "2025-03-04T10:00", 4), (7, "2025-03-04 11:00", 4.5)]
    with sqlite3.connect("sales.db") as connection:
        connection.execute("CREATE TABLE sales (store, ts DATETIME, amount NUMERIC)")
        connection.executemany("INSERT INTO sales VALUES (?, ?, ?)", rows)
    options = {"id": "store", "time": "ts", "period": "day", "k": 1, "value": "amount", "accept": "spelt_twice"}
    run = run_job("cluster", "sqlite:///sales.db", table="sales", **options)
    assert run.assignments[["store", "events", "value"]].to_numpy().tolist() == [["007", 1, 4], ["7", 70_001, 4.5]]


def test_every_command_reads_a_database_and_workers_fetch_it(pg, cli, retail, cluster):
    pg.load(pd.read_parquet(retail / "events").astype({"store": str}))
    for name, line in {
        "cluster": f"{DAILY} -k 3 --exact",
        "predict": "--model cluster-files",
        "compare": "--id store --time ts --by shape -k 3 --before 2025-01-06/2025-01-09 --after 2025-01-13/2025-01-16",
    }.items():
        cli(f"{name} {retail}/events {line} --out {name}-files")
        cli(f"{name} {pg.url} --table sales {line} --out {name}")
        assert_same_run(name, f"{name}-files")
    assert summary("compare")["rows_left_out"]["outside_window"] == 0
    assert "the table “sales”" in Path("compare/report.html").read_text()
    options = {"id": "store", "time": "ts", "period": "day", "by": "shape", "k": 3, "scheduler": cluster.address}
    assert run_job("cluster", pg.url, table="sales", **options).assignments.cluster.equals(table("cluster").cluster)


@pytest.mark.parametrize("relation", [["--table", "sales"], ["--query", "SELECT * FROM sales WHERE store <> 'it''s'"]])
def test_inspect_suggests_a_command_that_runs(store, cli, retail, relation):
    store.load(pd.read_parquet(retail / "events").astype({"store": str}))
    printed = cli("inspect", store.url, *relation).out
    assert "The dates run from 2025-01-06 to 2025-01-15" in printed
    _, command, shown, *flags = shlex.split(printed.splitlines()[-1])
    assert flags[:6] == [*relation, "--id", "store", "--time", "ts"]
    assert ("***" in shown) == ("put back" in printed) == (store.kind == "postgresql")
    cli(command, store.url, *flags[:-2], "-k", 3, "--no-report", "--out", "run")
    assert summary("run")["observations"] == 60


def test_inspect_samples_a_large_table_from_all_over_and_a_query_from_its_start(pg, cli, monkeypatch):
    monkeypatch.setattr(Dialect, "sampled_rows", 5000)
    monkeypatch.setattr("nhpp_dask.inspection.sample.ROWS", 150)
    pg.load(sales(days=40, each=500).sort_values("ts"))
    pg.execute("ANALYZE")
    assert " to 2025-04-" in cli(f"inspect {pg.url} --table sales").out
    assert "to 2025-03-12. Only the first rows" in cli(f"inspect {pg.url} --query", "SELECT * FROM sales").out


def test_a_job_file_finds_its_database_beside_itself(cli):
    Path("jobs").mkdir()
    Store("sqlite:///jobs/sales.db").load(SALES)
    keys = 'events = "sqlite:///sales.db"\ntable = "sales"\npublish = "sqlite:///results.db"\nout = "run"'
    Path("jobs/job.toml").write_text(f'command = "cluster"\nid = "store"\ntime = "ts"\nperiod = "day"\nk = 1\n{keys}')
    cli("run jobs/job.toml --query", "SELECT * FROM sales WHERE store <> 'S0'")
    assert len(Store("sqlite:///jobs/results.db").frame("SELECT * FROM nhpp_members")) == 5


def test_the_example_job(pg, cli, retail):
    pg.load(pd.read_parquet(retail / "events").astype({"store": str}))
    Path("job.toml").write_text(
        (ROOT / "jobs/database.toml").read_text().replace("postgresql://etl@db.example/shop", pg.url)
    )
    cli("run job.toml --as-of 2025-01-16 --out out -k 3 --no-report")
    manual = re.search(r"```sql\n(.*?);", (ROOT / "docs/databases.md").read_text(), re.DOTALL)[1]
    assert pg.frame(manual).steady_cluster.value_counts().tolist() == [20] * 3


def test_another_driver_is_found_by_a_profile(tmp_path, monkeypatch):
    """DuckDB's library stands in for a driver that has no dialect here."""
    Store(f"duckdb:///{tmp_path}/sales.db").load(SALES)
    monkeypatch.setenv("ADBC_DRIVER_PATH", str(tmp_path))
    monkeypatch.setenv("ADBC_PROFILE_PATH", str(tmp_path))
    manifest = f"[Driver]\nentrypoint = 'duckdb_adbc_init'\nshared = '{adbc_driver_duckdb.driver_path()}'"
    Path("other.toml").write_text(f"manifest_version = 1\n{manifest}\n")
    Path("mart.toml").write_text(f"profile_version = 1\ndriver = 'other'\n[Options]\npath = '{tmp_path}/sales.db'\n")
    data = reduced("profile://mart", table="sales", **WINDOW)
    assert_same(data, reduced(SALES, **WINDOW))
    assert left_out(data) == {}
    options = {"id": "store", "time": "ts", "k": 1, "last": "4d", "as_of": "2025-03-10", "out": "out"}
    state = run_job("nightly", "profile://mart", table="sales", **options).summary["nightly"]["state"]
    assert (state["rows_fetched"], "cannot tell" in state["rebuilt_because"]) == (data.events.sum(), True)
    assert "--time ts" in run_job("inspect", "profile://mart", table="sales")
    with pytest.raises(InputError, match="No ADBC driver"):
        reduced("absent://127.0.0.1/sales", table="sales")


@pytest.mark.parametrize("store", ["postgresql", "duckdb"], indirect=True)
def test_infinity_is_later_than_any_date(store):
    store.load(SALES.assign(valid_to=SALES.ts))
    store.execute("UPDATE sales SET valid_to = 'infinity' WHERE store < 'S2'")
    assert_same(reduced(store.url, table="sales", where="valid_to > 2030-01-01"), reduced(SALES[SALES.store < "S2"]))
    options = {"id": "store", "time": "valid_to", "k": 1, "out": "run", "no_report": True, "publish": store.url}
    run = run_job("cluster", store.url, table="sales", accept="midnight", **options)
    assert (run.summary["events"], run.summary["window"]["start"]) == (len(SALES), "2025-03-03")


def test_numbers_in_sqlite_stay_numbers_beside_text():
    store = Store("sqlite:///sales.db")
    store.load(SALES[:100].assign(amount=1.045))
    options = {"table": "sales", "id": "store", "time": "ts", "period": "day", "k": 1, "value": "amount"}
    options["decimal"] = "comma"
    store.execute("UPDATE sales SET amount = '' WHERE rowid = 1")
    assert run_job("cluster", store.url, **options).groups.value.sum() == pytest.approx(99 * 1.045)
    store.execute("UPDATE sales SET amount = '2,50 €' WHERE rowid = 1")
    assert run_job("cluster", store.url, **options).groups.value.sum() == pytest.approx(99 * 1.045 + 2.5)
