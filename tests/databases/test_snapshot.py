"""All of a run's statements on PostgreSQL see the rows of one moment, for no longer than the run needs them."""

import contextlib
import time

import pandas as pd
import pytest

from nhpp_dask import RunError, run_job
from nhpp_dask.commands import cluster as cluster_command
from nhpp_dask.databases.database import Database
from nhpp_dask.databases.sql import Bound
from nhpp_dask.engine.executor import Executor
from nhpp_dask.events.database import sharing
from nhpp_dask.events.database.extract import Extract
from nhpp_dask.events.database.relation import Relation
from nhpp_dask.reduction import database_source, pipeline
from tests import postgres
from tests.databases.pooler import pooled
from tests.databases.stores import Store, sales

SALES = sales()
READING = {"id": "store", "time": "ts", "k": 1}
OPEN = "FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'nhpp-dask'"


@pytest.fixture(autouse=True)
def loaded(pg, monkeypatch):
    pg.load(SALES)
    monkeypatch.setattr(sharing, "FEWEST_ROWS", 1)
    monkeypatch.setattr(Executor, "threads", lambda _: 3)


def events_in(url, command="cluster", **options):
    options = {"table": None if "query" in options else "sales", "period": "day", **READING, **options}
    return run_job(command, url, **options).summary["events"]


def night(url, day=13, **options):
    return events_in(
        url, "nightly", as_of=f"2025-03-{day}", last="21d", out="out", no_report=True, force=True, **options
    )


def once_after(monkeypatch, owner, name, step):
    """Take the step when the function first returns."""
    function, steps = getattr(owner, name), [step]

    def then_step(*arguments):
        result = function(*arguments)
        with contextlib.suppress(IndexError):
            steps.pop()()
        return result

    monkeypatch.setattr(owner, name, then_step)


def after_the_plan(monkeypatch, step):
    once_after(monkeypatch, database_source, "shared_out", step)


@pytest.mark.parametrize("held", [True, False])
def test_rows_that_are_deleted_after_the_run_began_are_still_read(pg, monkeypatch, held):
    if not held:
        monkeypatch.setattr(database_source.DatabaseSource, "in_snapshot", lambda own: contextlib.nullcontext(own))
    after_the_plan(monkeypatch, lambda: pg.execute("DELETE FROM sales WHERE store = 'S0'"))
    assert events_in(pg.url) == (len(SALES) if held else (SALES.store != "S0").sum())


def test_workers_see_the_drivers_snapshot(pg, monkeypatch, cluster):
    after_the_plan(monkeypatch, lambda: pg.load(SALES))
    assert events_in(pg.url, scheduler=cluster.address) == len(SALES)


def test_the_second_pass_sees_what_the_first_did(pg, monkeypatch):
    quiet = run_job("cluster", pg.url, table="sales", period="day", exact=True, **READING)
    once_after(monkeypatch, pipeline, "assemble", lambda: pg.execute("UPDATE sales SET ts = date_trunc('day', ts)"))
    busy = run_job("cluster", pg.url, table="sales", period="day", exact=True, **READING)
    pd.testing.assert_frame_equal(busy.assignments, quiet.assignments)


def test_a_night_fetches_the_rows_that_it_took_the_checksums_of(pg, monkeypatch):
    night(pg.url, 10)
    move = "UPDATE sales SET ts = ts - interval '7 days' WHERE ts >= '2025-03-12'"
    once_after(monkeypatch, Extract, "stamped", lambda: pg.execute(move))
    assert [night(pg.url), night(pg.url)] == [len(SALES)] * 2


@pytest.mark.parametrize(
    "reload",
    [
        "TRUNCATE sales; INSERT INTO sales TABLE fresh",
        "ALTER TABLE sales RENAME TO stale; ALTER TABLE fresh RENAME TO sales",
        "DROP TABLE sales; CREATE TABLE sales AS TABLE fresh",
        f"DELETE FROM sales; INSERT INTO sales TABLE fresh; SELECT pg_terminate_backend(pid, 5000) {OPEN}",
    ],
)
def test_the_reading_starts_again_if_the_snapshot_cannot_show_the_table(pg, monkeypatch, caplog, reload):
    pg.load(SALES[:700], "fresh")
    after_the_plan(monkeypatch, lambda: pg.execute(reload))
    caplog.set_level("INFO", "nhpp_dask")
    assert events_in(pg.url) == 700
    assert caplog.text.count("the reading starts again") == 1


