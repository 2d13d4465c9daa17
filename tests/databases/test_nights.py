"""A night on a database fetches what has changed, and equals a night from scratch."""

import itertools

import pandas as pd
import pytest

from nhpp_dask import run_job
from nhpp_dask.engine.executor import Executor
from nhpp_dask.events.database import extract, sharing
from nhpp_dask.events.database.extract import Extract
from tests.databases.stores import sales

SALES = sales(days=30, each=60)
folders = itertools.count()


@pytest.fixture(autouse=True)
def in_several_statements(monkeypatch):
    monkeypatch.setattr(sharing, "FEWEST_ROWS", 1)
    monkeypatch.setattr(extract, "SLICES_A_STATEMENT", 9)
    monkeypatch.setattr(Executor, "threads", lambda _: 3)


def night(events, day, out="out", **options):
    options = {"id": "store", "time": "ts", "k": 1, "last": "21d", "basis": 12, "force": True, **options}
    return run_job("nightly", events, as_of=f"2025-03-{day}", out=out, no_report=True, **options)


def checked_night(store, day, **options):
    """Its state's report, once it has been compared with a night on the table's rows as a frame."""
    run = night(store.url, day, table="sales", **options)
    scratch = night(store.frame("SELECT * FROM sales"), day, f"scratch-{next(folders)}", **options)
    pd.testing.assert_frame_equal(run.assignments, scratch.assignments, rtol=1e-5)
    assert run.summary["nightly"]["daily_events"] == scratch.summary["nightly"]["daily_events"]
    assert run.summary["rows_left_out"]["no_time"] == scratch.summary["rows_left_out"]["no_time"]
    return run.summary["nightly"]["state"]


def rows_on(*days):
    return (SALES.ts.dt.month.eq(3) & SALES.ts.dt.day.isin(days)).sum()


def test_an_ordinary_night_fetches_one_day(store):
    store.load(SALES)
    assert checked_night(store, 25)["files"]["new"] >= 21
    state = checked_night(store, 26)
    assert (state["rows_fetched"], state["files"]["new"], state["files"]["expired"]) == (rows_on(25), 1, 1)
    store.execute("UPDATE sales SET amount = 0")  # a column that is not read
    assert checked_night(store, 26)["rows_fetched"] == 0


def on_day(day):
    return f"ts >= '2025-03-{day}' AND ts < '2025-03-{day + 1}'"


def test_every_kind_of_change_is_noticed_and_only_its_day_is_fetched(store):
    store.load(SALES)
    store.load(
        pd.DataFrame({"store": ["S1", "S2"], "ts": pd.to_datetime(["2025-03-14 09:00", "2025-03-14 17:00"])}).assign(
            amount=1.0
        )
    )
    if store.kind == "postgresql":
        store.execute("ALTER TABLE sales ALTER amount TYPE numeric(9, 2)")
    checked_night(store, 25, value="amount")
    swapped = "CASE store WHEN 'S1' THEN 'S2' ELSE 'S1' END"
    for change, fetched in {
        "INSERT INTO sales VALUES ('S9', '2025-03-10 12:00:00', 3)": rows_on(10) + 1,
        f"UPDATE sales SET store = 'S7' WHERE store = 'S1' AND {on_day(11)}": rows_on(11),
        f"UPDATE sales SET amount = -amount WHERE {on_day(12)}": rows_on(12),
        "UPDATE sales SET ts = '2025-03-10 13:00:00' WHERE store = 'S9'": rows_on(10) + 1,
        f"UPDATE sales SET store = {swapped} WHERE ts IN ('2025-03-14 09:00:00', '2025-03-14 17:00:00')": rows_on(14)
        + 2,
        "UPDATE sales SET ts = NULL WHERE store = 'S9'": rows_on(10) + 1,
        f"DELETE FROM sales WHERE {on_day(16)}": 0,
    }.items():
        store.execute(change)
        assert checked_night(store, 25, value="amount")["rows_fetched"] == fetched, change


