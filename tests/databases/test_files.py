"""Reading a DuckDB or SQLite file takes nobody's lock away, and leaves nothing beside the file."""

import os
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import duckdb
import pytest

from nhpp_dask import InputError, RunError
from nhpp_dask.databases.database import Database
from tests.databases.stores import Store, sales
from tests.databases.test_publishing import clustered
from tests.helpers import reduced

SALES = sales()
LITE = "sqlite:///lite/sales.db"


def can_another_process_write():
    return not subprocess.run(
        [sys.executable, "-c", "import duckdb; duckdb.connect('sales.duckdb')"], capture_output=True
    ).returncode


@pytest.fixture
def duck():
    Store("duckdb:///sales.duckdb").load(SALES)
    return "duckdb:///sales.duckdb"


@pytest.fixture
def lite():
    Path("lite").mkdir()
    Store(LITE).load(SALES)
    return Store(LITE)


@pytest.fixture
def as_another_user(monkeypatch):
    """The tests may run as root, who can write to every file."""
    return lambda: monkeypatch.setattr(os, "access", lambda path, mode: False)


@pytest.mark.parametrize("read_only", [False, True])
def test_a_duckdb_file_that_the_caller_has_open_keeps_its_lock(duck, read_only):
    with duckdb.connect("sales.duckdb", read_only=read_only):
        with pytest.raises(InputError, match="Close that connection"):
            reduced(duck, table="sales")
        assert not can_another_process_write()
    assert reduced(duck, table="sales").events.sum() == len(SALES)


def test_one_threads_end_does_not_unlock_the_file_for_the_others(duck):
    with Database.at(duck).connect():
        reduced(duck, table="sales")
        assert not can_another_process_write()
    assert can_another_process_write()


def test_a_new_duckdb_file_has_the_storage_version_of_duckdb_1():
    clustered("duckdb:///results.duckdb")
    assert int.from_bytes(Path("results.duckdb").read_bytes()[12:20], "little") == 64


def test_a_duckdb_file_given_as_a_path_is_known_for_one(duck):
    with pytest.raises(InputError, match="is a database"):
        reduced("sales.duckdb")


def test_a_sqlite_file_whose_log_the_caller_has_open_is_refused(lite):
    with closing(sqlite3.connect(lite.path)) as own:
        assert reduced(LITE, table="sales").events.sum() == len(SALES)
        own.executescript("PRAGMA journal_mode = WAL; SELECT * FROM sales")
        with pytest.raises(InputError, match="Close that connection"):
            reduced(LITE, table="sales")


@pytest.mark.parametrize("is_owner", [True, False])
def test_nothing_is_left_beside_a_file_with_a_write_ahead_log(lite, as_another_user, is_owner):
    lite.execute("PRAGMA journal_mode = WAL")
    if not is_owner:
        as_another_user()
    assert reduced(LITE, table="sales").events.sum() == len(SALES)
    assert os.listdir("lite") == ["sales.db"]


def test_a_write_that_no_lock_could_keep_out_is_noticed(lite, as_another_user):
    lite.execute("PRAGMA journal_mode = WAL")
    as_another_user()
    with pytest.raises(RunError, match="changed while"), Database.at(LITE).connect():
        lite.execute("DELETE FROM sales")


def test_a_reading_connection_cannot_write(lite):
    with pytest.raises(InputError, match="readonly"):
        Database.at(LITE).ask(lambda connection: connection.execute(["DELETE FROM sales"]))


@pytest.mark.parametrize("is_owner", [True, False])
def test_a_killed_writers_change_is_undone_or_named(lite, as_another_user, is_owner):
    change = "PRAGMA cache_size = 1; BEGIN; DELETE FROM sales WHERE store <> 'S0'"
    subprocess.run(
        [
            sys.executable,
            "-c",
            f"import os, sqlite3; own = sqlite3.connect({lite.path!r}); own.executescript({change!r}); os._exit(0)",
        ],
        check=True,
    )
    assert Path(f"{lite.path}-journal").exists()
    if is_owner:
        assert reduced(LITE, table="sales").events.sum() == len(SALES)
        return
    as_another_user()
    with pytest.raises(InputError, match="was killed while it wrote"):
        reduced(LITE, table="sales")
