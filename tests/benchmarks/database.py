"""20 million simulated sales in PostgreSQL, on the same two cores as the job."""

import contextlib
import os
import sys
import tempfile
from pathlib import Path

import pyarrow as pa
from adbc_driver_postgresql import dbapi

from nhpp_dask.simulate import Chain
from tests import postgres
from tests.benchmarks import stores
from tests.benchmarks.measure import STANDARD, command, in_turns, process
from tests.benchmarks.speed import row
from tests.helpers import COMMAND, summary
from tests.nightly.nights import date, published

DAYS = 90
FETCH = """
import sys
from adbc_driver_postgresql import dbapi
with dbapi.connect(sys.argv[1]) as connection, connection.cursor() as cursor:
    for batch in cursor.execute("SELECT store, ts FROM sales").fetch_record_batch():
        pass
"""


@contextlib.contextmanager
def _loaded():
    """`sales` has an index on its time, and `tenth` has a tenth of the rows."""
    chain = Chain.totalling(int(10_000 * stores.SCALE**0.5), 20e6 * stores.SCALE, kinds=stores.KINDS)
    given = os.environ.get(postgres.SHARED)
    with contextlib.nullcontext(given) if given else postgres.started() as server:
        url = postgres.new_database(server)
        with dbapi.connect(url, autocommit=True) as connection, connection.cursor() as cursor:
            cursor.executescript("CREATE UNLOGGED TABLE sales (store text, ts timestamp, amount float8)")
            for part in (part for day in range(DAYS) for part in chain.day(day, DAYS)):
                columns = {
                    "store": part["store"].cast(pa.string()),
                    "ts": part["ts"],
                    "amount": pa.repeat(4.5, len(part)),
                }
                cursor.adbc_ingest("sales", pa.table(columns), mode="append")
        postgres.execute(
            url,
            "CREATE UNLOGGED TABLE tenth AS SELECT * FROM sales TABLESAMPLE BERNOULLI (10)",
            "CREATE INDEX ON sales (ts)",
            "VACUUM ANALYZE",
        )
        yield url


def _night(url, table, out, day, *flags, **options):
    line = f"nightly {url} --table {table} {STANDARD} --last {DAYS - 1}d --as-of {date(day)} --no-report --out {out}"
    timed = process([*COMMAND, *line.split(), *flags], **options)
    timed.summary = summary(published(out))
    return timed


def _first_night(url, table, *flags, **options):
    with tempfile.TemporaryDirectory() as out:
        return _night(url, table, out, DAYS, *flags, **options)


def database():
    with _loaded() as url:
        yield from measured(url)


def measured(url):
    alone, *ours = in_turns(
        lambda: process([sys.executable, "-c", FETCH, url]),
        lambda: command("cluster", [url], f"{STANDARD} --table sales"),
        lambda: _first_night(url, "sales"),
    )
    names = ("`cluster` against ADBC alone", "The first night")
    for name, timed in zip(names, ours, strict=True):
        yield row(name, timed.seconds, alone.seconds)

    with tempfile.TemporaryDirectory() as folder:
        _night(url, "sales", Path(folder), DAYS - 1)
        ordinary = _night(url, "sales", Path(folder), DAYS)
    yield row("An ordinary night", ordinary.seconds, alone.seconds)
    fetched = ordinary.summary["nightly"]["state"]["rows_fetched"]
    yield row("Its rows fetched, against the window's", fetched / 1e6, ordinary.summary["rows_used"] / 1e6, "million")

    for name, run in (
        (
            "`cluster`",
            lambda table: command("cluster", [url], f"{STANDARD} --table {table} --workers 2", watch_memory=True),
        ),
        ("the first night", lambda table: _first_night(url, table, "--workers", "2", watch_memory=True)),
    ):
        yield row(
            f"The driver's memory in {name}, against a tenth of the rows",
            run("sales").driver,
            run("tenth").driver,
            "GB",
        )
