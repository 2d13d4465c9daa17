"""Each fault gives a clear error with no secret in it, or is overcome."""

import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import tempfile
from pathlib import Path
from urllib.parse import quote

import pytest

from nhpp_dask import InputError, RunError, run_job
from nhpp_dask.reduction import passes, pipeline
from nhpp_dask.secrets import parted
from tests import network, postgres
from tests.databases.stores import Proxy, Store, sales
from tests.engine.test_secrets import whole_chain
from tests.helpers import DAILY, assert_same, command, free_port, reduced, wait_for
from tests.nightly.nights import published
from tests.processes import driver

SALES = sales(each=600)
READING = {"id": "store", "time": "ts", "period": "day", "k": 1}


def failure(kind, url, name="cluster", **options):
    with pytest.raises(RunError) as caught:
        run_job(name, url, **{"table": "sales", **READING, **options})
    assert "Zq" not in whole_chain(caught.value)
    assert caught.value.exit_code == kind.exit_code, caught.value
    return str(caught.value)


@pytest.mark.parametrize("password", ["2024/Zq é&:%zz#Zq", "2024?Zq=1@Zq.word/Zq"])
def test_a_password_works_as_it_is_pasted_or_encoded(pg, password, monkeypatch):
    user, place = pg.url.rpartition("/")[2], pg.url.rpartition("@")[2]
    pg.load(SALES[:100])
    pg.execute(f"CREATE USER {user} PASSWORD '{password}'")
    assert "Check the user's rights" in failure(InputError, f"postgresql://{user}:{password}@{place}")
    pg.execute(f"GRANT SELECT (store, ts) ON sales TO {user}")
    encoded = quote(password, safe="")
    for url in (
        f"postgresql://{user}:{password}@{place}",
        f"postgresql+psycopg://{user}:{encoded}@{place}",
        f"postgres://{place}?user={user}&password={encoded}",
    ):
        assert reduced(url, table="sales").events.sum() == 100
    assert "Check the user and the password" in failure(InputError, f"postgresql://{user}:{password}x@{place}")
    monkeypatch.setenv("PGPASSWORD", password)
    assert reduced(f"postgresql://{user}@{place}", table="sales").events.sum() == 100


def test_an_at_sign_in_a_parameter_is_no_part_of_the_user():
    assert parted("postgresql://etl:Zq@db/shop?application_name=etl@night") == "postgresql://***@db/shop?***"
    assert parted("postgresql://db/other?password=Zq@Zq") == "postgresql://db/other?***"


def test_mistakes_are_named(store):
    store.load(SALES[:100])
    assert "has no table 'sale'" in failure(InputError, store.url, table="sale")
    assert "Its columns are 'store', 'ts', 'amount'" in failure(InputError, store.url, id="shop")
    assert "syntax error" in failure(InputError, store.url, table=None, query="SELEC * FROM sales")
    assert "lacks a table" in failure(InputError, store.url, table=None, query="SELECT * FROM sale")
    assert "Check the" in failure(InputError, f"{store.url}x")
    assert not Path(f"{store.path}x").exists()


def test_a_file_that_is_no_such_database():
    Path("sales.db").write_text("store,ts\n" * 2000)
    for kind in ("sqlite", "duckdb"):
        assert "Check the URL" in failure(InputError, f"{kind}:///sales.db")
        options = {"table": None, "out": kind, "publish": f"{kind}:///absent/results.db", "no_report": True}
        assert "There is no folder" in failure(InputError, SALES, **options)


@pytest.mark.parametrize(
    ("events", "options", "remedy"),
    [
        ("sqlite:///a.db", {"table": None}, "with --table NAME or --query SQL"),
        ("sqlite:///a.db", {"query": "SELECT 1"}, "not both"),
        ("sales.duckdb", {}, "duckdb:///PATH"),
        ("sqlite://a.db", {}, "sqlite:///sales.db"),
        ("sqlite:///a.db", {"publish": "results.db", "out": "run"}, "give a database's URL"),
        ("sqlite:///a.db", {"publish": "sqlite:///b.db"}, "give --out too"),
        ("postgresql://***@127.0.0.1:9/unknown", {}, "Give the whole URL"),
    ],
)
def test_settings_that_cannot_work(events, options, remedy):
    assert remedy in failure(InputError, events, **options)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "adbc_driver_manager", None)
    assert "pip install '.[databases]'" in failure(InputError, "sqlite:///a.db")


def test_a_server_that_is_not_there():
    assert "Connection refused" in failure(
        RunError, f"postgresql://a:Zq@127.0.0.1:{free_port()}/a", connect_timeout=0.5
    )


def test_a_stream_that_is_cut_starts_afresh_and_one_that_always_is_loses_nothing(pg, monkeypatch):
    monkeypatch.setattr(passes, "RETRY_AFTER", (0, 0, 0))
    pg.load(SALES)
    night = {"last": "5d", "out": "out", "no_report": True}
    with Proxy(pg.url, cuts=2, after=5000) as proxy:
        url = f"{proxy.url}?sslmode=disable"
        assert_same(reduced(url, table="sales"), reduced(SALES))
        assert proxy.cuts == 0
        run_job("nightly", url, table="sales", as_of="2025-03-10", **READING, **night)
        state, proxy.cuts = Path("out/state/manifest.json").read_bytes(), 99
        said = failure(RunError, url, "nightly", as_of="2025-03-11", **night)
    assert "after 4 tries" in said and "server closed the connection" in said
    assert (published().name, Path("out/state/manifest.json").read_bytes()) == ("2025-03-10", state)