def test_days_are_cut_at_local_midnight_across_a_change_of_the_clocks(pg):
    instants = SALES.assign(ts=SALES.ts.dt.tz_localize("UTC"))
    pg.load(instants)
    checked_night(pg, 28, timezone="America/New_York")
    local = instants.ts.dt.tz_convert("America/New_York").dt.day
    assert checked_night(pg, 29, timezone="America/New_York")["rows_fetched"] == (local == 28).sum()


def test_with_several_zones_only_the_hours_between_their_midnights_are_fetched_again(pg):
    pg.load(SALES.assign(ts=SALES.ts.dt.tz_localize("UTC")))
    zones = ["America/New_York", "America/Los_Angeles"] * 3
    roster = pd.DataFrame({"store": sorted(set(SALES.store)), "timezone": zones})
    checked_night(pg, 28, roster=roster, timezone=zones[0])
    assert checked_night(pg, 29, roster=roster, timezone=zones[0])["rows_fetched"] < 1.6 * 60


def test_event_ids_and_text_in_no_order(store):
    rows = SALES.assign(receipt=SALES.index // 2, ts=SALES.ts.dt.strftime("%Y-%m-%d %H:%M:%S"))
    rows.loc[::50, "ts"] = SALES.ts[::50].dt.strftime("%d %b %Y %H:%M")
    store.load(rows)
    checked_night(store, 25, event_id="receipt")
    assert checked_night(store, 26, event_id="receipt")["rows_fetched"] < 3 * 60


@pytest.mark.parametrize("store", ["duckdb", "sqlite"], indirect=True)
def test_a_day_that_is_reloaded_during_the_night_is_fetched_again(store, monkeypatch):
    """Its checksum is taken while it is whole, its rows while they are gone, and then they come back."""

    def stamped_then_emptied(*arguments):
        slices = stamped(*arguments)
        store.execute(f"DELETE FROM sales WHERE {on_day(20)}")
        return slices

    store.load(SALES)
    night(store.url, 20, table="sales")
    stamped = Extract.stamped
    with monkeypatch.context() as patch:
        patch.setattr(Extract, "stamped", stamped_then_emptied)
        night(store.url, 25, table="sales")
    store.load(SALES[SALES.ts.dt.day == 20])
    assert checked_night(store, 25)["rows_fetched"] == rows_on(20)


def test_a_nightly_folder_moves_from_files_to_a_database_on_workers(pg, cluster):
    SALES.to_parquet("sales.parquet")
    night("sales.parquet", 24)
    pg.load(SALES)
    checked_night(pg, 25, scheduler=cluster.address)
    assert checked_night(pg, 26, scheduler=cluster.address)["rows_fetched"] == rows_on(25)


@pytest.mark.parametrize(
    ("store", "setting", "change"),
    [
        ("duckdb", "TYPE varchar COLLATE nocase", "store = 's1' WHERE store = 'S1'"),
        ("postgresql", "TYPE bigint USING substr(store, 2)::bigint", "store = 4294967296 WHERE store = 1"),
    ],
    indirect=["store"],
)
def test_values_that_the_databases_own_hash_confuses(store, setting, change):
    store.load(SALES)
    store.execute(f"ALTER TABLE sales ALTER store {setting}")
    checked_night(store, 25)
    store.execute(f"UPDATE sales SET {change} AND {on_day(12)}")
    assert checked_night(store, 25, accept="spelt_twice")["rows_fetched"] == rows_on(12)


def test_epoch_seconds_in_a_short_float(store):
    store.load(SALES.assign(ts=(SALES.ts.astype("int64") // 10**6 // 128 * 128).astype("float32")))
    first = night(store.url, 25, table="sales", time_unit="s")
    assert first.summary["events"] == rows_on(*range(4, 25))
    assert night(store.url, 26, table="sales", time_unit="s").summary["nightly"]["state"]["rows_fetched"] == rows_on(25)
