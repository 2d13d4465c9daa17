"""The simulated stores that the benchmarks read. Each is written once, under .bench/ or $NHPP_BENCH_DIR."""

import datetime as dt
import math
import os
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from nhpp_dask.simulate import Chain, pickup_table

ROOT = Path(os.environ.get("NHPP_BENCH_DIR", ".bench")).resolve()
SCALE = float(os.environ.get("NHPP_BENCH_SCALE", "1"))  # below 1 for a quick try; published figures use 1
KINDS = 8
LONGEST = 250  # days


def _daily(name, chain, days, of_days):
    folder = ROOT / f"{name}-{SCALE:g}"
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"day-{day:03d}.parquet" for day in range(days)]
    for day, path in enumerate(paths):
        if not path.exists():
            pq.write_table(pa.concat_tables(chain.day(day, of_days)), folder / ".draft")
            (folder / ".draft").rename(path)
    return [str(path) for path in paths]


def standard(days=100):
    """4 million events a day from 10,000 stores. Rows are in time order, so the ids come in random order."""
    chain = Chain.totalling(int(10_000 * SCALE**0.5), 4e6 * SCALE * LONGEST, kinds=KINDS)
    return _daily("standard", chain, days, LONGEST), chain


def _written(name, count, table_of, **options):
    """`count` files, each made by `table_of` from its number."""
    folder = ROOT / f"{name}-{SCALE:g}"
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"part-{number:03d}.parquet" for number in range(count)]
    for number, path in enumerate(paths):
        if not path.exists():
            pq.write_table(table_of(number), folder / ".draft", **options)
            (folder / ".draft").rename(path)
    return [str(path) for path in paths]


def _days(chain, number, each, of_days):
    return pa.concat_tables(
        part for day in range(number * each, (number + 1) * each) for part in chain.day(day, of_days)
    )


def line_items():
    """24 million lines of 8 million receipts, in 8 files. A receipt's lines are neighbours."""
    chain = Chain.totalling(int(10_000 * SCALE**0.5), 8e6 * SCALE, kinds=KINDS)

    def table_of(number):
        receipts = _days(chain, number, 4, 32)
        ids = pa.array(np.arange(len(receipts)) + (number + 1) * 10**8)
        lines = 1 + np.random.default_rng(number).poisson(2, len(receipts))
        return receipts.append_column("receipt", ids).take(np.repeat(np.arange(len(receipts)), lines))

    return _written("lines", 8, table_of)


def customers():
    """48 million events of a million text ids, in 12 files."""
    chain = Chain(int(10**6 * SCALE), 48, KINDS, volume_spread=0)
    return _written("customers", 12, lambda number: _days(chain, number, 1, 12))


def population(millions):
    """Customers with text ids and 12 events each, in 12 daily files and one more for the next night.

    Over ten million are simulated as several regions, each of which takes other weeks of one chain.
    """
    regions = math.ceil(millions / 10)
    chain = Chain(int(millions / regions * 10**6 * SCALE), 12, KINDS, volume_spread=0)

    def of_region(region, day):
        table = _days(chain, day + 14 * region, 1, 12)
        ids = pc.binary_join_element_wise(table["store"], str(region) if regions > 1 else "", "")
        return pa.table({"store": ids, "ts": pc.subtract(table["ts"], dt.timedelta(14 * region))})

    def table_of(day):
        return pa.concat_tables(of_region(region, day) for region in range(regions))

    return _written(f"population-{millions:g}-text", 13, table_of)


def daily_customers(millions, days):
    """Customers of four kinds with whole-number ids, who have on average an event a day. A file for each day."""
    chain = Chain(int(millions * 10**6 * SCALE), days, 4, volume_spread=0)
    return _written(f"daily-{millions:g}-{days}", days, lambda day: _with_numbers_for_ids(_days(chain, day, 1, days)))


def _with_numbers_for_ids(table):
    return table.set_column(0, "store", pc.utf8_ltrim(table["store"].cast(pa.string()), "S").cast(pa.int64()))


def one_csv():
    """40 million rows of 4 columns."""
    path = ROOT / f"export-{SCALE:g}.csv"
    if not path.exists():
        files = standard(10)[0]
        columns = "ts, store, 1 + hash(ts, store) % 9 AS till, (hash(store, ts) % 5000 / 100)::DECIMAL(6, 2) AS amount"
        duckdb.sql("SET enable_progress_bar = false")
        duckdb.sql(f"COPY (SELECT {columns} FROM read_parquet({files})) TO '{ROOT}/.draft' (FORMAT csv)")
        (ROOT / ".draft").rename(path)
    return [str(path)]


def points():
    """20 million pick-ups of 10,000 drivers, in 10 daily files."""
    return _written("points", 10, lambda day: pickup_table(int(10_000 * SCALE), 200, day=day))


def small():
    """The size of Hubway's 2016: 1.2 million events of 189 ids, in one file."""
    return _written("small", 1, lambda _: _days(Chain.totalling(189, 1_236_198, kinds=KINDS), 0, 366, 366))


def marked(days=25):
    """Days of the standard set with one of eight channels on each event. Each kind of store has a mix of its own."""
    paths, chain = standard(days)
    channels, mixes = pa.array([f"channel {n}" for n in range(8)]), np.random.default_rng(0).dirichlet([4] * 8, KINDS)

    def table_of(day):
        table = pq.read_table(paths[day])
        kind = chain.kind[pc.index_in(table["store"], chain.names).to_numpy()]
        drawn = kind + np.random.default_rng(day).random(len(table)) * 0.999999
        return table.append_column(
            "mark",
            pa.DictionaryArray.from_arrays(np.searchsorted(np.cumsum(mixes), drawn).astype(np.int32) % 8, channels),
        )

    return _written("marked", days, table_of, store_schema=False)


def priced(days=25):
    """Days of the standard set with an amount of up to 50.00 on each event."""
    paths, _ = standard(days)

    def table_of(day):
        table = pq.read_table(paths[day])
        return table.append_column("amount", pa.array(np.random.default_rng(day).integers(1, 5001, len(table)) / 100))

    return _written("priced", days, table_of)