def test_a_view_on_a_table_that_the_user_cannot_see_and_that_gains_an_index(pg, monkeypatch, caplog):
    user = pg.url.rpartition("/")[2]
    pg.execute(
        'CREATE SCHEMA till; ALTER TABLE sales SET SCHEMA till; ALTER TABLE till.sales RENAME TO "All sales"',
        f"""CREATE VIEW sales AS TABLE till."All sales"; CREATE USER {user} PASSWORD 'Zq'""",
        f"GRANT SELECT ON sales TO {user}",
    )
    after_the_plan(monkeypatch, lambda: pg.execute('CREATE INDEX ON till."All sales" (ts)'))
    caplog.set_level("INFO", "nhpp_dask")
    assert events_in(pg.url.replace(f"postgres:{postgres.PASSWORD}", f"{user}:Zq")) == len(SALES)
    assert "starts again" not in caplog.text


@pytest.mark.parametrize("exact", [False, True])
def test_the_snapshot_is_held_during_the_fit_only_for_a_second_pass(pg, monkeypatch, exact):
    held = []
    once_after(monkeypatch, cluster_command, "cluster", lambda: held.append(len(pg.frame(f"SELECT 1 {OPEN}"))))
    events_in(pg.url, exact=exact)
    assert held == [int(exact)]


def test_the_snapshot_outlasts_the_servers_patience_with_idle_transactions(pg, monkeypatch):
    pg.execute(f"ALTER DATABASE {pg.url.rpartition('/')[2]} SET idle_in_transaction_session_timeout = '400ms'")
    after_the_plan(monkeypatch, lambda: (pg.load(SALES), time.sleep(1)))
    assert events_in(pg.url) == len(SALES)


def test_the_snapshot_is_shared_through_a_pooler_that_ends_idle_transactions(pg, monkeypatch):
    after_the_plan(monkeypatch, lambda: (pg.load(SALES), time.sleep(3)))
    with pooled(pg.url, idle_transaction_timeout=2, default_pool_size=2) as url:
        assert events_in(url) == len(SALES)


def test_a_pool_of_one_connection_is_named_and_does_not_hang(pg):
    with pooled(pg.url, default_pool_size=1) as url, pytest.raises(RunError, match="no second connection"):
        events_in(url, connect_timeout=1)


def test_replicas_behind_one_address(monkeypatch):
    with postgres.started() as primary:
        store = Store(f"{primary}/postgres")
        store.load(SALES)
        with postgres.replica_of(primary) as replica:
            later = SALES.assign(ts=SALES.ts + pd.Timedelta(seconds=1))
            after_the_plan(monkeypatch, lambda: store.load(later))
            assert events_in(f"{replica}/postgres") == len(SALES)
            both = f"{primary},{replica.rpartition('@')[2]}/postgres?load_balance_hosts=random"
            assert events_in(both) == 2 * len(SALES)


def test_a_query_selects_the_same_rows_in_every_statement_whatever_the_servers_zone(pg):
    pg.execute(
        "ALTER TABLE sales ALTER ts TYPE timestamptz USING ts AT TIME ZONE 'UTC'",
        f"ALTER DATABASE {pg.url.rpartition('/')[2]} SET timezone = 'Asia/Tokyo'",
    )
    mornings = {"query": "SELECT * FROM sales WHERE extract(hour FROM ts) < 12", "timezone": "Asia/Tokyo"}
    expected = ((SALES.ts + pd.Timedelta(hours=9)).dt.hour < 12).sum()
    assert night(pg.url, 14, **mornings) == expected
    pg.execute("INSERT INTO sales VALUES ('S1', '2025-03-06 03:00+09'), ('S1', '2025-03-07 19:00+09')")
    assert night(pg.url, 14, **mornings) == expected + 1


def test_only_the_windows_partitions_are_locked(pg):
    days = pd.date_range("2025-01-01", periods=101).strftime("%F")
    pg.execute(
        "CREATE TABLE parted (LIKE sales) PARTITION BY RANGE (ts)",
        ";".join(
            f"CREATE TABLE p{n} PARTITION OF parted FOR VALUES FROM ('{days[n]}') TO ('{days[n + 1]}')"
            for n in range(100)
        ),
        "INSERT INTO parted TABLE sales",
    )
    relation = Relation.of(pg.url, "parted", None)
    where = [
        " WHERE ts >= ",
        Bound(pd.Timestamp(days[62]).to_pydatetime()),
        " AND ts < ",
        Bound(pd.Timestamp(days[64]).to_pydatetime()),
    ]
    locks = (
        "SELECT count(*) FROM pg_locks JOIN pg_class ON oid = relation AND relispartition AND pid = pg_backend_pid()"
    )
    with relation.database.connect() as connection:
        list(connection.batches([f"SELECT ts FROM {relation.source}", *where]))
        assert connection.rows([locks]) == [(2,)]


@pytest.mark.parametrize("conforming", ["on", "off"])
def test_text_that_is_written_into_a_statement_stays_text(pg, conforming):
    text = "\\'); DROP TABLE sales; -- é\\"
    database = Database.at(f"{pg.url}?options=-cstandard_conforming_strings%3D{conforming}")
    assert database.ask(lambda connection: connection.rows(["SELECT ", Bound(text)])) == [(text,)]
