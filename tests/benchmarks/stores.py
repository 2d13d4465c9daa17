"""The simulated stores that the benchmarks read. Each is written once, under .bench/ or $NHPP_BENCH_DIR."""

import os
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from nhpp_dask.simulate import Chain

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


def overlapping():
    """Like the standard store, but each kind is nine parts the common day and one part its own."""
    chain = Chain.totalling(int(10_000 * SCALE**0.5), 4e8 * SCALE, kinds=KINDS, overlap=0.9)
    return _daily("overlapping", chain, 100, 100), chain


def many(observations):
    chain = Chain(int(observations * SCALE), 50, KINDS, volume_spread=0)
    return _daily(f"many-{observations}", chain, 100, 100), chain


def by_id():
    """The standard store's events, in a folder for each id."""
    folder, (paths, chain) = ROOT / f"by-id-{SCALE:g}", standard()
    if not (folder / "_SUCCESS").exists():
        days = []
        for path in paths:
            table = pq.read_table(path)
            store = pc.index_in(table["store"], chain.names).to_numpy().astype(np.uint16)
            ends = np.cumsum(np.bincount(store, minlength=chain.stores))
            days.append((table["ts"].to_numpy()[np.argsort(store, kind="stable")], np.r_[0, ends]))
        for number, name in enumerate(chain.names.to_pylist()):
            (folder / f"store={name}").mkdir(parents=True, exist_ok=True)
            times = np.concatenate([times[ends[number] : ends[number + 1]] for times, ends in days])
            pq.write_table(pa.table({"ts": times}), folder / f"store={name}" / "part-0.parquet")
        (folder / "_SUCCESS").touch()
    return [str(folder)]
