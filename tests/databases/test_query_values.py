"""No value that is written into a --query reaches a file, a table or a message."""

from pathlib import Path

import pytest

from nhpp_dask import RunError, run_job
from nhpp_dask.databases.literals import masked_query
from tests.databases.stores import sales
from tests.engine.test_secrets import whole_chain

SALES = sales()
NIGHT = {"id": "store", "time": "ts", "k": 1, "last": "5d", "as_of": "2025-03-12", "out": "out", "force": True}


def all_that_is_written(store):
    files = b"".join(path.read_bytes() for path in Path("out").rglob("*") if path.is_file())
    return files.decode(errors="replace") + store.frame("SELECT * FROM nhpp_runs").to_csv()


@pytest.mark.parametrize(
    "value",
    [
        *("'Zq'", "'it''s Zq'", "E'\\'Zq'", "'\\' || 'Zq'", "$$Zq$$", "$a$ $$ Zq $a$", '"Zq"', "x'5a71' /* Zq */"),
        *("/* /* ' */ Zq */ 'Zq'", "1 -- it's Zq\n || 'Zq'", "U&'Zq'", "987654321", "0x987654321", "'Zq"),
    ],
)
def test_each_way_to_write_a_value_is_masked(value):
    shown = masked_query(f"SELECT md5(store || {value}) FROM sales")
    assert shown.startswith("SELECT md5(store || ") and "Zq" not in shown and "98765" not in shown


def test_names_stay():
    assert masked_query("SELECT a1, b FROM sales_2025 WHERE c > 5") == "SELECT a1, b FROM sales_2025 WHERE c > ***"


def test_a_night_stores_no_value_and_still_notices_another(store, caplog):
    store.load(SALES)
    caplog.set_level("DEBUG", "nhpp_dask")
    for left_out in ("S0", "S1"):
        query = f"SELECT * FROM sales WHERE 'Zq-key' || store <> 'Zq-key{left_out}' AND amount < 987654321"
        run = run_job("nightly", store.url, query=query, publish=store.url, **NIGHT)
        assert set(SALES.store) - set(run.assignments.store) == {left_out}
    assert "FROM sales" in run.summary["settings"]["query"]
    written = all_that_is_written(store) + caplog.text
    assert "Zq-key" not in written and "987654321" not in written


@pytest.mark.parametrize(
    "query",
    [
        "SELECT store, ts FROM sales s 'Zq-key'",
        "SELECT store, ts FROM sales WHERE store = 'Zq-key",
        "SELECT 'Zq-key' || store, ts FROM sales",
        "SELECT CAST('Zq-key' || store AS integer) / 0 AS store, ts FROM sales",
        "SELECT absent('Zq-key', store) AS store, ts FROM sales",
    ],
)
def test_a_failure_quotes_no_value(store, query):
    store.load(SALES)
    with pytest.raises(RunError) as caught:
        run_job("nightly", store.url, query=query, publish=store.url, **NIGHT)
    assert "Zq" not in whole_chain(caught.value) + all_that_is_written(store)