def test_a_statement_that_the_server_ends(pg):
    pg.load(SALES)
    slow = {"table": None, "query": "SELECT store, ts FROM sales WHERE pg_sleep(0.01 * amount / amount) IS NOT NULL"}
    assert "statement timeout" in failure(RunError, f"{pg.url}?options=-cstatement_timeout=300", **slow)


def test_rows_of_a_file_that_change_between_two_passes_stop_the_run(monkeypatch):
    def after_a_late_row(*arguments):
        store.load(SALES[:1])
        return log_rates(*arguments)

    store = Store("sqlite:///sales.db")
    store.load(SALES)
    log_rates = pipeline._log_rates
    monkeypatch.setattr(pipeline, "_log_rates", after_a_late_row)
    assert "changed between the two readings" in failure(RunError, store.url, exact=True)


@pytest.mark.parametrize(
    ("state", "words", "kind", "meaning"),
    [
        ("42501", "keine Berechtigung", InputError, "Check the user's rights"),
        ("22012", "Division durch Null", InputError, "Check the query"),
        ("53100", "kein Platz", RunError, "is full"),
        ("57014", "storniere Anfrage", RunError, "gave up on a statement"),
        ("P0001", "permission denied", RunError, "gave up on a statement"),
    ],
)
def test_a_failure_part_way_is_judged_by_its_state_in_any_language(pg, state, words, kind, meaning):
    pg.load(SALES)
    raising = f"BEGIN IF $1 > 19.9 THEN RAISE '{words}' USING ERRCODE = '{state}'; END IF; RETURN true; END"
    pg.execute(f"CREATE FUNCTION passes(float) RETURNS boolean LANGUAGE plpgsql AS $$ {raising} $$")
    said = failure(kind, pg.url, table=None, query="SELECT * FROM sales WHERE passes(amount)")
    assert words in said and meaning in said


def test_an_unused_column_with_no_binary_form_does_no_harm(pg):
    pg.load(SALES)
    pg.execute("ALTER TABLE sales ADD rights aclitem")
    assert_same(reduced(pg.url, table="sales"), reduced(SALES))
    assert "--time ts" in run_job("inspect", pg.url, query="SELECT * FROM sales")


def test_a_locked_file_is_waited_for():
    Store("sqlite:///sales.db").load(SALES)
    with sqlite3.connect("sales.db") as other:
        other.execute("BEGIN EXCLUSIVE")
        line = f"cluster sqlite:///sales.db --table sales {DAILY} -k 1 --out run --connect-timeout 1"
        said = command(line, code=1).stderr
    assert "database is locked" in said and "of trying" in said


def test_a_stop_ends_the_statement_on_the_server(pg):
    pg.load(SALES)
    sleeping = "SELECT 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND datname = current_database()"
    query = "SELECT store, ts FROM sales WHERE pg_sleep(100 * amount) IS NOT NULL"
    with driver(f"cluster {pg.url} {DAILY} -k 1 --out run --query", query) as run:
        wait_for(lambda: len(pg.frame(sleeping)))
        run.child.send_signal(signal.SIGTERM)
        assert run.child.wait(30) == 143
    wait_for(lambda: not len(pg.frame(sleeping)), 10)


@pytest.fixture
def small_disk():
    """A folder of 2 MB, mounted in this machine's own namespace, where a server that is running can see it."""
    if network.unavailable():
        pytest.skip(network.unavailable())
    folder = tempfile.mkdtemp()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=2m", "disk", folder], check=True)
    yield Path(folder)
    subprocess.run(["umount", "--lazy", folder], check=True)
    os.rmdir(folder)


def test_a_full_database(store, small_disk):
    if store.kind == "postgresql":
        shutil.chown(small_disk, "nobody")
        name = store.url.rpartition("/")[2]
        store.execute(
            f"CREATE TABLESPACE {name} LOCATION '{small_disk}'",
            f"ALTER DATABASE {name} SET default_tablespace = {name}",
        )
    else:
        store = Store(f"{store.kind}:///{small_disk}/results.db")
    options = {"table": None, "publish": store.url, "out": "run", "overwrite": True, "no_report": True}
    run_job("cluster", SALES, **READING, **options)
    many = sales(days=1, each=9000, stores=3000, first="2025-03-12")
    with pytest.raises(OSError, match="No space"), (small_disk / "filler").open("wb") as filler:
        filler.write(bytes(2**21))
    said = failure(RunError, many, **options)
    assert "is full" in said and "The run is saved" in said
    (small_disk / "filler").unlink()
    assert len(store.frame("SELECT * FROM nhpp_members")) == 6
    run_job("cluster", many, **READING, **options)
    assert len(store.frame("SELECT * FROM nhpp_members")) == many.store.nunique()
    if store.kind == "postgresql":
        postgres.execute(
            store.url.replace(name, "postgres"), f"DROP DATABASE {name} (FORCE)", f"DROP TABLESPACE {name}"
        )
